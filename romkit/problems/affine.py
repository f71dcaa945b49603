"""Linear problems whose operator and load are affine in the parameter."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from romkit.affine import AffineSum
from romkit.arrays import Array, Indices, Sparse
from romkit.errors import InputError
from romkit.expressions import Expression
from romkit.factorization import as_sparse, cholesky
from romkit.geometry import Geometry
from romkit.parameters import ParameterSpace
from romkit.problems.base import Problem, Solver
from romkit.product import InnerProduct
from romkit.solvers.affine import AffineSolver
from romkit.solvers.stepping import ImplicitEuler


@dataclass(frozen=True, eq=False)
class Lifting:
    """Dirichlet values that are not zero: u = `values`(θ) + a vector with only `free` entries.

    The values are extended inwards orthogonally to all such vectors.
    """

    free: Indices
    values: AffineSum


@dataclass(frozen=True, eq=False, kw_only=True)
class AffineProblem(Problem):
    """Σ_q a_q(θ) A_q u = Σ_r b_r(θ) f_r; with a `lifting`, that is the system of the free entries.

    outputs: linear functionals of the state, as rows, called `output_names`.
    coercivity: a lower bound of vᵀA(θ)v / ‖v‖², if the user knows one.
    interpolation_error: of the coefficient, where the problem stands in for one that is not affine.
    mass: M, for M u′ + A(θ)u = f(θ) from u = 0, in equal implicit Euler steps to the `times`.
    """

    operator: AffineSum
    load: AffineSum
    lifting: Lifting | None = None
    outputs: Array | None = None
    output_names: tuple[str, ...] = ()
    coercivity: Expression | None = None
    mass: Sparse = None
    interpolation_error: float | None = None

    @property
    def time_step(self) -> float:
        """Δt, of a problem with a `mass`."""
        assert self.times is not None
        return float(self.times[0])

    def solver(self, queries: int = 1, memory: int = 2**30) -> Solver:
        if self.mass is not None:
            return ImplicitEuler(self.operator, self.load, self.mass / self.time_step, self.steps)
        solve, lifting = AffineSolver(self.operator, self.load, queries, memory), self.lifting
        if lifting is None:
            return solve

        def lifted(parameters: Array) -> Array:
            states = lifting.values.vectors(parameters)
            states[:, lifting.free] += solve(parameters)
            return states

        return lifted

    def definition(self) -> object:
        return self.operator, self.load, self.lifting, self.mass


def constrained_problem(
    name: str,
    parameters: ParameterSpace,
    *,
    operator: Sequence[tuple[Any, Any]],
    load: Sequence[tuple[Any, Array]],
    dirichlet: Sequence[tuple[Any, Indices, Array | float]] = (),
    product: InnerProduct,
    geometry: Geometry | None,
    outputs: Mapping[str, Array],
    coercivity: str | float | None = None,
    backend: str = "none",
) -> AffineProblem:
    """The problem from (coefficient, term) pairs on all the unknowns, and its Dirichlet conditions.

    A condition is (coefficient, entries, values); where two meet, the later one holds. Entries that
    are always zero are left out of the state.
    """
    names, size = parameters.names, product.dim
    matrices = AffineSum.of(operator, names).map(as_sparse)
    loads: list[tuple[Any, Array]] = AffineSum.of(load, names).pairs()
    owner, values = np.full(size, -1), np.zeros(size)
    conditions = [
        Expression.of(coefficient, names, "The Dirichlet value") for coefficient, _, _ in dirichlet
    ]
    for index, (_, entries, given) in enumerate(dirichlet):
        owner[entries], values[entries] = index, 0.0 if conditions[index].is_zero else given
    kept, free = np.flatnonzero((owner < 0) | (values != 0)), np.flatnonzero(owner < 0)
    if not len(free):
        raise InputError(
            "Every unknown has a Dirichlet condition, so there is nothing to solve for."
        )
    kept_product = InnerProduct(product.matrix[kept][:, kept], product.name)
    kept_product.check(f"The inner product ({product.name})")

    lifting = None
    if values.any():
        parts = [(each, values * (owner == index)) for index, each in enumerate(conditions)]
        lifts = AffineSum.of([(each, part) for each, part in parts if part.any()], names)
        inverse = cholesky(product.matrix[free][:, free])
        for lift in lifts.terms:
            lift[free] -= inverse((product.matrix @ lift)[None, free])[0]
        loads += [
            (a * g, -(term @ lift)) for a, term in matrices.pairs() for g, lift in lifts.pairs()
        ]
        lifting = Lifting(np.searchsorted(kept, free), lifts.map(lambda lift: lift[kept]))
    loads = [(each, vector[free]) for each, vector in loads if vector.any() and not each.is_zero]
    if not loads and lifting is None:
        raise InputError("Every load and boundary value is zero, so every solution is zero.")
    problem = AffineProblem(
        name=name,
        parameters=parameters,
        product=kept_product,
        geometry=geometry and geometry.restricted(kept),
        backend=backend,
        operator=matrices.map(lambda matrix: as_sparse(matrix[free][:, free])),
        load=AffineSum.of(loads or [(0, np.zeros(len(free)))], names),
        lifting=lifting,
        outputs=np.array(list(outputs.values()))[:, kept] if outputs else None,
        output_names=tuple(outputs),
        coercivity=None
        if coercivity is None
        else Expression.of(coercivity, names, "The coercivity"),
    )
    probes = parameters.probes()
    for coefficient in (*problem.operator.coefficients, *problem.load.coefficients):
        if not np.isfinite(coefficient(probes)).all():
            theta = parameters.describe(probes[~np.isfinite(coefficient(probes))][0])
            raise InputError(f"The coefficient '{coefficient.text}' is not defined at {theta}.")
    return problem
