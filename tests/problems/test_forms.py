from dataclasses import replace

import numpy as np
import pytest

import romkit
from romkit.fem.firedrake import load_firedrake
from romkit.fem.spaces import values_of

pytestmark = pytest.mark.firedrake


@pytest.fixture(scope="module")
def coupled():
    """Two coupled fields of different degrees."""
    fd = load_firedrake()
    mesh = fd.UnitSquareMesh(3, 3, comm=fd.COMM_SELF)
    space = fd.FunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    stiffness, exchange = fd.inner(fd.grad(u), fd.grad(v)), (u[0] - u[1]) * (v[0] - v[1])
    return romkit.Forms(
        {"k": (1, 2)},
        [("k", stiffness * fd.dx), (1, exchange * fd.dx)],
        [(1, v[0] * fd.dx)],
        [fd.DirichletBC(space.sub(1), 1, 1)],
    )


def test_a_mixed_space_agrees_with_firedrakes_own_solve(coupled):
    fd, ((_, stiffness), (_, exchange)) = load_firedrake(), coupled.operator
    exact = fd.Function(stiffness.arguments()[0].function_space())
    fd.solve(2 * stiffness + exchange == coupled.load[0][1], exact, coupled.bcs)
    problem = coupled.assemble()
    assert problem.solve([2]) == pytest.approx(values_of(exact))
    square = fd.assemble(fd.inner(exact, exact) * fd.dx + stiffness(exact, exact))
    assert problem.product.norms(problem.solve([2])) == pytest.approx(np.sqrt(square))


def test_forms_of_the_wrong_kind_are_named(coupled):
    bilinear, linear = coupled.operator[0][1], coupled.load[0][1]
    in_trial = bilinear.arguments()[1][0] * load_firedrake().dx
    for change, cause in [
        ({"outputs": {"o": in_trial}}, "'o' must be a linear form"),
        ({"outputs": {"o": bilinear}}, "'o' must be a linear form"),
        ({"inner_product": linear}, "must be a bilinear form"),
        ({"bcs": [(coupled.bcs[0], "k")]}, "must be a DirichletBC"),
    ]:
        with pytest.raises(romkit.InputError, match=cause):
            replace(coupled, **change).assemble()
