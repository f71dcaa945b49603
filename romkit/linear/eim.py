"""Empirical interpolation (Barrault, Maday, Nguyen and Patera, 2004): an affine stand-in for a(x; θ)."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from romkit.errors import InputError
from romkit.inputs.arrays import ROUND_OFF, Array, Indices, require_memory
from romkit.linear.coercivity import smallest_eigenvalue
from romkit.linear.curves import ErrorCurve
from romkit.linear.truncation import Truncation
from romkit.parametric.expressions import Expression
from romkit.printing import Brief
from romkit.problems.affine import AffineProblem
from romkit.problems.base import Problem, require_problem
from romkit.problems.inclusion import CoefficientProblem

_UNSEEN = 200  # random parameters that check the interpolation
_BYTES_PER_VALUE = 24  # the memory allowed for each cell at each training parameter
_SMALL_ERROR = 20  # an error this many times below the least conductivity keeps the coercivity


@dataclass(frozen=True, eq=False)
class Interpolation(Brief):
    """The result of `eim`: an affine stand-in for a problem that is not affine.

    Attributes
    ----------
    problem : AffineProblem
        The problem with the interpolated coefficient, which `galerkin` and `weak_greedy` accept.

    Examples
    --------
    >>> import romkit
    >>> exact = romkit.inclusion(resolution=6, backend="skfem")
    >>> interpolation = romkit.eim(exact, exact.parameters.sample(30), size=8)
    >>> errors = interpolation.errors(exact.parameters.sample(10, seed=1))
    >>> len(errors.n), bool(errors.average[-1] < errors.average[0])
    (8, True)
    """

    problem: AffineProblem
    # The two problems' coefficients are equal on the M `cells`. Each of the `functions`
    # (M, all cells) is 1 on its own cell, and 0 on the earlier ones.
    exact: CoefficientProblem = field(repr=False)
    cells: Indices = field(repr=False)
    functions: Array = field(repr=False)

    def errors(self, parameters: ArrayLike) -> ErrorCurve:
        """The largest error of the coefficient over the domain, against the number of terms.

        Parameters
        ----------
        parameters : array_like (k, p) or (p,)
            The parameters θ, one in each row.

        Returns
        -------
        ErrorCurve
            The worst and the average of that absolute error over the parameters.
        """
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
    """The empirical interpolation method (EIM): a(x; θ) ≈ Σⱼ a(xⱼ; θ) qⱼ(x), which is affine.

    Each step adds the cell xⱼ at which the interpolation is worst, over all the given parameters.

    The interpolation's error is known only on a sample, so a Galerkin model of the problem has an
    indicator and no bound. Where that error is far below the least conductivity, the indicator
    divides by half the exact problem's coercivity.

    Parameters
    ----------
    problem : Problem
        One with a coefficient to interpolate, as `inclusion` has.
    parameters : array_like (K, p)
        The training parameters. The problem is not solved at them.
    size : int or None
        The most terms.
    tolerance : float or None
        Stop once the largest error on `parameters`, over the largest coefficient, is within it.

    Returns
    -------
    Interpolation
        The affine problem, and a way to measure the error of its coefficient.

    Raises
    ------
    InputError
        If the problem has no such coefficient, or both `size` and `tolerance` are None.

    References
    ----------
    Barrault, Maday, Nguyen and Patera (2004).

    Examples
    --------
    >>> import romkit
    >>> exact = romkit.inclusion(resolution=6, backend="skfem")
    >>> interpolation = romkit.eim(exact, exact.parameters.sample(30), size=8)
    >>> isinstance(exact, romkit.AffineProblem), isinstance(interpolation.problem, romkit.AffineProblem)
    (False, True)
    """
    target = Truncation(size, tolerance)
    if not isinstance(problem, CoefficientProblem):
        raise InputError(
            f"The problem '{require_problem(problem).name}' has no coefficient to interpolate, "
            "as `inclusion` has."
        )
    thetas = problem.parameters.rows(parameters)
    discretization = problem.discretization()
    values = len(thetas) * len(discretization.mesh.cells)
    require_memory(values, _BYTES_PER_VALUE, f"Interpolating at {len(thetas):,} parameters")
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
    basis = np.array(functions)
    lagrange = solve_triangular(basis[:, cells], basis)
    at_cells = [
        problem.conductivity.substitute({"x": x, "y": y})
        for x, y in discretization.mesh.centroids[cells]
    ]
    unseen = problem.coefficient_values(problem.parameters.sample(_UNSEEN, seed=(0, 5)))
    error = float(max(np.abs(residuals).max(), np.abs(unseen - unseen[:, cells] @ lagrange).max()))
    coercivity = None
    if error < problem.least / _SMALL_ERROR:
        laplacian = discretization.stiffness(np.ones(basis.shape[1]))
        alpha = problem.least / 2 * smallest_eigenvalue(laplacian, problem.product.matrix)
        coercivity = Expression.of(alpha, problem.parameters.names)
    terms = zip(at_cells, map(discretization.stiffness, lagrange), strict=True)
    affine = discretization.problem(
        f"{problem.name}_interpolated", problem.parameters, problem.product, terms
    )
    affine = replace(affine, coercivity=coercivity, interpolation_error=error)
    return Interpolation(affine, problem, np.array(cells), basis)
