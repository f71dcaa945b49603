"""Snapshots seen field by field, so that any approximation in a frame has an error for each."""

from dataclasses import dataclass

import numpy as np

from romkit.arrays import Array, row_norms
from romkit.orthonormal import span
from romkit.parallel import INLINE, Executor
from romkit.product import InnerProduct
from romkit.snapshots.passes import each_block
from romkit.snapshots.projection import Projection, project
from romkit.snapshots.sets import Snapshots


@dataclass(frozen=True, eq=False)
class FieldView:
    """One field of the snapshots, in an orthonormal basis of that field of a frame.

    frame: the coordinates, in that basis, of this field of the frame's vectors.
    """

    coordinates: Array
    remainders: Array
    frame: Array

    def distances(self, approximations: Array) -> Array:
        """From each snapshot's field to that of its approximation, in the frame's leading vectors."""
        ours = approximations @ self.frame[: approximations.shape[-1]]
        return np.hypot(row_norms(self.coordinates - ours), self.remainders)


@dataclass(frozen=True, eq=False)
class ProjectionByField(Projection):
    """A projection that has a view of each field, where there are several."""

    views: dict[str, FieldView]


def project_by_field(
    snapshots: Snapshots, frame: Array, executor: Executor = INLINE
) -> ProjectionByField:
    """As `project`, with one more pass if the states have several fields."""
    whole, product = project(snapshots, frame, executor), snapshots.product
    bases = [span(own, frame[:, each.entries]) for each, own in product.by_field]
    views = {}
    if bases:
        table = each_block(snapshots, _ProjectFields(product, bases), executor)
        parts = np.hsplit(table, np.cumsum([len(basis) + 1 for basis in bases])[:-1])
        for (each, own), basis, part in zip(product.by_field, bases, parts, strict=True):
            in_basis = own.inner(frame[:, each.entries], basis)
            views[each.name] = FieldView(part[:, :-1], part[:, -1], in_basis)
    return ProjectionByField(frame, whole.coordinates, whole.remainders, views)


@dataclass(frozen=True, eq=False)
class _ProjectFields:
    product: InnerProduct
    bases: list[Array]

    def __call__(self, states: Array) -> Array:
        columns = []
        for (each, own), basis in zip(self.product.by_field, self.bases, strict=True):
            values = states[:, each.entries]
            coordinates = own.inner(values, basis)
            columns += [coordinates, own.norms(values - coordinates @ basis)]
        return np.column_stack(columns)
