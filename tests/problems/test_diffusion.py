import struct

import numpy as np
import pytest

import romkit
from meshes import annulus, slab


def test_the_annulus_converges_to_its_closed_form(tmp_path, backend):
    errors = []
    for size in (4, 8, 16):
        problem = romkit.mesh_problem(
            annulus(tmp_path / "a.msh", size),
            {"k": (1, 3), "T": (0, 5)},
            "k",
            source=4,
            dirichlet={"inner": "T", "outer": 0},
            backend=backend,
        )
        points, weights, values = problem.geometry.quadrature()
        r = np.linalg.norm(points, axis=1)
        exact = (4 - r**2) / 2 + (3 - 1.5) * np.log(r / 2) / np.log(1 / 2)
        errors.append(np.sqrt(weights @ (values @ problem.solve([2, 3]) - exact) ** 2))
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx([2, 2], abs=0.1)


@pytest.mark.parametrize(("dim", "degree"), [(2, 1), (2, 2), (3, 1)])
def test_flux_and_robin_through_two_layers(tmp_path, backend, dim, degree):
    problem = romkit.mesh_problem(
        slab(tmp_path / "s.msh", dim),
        {"k": (1, 3), "q": (-1, 2), "h": (1, 9)},
        {"near": "k", 2: 4},
        flux={"left": "q"},
        robin={"right": ("h", "10 + q")},
        outputs={"face": "left", "body": "far"},
        degree=degree,
        backend=backend,
    )
    k, q, h = 2, 1.5, 5
    ends = 10 + q + q / h + np.array([q / 2 / 4 + q / 2 / k, q / 2 / 4, 0])
    state = problem.solve([k, q, h])
    assert state == pytest.approx(
        np.interp(problem.geometry.coordinates[:, 0], [0, 0.5, 1], ends), abs=1e-11
    )
    assert problem.outputs @ state == pytest.approx([ends[0], ends[1:].mean()])


@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("dim", [2, 3])
def test_every_gmsh_format(tmp_path, version, binary, dim):
    file = slab(tmp_path / "s.msh", dim, version=version, binary=binary)
    settings = {
        "source": 2,
        "dirichlet": {"left": 1, "right": "a"},
        "degree": 2,
        "backend": "skfem",
    }
    problem = romkit.mesh_problem(file, {"a": (0, 5)}, {"near": 1, "far": 1}, **settings)
    x = problem.geometry.coordinates[:, 0]
    assert problem.solve([4]) == pytest.approx(1 + 3 * x + x * (1 - x))
    file.write_bytes(file.read_bytes()[:-200])
    with pytest.raises(romkit.InputError, match=r"s\.msh.*truncated"):
        romkit.mesh_problem(file, {"a": (0, 5)}, 1, **settings)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"conductivity": {"near": 1, "fra": 1}}, "'fra'. Did you mean 'far'. Known: near, far"),
        ({"dirichlet": {"top": 0}}, "Unknown boundary.*Known: left, right"),
        ({"conductivity": {"near": 1}}, "region 'far' .* has no conductivity"),
        ({"conductivity": {"near": 1, 1: 2, "far": 1}}, "more than one"),
        ({"dirichlet": None}, "no Dirichlet or Robin boundary"),
        ({"conductivity": "k - 1"}, "must be positive, but it is 0 at k=1"),
        ({"source": "__import__('os')"}, "not arithmetic"),
        ({"source": "log(k - 1)"}, "not defined at k=1"),
        ({"dirichlet": 1}, "given as {name: value}"),
        ({"robin": {"right": 1}}, r"is \(h, ambient\)"),
        ({"source": None}, "every solution is zero"),
        ({"dirichlet": {"left": 1}, "product": "h1_semi"}, "h1_semi.* must be symmetric positive"),
    ],
)
def test_mistakes_are_named(tmp_path, change, cause):
    settings = {
        "conductivity": "k",
        "source": 1,
        "dirichlet": {"left": 0},
        "backend": "skfem",
    } | change
    with pytest.raises(romkit.InputError, match=cause):
        romkit.mesh_problem(slab(tmp_path / "s.msh"), {"k": (1, 2)}, **settings)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_mesh_that_an_editor_saved_again(tmp_path, encoding):
    file = slab(tmp_path / "s.msh")
    text = file.read_text().replace("left", "entrée").replace("\n", "\r\n")
    file.write_bytes(text.encode(encoding))
    ends = {"entrée": "a", "right": 0}
    problem = romkit.mesh_problem(file, {"a": (0, 5)}, 1, dirichlet=ends, backend="skfem")
    assert problem.solve([2]) == pytest.approx(2 - 2 * problem.geometry.coordinates[:, 0])


def test_the_scaled_product_is_blind_to_the_unit_of_length(tmp_path, caplog):
    def errors(side, product):
        problem = romkit.mesh_problem(
            slab(tmp_path / "s.msh", size=30, side=side),
            {"k": (1, 9), "h": (1, 9)},
            {"near": "k", "far": 3},
            source=side**-2,
            robin={"left": (f"h / {side}", 290), "right": {"h": 1 / side, "ambient": 300}},
            product=product,
            backend="skfem",
        )
        return romkit.pod(problem.snapshots(problem.parameters.sample(30)), 3).errors().worst

    assert errors(1e-5, "h1_scaled") == pytest.approx(errors(1, "h1"), rel=1e-6)
    assert not caplog.text
    assert np.isfinite(errors(1e-5, "h1")).all()
    assert "Choose product=h1_scaled" in caplog.text


@pytest.mark.parametrize("binary", [False, True])
def test_a_curve_in_two_groups_with_no_names(tmp_path, binary):
    """The right end is in the groups 4 and 3, and the left one in 3."""
    file = slab(tmp_path / "s.msh", version="4.1", binary=binary)
    head, _, rest = file.read_bytes().partition(b"$PhysicalNames")
    content = head + rest.partition(b"$EndPhysicalNames\n")[2]
    one, two = struct.pack("=Qi", 1, 4), struct.pack("=Qii", 2, 4, 3)
    one, two = (one, two) if binary else (b" 1 4 0", b" 2 4 3 0")
    file.write_bytes(content.replace(one, two, 1))
    settings = {"source": 2, "dirichlet": {3: 0}, "degree": 2, "backend": "skfem"}
    problem = romkit.mesh_problem(file, {"k": (1, 2)}, "k", **settings)
    x = problem.geometry.coordinates[:, 0]
    assert problem.solve([1]) == pytest.approx(x * (1 - x))


def test_a_number_of_both_a_region_and_a_boundary(tmp_path, caplog):
    file = slab(tmp_path / "s.msh")
    file.write_text(file.read_text().replace(" 1 2 4 4 ", " 1 2 2 2 ").replace('1 4 "r', '1 2 "r'))
    given = {"dirichlet": {"left": 0, "right": 1}, "flux": {"left": 1}, "backend": "skfem"}
    with pytest.raises(romkit.InputError, match="both a region and a boundary"):
        romkit.mesh_problem(file, {"k": (1, 2)}, "k", outputs={"a": 2}, **given)
    outputs = {"a": "region 2", "b": "boundary 2"}
    problem = romkit.mesh_problem(file, {"k": (1, 2)}, "k", outputs=outputs, **given)
    assert problem.outputs @ problem.solve([1]) == pytest.approx([0.75, 1])
    assert "'left' has Dirichlet values" in caplog.text
