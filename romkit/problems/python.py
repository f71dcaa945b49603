"""Problems that the user's own Python code defines."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from romkit.arrays import Array, as_real
from romkit.errors import InputError, SolveError, describe
from romkit.fem.assembly import ProductName, match
from romkit.fem.firedrake import node_positions
from romkit.fem.spaces import geometry_of, product_of, values_of
from romkit.fingerprint import fingerprint
from romkit.geometry import Geometry
from romkit.io.files import existing
from romkit.io.positions import coordinates_from
from romkit.parameters import ParameterSpace
from romkit.problems.base import Problem, Solver
from romkit.problems.factory import Factory
from romkit.problems.forms import Forms
from romkit.product import InnerProduct


@dataclass(frozen=True, eq=False, kw_only=True)
class SolverProblem(Problem):
    """A problem known only through `solve(theta)`, on an object that each worker builds once.

    nodes: where the driver's Firedrake space had its nodes; a worker's may number them otherwise.
    """

    factory: Factory
    files: str
    nodes: Array | None = None

    runs_users_code = True

    def definition(self) -> object:
        return self.factory.contents(), self.files

    def solver(self, queries: int = 1, memory: int = 2**30) -> Solver:
        built, order = self.factory(), np.arange(self.dim)
        if self.nodes is not None:
            order = order.reshape(len(self.nodes), -1)[
                match(self.nodes, node_positions(built.space))
            ].ravel()
        shape = (self.dim,) if self.times is None else (self.steps, self.dim)

        def solve(theta: Array) -> Array:
            solution = _as_array(built.solve(theta.copy()))
            if solution.size != self.steps * self.dim or (
                self.steps > 1 and len(solution) != self.steps
            ):
                raise SolveError(
                    f"solve(theta) returned the shape {solution.shape}, where {shape} is expected. "
                    "A solver that returns trajectories must have the attribute `times`."
                )
            return solution.reshape(shape)[..., order]

        return lambda parameters: np.array([solve(theta) for theta in parameters])


def python_problem(
    factory: str,
    *,
    arguments: Mapping[str, Any] | None = None,
    parameters: Mapping[str, Sequence[float]] | None = None,
    files: Sequence[str | os.PathLike[str]] = (),
    product: ProductName | None = None,
) -> Problem:
    """Call "file.py:function" with `arguments`. It returns Forms, one of romkit's problems, or a solver.

    A solver has `solve(theta)` and `parameters` ({name: (low, high)}, unless given here). It may have
    a Firedrake `space`, `coordinates`, an `inner_product` matrix, a `size` and `times`.

    parameters: ranges that replace, by name, those that the result declares.
    files: others that decide a solver's results, such as its mesh or an outside program.
    """
    source, depends = Factory.read(factory, arguments or {}), fingerprint(*map(existing, files))
    built = source()
    if not isinstance(built, Forms) and not callable(getattr(built, "solve", None)):
        raise InputError(
            f"{source.label} returned a {type(built).__name__}. It must return romkit.Forms, one "
            "of romkit's problems, or an object with solve(theta)."
        )
    declared = getattr(built, "parameters", None)
    box = (
        ParameterSpace.of(parameters or {})
        if declared is None
        else ParameterSpace.of(declared).with_ranges(parameters or {})
    )
    if isinstance(built, Forms):
        return replace(built, parameters=box).assemble(product)
    space = getattr(built, "space", None)
    if product is not None and space is None:
        raise InputError(
            f"product={product} needs a Firedrake space, and {source.label} gives none."
        )
    if isinstance(built, Problem):
        if not type(built).__module__.startswith("romkit."):
            raise InputError(
                f"{source.label} returns its own kind of Problem. Return a plain "
                "object with solve(theta)."
            )
        return replace(built, parameters=box)
    given, coordinates, times = (
        getattr(built, name, None) for name in ("inner_product", "coordinates", "times")
    )
    if space is not None:
        size = space.dim()
    elif hasattr(built, "size") or coordinates is not None:
        size = int(getattr(built, "size", 0)) or len(coordinates)  # type: ignore[arg-type]
    else:
        size, times = _probe(built, box, times, source)
    geometry = None if space is None else geometry_of(space)
    own = space is not None and (product or given is None)
    inner = product_of(space, product or "h1") if own else InnerProduct.of(given, size)
    if own:
        inner.check(f"The product {inner.name}")
    if geometry is None and coordinates is not None:
        geometry = Geometry.cloud(coordinates_from(coordinates, size))
    continuous = (
        space is not None and len(space) == 1 and space.ufl_element().family() in ("Lagrange", "Q")
    )
    return SolverProblem(
        name="python",
        parameters=box,
        product=inner,
        geometry=geometry,
        times=None if times is None else as_real(times, "The times").ravel(),
        backend="firedrake" if source.uses_firedrake else "none",
        factory=source,
        files=depends,
        nodes=node_positions(space) if continuous else None,
    )


def _probe(built: Any, box: ParameterSpace, times: Any, source: Factory) -> tuple[int, Any]:
    """N and the times, from one solve. Unless told otherwise, rows of a matrix are instants."""
    try:
        solution = _as_array(built.solve(box.centre)).squeeze()
    except Exception as error:
        raise InputError(
            f"A first solve of {source.label}, to learn the size of a state, failed at "
            f"{box.describe(box.centre)}:\n{describe(error)}"
        ) from error
    if times is None and solution.ndim > 1:
        times = np.arange(len(solution))
    return solution.size // (1 if times is None else len(times)), times


def _as_array(solution: Any) -> Array:
    """An array, a Firedrake function, or a list or generator of either."""
    if hasattr(solution, "subfunctions"):
        return values_of(solution)
    if isinstance(solution, list | tuple | Iterator):
        solution = [
            values_of(each) if hasattr(each, "subfunctions") else np.array(each)
            for each in solution
        ]
    return as_real(solution, "The result of solve(theta)")
