"""Errors against n: of whole states and of each field, absolute and relative."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from romkit.inputs.arrays import Array, Indices, root_mean_square, row_norms
from romkit.printing import Brief
from romkit.snapshots.by_field import ProjectionByField
from romkit.snapshots.projection import Projection


@dataclass(frozen=True, eq=False)
class ErrorCurve(Brief):
    """Absolute errors in the V norm, against the dimension of an approximation.

    Attributes
    ----------
    n : ndarray
        The dimensions.
    worst, average : ndarray
        For each n, the largest error over a set, and the root mean square.
    scale : float or None
        The root mean square of the norms of that set: of its distances from the mean, if the
        basis is centred. None for a curve of bounds.
    fields : dict
        Where the states have several fields, the curve of each, in its own unit and with no weight.
        A basis measures them only on snapshots that it is given.

    Examples
    --------
    >>> import romkit
    >>> states = [[3.0, 0.0], [0.0, 4.0]]
    >>> errors = romkit.pod(states, 1).errors(states)
    >>> errors.worst.round(3), errors.relative.average.round(3)
    (array([3.]), array([0.6]))
    """

    n: Indices
    worst: Array
    average: Array
    scale: float | None = None
    fields: dict[str, ErrorCurve] = field(default_factory=dict)

    @classmethod
    def of(cls, errors: Array, n: ArrayLike | None = None, norms: Array | None = None) -> Self:
        """From an error for each state (row) and each n (column); n is 1, 2, ... unless given."""
        sizes = np.arange(1, errors.shape[1] + 1) if n is None else np.asarray(n)
        scale = None if norms is None else float(root_mean_square(norms))
        return cls(sizes, errors.max(axis=0), root_mean_square(errors, axis=0), scale)

    @property
    def relative(self) -> ErrorCurve:
        """The errors over the `scale`; NaN where that is zero or unknown."""
        scale = self.scale or np.nan
        return ErrorCurve(self.n, self.worst / scale, self.average / scale, 1.0)


def measured(
    errors: Array,
    projection: Projection,
    approximations: Iterable[Array],
    origin: Array | None = None,
    by_run: Callable[[Array], Array] | None = None,
) -> ErrorCurve:
    """The curve of these errors, with its scale and with the curve of each field.

    errors: a row for each snapshot or each trajectory, and a column for each n.
    approximations: for each n, the coordinates of what stands for each snapshot. They are formed
        only where there are several fields.
    origin: the coordinates of the state from which norms are measured; zero by default.
    by_run: turns a value for each snapshot into one for each row of errors, if those are runs.
    """

    def each_run(values: Array) -> Array:
        if by_run is None:
            return root_mean_square(values.reshape(len(errors), -1), axis=1)
        return by_run(values)

    origin = np.zeros(len(projection.basis)) if origin is None else origin
    norms = np.hypot(row_norms(projection.coordinates - origin), projection.remainders)
    views = projection.views if isinstance(projection, ProjectionByField) else {}
    columns: dict[str, list[Array]] = {name: [] for name in views}
    for coordinates in approximations if views else ():
        for name, view in views.items():
            columns[name].append(each_run(view.distances(coordinates)))
    fields = {
        name: ErrorCurve.of(np.column_stack(columns[name]), norms=each_run(view.distances(origin)))
        for name, view in views.items()
    }
    return replace(ErrorCurve.of(errors, norms=each_run(norms)), fields=fields)
