"""An affine problem from matrices that any solver exported."""

from __future__ import annotations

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
    multipliers: Sequence[str] | None = None,
) -> AffineProblem:
    """An affine problem from the matrices that any solver exported: M u′ + A(θ) u = f(θ).

    M, A and f are each a list of (coefficient, term) pairs, and stand for the sum of the products.
    A coefficient is a number or a formula in the parameters, such as "2*k". Each term, the inner
    product, the coordinates and each output vector is an array, a sparse matrix, the path of a
    file, or "model.mat:A" for one array of a file.

    Parameters
    ----------
    parameters : dict
        The box Θ, as {name: (low, high)}, or (low, high, "log") for a logarithmic scale.
    operator : list of (coefficient, matrix (N, N))
        A, which need not be symmetric.
    load : list of (coefficient, vector (N,))
        f. It may be empty if `initial` is given.
    inner_product : matrix (N, N), optional
        The inner product of V. By default it is the Euclidean one.
    coordinates : array_like (N, d), optional
        The position of each unknown.
    outputs : dict, optional
        Linear functionals of the state, as {name: vector (N,)}.
    coercivity : str or float, optional
        A formula that bounds the coercivity constant from below. By default it is computed.
    fields : dict, optional
        {name: (start, stop)}, the unknowns of each field of a state that has several.
    mass : list of (coefficient, matrix (N, N)), optional
        M, for a problem with `time`.
    initial : list of (coefficient, vector (N,)), optional
        u at t = 0, by default zero.
    time : dict, optional
        {"end": …, "steps": …}, as for `mesh_problem`.
    multipliers : list of str, optional
        The `fields` that are Lagrange multipliers, such as a pressure. By default they are
        inferred, and the problem's `assumptions` say how.

    Returns
    -------
    AffineProblem
        The problem, with all its files read.

    Raises
    ------
    InputError
        If the sizes disagree, a row is zero in every term, a formula cannot be used, or only one
        of `mass` and `time` is given.

    Examples
    --------
    >>> import numpy as np, romkit
    >>> operator = [(1, np.eye(2)), ("k", np.diag([1.0, 3.0]))]
    >>> problem = romkit.matrix_problem({"k": (1, 10)}, operator, [(1, np.ones(2))])
    >>> problem.solve([1])
    array([0.5 , 0.25])
    """
    box = ParameterSpace.of(parameters)
    operator = _pairs(operator, "operator")
    mass = _pairs(mass, "mass") if mass else ()
    matrices = _matrices({"operator": operator, "mass": mass})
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
        Terms(matrices[: len(operator)], loads, mass=matrices[len(operator) :]),
        clock=Clock.of(time, box),
        initial=vectors(initial, "initial state") if initial else None,
        product=product,
        geometry=geometry_from(coordinates, product),
        outputs=functionals,
        coercivity=coercivity,
        multipliers=multipliers,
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
    coefficients = [coefficient for pairs in by_role.values() for coefficient, _ in pairs]
    read = [
        matrix_from(given, f"The {role}'s term {q}")
        for role, pairs in by_role.items()
        for q, (_, given) in enumerate(pairs, 1)
    ]
    first_matrix, first = read[0]
    size = first_matrix.shape[0]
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
    return list(zip(coefficients, matrices, strict=True))
