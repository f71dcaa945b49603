"""The habits of someone who knows Hydra: each works, or is refused by name."""

import csv
import json
import os
import subprocess
from pathlib import Path

import pytest
import yaml

from processes import ROMKIT
from romkit.workflows.cli import main

SMALL = "task=widths", "problem=transport", "problem.resolution=20", "train.size=8", "test.size=0"
OPTUNA = "-m", "hydra/sweeper=optuna", "sensors.width=interval(0.1,0.2)"
SUBMITIT = "-m", "hydra/launcher=submitit_slurm"


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


def shown(command, *arguments):
    """The settings of each job."""
    assert command.status(*arguments, "--cfg=job") == 0, command.errors
    return list(yaml.safe_load_all(command.printed))


def sizes(jobs):
    return [job["basis"]["size"] for job in jobs]


def test_hydra_names_the_folders(command):
    assert main([*SMALL, *command.quick, "hydra.run.dir=my runs/${problem.name}_${now:%Y}"]) == 0
    (folder,) = Path("my runs").glob("transport_20??")
    assert {"results.json", "config.yaml"} <= set(os.listdir(folder))

    places = "hydra.sweep.dir=a,b", "hydra.sweep.subdir=n${basis.size}"
    assert main(["-m", *SMALL, *command.quick, "basis.size=2,3", *places]) == 0
    assert main(["-m", *SMALL, "seed=1,2", "hydra.sweep.dir=s${seed}"]) == 2
    for size in (2, 3):
        record = json.loads(Path(f"a,b/n{size}/results.json").read_text())
        assert record["values"]["pod/size"] == size
    assert yaml.safe_load(Path("a,b/multirun.yaml").read_text())["hydra"]["mode"] == "MULTIRUN"
    assert not Path("romkit-work/runs").exists()


def test_a_hydra_block_in_an_experiment_is_obeyed(command):
    block = "hydra:\n  sweep: {dir: mine}\n  sweeper:\n    params:\n      basis.size: 2,3,4\n"
    write("conf/experiment/mine.yaml", f"# @package _global_\n{block}")
    mine = "--config-dir=conf", "+experiment=mine"
    assert main(["-m", *mine, *SMALL, *command.quick]) == 0
    command._capsys.readouterr()
    with open("mine/sweep.csv") as file:
        assert [row["basis.size"] for row in csv.DictReader(file)] == ["2", "3", "4"]
    assert sizes(shown(command, "-m", *mine, "basis.size=7")) == [7]
    assert sizes(shown(command, *mine, "hydra.mode=MULTIRUN", "seed=1,2")) == [2, 3, 4] * 2
    assert len(shown(command, "-m", "--config-dir=conf", "experiment=mine,noise")) == 3 + 4
    assert command(*mine, *SMALL, "basis.size=2")["notes"] == [
        "hydra.sweeper.params is for sweeps, and is not used without -m."
    ]


def test_params_and_globs_on_the_command_line(command):
    assert sizes(shown(command, "-m", "hydra.sweeper.params={basis.size:'range(2,5)'}")) == [
        2,
        3,
        4,
    ]
    assert sizes(shown(command, "-m", "+hydra.sweeper.params.basis.size='4,5'")) == [4, 5]
    jobs = shown(command, "-m", "basis.size=4,5", "train.size=${basis.size}")
    assert [job["train"]["size"] for job in jobs] == [4, 5]
    jobs = shown(command, "-m", "sensors=glob(*,exclude=matrix)")
    assert [job["sensors"]["name"] for job in jobs] == ["average", "gaussian", "point"]
    jobs = shown(
        command, "-m", "problem=data", "problem.snapshots=a", "problem.field=choice(u,[u,p])"
    )
    assert [job["problem"]["field"] for job in jobs] == ["u", ["u", "p"]]
    assert sizes(shown(command, "-m", "basis.size=9", "basis.size=1,2")) == [1, 2]
    assert sizes(shown(command, "-m", "basis.size=1,2", "basis.size=9")) == [9]


def test_a_search_path_and_a_primary_config_of_ones_own(command):
    write("shared/problem/coarse_a.yaml", "defaults: [transport, _self_]\nresolution: 11")
    write("shared/problem/coarse_b.yaml", "defaults: [data, _self_]\nsnapshots: u.npy")
    write("shared/u.npy", "")
    path = f"hydra.searchpath=[file://{command.folder}/shared]"
    first, second = shown(command, "-m", path, "problem=glob(coarse_*)")
    assert first["problem"]["resolution"] == 11
    assert second["problem"]["snapshots"] == f"{command.folder}/shared/u.npy"

    write(
        "conf/study.yaml",
        "defaults: [config, {override problem: coarse_a}, _self_]\nbasis: {size: 6}\n"
        f"hydra: {{searchpath: ['file://{command.folder}/shared']}}",
    )
    for folder in ("--config-dir", "--config-path"):
        (job,) = shown(command, folder, "conf", "--config-name", "study.yaml")
        assert (job["problem"]["resolution"], job["basis"]["size"]) == (11, 6)
    write("conf/bare.yaml", "basis: {size: 6}")
    write("conf/config.yaml", "basis: {size: 6}")
    assert main(["-cd", "conf", "-cn", "bare"]) == main(["-cd", "conf", "-cn", "config"]) == 2
    _, errors = command._capsys.readouterr()
    assert "defaults: [config, _self_]" in errors
    assert "which hides" in errors


def test_a_choice_that_a_built_in_one_hides_is_noted(command):
    write("conf/problem/transport.yaml", "defaults: [bump]")
    (note,) = command("--config-dir=conf", *SMALL, "basis.size=2")["notes"]
    assert "transport.yaml is not read" in note


def test_cfg_and_info_show_everything_but_secrets(command):
    (job,) = shown(command, "train.size=7", "test.size=${train.size}", "--resolve")
    assert job["test"]["size"] == 7
    assert command.status("--cfg=job", "--package=basis.oversampling") == 0
    assert command.printed == "10\n"
    assert main(["--cfg=hydra", "--resolve", "-p", "hydra.run.dir", "workspace=w"]) == 0
    assert command._capsys.readouterr().out.startswith(f"{command.folder}/w/runs/20")

    python = "problem=python", "problem.factory=f.py:f", "problem.arguments.token=hunter2"
    secrets = *python, "store.options.pin=hunter2", "tracking.uri=https://me:hunter2@host"
    for option, word in [("--info", "pkg://romkit.conf"), ("--cfg=all", "BasicSweeper")]:
        assert command.status(*secrets, option) == 0
        assert word in command.printed
        assert "hunter2" not in command.printed


def test_a_sweep_writes_no_secret(command, monkeypatch):
    monkeypatch.setenv("PIN", "hunter2")
    secrets = "store.options.pin=hunter2", "tracking.uri=https://me:hunter2@host"
    secrets += ("store.options.other=${oc.env:PIN}",)
    command(
        "-m", *SMALL, "basis.size=2,3", *secrets, "hydra.sweep.subdir=${hydra.job.override_dirname}"
    )
    assert "hunter2" not in command.printed
    files = [path for path in command.folder.rglob("*") if path.is_file()]
    assert not [path for path in files if b"hunter2" in path.read_bytes()]


def test_bash_completes_keys_and_choices(command):
    write("conf/problem/therapy.yaml", "defaults: [transport]")
    script = """
    eval "$(romkit --shell-completion install=bash)"
    COMP_LINE='romkit --config-dir conf problem=ther'; COMP_POINT=${#COMP_LINE}; COMP_CWORD=5
    COMP_WORDS=(romkit --config-dir conf problem = ther)
    $(complete -p romkit | grep -o 'hydra_bash_completion'); echo "${COMPREPLY[@]}"
    COMP_LINE='romkit basis.ove' romkit -sc query=bash
    """
    path = {"PATH": f"{Path(ROMKIT).parent}:{os.environ['PATH']}"}
    words = subprocess.check_output(
        ["bash", "-c", script], env=os.environ | path, text=True
    ).split()
    assert words == ["problem=therapy", "problem=thermal_block", "basis.oversampling="]


CALLBACK = """
from pathlib import Path
from hydra.experimental.callback import Callback

class Diary(Callback):
    def __getattribute__(self, name):
        return lambda **_: Path("events").open("a").write(name + " ")
"""
SOLVER = """
import os
import numpy as np

class Scaled:
    parameters, size = {"a": (1, 2)}, 1

    def solve(self, theta):
        return np.array([float(os.environ["SCALE"])])
"""


def test_callbacks_variables_and_logging_are_hydras(command, monkeypatch):
    write("diary_callback.py", CALLBACK)
    write("scaled.py", SOLVER)
    monkeypatch.syspath_prepend(command.folder)
    settings = (
        "task=widths",
        "problem=python",
        "problem.factory=scaled.py:Scaled",
        "train.size=1",
        "test.size=0",
        "hydra.job.env_set.SCALE=3",
        "+hydra.callbacks.diary._target_=diary_callback.Diary",
    )
    record = command(*settings, "hydra/job_logging=default", "hydra.output_subdir=.hydra")
    assert record["curves"]["pod/sigma"]["value"] == [3]
    assert "whatever hydra.job.env_set says" in record["notes"][0]
    assert command.printed.count("Problem: python") == 1
    assert "Problem: python" in (command.output / "romkit.log").read_text()
    assert (command.output / ".hydra/overrides.yaml").exists()
    command("-m", *settings, "hydra/job_logging=disabled")
    assert "Problem: python" in command.printed
    job = ["on_job_start", "on_job_end"]
    sweep = ["on_multirun_start", *job, "on_multirun_end"]
    assert Path("events").read_text().split() == ["on_run_start", *job, "on_run_end", *sweep]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["hydra/launcher=submitit_slurm"], "hydra/launcher is for sweeps: add -m"),
        (["-m", "hydra/launcher=submitit"], "Unknown hydra/launcher 'submitit'"),
        (["-m", "hydra.launcher._target_=absent.Launcher"], "no installed plugin"),
        (["hydra.run.dri=x"], "Did you mean 'hydra.run.dir'"),
        (["-m", "hydra.run.dir=x"], "is for single runs"),
        (["hydra.job.chdir=true"], "hydra.job.chdir is not supported"),
        (["hydra.verbose=true"], "hydra/job_logging=default"),
        (["hydra.help.header=x"], "hydra.help.header is not supported"),
        (["-m", "hydra.job.name=a,b"], "cannot be swept"),
        (["-m", "seed=1,2", "hydra.sweep.subdir=same"], "a folder of its own"),
        (["-m", "seed=1,2", "hydra.job.env_set.A=${seed}"], "share their hydra.job.env_set"),
        (["-m", "seed=1,2", "cluster.workers=1,2"], "share their cluster"),
        (["-m", "train.size=3,-1", "hydra.sweeper.max_batch_size=1"], "train.size=-1"),
        (["-m", "problem=glob(absent*)"], "gives no values"),
        (["-m", "sensors.width=interval(0.1,0.2)"], "hydra/sweeper=optuna"),
        (["-m", "seed=1,2", "workspace=s${seed}"], "share their workspace"),
        (["hydra.job.env_copy=[ROMKIT_ABSENT]"], "no such variable"),
        (["hydra.searchpath=[file://absent]"], "hydra.searchpath names absent"),
        (["--config-name=absent"], "There is no absent.yaml"),
        (OPTUNA, "objective="),
        ([*OPTUNA, "objective=[a,b]"], "2 objectives and 1 directions"),
        ([*OPTUNA, "objective=a", "hydra.sweeper.storage=sqlite:///o.db"], "storage is not"),
        ([*OPTUNA, "objective=a", "sensors.widht=1,2"], "Did you mean 'sensors.width'"),
        ([*SUBMITIT, "hydra.launcher.nodes=2"], "nodes must be 1"),
        ([*SUBMITIT, "store.options.secret=x"], "oc.env:NAME"),
        ([*SUBMITIT, "output=100%"], "submitit cannot log to"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(command, arguments, message):
    assert message in command.refuses(*arguments)
    assert not list(command.folder.iterdir())


@pytest.mark.parametrize("option", ["--hydra-help", "--experimental-rerun=x", "--resolve"])
def test_an_option_that_would_do_nothing_is_refused(option, capsys):
    with pytest.raises(SystemExit, match="2"):
        main([option])
    assert option in capsys.readouterr().err.splitlines()[-1]
