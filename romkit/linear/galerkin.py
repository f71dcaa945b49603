"""The Galerkin model of a problem."""

from __future__ import annotations

import logging

from numpy.typing import ArrayLike

from romkit.errors import InputError
from romkit.inputs.arrays import (
    as_rows,
    root_mean_square,
)
from romkit.linear.basis import Basis
from romkit.linear.calibration import Solutions
from romkit.linear.galerkin_model import GalerkinModel
from romkit.linear.hyper_reduction import reductor_for
from romkit.linear.reductor import Reductor
from romkit.linear.reliability import judged
from romkit.parallel import INLINE, Executor
from romkit.problems.affine import require_equation, weighted_as
from romkit.problems.base import Problem
from romkit.snapshots.by_field import ProjectionByField, project_by_field
from romkit.space.sets import Snapshots, in_space
from romkit.space.trajectories import Trajectories

log = logging.getLogger(__name__)


def galerkin(
    problem: Problem,
    basis: Basis | ArrayLike,
    train: Snapshots | None = None,
    *,
    executor: Executor = INLINE,
) -> GalerkinModel:
    """The Galerkin reduced model: a problem's equation, projected on a basis.

    Affine terms are projected exactly. The others are hyper-reduced, to a tolerance that follows the
    error of the basis. A saddle point gets a space for each field, with supremizers.

    Parameters
    ----------
    problem : EquationProblem
        Steady or in time, linear or not.
    basis : Basis or array_like (n, N)
        Its modes, or any states that span the space. The mean of a centred basis becomes the first
        mode, so that the model has one more. The model takes over a Basis's weights of the fields.
    train : Snapshots, optional
        Solutions with their parameters. A problem that is not affine needs them. A model with no
        bound scales its indicator by them, and gets a `warning` if it is far worse than its basis.
    executor : Executor
        Where they are read, and where their integrands are formed.

    Returns
    -------
    GalerkinModel
        It holds only arrays and formulas, and the cost of a query does not depend on N.

    Raises
    ------
    InputError
        If the problem has no equation, or needs `train` and is not given it.

    References
    ----------
    Mula and Somacal, *Reduced Order Modeling and Applications to Inverse State Estimation*,
    section 2.2.

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.thermal_block(resolution=8, backend="skfem")
    >>> train = problem.snapshots(problem.parameters.sample(40))
    >>> model = romkit.galerkin(problem, romkit.pod(train, 12))
    >>> model.certified, bool(model.evaluate([2, 3, 1, 1]).bound[0] < 1e-3)
    (True, True)
    """
    if isinstance(basis, Basis):
        problem = weighted_as(require_equation(problem), basis.product)
    reductor = reductor_for(problem)
    taught = project_on(reductor, basis, train, executor)
    if taught is None:
        reductor.scale_without_solutions()
        return reductor.model()
    reductor.report()
    return judged(reductor.model(), *taught)


def project_on(
    reductor: Reductor, basis: Basis | ArrayLike, train: Snapshots | None, executor: Executor
) -> tuple[Trajectories, ProjectionByField, int] | None:
    """Give a reductor its space and, if it learns, the snapshots' coordinates in that.

    If it has learned, this returns the runs that it was given, their projection, and the number of
    modes that were chosen to fit them.
    """
    problem = reductor.problem
    space = reductor.space
    modes = basis.spanning if isinstance(basis, Basis) else basis
    reductor.extend(as_rows(modes, "The basis", problem.dim))
    is_offered = (
        isinstance(train, Snapshots) and train.parameters.shape[1] >= problem.parameters.dim
    )
    if not (reductor.learns or (reductor.calibrates and is_offered and len(space.modes))):
        return None
    if train is None:
        raise InputError(
            f"The problem '{problem.name}' is not affine, so its hyper-reduction needs solutions to "
            "train on: galerkin(problem, basis, train)."
        )
    if not len(space.modes):
        raise InputError("The basis holds nothing but the boundary values.")
    names = problem.parameters.names
    held = Trajectories.of(in_space(train, problem.product), names, problem.times)
    if not reductor.learns and (held.shares < 1).all():
        log.warning(
            "No run of these snapshots holds every instant, so they do not scale the model's indicator."
        )
        return None
    held = held.whole("Hyper-reduction" if reductor.learns else "Scaling the indicator")
    projection = project_by_field(held.snapshots, reductor.frame(), executor)
    solutions = Solutions(
        problem.parameters.rows(held.thetas),
        held.stacked(projection.coordinates[:, : len(space.modes)]),
        float(root_mean_square(projection.remainders)),
        tuple(space.counts),
    )
    reductor.learn(solutions, executor)
    return held, projection, solutions.fitted_modes
