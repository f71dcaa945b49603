"""Piecewise-affine approximation: a local space on each cell of a dyadic partition of Θ."""

from dataclasses import dataclass, field

import numpy as np

from romkit.errors import InputError
from romkit.inputs.arrays import Array, Indices, row_norms
from romkit.learning.partition import Partition
from romkit.learning.regression import Regression
from romkit.linear.reduced import ReducedSystem
from romkit.manifolds.base import NonlinearModel
from romkit.manifolds.training import Training


@dataclass(frozen=True, eq=False, kw_only=True)
class PiecewiseModel(NonlinearModel):
    """A code is a cell's number, and then coordinates in that cell's space, offsets[c] + span spaces[c].

    Those live in the coordinates of `modes`. A Galerkin `system`, or else `local` regressions, predict.
    """

    modes: Array = field(repr=False)
    partition: Partition = field(repr=False)
    offsets: Array = field(repr=False)
    spaces: Array = field(repr=False)
    system: ReducedSystem | None = field(repr=False)
    local: tuple[Regression, ...] = field(repr=False)

    @property
    def _code_length(self) -> int:
        return self.size + 1

    def _decode(self, codes: Array) -> Array:
        if not np.isin(codes[:, 0], range(len(self.offsets))).all():
            raise InputError(f"A code starts with its cell, from 0 to {len(self.offsets) - 1}.")
        cells = codes[:, 0].astype(np.intp)
        local = np.einsum("kn,knz->kz", codes[:, 1:], self.spaces[cells])
        return np.asarray((self.offsets[cells] + local) @ self.modes)

    def _encode(self, states: Array, parameters: Array | None) -> Array:
        centred = self.product.inner(states, self.modes) - self.offsets[:, None]
        local = centred @ self.spaces.mT
        cells = row_norms(centred - local @ self.spaces).argmin(axis=0)
        return np.column_stack([cells, local[cells, np.arange(len(states))]])

    def _codes_at(self, parameters: Array) -> Array:
        cells = self.partition.cell_of(parameters)
        codes = np.zeros((len(parameters), self.size))
        for cell in np.unique(cells):
            rows = cells == cell
            is_used = self.spaces[cell].any(axis=1)
            if self.system is None:
                codes[rows] = self.local[cell](parameters[rows])
            else:
                within = self.system.within(self.offsets[cell], self.spaces[cell][is_used])
                codes[np.ix_(rows, is_used)] = within.solve(parameters[rows])[0][:, 0]
        return np.column_stack([cells, codes])


def why_unsuitable(training: Training, **options: object) -> str | None:
    if not training.box.dim:
        return "it splits the parameter box, and these snapshots have no parameters"
    return None


def fit(
    training: Training, n: int, *, cells: int = 128, tolerance: float | None = None
) -> PiecewiseModel:
    """Split until there are `cells` cells, or the relative average error is `tolerance`."""
    coordinates = training.coordinates
    thetas = training.parameters

    def cost(rows: Indices) -> float:
        centred = coordinates[rows] - coordinates[rows].mean(axis=0)
        return float(np.sum(np.linalg.svd(centred, compute_uv=False)[n:] ** 2))

    target = (tolerance or 0.0) ** 2 * float(np.sum(coordinates**2))
    partition = Partition.adapt(
        training.box, thetas, cost, cells=cells, least=2 * n + 3, target=target
    )
    members = partition.members(thetas)
    offsets = np.array([coordinates[rows].mean(axis=0) for rows in members])
    learned = None
    if training.system is None:  # its settings suit the variation, which an offset does not change
        centred = coordinates - coordinates.mean(axis=0)
        axes = np.linalg.svd(centred, full_matrices=False).Vh[:n]
        learned = training.regress("principal", centred @ axes.T)
    spaces = np.zeros((len(partition), n, coordinates.shape[1]))
    local = []
    for rows, offset, space in zip(members, offsets, spaces, strict=True):
        directions = np.linalg.svd(coordinates[rows] - offset, full_matrices=False)[2][:n]
        space[: len(directions)] = directions
        if learned is not None:
            some = rows[: len(training.sample)]
            local.append(learned.refit(thetas[some], (coordinates[some] - offset) @ space.T))
    return PiecewiseModel(
        **training.fields(n),
        regression=learned,  # it only tells which parameters are far from the samples
        modes=np.asarray(training.basis.modes),
        partition=partition,
        offsets=offsets,
        spaces=spaces,
        system=training.system,
        local=tuple(local),
    )
