"""What a reviewer finds in MLflow: a run's pages, its progress, its charts, and its models."""

import getpass
import json
import os
import re
import subprocess
import sys
import urllib.request
from pathlib import Path

import mlflow
import numpy as np
import pandas
import pytest

import browser
import romkit
from processes import ROMKIT, free_port, is_listening, until
from romkit.workflows.tracking.description import describe

ON = "tracking.enabled=true"
TINY = "task=snapshots", "problem=transport", "problem.resolution=9", "train.size=3", "test.size=0"
STUDY = "problem.resolution=8", "train.size=30", "test.size=10", "basis.size=6", "sensors.count=9"


def link(command, title):
    return re.findall(rf"{title} +(http\S+)", command.printed)[-1]


def test_a_run_says_who_made_it_from_what_and_with_what_result(command, database):
    git = ["git", "-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false"]
    subprocess.run([*git, "init", "-q"], check=True)
    subprocess.run([*git, "commit", "-q", "--allow-empty", "-m", "Begin"], check=True)
    record = command(*STUDY, ON, "port=5123")
    client = command.mlflow()
    run = client.get_run(record["run_id"])
    tags = run.data.tags
    assert link(command, "its page").startswith(
        f"http://127.0.0.1:5123/#/experiments/1/runs/{record['run_id']}?"
    )
    assert (tags["mlflow.user"], tags["mlflow.source.name"]) == (getpass.getuser(), "romkit")
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], text=True).strip()
    assert tags["mlflow.source.git.commit"] == commit
    assert record["summary"]["POD, n = 6"] in tags["mlflow.note.content"]
    datasets = {each.tags[0].value: each.dataset for each in run.inputs.dataset_inputs}
    sources = {role: json.loads(each.source)["uri"] for role, each in datasets.items()}
    assert sources == record["stores"]
    assert sorted(run.data.metrics)[:2] == [
        "Errors against n/1 log10 width decay",
        "Errors against n/2 log10 PBDW error",
    ]

    assert command.status("task=log", f"input={command.output}") == 0  # adds no second copy
    for name in ("pod/test/worst", "pbdw/test/worst"):
        history = client.get_metric_history(record["run_id"], name)
        assert [each.value for each in history] == record["curves"][name]["value"]
    (model,) = client.search_logged_models(["1"])
    assert [each.model_id for each in run.outputs.model_outputs] == [model.model_id]


def test_users_text_stays_text_in_a_description_however_long():
    text = describe({"<b>a</b>": "![x](y) *z*"}, ["a note"] * 2000)
    assert not re.search(r"[<>\[\]]|\*z", text)
    assert len(text) < 5000


HELD = """
import time
from pathlib import Path
import numpy as np

class Held:
    parameters, size = {"a": (0, 9)}, 3

    def solve(self, theta):
        assert theta[0] != 1
        while theta[0] == 3 and not Path("go").exists():
            time.sleep(0.05)
        return theta[0] ** np.arange(3)
"""


def test_a_run_logs_progress_failures_and_workers_while_it_solves(command, database):
    Path("held.py").write_text(HELD)
    Path("rows.csv").write_text("a\n0\n1\n2\n3\n")
    held = "problem=python", "problem.factory=held.py:Held", "train.file=rows.csv", "test.size=0"
    quiet = "train.on_failure=skip", "export.figures=false", "cluster.workers=2"
    process = command.start("task=snapshots", *held, *quiet)

    def running():
        counts = "metrics.`progress/done` = 2 and metrics.`progress/failed` = 1"
        return command.mlflow().search_runs(["1"], counts)

    try:
        (run,) = until(running, 60)
    finally:
        Path("go").touch()
        process.communicate(timeout=60)
    assert run.info.status == "RUNNING"
    assert [run.data.metrics[f"progress/{name}"] for name in ("workers", "busy")] == [2, 1]
    assert "2/4 solves, 1 failed" in run.data.tags["mlflow.note.content"]
    assert command.mlflow().get_run(run.info.run_id).data.metrics["progress/done"] == 3


def test_a_stages_curves_are_logged_though_a_later_stage_fails(command, database, monkeypatch):
    monkeypatch.setattr("romkit.workflows.tasks.pbdw.pbdw", lambda *_, **__: 1 / 0)
    assert command.status(*STUDY, ON) == 1
    (run,) = command.mlflow().search_runs(["1"])
    assert run.info.status == "FAILED"
    assert len(command.mlflow().get_metric_history(run.info.run_id, "greedy/test/worst")) == 6


def test_a_failed_first_start_names_its_cause_and_leaves_no_database(command, monkeypatch):
    Path("broken").mkdir()
    Path("broken/mlflow.py").write_text("raise ImportError('the real cause')")
    with monkeypatch.context() as patch:
        patch.setenv("PYTHONPATH", str(command.folder / "broken"))
        assert "the real cause" in command.refuses(*TINY, ON, "workspace=a%20b?c#d")
    assert not list(Path().rglob("*.db"))

    Path("a%20b?c#d/mlflow.db").touch()  # as SQLite leaves it
    record = command(*TINY, "task=reduce", "basis.size=2", ON, "workspace=a%20b?c#d")
    assert "MLflow failed" not in command.printed
    assert {path.name for path in Path().iterdir()} == {"broken", "a%20b?c#d", "out0", "out1"}
    Path("a%20b?c#d").rename("moved%41")
    command(*TINY, ON, "workspace=moved%41")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", re.search(r"sqlite:\S+", command.printed)[0])
    loaded = mlflow.pyfunc.load_model(f"runs:/{record['run_id']}/model")
    assert np.array_equal(loaded.predict([0.5]), romkit.load(record["model"]).predict([0.5]))


CHARTS = """
const plots = [...document.querySelectorAll(".js-plotly-plot")];
return plots.filter(plot => plot.data?.every(line => line.line)).map(plot => ({
    bottom: plot.getBoundingClientRect().bottom / innerHeight,
    lines: plot.data
        .filter(line => line.hoverinfo != 'skip')
        .map(line => [line.name, line.y, line.line.color ?? line.marker?.color]),
}))
"""


def test_a_sweeps_link_opens_on_its_decay_curves(command, database, servers, tmp_path):
    if not browser.is_possible():
        pytest.skip(browser.NEEDS)
    port = free_port()
    command(*STUDY, ON, "task=widths", "seed=9")  # an earlier run, which is not to be among them
    servers(ROMKIT, "task=dashboard", f"port={port}")
    varied = "problem.range=[1,2],[1,10],[1,100]", "problem.blocks=[2,2],[4,4]"
    command("-m", *STUDY, *varied, ON, f"port={port}")
    jobs = [json.loads((command.output / f"{job}/results.json").read_text()) for job in range(6)]
    until(lambda: is_listening(port))
    with browser.chromium(tmp_path / "profile") as page:

        def charts():
            found = page.execute_script(CHARTS)[:2]
            lines = [line for chart in found for line in chart["lines"] if line[1] and line[2]]
            return len(lines) >= 12 and found

        page.get(link(command, "its jobs' charts"))
        for chart, name in zip(
            until(charts, 60), ["pod/test/worst", "pbdw/test/worst"], strict=True
        ):
            assert chart["bottom"] < 1
            drawn = {title: values for title, values, _ in chart["lines"]}
            assert len({colour for *_, colour in chart["lines"]}) == len(chart["lines"]) == 6
            for job in jobs:
                assert drawn[job["name"]] == pytest.approx(np.log10(job["curves"][name]["value"]))


def test_a_logged_model_takes_what_the_model_itself_takes(command, database, monkeypatch, caplog):
    record = command(*STUDY, "task=reduce", ON)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{database}")
    loaded = mlflow.pyfunc.load_model(f"runs:/{record['run_id']}/model")
    own = romkit.load(record["model"])
    signature = loaded.metadata.signature
    assert tuple(signature.inputs.input_names()) == own.parameters.names
    assert loaded.predict(loaded.input_example).shape == (1, *signature.outputs.inputs[0].shape[1:])
    named = {"theta4": [4], "theta3": [3], "theta2": [2], "theta1": [1]}
    for given in (np.array([[1, 2, 3, 4]]), [[1.0, 2, 3, 4]], named, pandas.DataFrame(named)):
        assert np.array_equal(loaded.predict(given), own.predict([[1, 2, 3, 4]]))
    assert not caplog.text.count("outside")
    loaded.predict(named | {"theta1": [-5]})
    assert "1 rows lie outside" in caplog.text
    with pytest.raises(romkit.InputError):
        loaded.predict(np.ones((1, 5)))


LOAD_ALL = """
import importlib.util, sys
assert not importlib.util.find_spec("romkit")
import mlflow, numpy as np
for folder in sys.argv[1:]:
    model = mlflow.pyfunc.load_model(folder)
    states = model.predict(model.input_example)
    assert states.shape[1:] == model.metadata.signature.outputs.inputs[0].shape[1:], folder
    np.save(f"{folder}/states.npy", states)
"""


def test_a_registered_model_is_served_from_what_it_names_and_ships(
    command, database, servers, monkeypatch
):
    few = "train.size=30", "test.size=0", "basis.size=3", ON
    records = [
        command(*STUDY, ON),
        command("task=reduce", "problem=heat", "problem.resolution=4", *few),
        command("task=reduce", "problem=inclusion", "problem.resolution=6", "eim.size=5", *few),
        command("task=reduce", "problem=transport", "problem.resolution=30", *few),
        command(
            "task=nonlinear",
            "problem=transport",
            "problem.resolution=30",
            "nonlinear.sizes=1",
            *few,
        ),
    ]
    client = command.mlflow()
    logged = {(each.source_run_id, each.name): each for each in client.search_logged_models(["1"])}
    saved = {
        (each["run_id"], name): path for each in records for name, path in each["models"].items()
    }
    assert logged.keys() == saved.keys()
    folders = {key: each.artifact_location.removeprefix("file://") for key, each in logged.items()}
    estimator = records[0]["run_id"], "model"

    uv = Path(sys.executable).with_name("uv")
    subprocess.run([uv, "venv", "-q", "--python", sys.executable, "bare"], check=True)
    needs = "-r", f"{folders[estimator]}/requirements.txt"
    subprocess.run([uv, "pip", "install", "-q", "--python", "bare", *needs], check=True)
    environment = {
        "PATH": f"{command.folder}/bare/bin:/usr/bin:/bin",
        "MLFLOW_TRACKING_URI": f"sqlite:///{database}",
        "MLFLOW_DISABLE_TELEMETRY": "true",
    }
    # A loaded regression solves for its weights, with a condition number of up to 1e9 here. So both
    # processes must use the same BLAS kernels, or they would round differently by about 1e-10.
    environment |= {name: value for name, value in os.environ.items() if "OPENBLAS" in name}
    subprocess.run(
        ["bare/bin/python", "-c", LOAD_ALL, *folders.values()], env=environment, check=True
    )
    for key, folder in folders.items():
        example = json.loads(Path(folder, "input_example.json").read_text())["data"]
        own = romkit.load(saved[key])
        expected = own.estimate(example) if key == estimator else own.predict(example)
        assert np.allclose(np.load(f"{folder}/states.npy"), expected, rtol=1e-9, atol=1e-12), key

    monkeypatch.setenv("MLFLOW_TRACKING_URI", environment["MLFLOW_TRACKING_URI"])
    mlflow.register_model(f"runs:/{records[0]['run_id']}/model", "plate")
    port = free_port()
    serve = "models", "serve", "-m", "models:/plate/1", "--env-manager=local", "--host=127.0.0.1"
    servers("bare/bin/mlflow", *serve, f"--port={port}", port=port, env=environment)
    own, expected = romkit.load(saved[estimator]), np.load(f"{folders[estimator]}/states.npy")
    example = json.loads(Path(folders[estimator], "serving_input_example.json").read_text())
    (row,) = example["dataframe_split"]["data"]
    backwards = dict(zip(own.names[::-1], row[::-1], strict=True))
    for body in (
        example,
        {"inputs": [row]},
        {"inputs": [backwards]},
        {"dataframe_records": [backwards]},
    ):
        request = urllib.request.Request(
            f"http://127.0.0.1:{port}/invocations",
            json.dumps(body).encode(),
            {"Content-Type": "application/json"},
        )
        assert np.allclose(json.load(urllib.request.urlopen(request))["predictions"], expected)
