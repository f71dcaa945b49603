"""Stores on file systems that fail now and then, or that have real folders behind a URL."""

import errno
import os
from itertools import count

import fsspec
import numpy as np
import pytest
from fsspec.implementations.local import LocalFileSystem

import romkit
from romkit.storage.retries import retried
from scripted import Scripted


def flaky(function, error, calls):
    """Every fifth of the `calls` fails."""

    def call(*arguments, **options):
        if next(calls) % 5 == 4:
            raise error
        return function(*arguments, **options)

    return call


@pytest.fixture
def no_pauses(monkeypatch):
    monkeypatch.setattr("romkit.storage.retries._FIRST_PAUSE", 1e-4)


@pytest.mark.parametrize("name", ["replace", "listdir", "scandir", "fsync", "open"])
def test_passing_errors_of_a_disk_cost_no_solve(tmp_path, monkeypatch, no_pauses, name):
    solver, calls = Scripted(tmp_path), count()
    monkeypatch.setattr("romkit.storage.location._COSTLY", 0)
    stale = OSError(errno.ESTALE, os.strerror(errno.ESTALE))
    if name == "open":
        monkeypatch.setattr(
            "romkit.storage.location.open", flaky(open, stale, calls), raising=False
        )
    else:
        monkeypatch.setattr(os, name, flaky(getattr(os, name), stale, calls))
    assert [solver.sweep(size).solved for size in (70, 70, 100)] == [70, 0, 30]
    assert solver.counts().total() == 100
    assert next(calls) > 6  # so some did fail; Python 3.13 lists folders with fewer calls


def test_a_service_with_real_folders_and_errors_of_its_own(tmp_path, no_pauses):
    class Flaky(LocalFileSystem):
        protocol = "flaky"

        @classmethod
        def _strip_protocol(cls, path):
            return LocalFileSystem._strip_protocol(str(path).removeprefix("flaky://"))

    calls = count()
    for name in ("pipe_file", "cat_file"):
        setattr(Flaky, name, flaky(getattr(Flaky, name), RuntimeError("503 Slow Down"), calls))
    fsspec.register_implementation("flaky", Flaky, clobber=True)
    problem = Scripted(tmp_path).problem
    thetas = problem.parameters.sample(70)
    done = romkit.sweep(problem, thetas, f"flaky://{tmp_path}/a/b")
    assert np.array_equal(
        romkit.open_store(done.path.removeprefix("flaky://")).take(), problem.solve(thetas)
    )
    assert not list(tmp_path.glob("a/b/*/pending"))
    assert romkit.sweep(problem, thetas, f"flaky://{tmp_path}/a/b").reused == 70


def test_a_lasting_error_is_named_and_a_final_one_is_not_retried():
    def fail(number, calls):
        next(calls)
        raise OSError(number, os.strerror(number))

    lasting, final = count(), count()
    with pytest.raises(romkit.StoreError, match="Cannot write x: Input/output error"):
        retried(lambda: fail(errno.EIO, lasting), "Cannot write x", patience=0.3)
    with pytest.raises(OSError, match="No space"):
        retried(lambda: fail(errno.ENOSPC, final), "Cannot write x")
    assert next(lasting) > next(final) == 1
