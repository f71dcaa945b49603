"""The offline half of a Galerkin model: all that depends on N."""

import numpy as np

from romkit.arrays import ROUND_OFF, Array, GrowingRows
from romkit.linear.coercivity import Coercivity, ProvedFormula, min_theta, proved
from romkit.linear.reduced import GalerkinModel, ReducedSystem
from romkit.orthonormal import gram_schmidt, span
from romkit.problems.affine import AffineProblem, require_affine
from romkit.problems.base import Problem
from romkit.product import InnerProduct


class Reductor:
    """Projects an affine problem on a space that grows. It works on the free entries of the states.

    residuals, bounds: whether the model is to have residual norms, and a coercivity to divide them by.
    """

    def __init__(self, problem: Problem, *, residuals: bool = True, bounds: bool = True) -> None:
        self._problem = problem = require_affine(problem)
        self._free = slice(None) if problem.lifting is None else problem.lifting.free
        self._inner = problem.product
        if problem.lifting is not None:
            self._inner = InnerProduct(problem.product.matrix[self._free][:, self._free])
        self._terms = list(problem.operator.terms)
        if problem.mass is not None:
            self._terms.append(problem.mass / problem.time_step)
        self._loads = np.array(problem.load.terms)
        self.modes = np.empty((0, self._inner.dim))
        self._matrices = np.empty((len(self._terms), 0, 0))
        self._residual_basis = GrowingRows(self._inner.dim)
        self._parts = np.empty((0, 0))
        self._residuals = residuals
        self._represent(self._loads)
        self._coercivity = _coercivity(problem, self._inner) if bounds else None

    def __len__(self) -> int:
        return len(self.modes)

    def extend(self, states: Array) -> int:
        """Add these states to the space, in order, and return how many were independent of it."""
        new = gram_schmidt(self._inner, self._homogeneous(states), self.modes, ROUND_OFF / 10)[0]
        if not len(new):
            return 0
        old, self.modes = len(self), np.vstack([self.modes, new])
        images = np.stack([(term @ new.T).T for term in self._terms], axis=1)
        self._matrices = np.pad(self._matrices, ((0, 0), (0, len(new)), (0, len(new))))
        images = images.reshape(-1, self._inner.dim)  # A_q vᵢ for each new mode i, and each q
        columns = (images @ self.modes.T).reshape(len(new), len(self._terms), len(self))
        self._matrices[:, :, old:] = columns.transpose(1, 2, 0)
        for matrix, term in zip(self._matrices, self._terms, strict=True):
            matrix[old:, :old] = (new @ term) @ self.modes[:old].T
        self._represent(images)
        return len(new)

    def coordinates(self, states: Array) -> Array:
        """Those of the states' projections on the space, less their liftings."""
        return self._inner.inner(self._homogeneous(states), self.modes)

    def system(self) -> ReducedSystem:
        problem, count = self._problem, len(self._problem.operator.terms)
        load_parts, mode_parts = np.vsplit(self._parts, [len(self._loads)])
        return ReducedSystem(
            coefficients=problem.operator.coefficients,
            matrices=self._matrices[:count],
            load_coefficients=problem.load.coefficients,
            loads=self._loads @ self.modes.T,
            load_parts=load_parts,
            mode_parts=mode_parts.reshape(len(self), len(self._terms), self._parts.shape[1]),
            coercivity=self._coercivity,
            mass=None if problem.mass is None else self._matrices[count],
            steps=problem.steps,
        )

    def model(self) -> GalerkinModel:
        problem, lifting = self._problem, self._problem.lifting
        modes = np.zeros((len(self), problem.dim))
        modes[:, self._free] = self.modes
        if lifting is not None:
            modes = np.vstack([*lifting.values.terms, modes])
        return GalerkinModel(
            parameters=problem.parameters,
            product=problem.product,
            geometry=problem.geometry,
            times=problem.times,
            output_names=problem.output_names,
            modes=modes,
            interpolation_error=problem.interpolation_error,
            system=self.system(),
            lifting=() if lifting is None else lifting.values.coefficients,
            outputs=None if problem.outputs is None else modes @ problem.outputs.T,
        )

    def _homogeneous(self, states: Array) -> Array:
        """The states less the liftings of their Dirichlet values."""
        if self._problem.lifting is None:
            return states
        lifts = np.array(self._problem.lifting.values.terms)
        fixed = np.setdiff1d(np.arange(self._problem.dim), self._problem.lifting.free)
        amounts = np.linalg.lstsq(lifts[:, fixed].T, states[:, fixed].T)[0].T
        return np.asarray((states - amounts @ lifts)[:, self._free])

    def _represent(self, functionals: Array) -> None:
        """Extend the residual's basis by these representers, and record their coordinates."""
        if self._residuals:
            representers = self._inner.riesz(functionals)
            norms = np.sqrt(np.abs(np.einsum("ij,ij->i", representers, functionals)))
            unit = representers[norms > 0] / norms[norms > 0, None]
            self._residual_basis.append(span(self._inner, unit, against=self._residual_basis.rows))
        coordinates = functionals @ self._residual_basis.rows.T
        added = coordinates.shape[1] - self._parts.shape[1]
        self._parts = np.vstack([np.pad(self._parts, ((0, 0), (0, added))), coordinates])


def _coercivity(problem: AffineProblem, inner: InnerProduct) -> Coercivity | ProvedFormula | None:
    if problem.interpolation_error is not None:  # no bound counts the interpolation's error
        return Coercivity.unproved(problem.coercivity) if problem.coercivity else None
    if problem.coercivity is None:
        return min_theta(problem.operator, inner.matrix, problem.parameters)
    return proved(problem.coercivity, problem.operator, inner.matrix, problem.parameters)
