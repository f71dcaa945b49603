import numpy as np
import pytest
from scipy import io, sparse
from scipy.sparse.linalg import spsolve

import romkit

A0 = sparse.csr_array(np.diag([2.0, 3, 4]) + np.eye(3, k=1))
BOX = {"a": (1, 2)}


def test_every_format_gives_the_dense_solution(tmp_path):
    io.mmwrite(tmp_path / "a.mtx", A0)
    sparse.save_npz(tmp_path / "a.npz", A0)
    np.save(tmp_path / "a.npy", A0.toarray())
    io.savemat(tmp_path / "a.mat", {"A": A0})
    io.savemat(tmp_path / "f.mat", {"f": [1, 2, 3]})
    (tmp_path / "a.windows.mtx").write_text(
        (tmp_path / "a.mtx").read_text(), "utf-16", newline="\r\n"
    )
    exact = np.linalg.solve(A0.toarray() * 1.5**2 + np.eye(3), [1, 2, 3])
    for suffix in ("mtx", "windows.mtx", "npz", "npy", "mat"):
        problem = romkit.matrix_problem(
            BOX, [("a^2", tmp_path / f"a.{suffix}"), (1, np.eye(3))], [(1, tmp_path / "f.mat")]
        )
        assert problem.solve([1.5]) == pytest.approx(exact)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"operator": [(1, A0), ("a", np.eye(4))]}, "term 2 has the size 4 × 4, but .* is 3 × 3"),
        ({"operator": [(1, np.diag([1, 0, 1]))]}, "Row 2 is zero"),
        ({"operator": [(1, A0 * 1j)]}, "complex"),
        ({"load": [(1, np.ones(4))]}, "a vector of 3 entries"),
        ({"inner_product": A0}, "not symmetric"),
        ({"coordinates": np.ones((5, 2))}, "there are 3 unknowns"),
    ],
)
def test_mistakes_are_named(change, cause):
    with pytest.raises(romkit.InputError, match=cause):
        romkit.matrix_problem(BOX, **{"operator": [("a", A0)], "load": [(1, np.ones(3))]} | change)


def test_a_matrix_too_large_for_memory_is_refused(tmp_path):
    (tmp_path / "a.mtx").write_text(
        f"%%MatrixMarket matrix coordinate real general\n{10**12} {10**12} 1\n1 1 1\n"
    )
    with pytest.raises(romkit.InputError, match="GiB of memory"):
        romkit.matrix_problem(BOX, [(1, tmp_path / "a.mtx")], [(1, np.ones(3))])


@pytest.mark.parametrize("penalty", [1e20, 1e30])
def test_penalty_rows_do_not_hide_the_other_equations(penalty):
    line, same = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(40, 40)), np.eye(40)
    held = penalty * (np.arange(1600) < 40)
    terms = sparse.kron(line, same), sparse.kron(same, line), sparse.diags_array(held)
    operator, load = list(zip(["a", "b", 1], terms, strict=True)), held + 0.01
    problem = romkit.matrix_problem({"a": (1, 2), "b": (1, 2)}, operator, [(1, load)])
    thetas = problem.parameters.sample(200)
    (a, b), state = thetas[0], problem.solve(thetas)[0]
    exact = spsolve((a * terms[0] + b * terms[1] + terms[2]).tocsc(), load)
    assert state == pytest.approx(exact, abs=1e-11)
