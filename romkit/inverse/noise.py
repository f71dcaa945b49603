"""The noise in readings: the levels that the user gives, and what rounding adds."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import Array, Indices, as_rows
from romkit.errors import InputError
from romkit.names import by_name

_DIGITS = np.arange(1, 14)  # with more, a reading counts as exact


def noise_levels(noise: ArrayLike, names: Sequence[str]) -> Array:
    """One checked standard deviation for each sensor."""
    sensors, levels = len(names), as_rows(by_name(noise, names, "The noise"), "The noise").ravel()
    if len(levels) not in (1, sensors) or levels.min() < 0:
        raise InputError(
            f"The noise must be one level, or one for each of the {sensors} sensors, and not negative."
        )
    return np.broadcast_to(levels, sensors).copy()


def rounding_noise(readings: Array) -> Array:
    """The standard deviation that writing the readings with few digits has added, for each sensor."""
    sizes = [column[column > 0][:1000] for column in np.abs(np.nan_to_num(readings)).T]
    steps = {sensor: _step(values) for sensor, values in enumerate(sizes) if len(values)}
    usual = np.median(list(steps.values()) or [0.0])  # for sensors that read only zeros
    return np.array([steps.get(sensor, usual) / np.sqrt(12) for sensor in range(len(sizes))])


def _step(sizes: Array) -> float:
    """They have so many decimals, so many significant digits, or single precision. The coarsest counts."""
    # A wild reading, such as −9999, must not set the noise of the others.
    typical = sizes[sizes <= 30 * np.quantile(sizes, 0.5, method="lower")].max(keepdims=True)
    fractions, _ = np.frexp(sizes)
    single = np.array_equal(fractions, fractions.astype(np.float32))
    steps = [2**29 * np.spacing(typical[0]) if single else 0.0]
    counts = sizes / _last_digit(sizes, _DIGITS[:, None])
    whole = np.abs(counts - counts.round()) < 1e-15 * 10.0 ** _DIGITS[:, None]
    if whole.any(axis=0).all():
        digits = _DIGITS[whole.argmax(axis=0)]
        steps += [_last_digit(sizes, digits).min(), _last_digit(typical, digits.max())[0]]
    return float(max(steps))


def _last_digit(values: Array, digits: Indices) -> Array:
    return np.asarray(10.0 ** (np.floor(np.log10(np.maximum(values, 1e-290))) + 1 - digits))
