"""The offline half of a Galerkin model, and the measurement of its errors and bounds."""

import logging
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import ROUND_OFF, Array, GrowingRows, as_rows, root_mean_square, row_norms
from romkit.errors import InputError
from romkit.linear.basis import Basis, ErrorCurve
from romkit.linear.coercivity import Coercivity, min_theta
from romkit.linear.reduced import GalerkinModel, ReducedSystem
from romkit.parallel import INLINE, Executor
from romkit.problems.affine import AffineProblem
from romkit.problems.base import Problem
from romkit.product import InnerProduct
from romkit.snapshots.passes import project
from romkit.snapshots.sets import Snapshots

log = logging.getLogger(__name__)


def require_affine(problem: Problem) -> AffineProblem:
    """The problem, if it has the operators that a Galerkin projection needs."""
    if not isinstance(problem, AffineProblem):
        raise InputError(
            f"A Galerkin model, and so the weak greedy, needs affine operators, and the problem "
            f"'{problem.name}' has none. Use basis.method=pod or greedy."
        )
    return problem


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
        new = self._inner.gram_schmidt(self._homogeneous(states), self.modes, ROUND_OFF / 10)[0]
        if not len(new):
            return 0
        old, self.modes = len(self), np.vstack([self.modes, new])
        images = np.stack([(term @ new.T).T for term in self._terms], axis=1)
        self._matrices = np.pad(self._matrices, ((0, 0), (0, len(new)), (0, len(new))))
        self._matrices[:, :, old:] = (
            (images.reshape(-1, new.shape[1]) @ self.modes.T)
            .reshape(len(new), -1, len(self))
            .transpose(1, 2, 0)
        )
        for matrix, term in zip(self._matrices, self._terms, strict=True):
            matrix[old:, :old] = (new @ term) @ self.modes[:old].T
        self._represent(images.reshape(-1, new.shape[1]))
        return len(new)

    def coordinates(self, states: Array) -> Array:
        """Those of the states' projections on the space, less their liftings."""
        return self._inner.inner(self._homogeneous(states), self.modes)

    def system(self) -> ReducedSystem:
        problem, count = self._problem, len(self._problem.operator.terms)
        return ReducedSystem(
            problem.operator.coefficients,
            self._matrices[:count],
            problem.load.coefficients,
            self._loads @ self.modes.T,
            self._parts[: len(self._loads)],
            self._parts[len(self._loads) :].reshape(
                len(self), len(self._terms), self._parts.shape[1]
            ),
            self._coercivity,
            None if problem.mass is None else self._matrices[count],
            problem.steps,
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
            self._residual_basis.append(self._inner.span(unit, against=self._residual_basis.rows))
        coordinates = functionals @ self._residual_basis.rows.T
        added = coordinates.shape[1] - self._parts.shape[1]
        self._parts = np.vstack([np.pad(self._parts, ((0, 0), (0, added))), coordinates])


def _coercivity(problem: AffineProblem, inner: InnerProduct) -> Coercivity | None:
    if problem.coercivity is None:
        found = min_theta(problem.operator, inner.matrix, problem.parameters)
        if found is None:
            log.warning(
                "The min-theta rule does not apply to this operator, so the residual is reported "
                "as an indicator: it is not a bound. For a bound, give problem.coercivity."
            )
        return found
    probes = problem.parameters.probes()
    if not (positive := problem.coercivity(probes) > 0).all():
        raise InputError(
            f"The coercivity '{problem.coercivity.text}' must be positive, and is not at "
            f"{problem.parameters.describe(probes[~positive][0])}."
        )
    return Coercivity((problem.coercivity,), np.ones(1))


def galerkin(problem: Problem, basis: Basis | ArrayLike) -> GalerkinModel:
    """The reduced model of an affine problem on a basis, or on the span of any states (n, N)."""
    reductor = Reductor(problem)
    reductor.extend(
        basis.modes if isinstance(basis, Basis) else as_rows(basis, "The basis", problem.dim)
    )
    return reductor.model()


@dataclass(frozen=True, eq=False)
class GalerkinErrors:
    """For each parameter (row) and each n (column): the true error, and its bound or indicator.

    For trajectories both are root mean squares over the steps.
    """

    errors: Array
    bounds: Array
    floor: float

    @property
    def error(self) -> ErrorCurve:
        return ErrorCurve.of(self.errors)

    @property
    def bound(self) -> ErrorCurve:
        return ErrorCurve.of(self.bounds)

    def effectivities(self) -> tuple[Array, Array]:
        """The least and the largest bound / error for n = 1, 2, …, while errors exceed round-off."""
        real = self.errors > self.floor
        ratios = self.bounds / np.where(real, self.errors, 1.0)
        count = int(np.append(real.any(axis=0), False).argmin())
        return ratios.min(axis=0, where=real, initial=np.inf)[:count], ratios.max(
            axis=0, where=real, initial=0
        )[:count]


def galerkin_errors(
    model: GalerkinModel, test: Snapshots, *, executor: Executor = INLINE
) -> GalerkinErrors:
    """Compare the model with full solutions, in one pass over them."""
    frame = model.product.gram_schmidt(model.modes)[0]
    seen, to_frame = project(test, frame, executor), model.product.inner(model.modes, frame)
    thetas = test.solved_parameters(model.times)
    errors, bounds = np.empty((2, len(thetas), model.size))
    for n in range(1, model.size + 1):
        found = model.evaluate(thetas, n)
        predicted = found.coordinates.reshape(len(test), -1) @ to_frame[: len(model.lifting) + n]
        distances = np.hypot(row_norms(seen.coordinates - predicted), seen.remainders)
        errors[:, n - 1] = root_mean_square(distances.reshape(len(thetas), -1), axis=1)
        bounds[:, n - 1] = found.bound if model.certified else found.indicator
    return GalerkinErrors(errors, bounds, 10 * ROUND_OFF * float(seen.norms.max()))
