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
from scipy import sparse

from romkit.arrays import Array, Indices, Sparse, batches
from romkit.factorization import as_sparse, factorize
from romkit.solvers.direct import DirectSolver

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
        self._inward = rows[:, border].T.tocsr()
        outward = term[border][:, inside]
        self.particular = inverse(loads[:, inside])
        self.load_correction = (outward @ self.particular.T).T
        self.correction = np.empty((len(border), len(border)))
        self._extension = np.empty((len(border) if dense else 0, len(inside)))
        for panel in batches(len(border), _PANEL):
            extension = inverse(self._inward[panel].toarray())
            self.correction[:, panel] = outward @ extension.T
            if dense:
                self._extension[panel] = extension
        self._inverse = None if dense else inverse

    def solve(self, load_weights: Array, on_border: Array) -> Array:
        if self._inverse is None:
            values = -on_border @ self._extension
        else:
            values = self._inverse(-on_border @ self._inward)
        values += load_weights @ self.particular
        return values


class CondensedSolver:
    """Solves (Σ_q w_q A_q) u = Σ_r g_r f_r on the interface, and extends it inwards."""

    def __init__(
        self, terms: Sequence[Sparse], loads: Array, split: Splitting, symmetric: bool, dense: bool
    ) -> None:
        self._split = split
        self._size = loads.shape[1]
        self._loads = loads[:, split.interface]
        self._interiors: dict[int, _Interior] = {}
        complements = []
        for q, (term, inside, border) in enumerate(
            zip(terms, split.interiors, split.borders, strict=True)
        ):
            complement = term[split.interface][:, split.interface]
            if len(inside):
                interior = _Interior(term, inside, split.interface[border], loads, dense)
                self._interiors[q] = interior
                self._loads[:, border] -= interior.load_correction
                places = np.repeat(border, len(border)), np.tile(border, len(border))
                complement -= sparse.csr_array(
                    (interior.correction.ravel(), places), complement.shape
                )
            complements.append(as_sparse(complement))
        self._interface = DirectSolver(complements, symmetric) if len(split.interface) else None

    def solve(self, weights: Array, load_weights: Array) -> Array:
        """A solution for each row of `weights` (k, Q) and `load_weights` (k, R)."""
        on_interface = load_weights @ self._loads
        if self._interface:
            on_interface = self._interface.solve(weights, on_interface)
        solutions = np.empty((len(weights), self._size))
        solutions[:, self._split.interface] = on_interface
        for q, interior in self._interiors.items():
            on_border = on_interface[:, self._split.borders[q]]
            values = interior.solve(load_weights / weights[:, [q]], on_border)
            for solution, row in zip(solutions, values, strict=True):  # faster than a 2D index
                solution[self._split.interiors[q]] = row
        return solutions
