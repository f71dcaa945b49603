"""An affine problem from matrices that any solver exported."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from romkit.equations.clock import Clock
from romkit.equations.terms import Terms
from romkit.errors import InputError
from romkit.inputs.arrays import Sparse
from romkit.io.matrices import as_vector, matrix_from
from romkit.io.positions import geometry_from
from romkit.parametric.parameters import ParameterSpace, Range
from romkit.problems.affine import AffineProblem
from romkit.problems.constraints import constrained_problem
from romkit.solvers.factorization import as_sparse
from romkit.space.fields import fields_of_ranges
from romkit.space.product import InnerProduct


def matrix_problem(
    parameters: Mapping[str, Range],
    operator: Sequence[tuple[str | float, Any]],
    load: Sequence[tuple[str | float, Any]],
    *,
    inner_product: Any = None,
    coordinates: Any = None,
    outputs: Mapping[str, Any] | None = None,
    coercivity: str | float | None = None,
    fields: Mapping[str, Sequence[int]] | None = None,
    mass: Sequence[tuple[str | float, Any]] = (),
    initial: Sequence[tuple[str | float, Any]] = (),
    time: Mapping[str, Any] | None = None,
) -> AffineProblem:
    """M u′ + A u = f, where each is a list of (coefficient, term) pairs. A need not be symmetric.

    Each term, the inner product (Euclidean by default), the coordinates (N, d) and each output
    vector is an array, a sparse matrix, the path of a file, or "model.mat:A" for one array of it.

    parameters: {name: (low, high)}, or (low, high, "log") for a logarithmic scale.
    coercivity: a formula that bounds the coercivity constant from below; by default it is computed.
    fields: {name: (start, stop)}, the unknowns of each field of a state that has several.
    mass, initial, time: M, u at t = 0, and {"end": …, "steps": …}, as for `mesh_problem`.
    """
    box, stiff = ParameterSpace.of(parameters), _pairs(operator, "operator")
    matrices = _matrices({"operator": stiff, "mass": _pairs(mass, "mass") if mass else ()})
    size = matrices[0][1].shape[0]

    def vector(given: Any, role: str) -> Any:
        values, what = matrix_from(given, role)
        return as_vector(values, size, what)

    def vectors(given: Any, role: str) -> list[tuple[str | float, Any]]:
        return [(each, vector(term, f"A term of the {role}")) for each, term in _pairs(given, role)]

    loads = vectors(load, "load") if load or not initial else []
    functionals = {
        name: vector(given, f"The output '{name}'") for name, given in (outputs or {}).items()
    }
    product = InnerProduct.euclidean(size)
    if inner_product is not None:
        matrix, what = matrix_from(inner_product, "The matrix")
        product = InnerProduct.of(matrix, size, f"The inner product ({what})")
    if fields is not None:
        product = replace(product, fields=fields_of_ranges(fields, size))
    problem = constrained_problem(
        "matrices",
        box,
        Terms(matrices[: len(stiff)], loads, mass=matrices[len(stiff) :]),
        clock=Clock.of(time, box),
        initial=vectors(initial, "initial state") if initial else None,
        product=product,
        geometry=geometry_from(coordinates, product),
        outputs=functionals,
        coercivity=coercivity,
    )
    assert isinstance(problem, AffineProblem)
    return problem


def _pairs(terms: Any, role: str) -> Sequence[tuple[str | float, Any]]:
    listed = isinstance(terms, list | tuple) and len(terms) > 0
    if not listed or not all(isinstance(term, list | tuple) and len(term) == 2 for term in terms):
        raise InputError(f"The {role} must be a list of one or more (coefficient, term) pairs.")
    if any(np.ndim(coefficient) or sparse.issparse(coefficient) for coefficient, _ in terms):
        raise InputError(
            f"In each pair of the {role} the coefficient comes first, and then the term."
        )
    return list(terms)


def _matrices(by_role: Mapping[str, Sequence[Any]]) -> list[tuple[str | float, Sparse]]:
    """All the terms as sparse matrices of one size, which leave no row empty."""
    operator = [pair for pairs in by_role.values() for pair in pairs]
    read = [
        matrix_from(given, f"The {role}'s term {q}")
        for role, pairs in by_role.items()
        for q, (_, given) in enumerate(pairs, 1)
    ]
    size, first = read[0][0].shape[0], read[0][1]
    for matrix, what in read:
        if matrix.shape != (size, size):
            wanted = "it must be square" if what == first else f"{first} is {size} × {size}"
            raise InputError(
                f"{what} has the size {' × '.join(map(str, matrix.shape))}, but {wanted}."
            )
    matrices = [as_sparse(matrix) for matrix, _ in read]
    empty = np.flatnonzero(sum(np.diff(matrix.indptr) for matrix in matrices) == 0)
    if len(empty):
        raise InputError(f"Row {empty[0] + 1} is zero in every term, so the operator is singular.")
    return [(each, matrix) for (each, _), matrix in zip(operator, matrices, strict=True)]
