"""The noise in readings: the levels that the user gives, and what rounding adds."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from romkit.errors import InputError
from romkit.inputs.arrays import Array, as_rows
from romkit.inputs.columns import by_name

_DIGITS = np.arange(1, 14)  # with more, a reading counts as exact
_TELLING = 4  # fewer different readings may all end in zeros by chance: the other sensors then tell
_MOST_READINGS = 1000  # of each sensor, from which its format is judged
_WILD = 30  # a reading above this many times the median is not typical
_SINGLE_OVER_DOUBLE = 2**29  # the spacing of floats with 24 bits, over that with 53
_TINY = 1e-290  # keeps the logarithm finite


def noise_levels(noise: ArrayLike, names: Sequence[str]) -> Array:
    """One checked standard deviation for each sensor."""
    sensors = len(names)
    levels = as_rows(by_name(noise, names, "The noise"), "The noise").ravel()
    if len(levels) not in (1, sensors) or levels.min() < 0:
        raise InputError(
            f"The noise must be one level, or one for each of the {sensors} sensors, and not negative."
        )
    return np.broadcast_to(levels, sensors).copy()


def rounding_noise(readings: Array) -> Array:
    """The standard deviation that writing the readings with few digits has added, for each sensor.

    Readings may be rounded to a number of decimals, to a number of significant digits, or to single
    precision. The coarsest of the three counts.
    """
    columns = [column[column > 0][:_MOST_READINGS] for column in np.abs(np.nan_to_num(readings)).T]
    formats = {sensor: _format(sizes) for sensor, sizes in enumerate(columns) if len(sizes)}
    if not formats:
        return np.zeros(len(columns))
    usual_place = np.quantile([place for place, _ in formats.values()], 0.25, method="lower")
    usual_digits = np.quantile([digits for _, digits in formats.values()], 0.75, method="higher")
    steps = np.full(len(columns), usual_place)
    for sensor, (place, digits) in formats.items():
        sizes = columns[sensor]
        if len(np.unique(sizes)) < _TELLING:
            place, digits = min(place, usual_place), max(digits, usual_digits)
        # A wild reading, such as −9999, must not set the noise of the others.
        typical = sizes[sizes <= _WILD * np.quantile(sizes, 0.5, method="lower")].max()
        fractions = np.frexp(sizes)[0]
        is_single = np.array_equal(fractions, fractions.astype(np.float32))
        single_step = is_single * _SINGLE_OVER_DOUBLE * np.spacing(typical)
        steps[sensor] = max(place, _last_digit(typical, digits), single_step)
    return np.asarray(steps / np.sqrt(12))  # the deviation of an error that is uniform over a step


def _format(sizes: Array) -> tuple[float, float]:
    """The value of the last decimal place in use, and the most significant digits."""
    counts = sizes / _last_digit(sizes, _DIGITS[:, None])
    whole = np.abs(counts - counts.round()) < 1e-15 * 10.0 ** _DIGITS[:, None]
    if not whole.any(axis=0).all():
        return 0.0, np.inf
    digits = _DIGITS[whole.argmax(axis=0)]
    return _last_digit(sizes, digits).min(), digits.max()


def _last_digit(values: Any, digits: Any) -> Any:
    """The place value of the last digit, when the values have so many significant digits."""
    return 10.0 ** (np.floor(np.log10(np.maximum(values, _TINY))) + 1 - digits)
