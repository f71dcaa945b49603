"""Problems that the user's own Python code defines."""

from __future__ import annotations

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from romkit.errors import InputError, describe, first_few
from romkit.fem.firedrake import load_firedrake
from romkit.fem.numbering import Landmarks, is_periodic, landmarks_of
from romkit.fem.places import geometry_of
from romkit.fem.spaces import fields_of, had_positions_in_0_1, product_of
from romkit.inputs.arrays import Array, as_real
from romkit.inputs.choices import ProductName
from romkit.io.files import existing
from romkit.io.positions import geometry_from
from romkit.parametric.parameters import ParameterSpace, Range
from romkit.problems.base import SOLVER_MEMORY, Problem, Recipe, Solver
from romkit.problems.factory import Factory
from romkit.problems.forms import Forms
from romkit.problems.in_place import note_frozen_runs
from romkit.problems.residual import Residual
from romkit.problems.scratch import own_scratch
from romkit.problems.user_solver import UserSolver, as_array
from romkit.problems.watched import WatchedFiles
from romkit.space.fields import fields_of_ranges
from romkit.space.product import InnerProduct
from romkit.space.sets import Snapshots

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, kw_only=True)
class SolverProblem(Problem):
    """A problem known only through `solve(theta)`, on an object that each worker builds once.

    landmarks: those of the driver's Firedrake space; a worker's may number its unknowns otherwise.
    serial_because: why it cannot run on several MPI ranks, if that is known.
    """

    factory: Factory = field(repr=False)
    files: WatchedFiles = field(repr=False)
    landmarks: Landmarks | None = field(default=None, repr=False)
    serial_because: str = field(default="", repr=False)

    runs_users_code = True

    def definition(self) -> object:
        return self.factory.contents(), self.files.digest

    def require_unchanged(self) -> None:
        self.files.require_unchanged()

    def note_doubts(self, snapshots: Snapshots) -> None:
        note_frozen_runs(snapshots)

    def recipe(self, queries: int, memory: int, ranks: int) -> Recipe:
        shape = (self.dim,) if self.times is None else (self.steps, self.dim)
        return UserSolver(self.factory, self.landmarks, shape, ranks)

    def solver(self, queries: int = 1, memory: int = SOLVER_MEMORY) -> Solver:
        share = self.recipe(queries, memory, ranks=1)(0)
        order = np.argsort(share.places)
        return lambda parameters: share.solve(parameters)[..., order]

    def require_ranks(self, ranks: int) -> None:
        if ranks > 1 and self.serial_because:
            raise InputError(f"cluster.ranks={ranks} cannot be used: {self.serial_because}")
        if ranks > 1 and self.landmarks is None:
            log.warning(
                "The solver has no Firedrake `space`, so what rank 0 returns is stored as it is. "
                "It must be the whole state, in an order that does not depend on the ranks."
            )


def python_problem(
    factory: str,
    *,
    arguments: Mapping[str, Any] | None = None,
    parameters: Mapping[str, Range] | None = None,
    files: Sequence[str | os.PathLike[str]] = (),
    product: ProductName | None = None,
) -> Problem:
    """A problem that a function in your own Python file defines.

    The function, or class, returns `Forms`, a `Residual`, one of romkit's problems, or a solver.
    A solver is any object with `solve(theta)` and `parameters` ({name: (low, high)}, unless they
    are given here). It may have a Firedrake `space`, `coordinates`, an `inner_product` matrix, a
    `size`, `times`, and `fields`: the names of those of a mixed space, or else
    {name: (start, stop)}. With no space, size or coordinates, one solve is made here to learn N.
    With `times`, `solve` yields the state at each of them, or returns a list of separate states.

    Parameters
    ----------
    factory : str
        The function, as "file.py:function".
    arguments : dict, optional
        The keyword arguments to call it with.
    parameters : dict, optional
        Ranges that replace, by name, those that the result declares.
    files : sequence of paths
        Other files that decide a solver's results, such as its mesh or an outside program.
    product : {"h1", "h1_scaled", "h1_semi", "l2"}, optional
        The inner product, in place of the result's own. It needs forms or a Firedrake `space`.

    Returns
    -------
    Problem
        An AffineProblem for Forms, and an EquationProblem for a Residual. A solver gives a problem
        with no equation, which `galerkin` cannot project.

    Raises
    ------
    InputError
        If a file or the function is missing, or the function fails or returns anything else.

    Examples
    --------
    >>> import pathlib, romkit
    >>> source = '''
    ... class Powers:
    ...     parameters = {"a": (1, 3)}
    ...     def __init__(self, size):
    ...         self.size = size
    ...     def solve(self, theta):
    ...         return [theta[0] ** k for k in range(self.size)]
    ... '''
    >>> _ = pathlib.Path("powers.py").write_text(source)
    >>> romkit.python_problem("powers.py:Powers", arguments={"size": 4}).solve([2])
    array([1., 2., 4., 8.])
    """
    source = Factory.read(factory, arguments or {})
    watched = WatchedFiles(list(map(existing, files)))
    built = source()
    if not isinstance(built, Forms | Residual) and not callable(getattr(built, "solve", None)):
        raise InputError(
            f"{source.label} returned an object of type {type(built).__name__}. It must return "
            "romkit.Forms, a Residual, one of romkit's problems, or an object with solve(theta)."
        )
    if getattr(built, "parameters", None) is None:
        box = ParameterSpace.of(parameters or {})
    else:
        box = ParameterSpace.of(built.parameters).with_ranges(parameters or {})
    if isinstance(built, Forms | Residual):
        return replace(built, parameters=box).assemble(product)
    if product is not None and getattr(built, "space", None) is None:
        raise InputError(
            f"product={product} needs a Firedrake space, and {source.label} gives none."
        )
    if not isinstance(built, Problem):
        listed = {existing(file).resolve() for file in files}
        if others := [each for each in source.other_modules() if each.resolve() not in listed]:
            log.warning(
                f"The solver imports {first_few(others)}, and stored solves are reused even if that "
                "changes. List it in problem.files, or move it beside the solver's file."
            )
        return _solver_problem(built, box, product, source, watched)
    if not type(built).__module__.startswith("romkit."):
        raise InputError(
            f"{source.label} returns its own kind of Problem. Return a plain object with solve(theta)."
        )
    return replace(built, parameters=box)


def _solver_problem(
    built: Any,
    box: ParameterSpace,
    product: ProductName | None,
    source: Factory,
    files: WatchedFiles,
) -> SolverProblem:
    """The problem, from whichever of its optional attributes the user's solver has."""
    space = getattr(built, "space", None)
    coordinates = getattr(built, "coordinates", None)
    matrix = getattr(built, "inner_product", None)
    times = getattr(built, "times", None)
    if space is not None:
        size = space.dim()
    elif getattr(built, "size", None):
        size = int(built.size)
    elif coordinates is not None:
        size = len(coordinates)
    else:
        size, times = _probe(built, box, times, source)

    if space is not None and (product or matrix is None):
        inner = product_of(space, product or "h1")
        inner.check(f"The product {inner.name}")
    else:
        inner = InnerProduct.of(matrix, size)
    named = getattr(built, "fields", None)
    geometry = landmarks = None
    former: tuple[Array | None, ...] = ()
    if space is not None:
        is_names = isinstance(named, list | tuple) and all(isinstance(each, str) for each in named)
        inner = replace(inner, fields=fields_of(space, named if is_names else None))
        geometry, landmarks = geometry_of(space, inner.fields), landmarks_of(space)
        if not had_positions_in_0_1(space):
            cloud = geometry_from(coordinates, InnerProduct.euclidean(size))
            former = (None if cloud is None else cloud.coordinates,)
    elif isinstance(named, Mapping) and all(
        isinstance(each, list | tuple) for each in named.values()
    ):
        inner = replace(inner, fields=fields_of_ranges(named, size))
    return SolverProblem(
        name="python",
        parameters=box,
        product=inner,
        geometry=geometry or geometry_from(coordinates, inner),
        former_orders=former,
        times=None if times is None else as_real(times, "The times").ravel(),
        backend="firedrake" if source.uses_firedrake else "none",
        factory=source,
        files=files,
        landmarks=landmarks,
        serial_because="" if space is None else _why_serial(space, landmarks),
    )


def _why_serial(space: Any, landmarks: Landmarks | None) -> str:
    """Why a solver on this space cannot run on several MPI ranks, or "" if it can."""
    if space.comm == load_firedrake().COMM_SELF:
        return "the solver's mesh is on COMM_SELF. Build it on COMM_WORLD, Firedrake's default."
    if landmarks is None:
        return (
            "the unknowns of the solver's space are not values at points, so their order and signs "
            "would depend on the ranks. Interpolate the solution into a Lagrange or a "
            "discontinuous Lagrange space, and give that as `space`."
        )
    if is_periodic(space):
        return (
            "the solver's mesh is periodic, so a node of a continuous space has no one position to "
            "know it by. Interpolate the solution into a discontinuous space, and give that as `space`."
        )
    return ""


def _probe(built: Any, box: ParameterSpace, times: Any, source: Factory) -> tuple[int, Any]:
    """N and the times, from one solve. Unless told otherwise, rows of a matrix are instants."""
    try:
        with own_scratch():
            solution = as_array(built.solve(box.centre)).squeeze()
    except Exception as error:
        raise InputError(
            f"A first solve of {source.label}, to learn the size of a state, failed at "
            f"{box.describe(box.centre)}:\n{describe(error)}"
        ) from error
    if times is None and solution.ndim > 1:
        times = np.arange(len(solution))
        log.warning(
            f"solve(theta) gives the shape {solution.shape}, which is taken as {len(times)} "
            "instants. To be sure, give the solver `times`, or `size` if that is one state."
        )
    return solution.size // (1 if times is None else len(times)), times
