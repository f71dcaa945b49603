"""Array conventions: float64 throughout, and a snapshot, mode or parameter is a row."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from romkit.errors import InputError

Array: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = Any  # a scipy.sparse.csr_array; SciPy ships no types

ROUND_OFF = 2e-13
"""Below this fraction of the largest, a singular value or an error is rounding noise."""

LARGEST = 1e150
"""Values beyond this overflow when squared; in data files they stand for "no value"."""

_FILLERS = (3.402823e38, 9.96921e36)  # "no value" in single precision, and in NetCDF
_BELOW_FILLERS = 9e36  # no smaller value can be taken for one of them


def as_real(values: ArrayLike, what: str) -> Array:
    """`values` as native float64, refusing what the conversion would corrupt."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{what}: the rows differ in length.") from error
    if array.dtype.kind == "c":
        raise InputError(
            f"{what}: complex values are not supported. Give the real and imaginary parts side "
            "by side, as one real vector."
        )
    if array.dtype.kind not in "fiub":
        found = array.dtype if array.ndim else type(values).__name__
        raise InputError(f"{what}: expected an array of numbers, found the type {found}.")
    # The view drops a spelled-out byte order, as in a .mat file's "<f8", which C libraries refuse.
    real = array.astype(np.float64, copy=False).view(np.float64)
    return np.where(values.mask, np.nan, real) if isinstance(values, np.ma.MaskedArray) else real


def as_rows(values: ArrayLike, what: str, columns: int | None = None) -> Array:
    """`values` as a finite (k, columns) array; a single vector becomes one row."""
    rows = np.atleast_2d(as_real(values, what))
    if rows.ndim != 2 or columns not in (None, rows.shape[1]):
        wanted = f"rows of {columns} values" if columns else "a two-dimensional array"
        raise InputError(f"{what}: expected {wanted}, found the shape {np.shape(values)}.")
    require_finite(rows, what)
    return rows


def as_states(values: ArrayLike, length: int, what: str = "The states") -> Array:
    """`values` as an array (…, length): one vector, rows of them, or trajectories."""
    states = as_real(values, what)
    if states.shape[-1:] != (length,):
        raise InputError(
            f"{what}: expected rows of {length} values, found the shape {states.shape}."
        )
    return states


def add_product(total: Array, left: Array, right: Array, factor: float = 1.0) -> None:
    """total += factor · left @ right, with no temporary. `total` must be C-contiguous."""
    from scipy.linalg.blas import dgemm

    if total.size and left.size:
        dgemm(factor, right.T, left.T, 1.0, total.T, overwrite_c=True)


def is_no_value(values: Array) -> Mask:
    """Which are NaN, infinite, or the fillers that files hold in place of a value."""
    if is_ordinary(values):
        return np.zeros(values.shape, dtype=bool)
    sizes = np.abs(values)
    wrong = ~(sizes < LARGEST)
    if (large := sizes > _BELOW_FILLERS).any():
        wrong[large] |= np.isclose(sizes[large][:, None], _FILLERS).any(axis=1)
    return wrong


def is_ordinary(values: Array) -> bool:
    """A quick way to know that `is_no_value` would find none."""
    return bool(not values.size or -_BELOW_FILLERS < values.min() <= values.max() < _BELOW_FILLERS)


def require_finite(rows: Array, what: str, first_row: int = 0, unit: str = "row") -> None:
    """Refuse NaN, infinity and filler values, naming the first (counted from 1)."""
    if is_ordinary(rows):
        return
    if (wrong := is_no_value(rows)).any():
        row, column = np.argwhere(wrong)[0]
        value = rows[row, column]
        kind = f"the filler value {value:.3g}" if np.isfinite(value) else f"{value}"
        raise InputError(
            f"{what}: {unit} {first_row + row + 1} holds {kind.replace('nan', 'NaN')} "
            f"at entry {column + 1}."
        )


def require_memory(count: float, bytes_each: float, what: str) -> None:
    """Refuse at once what would exhaust this machine's memory."""
    import psutil

    needed = count * bytes_each / 2**30
    total = psutil.virtual_memory().total / 2**30
    if needed > total:
        raise InputError(
            f"{what} needs some {needed:.3g} GiB of memory; this machine has {total:.3g} GiB."
        )


def batches(count: int, size: int) -> Iterator[slice]:
    """Consecutive slices of at most `size` that cover range(count)."""
    size = max(size, 1)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def ranges(count: int, size: int) -> list[range]:
    """The `batches`, as ranges in place of slices."""
    return [range(count)[part] for part in batches(count, size)]


def some_rows(count: int, most: int) -> Indices:
    """At most so many of range(count), at random but the same each time, in order."""
    return np.sort(np.random.default_rng(0).permutation(count)[:most])


class GrowingRows:
    """Rows that are added a few at a time, without copying all the earlier ones each time."""

    def __init__(self, width: int) -> None:
        self._buffer = self.rows = np.empty((0, width))

    def append(self, new: Array) -> None:
        count = len(self.rows) + len(new)
        if count > len(self._buffer):
            self._buffer = np.empty((2 * count, new.shape[1]))
            self._buffer[: len(self.rows)] = self.rows
        self._buffer[len(self.rows) : count] = new
        self.rows = self._buffer[:count]


def leading_true(flags: ArrayLike) -> int:
    """How many of the flags are true before the first that is not."""
    return int(np.append(flags, False).argmin())


def first_least(values: ArrayLike, margin: float = 1e-6) -> int:
    """The first of the values that are within this share of the least, so that round-off picks none."""
    return int(np.argmax(np.asarray(values) <= (1 + margin) * np.nanmin(np.asarray(values))))


def row_norms(rows: Array) -> Array:
    """The Euclidean norm along the last axis."""
    return np.asarray(np.sqrt(np.einsum("...i,...i->...", rows, rows)))


def root_mean_square(values: Array, axis: int | None = None) -> Array:
    """The average of the tutorial's "average case"."""
    return np.asarray(np.sqrt(np.mean(np.square(values), axis=axis)))
