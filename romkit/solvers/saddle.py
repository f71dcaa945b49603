"""The matrix of a saddle point: its scales, the constants that it leaves free, and its inverse."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from romkit.inputs.arrays import Array, Indices, Mask, Sparse
from romkit.solvers.factorization import Inverse, lu
from romkit.space.product import InnerProduct

_CANCELLED = 1e-10  # of the sizes of its terms: a row's sum that counts as zero
_SWEEPS = 6  # of equilibration, each of which halves the digits that are left to gain
_ROUND_OFF = 1e-14  # of the largest scaled row: a row's sum that is only the rounding of assembly


class Saddle:
    """A matrix [A Bᵀ; B −C], scaled so that no unit of a field or of its equations is left in it.

    starts: where each field starts.
    rows, columns: the factors of the equations and of the unknowns.
    """

    def __init__(self, matrix: Sparse, multipliers: Mask, starts: Sequence[int] | Indices) -> None:
        self._matrix, self._multipliers = matrix, multipliers
        fields = np.searchsorted(starts, np.arange(len(multipliers)), side="right")
        self._blocks = np.unique(2 * fields + multipliers, return_inverse=True)[1]
        rows, columns = _block_scales(matrix, self._blocks)
        both = _entry_scales(_scaled(matrix, rows, columns), multipliers)
        self.rows, self.columns = rows * both, columns * both

    @cached_property
    def free_levels(self) -> list[Indices]:
        """The sets of multipliers to which a constant can be added: a pressure in each closed box."""
        levels = []
        for block in np.unique(self._blocks[self._multipliers]):
            entries = np.flatnonzero(self._blocks == block)
            columns = self._matrix[:, entries]
            # Entries that meet in no equation have separate constants.
            of_rows, of_entries = _components(columns)
            free = np.setdiff1d(of_rows, of_rows[self.fixing_rows(columns)])
            levels += [entries[of_entries == each] for each in np.intersect1d(free, of_entries)]
        return levels

    def fixing_rows(self, columns: Sparse) -> Mask:
        """The equations that change when a constant is added to the unknowns of these columns."""
        ones = np.ones(columns.shape[1])
        sums, sizes = self.rows * np.abs(columns @ ones), self.rows * (abs(columns) @ ones)
        return np.asarray(~(sums <= _CANCELLED * sizes + _ROUND_OFF * sizes.max()))

    def inverse(self) -> Inverse:
        """A free level is pinned by one entry, which a consistent system leaves at 0."""
        pins = np.zeros(len(self.rows))
        pins[[entries[0] for entries in self.free_levels]] = 1.0
        inverse = lu(_scaled(self._matrix, self.rows, self.columns) + sparse.diags_array(pins))
        rows, columns = self.rows, self.columns
        return lambda loads: inverse(loads * rows) * columns


def without_means(states: Array, levels: Sequence[Indices], product: InnerProduct) -> Array:
    """The states (…, N), less their projections on the constant of each level's entries."""
    if not levels:
        return states
    constants = np.zeros((len(levels), product.dim))
    for constant, entries in zip(constants, levels, strict=True):
        constant[entries] = 1.0
    duals = product.apply(constants)
    return np.asarray(states - (states @ duals.T) @ np.linalg.solve(constants @ duals.T, constants))


def _scaled(matrix: Sparse, rows: Array, columns: Array) -> Sparse:
    return sparse.diags_array(rows) @ matrix @ sparse.diags_array(columns)


def _block_scales(matrix: Sparse, blocks: Indices) -> tuple[Array, Array]:
    """Factors for rows and columns that bring the largest entry of each block nearest to 1.

    They fit the logarithms by least squares (Curtis and Reid, 1972), so the scaled matrix is the
    same in all units.
    """
    count = blocks.max() + 1
    entries = matrix.tocoo()
    largest = np.zeros(count**2)
    np.fmax.at(largest, count * blocks[entries.row] + blocks[entries.col], np.abs(entries.data))
    present = np.flatnonzero((largest > 0) & np.isfinite(largest))
    design = np.hstack([np.eye(count)[each] for each in np.divmod(present, count)])
    factors = np.exp(np.linalg.lstsq(design, -np.log(largest[present]))[0])
    return factors[blocks], factors[count + blocks]


def _entry_scales(matrix: Sparse, multipliers: Mask) -> Array:
    """D, such that D [A Bᵀ; B −C] D has a diagonal of 1 in A and in C + B A⁻¹ Bᵀ.

    In an optimality system these diagonals have zeros, and the matrix is equilibrated instead.
    """
    sizes = np.abs(matrix.diagonal())
    inverses = np.divide(1, sizes, out=np.zeros(len(sizes)), where=(sizes > 0) & ~multipliers)
    sizes = sizes + multipliers * (abs(matrix.multiply(matrix.T)) @ inverses)
    return np.asarray(sizes**-0.5) if (sizes > 0).all() else _equilibrating_scales(matrix)


def _equilibrating_scales(matrix: Sparse) -> Array:
    """D, such that the largest entry in each row or column of D A D is about 1 (Ruiz, 2001)."""
    sizes = abs(matrix).maximum(abs(matrix.T))
    scales = np.ones(matrix.shape[0])
    for _ in range(_SWEEPS):
        largest = _scaled(sizes, scales, scales).max(axis=1).toarray()
        scales /= np.sqrt(np.where(largest > 0, largest, 1.0))
    return scales


def _components(columns: Sparse) -> tuple[Indices, Indices]:
    """A label for each row and each column, which is the same for those that entries connect."""
    graph = sparse.block_array(
        [[None, columns != 0], [sparse.csr_array(columns.shape[::-1]), None]]
    )
    labels = connected_components(graph, directed=False)[1]
    return labels[: columns.shape[0]], labels[columns.shape[0] :]
