"""From terms on all the unknowns, and Dirichlet conditions, to an affine problem."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from romkit.affine import AffineSum
from romkit.arrays import Array, Indices, Sparse
from romkit.errors import InputError
from romkit.expressions import Expression
from romkit.geometry import Geometry
from romkit.parameters import ParameterSpace
from romkit.problems.affine import AffineProblem, Lifting
from romkit.product import InnerProduct
from romkit.solvers.factorization import as_sparse, cholesky, is_positive_definite

_MOST_TRIALS = 5  # factorizations that look for a θ at which a coercivity fails, beyond three

Condition = tuple[Any, Indices, Array | float]
"""u = coefficient(θ) × values on these entries, as (coefficient, entries, values)."""


def constrained_problem(
    name: str,
    parameters: ParameterSpace,
    *,
    operator: Sequence[tuple[Any, Any]],
    load: Sequence[tuple[Any, Array]],
    dirichlet: Sequence[Condition] = (),
    product: InnerProduct,
    geometry: Geometry | None,
    outputs: Mapping[str, Array],
    coercivity: str | float | None = None,
    backend: str = "none",
) -> AffineProblem:
    """The problem from (coefficient, term) pairs. Entries that are always zero leave the state."""
    names = parameters.names
    matrices = AffineSum.of(operator, names).map(as_sparse)
    loads: list[tuple[Any, Array]] = AffineSum.of(load, names).pairs()
    free, lifts = _dirichlet_values(dirichlet, names, product.dim)
    kept = np.union1d(free, np.flatnonzero(np.any([*lifts.terms, np.zeros(product.dim)], axis=0)))
    kept_product = product.restricted(kept)
    kept_product.check(f"The inner product ({product.name})")

    lifting = None
    if lifts.terms:
        _extend_inwards(lifts, free, product)
        loads += [
            (a * g, -(term @ lift)) for a, term in matrices.pairs() for g, lift in lifts.pairs()
        ]
        lifting = Lifting(np.searchsorted(kept, free), lifts.map(lambda lift: lift[kept]))
    loads = [(each, vector[free]) for each, vector in loads if vector.any() and not each.is_zero]
    if not loads and lifting is None:
        raise InputError("Every load and boundary value is zero, so every solution is zero.")
    _require_defined([*matrices.coefficients, *(each for each, _ in loads)], parameters)

    system, alpha = matrices.map(lambda matrix: as_sparse(matrix[free][:, free])), None
    if coercivity is not None:
        alpha = Expression.of(coercivity, names, "The coercivity")
        _require_lower_bound(alpha, system, product.matrix[free][:, free], parameters)
    return AffineProblem(
        name=name,
        parameters=parameters,
        product=kept_product,
        geometry=geometry and geometry.restricted(kept),
        backend=backend,
        operator=system,
        load=AffineSum.of(loads or [(0, np.zeros(len(free)))], names),
        lifting=lifting,
        outputs=np.array(list(outputs.values()))[:, kept] if outputs else None,
        output_names=tuple(outputs),
        coercivity=alpha,
    )


def _dirichlet_values(
    conditions: Sequence[Condition], names: Sequence[str], size: int
) -> tuple[Indices, AffineSum]:
    """The free entries, and the values of the others. Where two conditions meet, the later holds."""
    coefficients = [Expression.of(each, names, "The Dirichlet value") for each, _, _ in conditions]
    owner, values = np.full(size, -1), np.zeros(size)
    for index, (_, entries, given) in enumerate(conditions):
        owner[entries] = index
        values[entries] = 0.0 if coefficients[index].is_zero else given
    if owner.min() >= 0:
        raise InputError(
            "Every unknown has a Dirichlet condition, so there is nothing to solve for."
        )
    parts = [(each, values * (owner == index)) for index, each in enumerate(coefficients)]
    return np.flatnonzero(owner < 0), AffineSum.of([pair for pair in parts if pair[1].any()], names)


def _extend_inwards(lifts: AffineSum, free: Indices, product: InnerProduct) -> None:
    """Fill in the free entries, so that each lift is orthogonal to all vectors of those alone."""
    inverse = cholesky(product.matrix[free][:, free])
    for lift in lifts.terms:
        lift[free] -= inverse((product.matrix @ lift)[None, free])[0]


def _require_defined(coefficients: Sequence[Expression], box: ParameterSpace) -> None:
    probes = box.probes()
    for coefficient in coefficients:
        undefined = probes[~np.isfinite(coefficient(probes))]
        if len(undefined):
            theta = box.describe(undefined[0])
            raise InputError(f"The coefficient '{coefficient.text}' is not defined at {theta}.")


def _require_lower_bound(
    alpha: Expression, operator: AffineSum, gram: Sparse, box: ParameterSpace
) -> None:
    """Refuse a coercivity that is not positive, or that a factorization disproves at a few points."""
    probes = box.probes()
    if not (positive := alpha(probes) > 0).all():
        theta = box.describe(probes[positive.argmin()])
        raise InputError(f"The coercivity '{alpha.text}' must be positive, and is not at {theta}.")
    # The likeliest to fail are those where a term's weight is smallest beside the formula.
    weakest = np.unique((operator.weights(probes) / alpha(probes)[:, None]).argmin(axis=0))
    points = np.array([box.low, box.centre, box.high, *probes[weakest[:_MOST_TRIALS]]])
    for point, claimed in zip(points, alpha(points), strict=True):
        matrix = operator.at(point)
        if not is_positive_definite((matrix + matrix.T) / 2 - 0.999 * claimed * gram):
            raise InputError(
                f"The coercivity '{alpha.text}' is no lower bound: at {box.describe(point)}, some v "
                f"has vᵀAv < {claimed:.3g} ‖v‖². Lower it, or leave it out to have it computed."
            )
