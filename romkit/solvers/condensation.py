"""Static condensation, found from the matrices alone.

The rows of an unknown that only the term A_q touches merely scale with w_q. Call those unknowns
I_q, and the rest the interface Γ. With E_q = A_q[I, I]⁻¹ A_q[I, Γ], computed once,

    Σ_q w_q (A_q[Γ, Γ] − A_q[Γ, I] E_q) u_Γ = f_Γ − Σ_q A_q[Γ, I] A_q[I, I]⁻¹ f_I,
    u_I = A_q[I, I]⁻¹ f_I / w_q − E_q u_Γ.

A solve is then one small system and one matrix product, and it is exact.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.linalg import LinAlgError
from scipy import sparse
from scipy.linalg import lapack

from romkit.inputs.arrays import Array, Indices, Sparse, batches
from romkit.solvers.direct import DirectSolver
from romkit.solvers.factorization import Inverse, as_sparse, factorize
from romkit.solvers.iterative import SharedFactorization, block_products

_PANEL = 16  # interface unknowns eliminated at a time


@dataclass(frozen=True)
class Splitting:
    """The interface, each term's interior, and the positions in the interface that border it."""

    interface: Indices
    interiors: list[Indices]
    borders: list[Indices]

    @classmethod
    def of(cls, terms: Sequence[Sparse]) -> Self:
        size = terms[0].shape[0]
        touched = np.zeros((len(terms), size), dtype=bool)
        for marks, term in zip(touched, terms, strict=True):
            marks[term.indices] = True
            marks[np.diff(term.indptr) > 0] = True
        alone = touched.sum(axis=0) == 1
        interface = np.flatnonzero(~alone)
        borders = []
        for marks, term in zip(touched, terms, strict=True):
            inside = (marks & alone).astype(float)
            borders.append(np.flatnonzero((abs(term) @ inside + inside @ abs(term))[interface]))
        return cls(interface, [np.flatnonzero(marks & alone) for marks in touched], borders)

    @property
    def extension_entries(self) -> int:
        """The size of all the E_q together."""
        return sum(len(i) * len(b) for i, b in zip(self.interiors, self.borders, strict=True))


class _Interior:
    """One term's interior, eliminated. Unless `dense`, E_q is applied through the sparse factor."""

    def __init__(self, term: Sparse, inside: Indices, border: Indices, loads: Array, dense: bool):
        rows = term[inside]
        inverse = factorize(rows[:, inside])
        self._inward = -rows[:, border].T.tocsr()
        outward = term[border][:, inside]
        # The responses to the loads, and then (if dense) to a unit value at each border unknown.
        self._responses = np.empty((len(loads) + (len(border) if dense else 0), len(inside)))
        self._responses[: len(loads)] = inverse(loads[:, inside])
        self.load_correction = (outward @ self._responses[: len(loads)].T).T
        self.correction = np.empty((len(border), len(border)))
        near = np.unique(outward.indices)
        for panel in batches(len(border), _PANEL):
            responses = inverse(self._inward[panel].toarray())
            self.correction[:, panel] = outward[:, near] @ responses[:, near].T
            if dense:
                self._responses[len(loads) :][panel] = responses
        self._inverse = None if dense else inverse

    def solve(self, load_weights: Array, on_border: Array) -> Array:
        if self._inverse is None:
            return np.hstack([load_weights, on_border]) @ self._responses
        return self._inverse(on_border @ self._inward) + load_weights @ self._responses


class CondensedSolver:
    """Solves (Σ_q w_q A_q) u = Σ_r g_r f_r on the interface, and extends it inwards.

    steps: how many iterations on the interface are worth trying before a factorization.
    typical: the weights that precondition them.
    """

    def __init__(
        self,
        terms: Sequence[Sparse],
        loads: Array,
        split: Splitting,
        *,
        symmetric: bool,
        dense: bool,
        steps: int,
        typical: Array | None,
    ) -> None:
        self._split = split
        self._size = loads.shape[1]
        self._loads = loads[:, split.interface]
        self._interiors: dict[int, _Interior] = {}
        complements = []
        for q, term in enumerate(terms):
            inside, border = split.interiors[q], split.borders[q]
            complement = term[split.interface][:, split.interface]
            if len(inside):
                interior = _Interior(term, inside, split.interface[border], loads, dense)
                self._interiors[q] = interior
                self._loads[:, border] -= interior.load_correction
                places = np.repeat(border, len(border)), np.tile(border, len(border))
                correction = interior.correction.ravel(), places
                complement += sparse.csr_array(correction, complement.shape)
            complements.append(as_sparse(complement))
        self._direct = DirectSolver(complements, symmetric)
        self._shared = _shared_factorization(complements, steps if symmetric else 0, typical)

    def is_undetermined(self, weights: Array) -> bool:
        """Whether the system on the interface is singular, exactly or to round-off."""
        try:
            return len(self._split.interface) > 0 and self._direct.is_undetermined(weights)
        except LinAlgError:
            return True

    def solve(self, weights: Array, load_weights: Array) -> Array:
        """A solution for each row of `weights` (k, Q) and `load_weights` (k, R)."""
        loads = on_interface = load_weights @ self._loads
        if len(self._split.interface):
            on_interface = self._shared.solve(weights, loads)
            unsolved = np.isnan(on_interface[:, 0])
            on_interface[unsolved] = self._direct.solve(weights[unsolved], loads[unsolved])
        solutions = np.empty((len(weights), self._size))
        solutions[:, self._split.interface] = on_interface
        for q, interior in self._interiors.items():
            on_border = on_interface[:, self._split.borders[q]]
            values = interior.solve(load_weights / weights[:, [q]], on_border)
            for solution, row in zip(solutions, values, strict=True):  # faster than a 2D index
                solution[self._split.interiors[q]] = row
        return solutions


def _shared_factorization(
    complements: Sequence[Sparse], steps: int, typical: Array | None
) -> SharedFactorization:
    """On the interface all is dense, so an iteration is a few matrix products for the whole batch."""
    blocks = []
    for complement in complements if steps else ():
        places = np.unique(complement.indices)
        block = complement[places][:, places]
        blocks.append((places, block.toarray() if 10 * block.nnz > len(places) ** 2 else block))

    def invert(weights: Array) -> Inverse:
        matrix = sum(weight * each for weight, each in zip(weights, complements, strict=True))
        factor, failed = lapack.dpotrf(matrix.toarray().T, overwrite_a=True)
        if failed:
            raise LinAlgError("the interface system is not positive definite")
        upper = lapack.dpotri(factor, overwrite_c=True)[0]
        # Single precision, which is twice as fast, is plenty for a preconditioner.
        size = np.abs(upper).max()
        inverse = ((upper + np.triu(upper, 1).T) / size).astype(np.float32)

        def apply(loads: Array) -> Array:
            scales = np.abs(loads).max(axis=1, keepdims=True) + 1e-300
            return np.asarray((loads / scales).astype(np.float32) @ inverse * (scales * size))

        return apply

    diagonals = np.array([complement.diagonal() for complement in complements])
    return SharedFactorization(diagonals, block_products(blocks), invert, steps, typical)
