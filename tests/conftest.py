import gc
import json
import os
import shutil
import signal
import subprocess
import tempfile
import time
from contextlib import suppress
from importlib.util import find_spec
from itertools import count

import psutil
import pytest
from hypothesis import settings

import slurm as real

# One cache of kernels and fonts for all the tests, and one thread for each of the test processes.
os.environ.setdefault("XDG_CACHE_HOME", f"{tempfile.gettempdir()}/romkit-tests-{os.getuid()}")
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MLFLOW_DISABLE_TELEMETRY="true")
os.environ.pop("MLFLOW_TRACKING_URI", None)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# After a shell's `&`, children would ignore Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)
gc.set_threshold(200_000, 20, 100)  # as the command does: large imports take half as long


def pytest_runtest_setup(item):
    if item.get_closest_marker("firedrake") and not find_spec("firedrake"):
        pytest.skip("Firedrake is not installed; scripts/install-firedrake builds it")
    if item.get_closest_marker("firedrake"):
        from romkit.fem.firedrake import load_firedrake

        # After a plain import, PETSc would end this process when a later test's socket closes.
        load_firedrake()
    if item.get_closest_marker("namespaces") and subprocess.call("unshare -rm true", shell=True):
        pytest.skip("this system gives no private mount namespace")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("ROMKIT_REQUIRE_ALL"):
        report.outcome, report.longrepr = "failed", f"May not be skipped: {report.longrepr[2]}"
    return report


@pytest.fixture(params=["skfem", pytest.param("firedrake", marks=pytest.mark.firedrake)])
def backend(request):
    return request.param


@pytest.fixture(scope="session")
def block():
    """The tutorial's thermal block, with its training and test parameters and states."""
    from types import SimpleNamespace

    import romkit

    problem = romkit.thermal_block(backend="skfem")
    thetas, unseen = problem.parameters.sample(200, seed=1), problem.parameters.sample(60, seed=2)
    train, test = problem.solve(thetas), problem.solve(unseen)
    basis = romkit.pod(train, 25, product=problem.product)
    return SimpleNamespace(
        problem=problem, thetas=thetas, unseen=unseen, train=train, test=test, basis=basis
    )


@pytest.fixture(scope="session")
def dask():
    """An executor on two real worker processes."""
    from distributed import Client, LocalCluster

    import romkit

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield romkit.DaskExecutor(client)


@pytest.fixture
def servers():
    """Starts programs, and ends them and their children after the test."""
    from processes import is_listening

    started = []

    def start(*command, port=None, **options):
        process = psutil.Popen(
            list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL, **options
        )
        started.append(process)
        deadline = time.monotonic() + 120
        while port and time.monotonic() < deadline and process.poll() is None:
            if is_listening(port):
                break
            time.sleep(0.2)
        return process

    yield start
    for process in started:
        with suppress(psutil.NoSuchProcess):
            for each in [process, *process.children(recursive=True)]:
                with suppress(psutil.NoSuchProcess):
                    each.kill()
        process.wait()


class Command:
    """The `romkit` command in an empty folder: in this process and quick, or as a user starts it."""

    quick = ("cluster=inline", "tracking.enabled=false", "backend=skfem", "export.figures=false")

    def __init__(self, folder, capsys):
        self.folder, self._capsys, self._numbers = folder, capsys, count()

    def status(self, *arguments):
        from romkit.workflows.cli import main

        arguments = list(map(str, arguments))
        given = {argument.partition("=")[0] for argument in arguments}
        self.output = self.folder / f"out{next(self._numbers)}"
        defaults = [*self.quick, f"output={self.output}"]
        status = main(
            [*(each for each in defaults if each.partition("=")[0] not in given), *arguments]
        )
        self.printed, self.errors = self._capsys.readouterr()
        return status

    def __call__(self, *arguments):
        assert self.status(*arguments) == 0, self.errors
        return json.loads((self.output / "results.json").read_text())

    def refuses(self, *arguments):
        assert self.status(*arguments) == 2, self.errors
        assert "Traceback" not in self.errors
        assert len(self.errors) < 900
        return self.errors

    def mlflow(self):
        from mlflow import MlflowClient

        return MlflowClient(f"sqlite:///{self.folder}/romkit-work/mlflow.db")

    def start(self, *arguments, prefix=(), **options):
        from processes import ROMKIT  # not at the top: NumPy must load after the settings above

        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        return subprocess.Popen(
            [*prefix, ROMKIT, *map(str, arguments)], cwd=self.folder, **pipes | options
        )

    def spawn(self, *arguments, **options):
        self.output = self.folder / f"out{next(self._numbers)}"
        process = self.start(*arguments, f"output={self.output}", **options)
        self.printed, self.errors = process.communicate(timeout=300)
        assert process.returncode == 0, self.errors
        return json.loads((self.output / "results.json").read_text())


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return Command(tmp_path, capsys)


@pytest.fixture(scope="session")
def empty_database(tmp_path_factory):
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    path = tmp_path_factory.mktemp("mlflow") / "mlflow.db"
    SqlAlchemyStore(f"sqlite:///{path}", path.parent.as_uri()).engine.dispose()
    return path


@pytest.fixture
def database(command, empty_database):
    """Spares a test the seconds that MLflow takes to create its database."""
    (command.folder / "romkit-work").mkdir()
    return shutil.copy(empty_database, command.folder / "romkit-work")


@pytest.fixture
def slurm(tmp_path_factory):
    if not real.is_possible():
        pytest.skip(real.NEEDS)
    with real.running_slurm(tmp_path_factory.mktemp("slurm"), cores=6) as started:
        yield started
