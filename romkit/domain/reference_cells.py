"""Reference cells: their quadrature rules, and the Lagrange elements of the simplex."""

from functools import cache
from itertools import product

import numpy as np

from romkit.domain.mesh import EDGES
from romkit.inputs.arrays import Array, Indices


def gauss_rule(factors: tuple[int, ...], count: int) -> tuple[Array, Array]:
    """Points and weights on a product of unit simplices of these dimensions, `count` along each axis.

    A square is (1, 1) and a wedge (2, 1). A simplex is reached by collapsing a cube (Duffy).
    """
    line, line_weights = np.polynomial.legendre.leggauss(count)
    places = np.indices([count] * sum(factors)).reshape(sum(factors), -1).T
    points, weights = (line[places] + 1) / 2, (line_weights[places] / 2).prod(axis=1)
    first = 0
    for dim in factors:
        for axis in range(first + 1, first + dim):
            left = 1 - points[:, first:axis].sum(axis=1)
            points[:, axis] *= left
            weights *= left
        first += dim
    return points, weights


def simplex_rule(dim: int, degree: int) -> tuple[Array, Array]:
    """Barycentric points, and weights that sum to one, exact for this degree and at least for 5."""
    if degree <= 5:
        from skfem.quadrature import get_quadrature
        from skfem.refdom import RefLine, RefTet, RefTri

        rule = get_quadrature((RefLine, RefTri, RefTet)[dim - 1], 6 if dim == 3 else 5)
        points, weights = rule[0].T, rule[1]
    else:
        points, weights = gauss_rule((dim,), (degree + dim + 1) // 2)
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()


@cache
def lattice(dim: int, degree: int) -> Indices:
    """The nodes of a Lagrange element of degree 1 or more: barycentric coordinates times the degree.

    The vertices come first and, for degree 2, then the midpoints of the `EDGES`.
    """
    corners = np.eye(dim + 1, dtype=np.intp)
    if degree == 2:
        return np.vstack([2 * corners, corners[EDGES[dim]].sum(axis=1)])
    others = [each for each in product(range(degree), repeat=dim + 1) if sum(each) == degree]
    return np.vstack([degree * corners, *others])


def shape_functions(barycentric: Array, degree: int) -> Array:
    """The value at each point (row) of the function of each node of the `lattice` (column)."""
    dim = barycentric.shape[1] - 1
    if degree < 2:
        return barycentric if degree else np.ones((len(barycentric), 1))
    if degree == 2:
        on_edges = 4 * barycentric[:, EDGES[dim]].prod(axis=2)
        return np.hstack([barycentric * (2 * barycentric - 1), on_edges])
    # Silvester's formula: the product over the vertices of C(degree · λ, index).
    binomials = [np.ones(barycentric.shape)]
    for index in range(degree):
        binomials.append(binomials[-1] * (degree * barycentric - index) / (index + 1))
    factors = np.array(binomials)[lattice(dim, degree), :, np.arange(dim + 1)]
    return np.asarray(factors.prod(axis=1).T)
