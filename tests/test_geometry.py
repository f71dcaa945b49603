import numpy as np
import pytest

from romkit import Geometry
from romkit.domain.mesh import Mesh


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("degree", [1, 2])
def test_polynomials_are_evaluated_and_integrated_exactly(dim, degree):
    geometry = Geometry.lagrange(Mesh.unit_box([3] * dim), degree)
    state = (geometry.nodes[:, 0] + 2 * geometry.nodes[:, -1]) ** degree
    points = np.random.default_rng(0).random((50, dim))
    assert geometry.evaluation(points) @ state == pytest.approx(
        (points[:, 0] + 2 * points[:, -1]) ** degree
    )
    monomial = geometry.nodes[:, 0] ** degree
    assert monomial @ geometry.mass @ monomial == pytest.approx(1 / (2 * degree + 1))
    assert geometry.contains(np.array([[1.0] * dim, [1.001] * dim])).tolist() == [True, False]


def test_points_equally_near_several_cells_are_found():
    geometry = Geometry.lagrange(Mesh.unit_box([16, 16]), 1)
    assert geometry.contains((np.indices((240, 240)).reshape(2, -1).T + 0.5) / 240).all()
