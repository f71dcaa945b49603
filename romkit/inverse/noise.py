"""The noise in readings: the levels that the user gives, and what rounding adds."""

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import Array, Indices, as_rows
from romkit.errors import InputError

_DIGITS = np.arange(1, 14)  # with more, a reading counts as exact


def noise_levels(noise: ArrayLike, sensors: int) -> Array:
    """One checked standard deviation for each sensor."""
    levels = as_rows(noise, "The noise").ravel()
    if len(levels) not in (1, sensors) or levels.min() < 0:
        raise InputError(
            f"The noise must be one level, or one for each of the {sensors} sensors, and not negative."
        )
    return np.broadcast_to(levels, sensors).copy()


def rounding_noise(readings: Array) -> Array:
    """The standard deviation that writing the readings with few digits has added, for each sensor.

    They have either so many decimals or so many significant digits, and the coarser step counts.
    """
    sizes = np.abs(np.nan_to_num(readings))
    values = sizes[sizes > 0][:10_000]
    counts = values / _last_digit(values, _DIGITS[:, None])
    whole = np.abs(counts - counts.round()) < 1e-15 * 10.0 ** _DIGITS[:, None]
    if not len(values) or not whole.any(axis=0).all():
        return np.zeros(sizes.shape[1])
    digits = _DIGITS[whole.argmax(axis=0)]
    typical = np.array([_largest_usual(column[column > 0]) for column in sizes.T])
    steps = np.maximum(_last_digit(values, digits).min(), _last_digit(typical, digits.max()))
    return np.asarray(steps / np.sqrt(12))


def _largest_usual(sizes: Array) -> float:
    """A wild reading, such as −9999, must not set the noise of the others."""
    if not len(sizes):
        return 0.0
    return float(sizes[sizes <= 30 * np.quantile(sizes, 0.5, method="lower")].max())


def _last_digit(values: Array, digits: Indices) -> Array:
    return np.asarray(10.0 ** (np.floor(np.log10(np.maximum(values, 1e-290))) + 1 - digits))
