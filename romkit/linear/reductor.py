"""The offline half of a Galerkin model: all that depends on N."""

import logging

import numpy as np

from romkit.equations.clock import box_of_variables
from romkit.inputs.arrays import Array, GrowingRows, root_mean_square, row_norms
from romkit.linear.calibration import CAUTION, Solutions, scaled_by_itself
from romkit.linear.coercivity import (
    Coercivity,
    ProvedFormula,
    is_semidefinite,
    min_theta,
    proved,
)
from romkit.linear.equation_weights import equation_weights
from romkit.linear.gain_trend import GainTrend
from romkit.linear.galerkin_model import GalerkinModel
from romkit.linear.reduced import ReducedSystem, System
from romkit.linear.spaces import ReducedSpace, equation_to_project
from romkit.parallel import Executor
from romkit.problems.affine import AffineProblem, EquationProblem
from romkit.solvers.factorization import is_symmetric
from romkit.space.orthonormal import span
from romkit.space.product import InnerProduct

log = logging.getLogger(__name__)

_ASYMMETRY = 1e-12  # the tolerance within which a term of the mass counts as symmetric


class Reductor:
    """Projects the affine terms of an equation on a `space` that grows.

    The greedy, PBDW and the tasks use only `extend`, `learn`, `system`, `model` and the space.

    residuals, bounds: whether the model is to have residual norms, and a coercivity to divide them by.
    stabilized: whether the space is split by field, where the equation calls for that.
    """

    learns = False
    """Whether `learn` must be called before there is a system."""

    def __init__(
        self,
        problem: EquationProblem,
        *,
        residuals: bool = True,
        bounds: bool = True,
        stabilized: bool = True,
    ) -> None:
        self.problem = problem
        self.equation = equation_to_project(problem)
        self.space = ReducedSpace(problem, stabilized)
        self._terms = [*self.equation.operator.terms, *self.equation.mass.terms]
        self._loads = self.equation.loads.vectors
        self._matrices = np.empty((len(self._terms), 0, 0))
        self._residual_basis = GrowingRows(self.space.product.dim)
        self._parts = np.empty((0, 0))
        self._residuals = residuals
        self._bounds = bounds
        self._gain = 1.0
        self._trend: GainTrend | None = None
        self._coercivity = None
        if bounds and isinstance(problem, AffineProblem):
            self._coercivity = _coercivity(problem, self.space.product)
        # A bound needs the residual as it is. Any other norm of it must weigh the fields' equations.
        is_weighed = residuals and self._coercivity is None
        self._row_weights = equation_weights(problem) if is_weighed else 1.0
        self._represent(self._loads)

    def __len__(self) -> int:
        return len(self.space.counts)

    def extend(self, states: Array) -> int:
        """Add these states to the space, in order, and return how many were independent of it."""
        before = len(self)
        old = len(self.space.modes)
        new = self.space.extend(states)
        modes = self.space.modes
        if not len(new):
            return 0
        images = np.stack([(term @ new.T).T for term in self._terms], axis=1)
        self._matrices = np.pad(self._matrices, ((0, 0), (0, len(new)), (0, len(new))))
        images = images.reshape(-1, modes.shape[1])  # A_q vᵢ for each new mode i, and each q
        columns = (images @ modes.T).reshape(len(new), len(self._terms), len(modes))
        self._matrices[:, :, old:] = columns.transpose(1, 2, 0)
        for matrix, term in zip(self._matrices, self._terms, strict=True):
            matrix[old:, :old] = (new @ term) @ modes[:old].T
        self._represent(images)
        return len(self) - before

    @property
    def calibrates(self) -> bool:
        """Whether full solutions would improve the model or tell what no bound does."""
        is_certified = self._coercivity is not None and self._coercivity.is_proved
        return self.learns or (self._bounds and not is_certified)

    def frame(self) -> Array:
        """Orthonormal whole states: the modes, and then what the liftings add to them."""
        modes = self.equation.embedded(self.space.modes)
        lifts = np.array(self.equation.lifts.terms).reshape(-1, self.problem.dim)
        return np.vstack([modes, span(self.problem.product, lifts, against=modes)])

    def learn(self, solutions: Solutions, executor: Executor) -> None:
        """Scale the residual so that it indicates the errors at these solutions."""
        if self._coercivity is not None:  # a formula, proved or not, gives the scale
            return
        self.scale_without_solutions()
        system = self.affine_system()
        allowance = getattr(self.problem, "interpolation_error", None) or 0.0

        def residual(thetas: Array, found: Array, residuals: Array) -> float:
            sizes = residuals + allowance * row_norms(found[:, -1])
            return float(root_mean_square(system.bounds(thetas, sizes))) / system.gain

        if ratio := solutions.error_over_residual(system, residual):
            self._gain = CAUTION * ratio

    def scale_without_solutions(self) -> None:
        """Bring the residual to the units of the error, as far as reduced solutions tell them."""
        if self._bounds and self._coercivity is None:
            scaled = scaled_by_itself(self.affine_system(), self.problem.parameters)
            self._gain, self._trend = scaled.gain, scaled.trend

    def report(self) -> None:
        """Log what the user should know of the finished model."""

    def system(self) -> System:
        return self.affine_system()

    def affine_system(self) -> ReducedSystem:
        equation = self.equation
        count = len(self.equation.operator.terms)
        load_parts, mode_parts = np.vsplit(self._parts, [len(self._loads)])
        modes = self.space.modes
        # Equations in very different units cost a reduced solve its digits, and their residuals
        # would show that. A mode of a split space tests one field, so it can take that field's weight.
        weights = np.ones(len(modes))
        if self.space.is_split:
            rows = np.abs(modes).argmax(axis=1)
            weights = np.broadcast_to(self._row_weights, modes.shape[1])[rows]
        matrices = weights[:, None] * self._matrices
        return ReducedSystem(
            coefficients=equation.operator.coefficients,
            matrices=matrices[:count],
            load_coefficients=equation.loads.coefficients,
            loads=weights * (self._loads @ modes.T),
            load_parts=load_parts,
            mode_parts=mode_parts.reshape(len(modes), len(self._terms), self._parts.shape[1]),
            coercivity=self._coercivity,
            clock=equation.clock,
            mass_coefficients=equation.mass.coefficients,
            masses=matrices[count:] if equation.clock else None,
            roles=equation.loads.roles if equation.clock else None,
            counts=tuple(self.space.counts) if self.space.is_split else None,
            gain=self._gain,
            trend=self._trend,
        )

    def model(self) -> GalerkinModel:
        problem = self.problem
        lifts = self.equation.lifts
        system = self.system()
        modes = np.vstack([*lifts.terms, self.equation.embedded(self.space.modes)])
        outputs = problem.outputs
        norms = None
        if outputs is not None and system.is_certified:
            own = outputs[:, self.equation.free]
            norms = np.sqrt(np.einsum("ij,ij->i", own, self.space.product.riesz(own)))
        return GalerkinModel(
            parameters=problem.parameters,
            product=problem.product,
            geometry=problem.geometry,
            times=problem.times,
            output_names=problem.output_names,
            modes=modes,
            interpolation_error=getattr(problem, "interpolation_error", None),
            system=system,
            lifting=lifts.coefficients,
            outputs=None if outputs is None else modes @ outputs.T,
            output_norms=norms,
        )

    def _represent(self, functionals: Array) -> None:
        """Extend the residual's basis by these representers, and record their coordinates."""
        functionals = functionals * self._row_weights
        if self._residuals:
            inner = self.space.product
            representers = inner.riesz(functionals)
            norms = np.sqrt(np.abs(np.einsum("ij,ij->i", representers, functionals)))
            unit = representers[norms > 0] / norms[norms > 0, None]
            self._residual_basis.append(span(inner, unit, against=self._residual_basis.rows))
        coordinates = functionals @ self._residual_basis.rows.T
        added = coordinates.shape[1] - self._parts.shape[1]
        self._parts = np.vstack([np.pad(self._parts, ((0, 0), (0, added))), coordinates])


def _coercivity(problem: AffineProblem, inner: InnerProduct) -> Coercivity | ProvedFormula | None:
    equation = problem.equation
    clock = problem.equation.clock
    if problem.interpolation_error is not None:  # no bound counts the interpolation's error
        return Coercivity.unproved(problem.coercivity) if problem.coercivity else None
    if equation.structure.multipliers is not None:
        log.warning(
            "A saddle point is not coercive, so its residual is an indicator, and no bound."
        )
        return None
    box = box_of_variables(clock, problem.parameters)
    if clock is not None and equation.structure.shared:
        log.warning(
            "A system in first order is not coercive, so it has an indicator, and no bound."
        )
        return None
    if clock is not None:
        in_time = set(clock.names) - set(problem.parameters.names)
        varies = any(each.uses(*in_time) for each in equation.operator.coefficients)
        is_mass = all(
            is_symmetric(term, _ASYMMETRY) and is_semidefinite(term) for term in equation.mass.terms
        )
        if not is_mass or (varies and clock.share < 1):
            reason = (
                "Crank–Nicolson meets an operator that varies in time"
                if is_mass
                else "a term of the mass is not symmetric and semidefinite"
            )
            log.warning(f"As {reason}, the residual is an indicator, and no bound.")
            return None
    if problem.coercivity is None:
        return min_theta(equation.operator, inner.matrix, box)
    return proved(problem.coercivity, equation.operator, inner.matrix, box)
