"""An affine problem from matrices that any solver exported."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from romkit.errors import InputError
from romkit.factorization import as_sparse
from romkit.geometry import Geometry
from romkit.io.matrices import as_vector, matrix_from
from romkit.io.positions import coordinates_from
from romkit.parameters import ParameterSpace
from romkit.problems.affine import AffineProblem, constrained_problem
from romkit.product import InnerProduct


def matrix_problem(
    parameters: Mapping[str, Sequence[float]],
    operator: Sequence[tuple[str | float, Any]],
    load: Sequence[tuple[str | float, Any]],
    *,
    inner_product: Any = None,
    coordinates: Any = None,
    outputs: Mapping[str, Any] | None = None,
    coercivity: str | float | None = None,
) -> AffineProblem:
    """Σ a_q(θ) A_q u = Σ b_r(θ) f_r, from (coefficient, term) pairs. The A_q need not be symmetric.

    Each term, the inner product (Euclidean by default), the coordinates (N, d) and each output
    vector is an array, a sparse matrix, or the path of a file.
    """
    if not operator or not load:
        raise InputError("The operator and the load each need at least one term.")
    matrices: list[tuple[str | float, Any]] = []
    for index, (coefficient, given) in enumerate(operator):
        matrix, what = matrix_from(given, f"The operator's term {index + 1}")
        if not matrices:
            size, first = matrix.shape[0], what
        if matrix.shape != (size, size):
            wanted = f"{first} is {size} × {size}" if matrices else "it must be square"
            raise InputError(
                f"{what} has the size {' × '.join(map(str, matrix.shape))}, but {wanted}."
            )
        matrices.append((coefficient, as_sparse(matrix)))
    if len(empty := np.flatnonzero(sum(np.diff(matrix.indptr) for _, matrix in matrices) == 0)):
        raise InputError(f"Row {empty[0] + 1} is zero in every term, so the operator is singular.")

    def vector(given: Any, role: str) -> Any:
        values, what = matrix_from(given, role)
        return as_vector(values, size, what)

    product = InnerProduct.euclidean(size)
    if inner_product is not None:
        matrix, what = matrix_from(inner_product, "The matrix")
        product = InnerProduct.of(matrix, size, f"The inner product ({what})")
    return constrained_problem(
        "matrices",
        ParameterSpace.of(parameters),
        operator=matrices,
        load=[(coefficient, vector(given, "A term of the load")) for coefficient, given in load],
        product=product,
        geometry=None
        if coordinates is None
        else Geometry.cloud(coordinates_from(coordinates, size)),
        outputs={
            name: vector(given, f"The output '{name}'") for name, given in (outputs or {}).items()
        },
        coercivity=coercivity,
    )
