import re
import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("task=widhts", "Did you mean 'widths'"),
        ("widths", "Did you mean task=widths"),
        ("train.sise=3", "Did you mean 'train.size'"),
        ("+train.sise=3", "Did you mean 'train.size'"),
        ("trian.size=3", "Did you mean 'train.size'"),
        ("resolution=3", "Did you mean 'problem.resolution'"),
        ("problme=transport", "Did you mean 'problem'"),
        ("problem=thermalblock", "Did you mean 'thermal_block'"),
        ("cluster=locl", "Did you mean 'local'"),
        ("train.size=-5", "train.size=-5: input should be greater than or equal to 1"),
        ("train.size=many", "train.size=many: input should be a valid integer"),
        ("train.size=10,20", "Add -m"),
        ("train.sampler=sobel", "'sobol'"),
        ("problem.range=[0,10]", "conductivity must be positive"),
        ("problem.range=[10,1]", "runs backwards"),
        ("problem.blocks=[2,2", "brackets"),
        ("problem.blocks=2", "problem.blocks=2: input should be a valid list"),
        ("problem.resolution=33", "such as 34"),
        ("problem=transport product=h1", "only the product l2"),
        ("basis.tolerance=2", "less than 1"),
        ("pbdw.n=30", "n = 30 and there are m = 25"),
        ("sensors=matrix", "sensors.file is required"),
        ("train.file=absent.csv", "absent.csv does not exist"),
        ("cluster=local cluster.memory=4", "give a unit"),
        ("workspace=/proc/romkit", "Cannot write to /proc/romkit"),
        ("output=/proc/romkit", "Cannot write to /proc/romkit"),
        ("--config-dir absent", "not a folder"),
        ("task = widths", "such as train.size=100. Put no spaces around ="),
        ("problem=part.yaml", "--config-dir DIR problem=NAME"),
        ("problem=transport problem.blocks=[2,2]", "setting of problem=transport"),
        ("problem.range=5", "as [low,high]"),
        ("hydra.run.dir=x", "and not both"),
        ("task=status workspace=absent", "There is no workspace at"),
        ("-m task=widths,log", "task=log runs alone"),
        ("output=", "output= has no value"),
        ("task=predict model=absent input=absent", "There is no model at"),
    ],
)
def test_a_mistake_gets_one_short_message_before_any_solve(command, arguments, message):
    assert message in command.refuses(*arguments.split())
    assert not list(command.folder.rglob("*.zarr"))


@pytest.mark.parametrize("name", ["a b", "é=1", "a,b (2)", "it's", "2024"])
def test_paths_are_taken_as_typed(command, name):
    record = command(
        "task=snapshots", "problem=transport", "train.size=2", "test.size=0", f"workspace={name}"
    )
    assert record["stores"]["train"].startswith(f"{command.folder}/{name}/")


def test_a_saved_config_repeats_the_run(command):
    first = command(
        "task=widths", "problem=transport", "problem.resolution=50", "seed=4", "basis.size=3"
    )
    second = command("--config", command.output / "config.yaml")
    assert second["curves"] == first["curves"]
    assert second["values"]["train/solved"] == 0


def test_help_teaches_and_imports_nothing_heavy():
    code = (
        "import sys; from romkit.workflows.cli import main; main(['--help']); print(*sys.modules)"
    )
    text, _, modules = (
        subprocess.check_output([sys.executable, "-c", code], text=True).rstrip().rpartition("\n")
    )
    assert all(word in text for word in ("Examples", "thermal_block", "oversampling"))
    assert not {"mlflow", "numpy", "dask"} & set(modules.split())


def test_entries_of_mappings_can_be_added_and_secrets_are_hidden(command):
    secrets = (
        "problem.arguments.password=hunter2",
        "cluster.prologue=['export S3_SECRET_KEY=hunter2']",
    )
    settings = "problem=python", "problem.factory=f.py:f", "problem.arguments.n=3", "cluster=slurm"
    assert (
        command.status(*settings, *secrets, "tracking.uri=https://hunter2@host", "--cfg=job") == 0
    )
    assert "n: 3" in command.printed
    assert "hunter2" not in command.printed


def test_a_problem_file_in_another_encoding_is_named(command):
    (command.folder / "conf/problem").mkdir(parents=True)
    (command.folder / "conf/problem/part.yaml").write_text("defaults: [transport]", "utf-16")
    assert "part.yaml is not UTF-8" in command.refuses("--config-dir=conf", "problem=part")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("defaults: [mesh]\nconductivty: 1", "Did you mean 'problem.conductivity'"),
        ("defaults: [meshh]", "Did you mean 'mesh'"),
        ("file: part.msh", "must start from a kind"),
        ("defaults: [mesh]\nfile: a\nconductivity: 1\nparameters: [k]", "as in {name: value}"),
    ],
)
def test_a_mistake_in_a_problem_file_is_named(command, text, message):
    (command.folder / "conf/problem").mkdir(parents=True)
    (command.folder / "conf/problem/part.yaml").write_text(text)
    assert message in command.refuses("--config-dir=conf", "problem=part")


def test_near_misses_are_understood_and_a_setting_given_in_vain_is_noted(command):
    near = "problem.name=transport", "basis.methods=pod", "cluster.workers=8"
    record = command("task=widths", *near, "basis.size=2", "basis.method=greedy")
    assert "transport" in record["stores"]["train"]
    assert "greedy/pick" not in record["curves"]
    assert record["notes"] == [
        "task=widths does not use basis.method, which is for study, pbdw, reduce, sensors."
    ]


def test_no_file_of_the_users_is_replaced(command):
    small = "task=snapshots", "problem=transport", "train.size=2", "test.size=0"
    own = command.folder / "config.yaml"
    own.write_text("mine")
    assert "files of your own (config.yaml)" in command.refuses(*small, "output=.")
    assert "holds no settings" in command.refuses("--config", own)
    assert own.read_text() == "mine"

    assert command.status(*small, "output=run") == 0
    (command.folder / "run/results.json").unlink()  # as if it had been stopped
    assert command.status(*small, "output=run") == 0
    assert command.status(*small, "output=run") == 0
    assert "holds an earlier run" in command.printed

    (command.folder / "f.py").write_text("class F:\n size = 1\n def solve(self, theta): 1 / 0")
    failing = "problem=python", "problem.factory=f.py:F", "problem.parameters.a=[0,1]"
    assert command.status("task=snapshots", *failing, "output=run") == 1
    assert "name: transport" in (command.folder / "run/config.yaml").read_text()

    (command.folder / "case").mkdir()
    (command.folder / "run/snapshots").rename(command.folder / "case/snapshots")
    assert "snapshots/snapshots_0.vtu" in command.refuses(*small, "output=case")


def test_only_what_a_run_wrote_is_replaced_in_its_folder(command):
    small = (
        "problem=transport",
        "problem.resolution=20",
        "train.size=9",
        "basis.size=2",
        "output=run",
    )
    run = command.folder / "run"
    assert command.status("task=widths", *small) == 0
    (run / "notes.csv").write_text("mine")
    (run / "sensors.csv").write_text("mine")
    assert "files of your own (sensors.csv)" in command.refuses("task=sensors", *small)
    (run / "sensors.csv").unlink()
    table = (run / "pod.csv").read_bytes()
    (run / "pod.csv").write_bytes(table + b"my remark")
    assert "files of your own (pod.csv)" in command.refuses("task=widths", *small)
    (run / "pod.csv").write_bytes(table)
    assert command.status("task=reduce", *small) == 0
    assert re.search(r"are an earlier run's: greedy\.csv", command.printed)
    assert command.status("task=widths", *small) == 0
    assert (run / "notes.csv").read_text() == "mine"

    (run / ".written.json").unlink()  # as romkit 0.1 left a folder, whose last run is all it knows
    assert "model.zarr" in command.refuses("task=widths", *small)


def test_a_file_that_turns_up_during_a_run_is_kept(command):
    source = "from pathlib import Path\nclass F:\n size = 1\n def solve(self, theta):\n"
    source += "  Path('run/report.html').write_text('mine')\n  return theta"
    (command.folder / "f.py").write_text(source)
    solver = "problem=python", "problem.factory=f.py:F", "problem.parameters.a=[0,1]", "test.size=0"
    assert command.status("task=snapshots", *solver, "train.size=2", "output=run") == 0
    assert (command.folder / "run/report.yours.html").read_text() == "mine"
    assert "is now" in command.printed


def test_a_sweep_compares_a_job_with_no_test_set_too(command):
    record = command("-m", "task=widths", "problem=transport", "basis.size=2", "test.size=0,5")
    assert record["summary"]["test.size=0"].startswith("POD: worst train error")
    assert record["summary"]["test.size=5"].startswith("POD: worst test error")


def test_a_repeat_asks_for_what_was_hidden(command):
    assert command.status("tracking.uri=https://me:hunter2@host", "--cfg=job") == 0
    (command.folder / "saved.yaml").write_text(command.printed)
    assert "add tracking.uri=" in command.refuses("--config=saved.yaml")
    assert command.status("--config=saved.yaml", "tracking.uri=null", "--cfg=job") == 0


def test_a_config_file_may_hold_only_some_settings(command):
    (command.folder / "some.yaml").write_text("problem: {resolution: 12}")
    assert command.status("--config=some.yaml", "--cfg=job") == 0
    assert "resolution: 12" in command.printed
