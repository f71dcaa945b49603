"""From terms on all the unknowns, and Dirichlet conditions, to a problem."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from romkit.domain.geometry import Geometry
from romkit.equations.clock import Clock, box_of_variables
from romkit.equations.equation import Equation, Lifting
from romkit.equations.terms import Pairs, Terms
from romkit.errors import InputError
from romkit.inputs.arrays import Array, Indices, Sparse
from romkit.parametric.affine import AffineSum
from romkit.parametric.expressions import Expression
from romkit.parametric.parameters import ParameterSpace
from romkit.problems.affine import AffineProblem, EquationProblem
from romkit.problems.structure import structure_of
from romkit.solvers.factorization import as_sparse, cholesky, is_positive_definite
from romkit.space.product import InnerProduct

log = logging.getLogger(__name__)

_MOST_TRIALS = 5  # factorizations that look for a θ at which a coercivity fails, beyond three
_COERCIVITY_SHARE = 0.999  # of the claimed bound is tested, so that an exact one passes

Condition = tuple[Indices, Pairs]
"""Some entries, and (coefficient, values) pairs whose sum u equals there."""


def constrained_problem(
    name: str,
    parameters: ParameterSpace,
    terms: Terms,
    *,
    dirichlet: Sequence[Condition] = (),
    clock: Clock | None = None,
    initial: Pairs | None = None,
    product: InnerProduct,
    geometry: Geometry | None,
    outputs: Mapping[str, Array],
    coercivity: str | float | None = None,
    multipliers: Sequence[str] | None = None,
    backend: str = "none",
) -> EquationProblem:
    """Impose the Dirichlet conditions on terms that were assembled on all the unknowns.

    The state is u = lift + w, where the lift has the Dirichlet values and w is zero at those
    entries. Entries that are always zero leave the state. The result is an AffineProblem, unless
    the terms have integrals.
    """
    box = box_of_variables(clock, parameters)
    names = box.names
    _require_parts_that_fit(terms, clock, initial or [], parameters)
    free, lifts = _dirichlet_values(dirichlet, names, product.dim)
    is_lifted = np.any([*lifts.terms, np.zeros(product.dim)], axis=0)
    kept = np.union1d(free, np.flatnonzero(is_lifted))
    kept_product = product.restricted(kept)
    kept_product.check(f"The inner product ({product.name})")
    if lifts.terms:
        _extend_inwards(lifts, free, product)

    equation = _on_free_entries(terms, initial or [], lifts, free, kept, names, clock)
    is_driven = any(each.terms for each in (lifts, equation.initial, equation.stored))
    if not (is_driven or terms.integrals or np.any(equation.load.terms)):
        raise InputError("Every load, start and boundary value is zero, so every solution is zero.")
    _require_defined([*equation.operator.coefficients, *equation.loads.coefficients], box, clock)
    _require_defined(equation.mass.coefficients + equation.initial.coefficients, box, clock)
    _check_names(equation, box, parameters)
    structure = structure_of(equation, kept_product, parameters, multipliers)
    described: dict[str, Any] = {
        "name": name,
        "parameters": parameters,
        "product": kept_product,
        "geometry": geometry and geometry.restricted(kept),
        "times": clock.times if clock else None,
        "backend": backend,
        "equation": replace(equation, structure=structure),
        "outputs": np.array(list(outputs.values()))[:, kept] if outputs else None,
        "output_names": tuple(outputs),
    }
    if terms.integrals and coercivity is not None:
        raise InputError(
            "A coercivity bounds the errors of an affine problem, and this one is not."
        )
    if terms.integrals:
        return EquationProblem(**described)
    alpha = None
    if coercivity is not None:
        alpha = Expression.of(coercivity, names, "The coercivity")
        _require_lower_bound(alpha, equation.operator, product.matrix[free][:, free], box)
    return AffineProblem(**described, coercivity=alpha)


def _require_parts_that_fit(
    terms: Terms, clock: Clock | None, initial: Pairs, parameters: ParameterSpace
) -> None:
    if clock is not None and not terms.mass:
        raise InputError("A problem with `time` needs a mass, or on a mesh a capacity.")
    if clock is None and terms.mass:
        raise InputError("A mass or a capacity needs `time`, as in {end: 3, steps: 60}.")
    if clock is None and initial and not terms.integrals:
        raise InputError(
            "`initial` needs `time`, as in {end: 3, steps: 60}, or a nonlinear problem."
        )
    names = box_of_variables(clock, parameters).names
    for coefficient, _ in terms.mass:
        formula = Expression.of(coefficient, names, "The coefficient of the mass")
        if formula.uses(*set(names) - set(parameters.names)):
            raise InputError(f"A mass may not vary in time, as '{formula.text}' does.")


def _on_free_entries(
    terms: Terms,
    initial: Pairs,
    lifts: AffineSum,
    free: Indices,
    kept: Indices,
    names: Sequence[str],
    clock: Clock | None,
) -> Equation:
    """The equation for w = u − lift. The lifts move to the right side, and out of the start."""
    operator = AffineSum.of(terms.operator, names).map(as_sparse)
    mass = AffineSum.of(terms.mass, names).map(as_sparse)

    def of_lifts(matrices: AffineSum) -> Pairs:
        return [
            (a * g, -(term @ lift)) for a, term in matrices.pairs() for g, lift in lifts.pairs()
        ]

    def vectors(pairs: Pairs) -> AffineSum:
        own = [(each, vector[free]) for each, vector in pairs if vector.any() and not each.is_zero]
        return AffineSum.of(own, names)

    def block(matrix: Sparse) -> Sparse:
        return as_sparse(matrix[free][:, free])

    load = vectors(AffineSum.of(terms.load, names).pairs() + of_lifts(operator))
    start = AffineSum.of(initial, names).pairs()
    if clock is not None or start:
        start += lifts.map(np.negative).pairs()
    lifting = Lifting(np.searchsorted(kept, free), lifts.map(lambda lift: lift[kept]))
    nothing = [(0, sparse.csr_array((len(free), len(free))))]
    return Equation(
        size=len(kept),
        operator=operator.map(block) if operator.terms else AffineSum.of(nothing, names),
        load=load if load.terms else AffineSum.of([(0, np.zeros(len(free)))], names),
        lifting=lifting if lifts.terms else None,
        clock=clock,
        mass=mass.map(block),
        stored=vectors(of_lifts(mass)),
        initial=vectors(start),
        integrals=tuple(each.restricted(kept) for each in terms.integrals),
    )


def _dirichlet_values(
    conditions: Sequence[Condition], names: Sequence[str], size: int
) -> tuple[Indices, AffineSum]:
    """The free entries, and the values of the others. Where two conditions meet, the later holds."""
    owner = np.full(size, -1)  # the condition that sets each entry
    for index, (entries, _) in enumerate(conditions):
        owner[entries] = index
    if owner.min() >= 0:
        raise InputError(
            "Every unknown has a Dirichlet condition, so there is nothing to solve for."
        )
    parts = []
    for index, (entries, pairs) in enumerate(conditions):
        for given, own in pairs:
            coefficient = Expression.of(given, names, "The Dirichlet value")
            values = np.zeros(size)
            values[entries] = own
            values[owner != index] = 0.0
            if values.any() and not coefficient.is_zero:
                parts.append((coefficient, values))
    return np.flatnonzero(owner < 0), AffineSum.of(parts, names)


def _extend_inwards(lifts: AffineSum, free: Indices, product: InnerProduct) -> None:
    """Fill in the lifts' free entries, making each orthogonal to all that is zero elsewhere."""
    inverse = cholesky(product.matrix[free][:, free])
    for lift in lifts.terms:
        lift[free] -= inverse((product.matrix @ lift)[None, free])[0]


def _check_names(equation: Equation, variables: ParameterSpace, box: ParameterSpace) -> None:
    """Say which parameters no term uses, and where a variable hides the number pi."""
    sums = equation.operator, equation.load, equation.mass, equation.initial, equation.lifts
    formulas = [each for own in sums for each in own.coefficients]
    columns = {at for each in equation.integrals for at in each.integrand.variables}
    for column, name in enumerate(variables.names):
        is_used = column in columns or any(each.uses(name) for each in formulas)
        is_parameter = column < box.dim
        if is_parameter and box.varies[column] and not is_used:
            log.warning(f"No term depends on the parameter {name}, so it changes no solution.")
        if name == "pi" and is_used and not is_parameter:
            raise InputError("pi is both the number and a column of the time's table. Rename that.")
        if name == "pi" and is_used:
            log.warning(
                "pi is both a parameter and the number, and formulas take it as the parameter. If "
                "you mean the number, rename the parameter."
            )


def _require_defined(
    coefficients: Sequence[Expression], box: ParameterSpace, clock: Clock | None
) -> None:
    probes = box.probes()
    if clock is not None and clock.share == 1:  # t = 0 is then never needed, as in 1 / sqrt(t)
        time = -len(clock.names)  # its column
        probes[:, time] = probes[:, time].clip(min=clock.times[0])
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
        if not is_positive_definite((matrix + matrix.T) / 2 - _COERCIVITY_SHARE * claimed * gram):
            raise InputError(
                f"The coercivity '{alpha.text}' is no lower bound: at {box.describe(point)}, some v "
                f"has vᵀAv < {claimed:.3g} ‖v‖². Lower it, or leave it out to have it computed."
            )
