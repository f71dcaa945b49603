"""No finished solve is lost, or made twice, wherever a sweep is cut off."""

import errno
import os
import shutil
import time
from collections import Counter
from itertools import count
from pathlib import Path

import numpy as np
import pytest
import xarray
import zarr

import romkit
from romkit.snapshots.store import chunk_rows
from scripted import Scripted, built_in, files_of, first

STOPPED = Path(__file__).parents[1] / "fixtures/format1/stopped"


class Killed(BaseException):
    pass


def cut_off(solver, at, size):
    """Leave the store as a kill just before the solve `at` would."""
    (solver.folder / "cut").write_text(str(at))
    with pytest.raises(KeyboardInterrupt):
        solver.sweep(size)
    (solver.folder / "cut").unlink()


@pytest.fixture
def solver(tmp_path):
    body = """
    if (HERE / "cut").exists() and a == int((HERE / "cut").read_text()):
        raise KeyboardInterrupt
    time.sleep(1.05 if a in (9, 10) else 0)
    """
    return Scripted(tmp_path, body)


@pytest.mark.parametrize(("steps", "size", "rows"), [(None, 5, 3), (2, 3, 4), (4, 2, 2)])
def test_a_kill_at_every_change_to_a_file_loses_one_solve_at_most(
    tmp_path, monkeypatch, steps, size, rows
):
    """Several solves to a chunk, several trajectories to a chunk, and several chunks to a trajectory."""
    made = Counter()

    def action(a):
        made[a] += 1
        if a == 1:
            raise RuntimeError("diverged")

    def run(name):
        return romkit.sweep(problem, first(size), tmp_path / name, on_failure="skip")

    problem = built_in(action, steps)
    monkeypatch.setattr(type(problem), "runs_users_code", True)
    monkeypatch.setattr("romkit.sweeps.ledger.chunk_rows", lambda *_: rows)
    monkeypatch.setattr("romkit.sweeps.tasks.SweepTask.worth_saving", 0)  # as if each were slow
    expected = files_of(run("calm").path)
    for moment in count():
        made.clear()
        changes = count()

        def mortal(function, moment=moment, changes=changes):
            def call(*arguments, **options):
                if made and next(changes) >= moment:
                    raise Killed
                return function(*arguments, **options)

            return call

        with monkeypatch.context() as patch:
            for name in ("replace", "unlink", "rmdir"):
                patch.setattr(os, name, mortal(getattr(os, name)))
            try:
                run(str(moment))
                break
            except Killed:
                pass
        done = run(str(moment))
        del made[1]
        assert made.total() <= size - 1 + 1
        assert files_of(done.path) == expected
        assert np.flatnonzero(np.isnan(done.seconds)).tolist() == [1]
    assert moment > 10


def test_slow_solves_are_safe_before_their_chunk_is_and_serve_a_larger_sample(solver):
    cut_off(solver, at=11, size=120)
    assert sorted(path.name for path in solver.folder.glob("stores/*/snapshots/c.*")) == [
        "c.0.0",
        "c.1.0",
    ]
    larger, same = solver.sweep(200), solver.sweep(120)
    assert (larger.solved, larger.reused, same.solved) == (189, 11, 0)
    assert set(solver.counts().values()) == {1}
    for done in (larger, same):
        assert np.flatnonzero(done.seconds > 1).tolist() == [9, 10]
        assert np.isfinite(done.seconds).all()
        assert np.array_equal(zarr.open_group(done.path, mode="r")["seconds"][:], done.seconds)
    assert xarray.open_zarr(same.path, consolidated=False).seconds.dims == ("solve",)


@pytest.mark.parametrize("damage", [lambda data: data[:-9], lambda data: b"x" + data[1:]])
def test_a_damaged_piece_is_solved_again(solver, damage):
    cut_off(solver, at=11, size=120)
    (piece,) = solver.folder.glob("stores/*/pending/*/rows-10-11")
    piece.write_bytes(damage(piece.read_bytes()))
    solver.sweep(120)
    assert [a for a, times in solver.counts().items() if times > 1] == [10]


def test_a_finished_store_is_only_read(solver):
    store = Path(solver.sweep(8).path)
    before = {path: path.stat().st_mtime_ns for path in store.rglob("*")}
    time.sleep(0.02)
    assert solver.sweep(8).reused == 8
    assert {path: path.stat().st_mtime_ns for path in store.rglob("*")} == before


def test_a_store_that_release_0_1_stopped_in_goes_on(tmp_path):
    """Its sweep of 96 failed at a = 7, and marked a = 8, in the same chunk, as not attempted."""
    shutil.copytree(STOPPED, tmp_path, dirs_exist_ok=True)
    problem = romkit.python_problem(f"{tmp_path}/solver.py:Solver")
    done = romkit.sweep(problem, first(96), tmp_path, on_failure="skip")
    assert (done.solved, done.reused, [each.theta for each in done.failures]) == (88, 7, [[7]])
    assert np.array_equal(done.take()[:, 1], 2 * np.delete(np.arange(96), 7))
    assert np.flatnonzero(np.isnan(done.seconds)).tolist() == list(range(8))


def test_chunks_follow_from_the_shape_on_all_but_tiny_workers():
    for rows, dim in [(200, 2209), (10**5, 2209), (5000, 10**4), (3300, 10**6), (200, 10**7)]:
        (length,) = {chunk_rows(rows, dim, gigabytes * 10**9) for gigabytes in (3, 12, 500)}
        assert 8 * length * dim <= 2**27
    assert chunk_rows(3300, 10**6, 3 * 10**8) == 2


def failing_once(tmp_path, steps, size):
    """A problem whose solve at a = 0 fails until `mended` exists, and its store with that failure."""

    def action(a):
        assert a or (tmp_path / "mended").exists()

    problem = built_in(action, steps)
    done = romkit.sweep(problem, first(size), tmp_path, on_failure="skip")
    (tmp_path / "mended").touch()
    return problem, done


def test_a_failed_trajectory_that_was_half_rewritten_is_solved_again(tmp_path, monkeypatch):
    problem, _ = failing_once(tmp_path, steps=4, size=2)
    replace = os.replace

    def killed_at_the_second_chunk(source, target):
        if str(target).endswith("c.1.0"):
            raise Killed
        replace(source, target)

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(os, "replace", killed_at_the_second_chunk)
        romkit.sweep(problem, first(2), tmp_path)
    done = romkit.sweep(problem, first(2), tmp_path)
    assert (done.solved, done.failures) == (1, ())
    assert np.isfinite(done.take()).all()


def test_a_run_that_skips_leaves_no_nan_where_another_has_cleared_the_failure(
    tmp_path, monkeypatch
):
    problem, done = failing_once(tmp_path, steps=None, size=60)
    Path(done.path, "snapshots/c.0.0").unlink()
    replace = os.replace

    def overtaken(source, target):
        if str(target).endswith("c.0.0"):
            monkeypatch.undo()
            shutil.copy(source, tmp_path / "draft")
            assert romkit.sweep(problem, first(60), tmp_path).solved == 1
            source = tmp_path / "draft"
        replace(source, target)

    monkeypatch.setattr(os, "replace", overtaken)
    done = romkit.sweep(problem, first(60), tmp_path, on_failure="skip")
    assert os.replace is replace, "the other run did overtake"
    assert np.array_equal(done.take()[:, 0], np.arange(60))


@pytest.mark.parametrize("size", [1, 40], ids=["as a chunk", "as a piece"])
def test_a_slow_solve_waits_longer_for_a_disk_that_is_down(tmp_path, monkeypatch, size):
    back = []

    def action(a):
        if not a:
            time.sleep(2.5)
            back.append(time.monotonic() + 0.5)

    def down(function):
        def call(*arguments):
            if back and time.monotonic() < back[0]:
                raise OSError(errno.EIO, "Input/output error")
            return function(*arguments)

        return call

    monkeypatch.setattr("romkit.storage.location.PATIENCE", 0.1)
    monkeypatch.setattr("romkit.storage.retries.retried.__defaults__", (0.1,))
    for name in ("replace", "listdir"):
        monkeypatch.setattr(os, name, down(getattr(os, name)))
    assert romkit.sweep(built_in(action), first(size), tmp_path).solved == size
    assert len(back) == 1
