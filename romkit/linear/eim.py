"""Empirical interpolation (Barrault, Maday, Nguyen and Patera, 2004): an affine stand-in for a(x; θ)."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from romkit.errors import InputError
from romkit.inputs.arrays import ROUND_OFF, Array, Indices, require_memory
from romkit.linear.coercivity import smallest_eigenvalue
from romkit.linear.curves import ErrorCurve
from romkit.linear.truncation import Truncation
from romkit.parametric.expressions import Expression
from romkit.problems.affine import AffineProblem
from romkit.problems.base import Problem, require_problem
from romkit.problems.inclusion import CoefficientProblem

_UNSEEN = 200  # random parameters that check the interpolation


@dataclass(frozen=True, eq=False)
class Interpolation:
    """The affine `problem` whose coefficient equals the `exact` one's on the M `cells`.

    functions: (M, cells); each is 1 on its own cell, and 0 on the earlier ones.
    """

    problem: AffineProblem
    exact: CoefficientProblem
    cells: Indices
    functions: Array

    def errors(self, parameters: ArrayLike) -> ErrorCurve:
        """The largest error of the coefficient over the domain, against the number of terms."""
        residuals = self.exact.coefficient_values(self.exact.parameters.rows(parameters))
        errors = []
        for cell, function in zip(self.cells, self.functions, strict=True):
            residuals -= np.outer(residuals[:, cell], function)
            errors.append(np.abs(residuals).max(axis=1))
        return ErrorCurve.of(np.array(errors).T)


def eim(
    problem: Problem,
    parameters: ArrayLike,
    size: int | None = 100,
    *,
    tolerance: float | None = 1e-6,
) -> Interpolation:
    """Interpolate with at most `size` terms, until the relative error on `parameters` is `tolerance`.

    The interpolation's error is known only on a sample, so a Galerkin model of the problem has an
    indicator and no bound. Where that error is far below the least conductivity, the indicator
    divides by half the exact problem's coercivity.
    """
    target = Truncation(size, tolerance)
    if not isinstance(problem, CoefficientProblem):
        raise InputError(
            f"The problem '{require_problem(problem).name}' has no coefficient to interpolate, "
            "as `inclusion` has."
        )
    thetas, box = problem.parameters.rows(parameters), problem.discretization()
    values = len(thetas) * len(box.mesh.cells)
    require_memory(values, 24, f"Interpolating at {len(thetas):,} parameters")
    residuals = problem.coefficient_values(thetas)
    floor = max(tolerance or 0.0, ROUND_OFF) * np.abs(residuals).max()
    cells: list[int] = []
    functions: list[Array] = []
    while len(cells) != target.size and np.abs(residuals).max() > floor:
        row, cell = np.unravel_index(np.abs(residuals).argmax(), residuals.shape)
        cells.append(int(cell))
        functions.append(residuals[row] / residuals[row, cell])
        residuals -= np.outer(residuals[:, cell], functions[-1])

    # In Lagrange form each term's coefficient is a(x_j; θ) itself: arithmetic that a model can save.
    basis, names = np.array(functions), problem.parameters.names
    lagrange = solve_triangular(basis[:, cells], basis)
    at_cells = [
        problem.conductivity.substitute({"x": x, "y": y}) for x, y in box.mesh.centroids[cells]
    ]
    laplacian, coercivity = box.stiffness(np.ones(basis.shape[1])), None
    unseen = problem.coefficient_values(problem.parameters.sample(_UNSEEN, seed=(0, 5)))
    error = float(max(np.abs(residuals).max(), np.abs(unseen - unseen[:, cells] @ lagrange).max()))
    if error < problem.least / 20:
        alpha = problem.least / 2 * smallest_eigenvalue(laplacian, problem.product.matrix)
        coercivity = Expression.of(alpha, names)
    terms = zip(at_cells, map(box.stiffness, lagrange), strict=True)
    affine = box.problem(f"{problem.name}_interpolated", problem.parameters, problem.product, terms)
    affine = replace(affine, coercivity=coercivity, interpolation_error=error)
    return Interpolation(affine, problem, np.array(cells), basis)
