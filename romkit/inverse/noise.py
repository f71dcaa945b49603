"""The noise in readings: the levels that the user gives, and what rounding adds."""

from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import Array, as_rows
from romkit.errors import InputError


def noise_levels(noise: ArrayLike, sensors: int) -> Array:
    """One checked standard deviation for each sensor."""
    levels = as_rows(noise, "The noise").ravel()
    if len(levels) not in (1, sensors) or levels.min() < 0:
        raise InputError(
            f"The noise must be one level, or one for each of the {sensors} sensors, and not negative."
        )
    return np.broadcast_to(levels, sensors).copy()


def rounding_noise(readings: Array) -> Array:
    """The standard deviation that writing the readings with few digits has added, for each sensor."""
    sizes = np.abs(np.nan_to_num(readings))
    values, largest = sizes[sizes > 0][:10_000], sizes.max(axis=0)
    if not len(values):
        return np.zeros(len(largest))
    fixed_decimals = values.max(), np.full(len(largest), largest.max())
    significant_digits = values, largest
    for digits, (reference, per_sensor) in product(
        range(1, 14), [fixed_decimals, significant_digits]
    ):
        counts = values / _last_digit(reference, digits)
        if np.abs(counts - counts.round()).max() < 1e-15 * 10**digits:
            return np.asarray(_last_digit(per_sensor, digits) / np.sqrt(12))
    return np.zeros(len(largest))


def _last_digit(values: Array, digits: int) -> Array:
    return np.asarray(10.0 ** (np.floor(np.log10(np.maximum(values, 1e-290))) + 1 - digits))
