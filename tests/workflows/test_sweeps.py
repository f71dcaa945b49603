"""Sweeps over settings: what their jobs share, going on after a stop, seeds, searches and launchers."""

import csv
import json
import os
import signal
from pathlib import Path

import numpy as np
import pytest
import yaml

from processes import all_gone, await_line, family, same_curves, until
from romkit.workflows.cli import main
from romkit.workflows.config.composition import compose_jobs
from romkit.workflows.multirun.figures import headline_figure, overlays
from romkit.workflows.multirun.groups import Member, over_seeds
from romkit.workflows.result import Result

PBDW = "task=pbdw", "problem.resolution=8", "train.size=30", "test.size=10", "basis.size=6"
GATED = """
import os, time
from pathlib import Path
import numpy as np

class Gated:
    parameters, size = {"a": (1, 2)}, 9

    def __init__(self, rate):
        self.rate = rate

    def solve(self, theta):
        Path(f"begun-{self.rate}").touch()
        while Path(f"hold-{self.rate}").exists():
            time.sleep(0.02)
        assert not Path(f"break-{self.rate}").exists()
        return np.exp(-self.rate * theta[0] * np.arange(9) / 9)
"""


def table(path):
    with open(path) as file:
        return list(csv.DictReader(file))


def record_in(folder):
    return json.loads(Path(folder, "results.json").read_text())


def children(command, parent):
    runs = command.mlflow().search_runs(["1"], f"tags.`mlflow.parentRunId` = '{parent}'")
    return sorted((run.info.run_name, run.info.status) for run in runs)


@pytest.fixture
def gated(command):
    Path("gated.py").write_text(GATED)
    Path("rows.csv").write_text("a\n1\n1.5\n2\n")
    problem = "problem=python", "problem.factory=gated.py:Gated", "problem.arguments.rate=1,2,3"
    return "-m", "task=widths", *problem, "train.file=rows.csv", "test.size=0", "cluster=inline"


def test_jobs_share_solves_and_one_pod_and_equal_their_single_runs(command):
    sweep = "sensors.count=4,9", "pbdw.noise=0,1e-5"
    command("-m", *PBDW, *sweep, "export.figures=true")
    folder = command.output
    jobs = [record_in(folder / str(number)) for number in range(4)]
    assert [job["values"]["pod/reused"] for job in jobs] == [0, 1, 1, 1]
    assert [job["values"]["train/solved"] for job in jobs] == [30, 0, 0, 0]
    assert [job["values"]["train/reused"] for job in jobs] == [0, 30, 30, 30]

    alone = command(*PBDW, "sensors.count=9", "pbdw.noise=1e-5", "export.figures=true")
    assert same_curves(jobs[3], alone)
    assert jobs[3]["values"].keys() == alone["values"].keys()
    assert jobs[3]["files"] == alone["files"]
    for name in (name for name in alone["files"] if name.endswith(".png")):
        assert (folder / "3" / name).read_bytes() == (command.output / name).read_bytes(), name
    assert (folder / "headline.png").exists()


def test_a_job_takes_over_nothing_from_one_with_other_settings(command):
    varied = "problem.range=[1,2],[1,9]", "product=h1,l2", "seed=0,1"
    command("-m", *PBDW, "task=widths", *varied)
    folder = command.output
    for number in (1, 2, 4):
        alone = command("--config", folder / str(number), f"workspace=alone{number}")
        assert same_curves(record_in(folder / str(number)), alone)


def test_the_next_job_works_while_one_is_being_published(command, gated):
    """The first job's report is a pipe, so writing it blocks until the test reads it."""
    Path("hold-1").touch()
    process = command.start(*gated, "tracking.enabled=false", "export.figures=false", "output=out")
    until(Path("begun-1").exists)
    os.mkfifo("out/0/report.html")
    Path("hold-1").unlink()
    until(Path("out/2/results.json").exists, 60)
    assert "<h1>" in Path("out/0/report.html").read_text()
    process.communicate(timeout=60)
    assert process.returncode == 0


def test_a_killed_sweep_goes_on_in_its_folder_and_its_mlflow_run(command, gated, database):
    Path("hold-2").touch()
    process = command.start(*gated)
    await_line(process, "Job 1 (0 to 2)")
    (marker,) = until(lambda: list(Path().glob("romkit-work/runs/*/0/.finished")))
    first = record_in(marker.parent)
    until(lambda: command.mlflow().get_run(first["run_id"]).info.status == "FINISHED")
    until(Path("begun-2").exists)
    others = family(process)
    process.send_signal(signal.SIGKILL)
    process.communicate()
    Path("hold-2").unlink()
    assert all_gone(others)

    assert main([*gated, "cluster.workers=7"]) == 0
    (folder,) = Path("romkit-work/runs").iterdir()
    sweep = record_in(folder)
    assert sweep["values"] == {"jobs/done": 3, "jobs/failed": 0, "jobs/skipped": 1}
    assert record_in(folder / "0") == first
    assert [row["status"] for row in table(folder / "sweep.csv")] == ["done"] * 3
    assert command.mlflow().get_run(sweep["run_id"]).info.status == "FINISHED"
    assert [(name[-1], status) for name, status in children(command, sweep["run_id"])] == [
        ("1", "FINISHED"),
        ("2", "FINISHED"),
        ("2", "KILLED"),
        ("3", "FINISHED"),
    ]


@pytest.mark.parametrize(
    ("change", "skipped"),
    [
        (lambda: None, 2),
        (lambda: Path("gated.py").write_text(GATED.replace("/ 9", "/ 8")), 0),
        (lambda: Path("rows.csv").write_text("a\n1\n1.4\n2\n"), 0),
        (lambda: Path("out/0/pod.csv").unlink(), 1),
    ],
    ids=["nothing", "solver", "table", "result"],
)
def test_a_job_is_skipped_only_if_nothing_has_changed(command, gated, change, skipped):
    Path("break-3").touch()
    assert command.status(*gated, "output=out") == 1
    Path("break-3").unlink()
    change()
    assert command.status(*gated, "output=out") == 0
    assert record_in("out")["values"].get("jobs/skipped", 0) == skipped
    if skipped == 2:  # a sweep that is complete runs afresh
        assert command.status(*gated, "output=out") == 0
        assert "jobs/skipped" not in record_in("out")["values"]


def test_data_behind_an_index_file_count_as_a_change(command):
    import meshio

    def write(scale):
        with meshio.xdmf.TimeSeriesWriter("a.xdmf") as file:
            file.write_points_cells(np.eye(3)[:, :2], [("triangle", [[0, 1, 2]])])
            for step in range(4):
                file.write_data(step, {"u": scale * np.arange(1.0, 4) ** step})
        os.utime("a.xdmf", (0, 0))

    data = "problem=data", "problem.snapshots=a.xdmf", "problem.field=u,absent", "test.size=0"
    sigmas = []
    for scale in (1, 10):
        write(scale)
        assert command.status("-m", "task=widths", *data, "output=out") == 2
        sigmas.append(record_in("out/0")["curves"]["pod/sigma"]["value"][0])
    assert sigmas[1] == pytest.approx(10 * sigmas[0])


def test_a_solvers_module_that_is_not_fingerprinted_is_named(command, gated, monkeypatch):
    Path("lib").mkdir()
    Path("lib/far_helper.py").touch()
    Path("gated.py").write_text(f"import far_helper\n{GATED}")
    monkeypatch.syspath_prepend(command.folder / "lib")
    one = *gated[1:4], "problem.arguments.rate=1", "train.size=3", "basis.size=1"
    (note,) = command(*one)["notes"]
    assert f"imports {command.folder}/lib/far_helper.py, and" in note
    assert not command(*one, "problem.files=[lib/far_helper.py]")["notes"]


def test_a_sweep_is_logged_late_with_its_jobs(command, gated, database):
    command(*gated)
    folder = command.output
    for _ in range(2):
        assert command.status("task=log", f"input={folder}") == 0
    assert [status for _, status in children(command, record_in(folder)["run_id"])] == [
        "FINISHED"
    ] * 3


def test_a_search_with_two_objectives_names_its_pareto_front(command):
    search = "hydra/sweeper=optuna", "hydra.sweeper.n_trials=5", "hydra.sweeper.sampler.seed=2"
    goals = "objective=[pbdw/chosen/worst,pbdw/beta]", "hydra.sweeper.direction=[minimize,maximize]"
    record = command(
        "-m", *PBDW, *search, *goals, "sensors.width=interval(0.03,0.4)", "pbdw.noise=1e-5"
    )
    theirs = yaml.safe_load((command.output / "optimization_results.yaml").read_text())["solutions"]
    rows = table(command.output / "sweep.csv")
    widths = {each["params"]["sensors.width"] for each in theirs}
    front = [row["job"] for row in rows if float(row["sensors.width"]) in widths]
    assert record["summary"]["Pareto front"] == f"jobs {', '.join(front)}"


def test_seeds_become_a_mean_with_its_spread(command):
    sweep = *PBDW, "seed=0,1,2", "sensors.count=4,9", "objective=pbdw/chosen/average"
    command("-m", *sweep)
    records = [record_in(command.output / str(number)) for number in range(6)]
    errors = np.reshape([each["values"]["pbdw/chosen/average"] for each in records], (3, 2))
    rows = table(command.output / "seeds.csv")
    for name, expected in [("mean", errors.mean(axis=0)), ("std", errors.std(axis=0, ddof=1))]:
        assert [float(row[f"pbdw/chosen/average/{name}"]) for row in rows] == pytest.approx(
            expected
        )

    results = list(map(Result.of_record, records))
    jobs = compose_jobs(sweep, multirun=True)
    members = [Member(job, each, each.values) for job, each in zip(jobs, results, strict=True)]
    groups = over_seeds(members)
    _, line = overlays(groups)["overlay_pbdw"].panels["PBDW, worst case"]
    curves = np.array([each.curves["pbdw/test/worst"].value for each in results[1::2]])
    assert line.label == "sensors.count=9"
    assert np.allclose(line.curve.value, curves.mean(axis=0))
    assert np.array_equal(line.band, [curves.min(axis=0), curves.max(axis=0)])
    (panel,) = headline_figure(groups, is_search=False)["headline"].panels
    (series,) = panel.series
    assert (panel.key, series.settings) == ("sensors.count", ["4", "9"])
    assert np.array_equal(series.values, errors.T)


def test_optuna_lowers_pbdws_error_with_a_child_run_for_each_trial(command, database):
    noisy = *PBDW, "sensors.count=9", "pbdw.noise=1e-4", "objective=pbdw/chosen/average"
    usual = command(*noisy)["values"]["pbdw/chosen/average"]
    options = "n_trials=6", "n_jobs=1", "sampler.seed=1", "sampler.n_startup_trials=3"
    search = "hydra/sweeper=optuna", *(f"hydra.sweeper.{each}" for each in options)
    width = "sensors.width=tag(log,interval(0.02,0.5))"
    record = command("-m", *noisy, *search, width, "tracking.enabled=true")
    errors = [float(row["pbdw/chosen/average"]) for row in table(command.output / "sweep.csv")]
    assert record["values"]["best/objective"] == min(errors) < 0.9 * usual
    assert (
        f"best_value: {min(errors)}" in (command.output / "optimization_results.yaml").read_text()
    )
    assert [status for _, status in children(command, record["run_id"])] == ["FINISHED"] * 6
    assert "study" not in command.errors  # Optuna itself is quiet


def test_a_search_stops_at_a_failure_unless_told_otherwise_and_keeps_its_trials(command):
    odd_fails = "problem.resolution=choice(4,5)", "train.size=5", "test.size=0", "basis.size=2"
    options = "n_trials=4", "n_jobs=4", "sampler.seed=0"
    search = "-m", "task=widths", *odd_fails, "hydra/sweeper=optuna"
    search += tuple(f"hydra.sweeper.{each}" for each in options)
    assert command.status(*search, "objective=pod/train/worst") == 2
    assert "max_failure_rate" in command.errors.splitlines()[-1]
    assert len(table(command.output / "sweep.csv")) == 4
    lenient = *search, "hydra.sweeper.max_failure_rate=0.9"
    assert command(*lenient, "objective=pod/train/worst")["values"]["jobs/failed"] in (1, 2, 3)
    assert command.status(*lenient, "objective=pod/train/wurst") == 2
    assert "Did you mean 'pod/train/worst'" in command.errors


def test_a_sweep_runs_through_submitit_on_slurm(command, slurm, database, backend):
    """Jobs of one core need no workers; those of two start two."""
    sweep = "-m", *PBDW, "sensors.count=4,9", f"backend={backend}", "export.figures=false"
    cores = "hydra.launcher.cpus_per_task=" + ("1" if backend == "firedrake" else "2")
    record = command.spawn(*sweep, "hydra/launcher=submitit_slurm", cores, prefix=slurm.prefix)
    folder = command.output
    assert slurm("squeue", "-h", "-r", "-t", "all", "-o", "%j").split() == ["romkit"] * 2
    assert children(command, record["run_id"]) == [
        ("sensors.count=4", "FINISHED"),
        ("sensors.count=9", "FINISHED"),
    ]
    second = record_in(folder / "1")
    run = command.mlflow().get_run(second["run_id"])
    assert run.data.metrics["pbdw/chosen/worst"] == second["values"]["pbdw/chosen/worst"]
    cluster = run.data.params["cluster.name"], run.data.params["cluster.workers"]
    assert cluster == (("inline", "None") if backend == "firedrake" else ("local", "2"))
    assert same_curves(second, command(*PBDW, "sensors.count=9", "workspace=alone"))
