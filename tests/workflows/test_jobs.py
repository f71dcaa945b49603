"""Workers as batch jobs, on a real SLURM. Its shortest walltime is a minute, so tests that need
jobs to end sooner give the workers an earlier deadline, through the prologue."""

import json
import os
import re
import shlex
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest

import romkit
from processes import ROMKIT, await_line, chunks, same_curves, until
from romkit.workflows.cluster.batch_systems import Pbs
from romkit.workflows.cluster.job_script import JobScript, job_class, run_certificates
from romkit.workflows.config.composition import compose_jobs
from scripted import Scripted

BATCH = "cluster=slurm", "cluster.interface=lo", "cluster.memory=1GB", "tracking.enabled=false"


def prologue(*lines):
    Path("prologue.sh").write_text("\n".join(lines))
    return "cluster.prologue=['. ./prologue.sh']"


def lasting(seconds):
    return f"export ROMKIT_DEADLINE=$(($(date +%s) + {seconds}))"


def ended(process, status=0):
    printed, errors = process.communicate(timeout=250)
    assert process.returncode == status, printed + errors
    assert "Traceback" not in errors
    return printed + errors


def test_a_study_outlives_jobs_that_are_refused_stillborn_and_cancelled(command, slow, slurm):
    expected = command(*slow, "workspace=calm")
    Path("my wörk").mkdir()
    first_dies = 'if mkdir first 2>/dev/null; then echo "bad node"; exit 1; fi'
    start = prologue("export SOLVE_SECONDS=0.2", first_dies)
    sizes = "cluster.workers=3", "cluster.cores=2", "workspace=my wörk/romkit-work"
    slurm.accept_jobs(False)
    process = command.start(*slow, *BATCH, *sizes, start, "output=out", prefix=slurm.prefix)
    await_line(process, "sbatch refused a job")
    slurm.accept_jobs(True)
    until(lambda: (chunks("my wörk") and len(slurm.jobs("running")) == 2) or process.poll())
    assert sorted(slurm("squeue", "-h", "-t", "running", "-o", "%C").split()) == ["1", "2"]
    slurm("scancel", victim := slurm.jobs()[0])
    until(lambda: len({*slurm.jobs()} - {victim}) == 2)
    printed = ended(process)
    assert re.search(r"Job \d ended before its workers connected: FAILED", printed)
    assert "bad node" in printed
    assert same_curves(json.loads(Path("out/results.json").read_text()), expected)
    assert not slurm.jobs()


def test_giving_up_uses_the_batch_systems_words_and_leaves_no_job(command, slow, slurm):
    def start(*settings):
        return command.start(*slow, *BATCH, *settings, prefix=slurm.prefix)

    refused = start("cluster.queue=absent")
    broken = start("cluster.workers=2", prologue("echo no such module", "exit 3"))
    held = start("cluster.directives=['--hold']", "cluster.timeout=5", "cluster.walltime=90")
    assert "invalid partition" in ended(refused, 2).splitlines()[-1]
    assert ended(broken, 1).endswith("ends:\nno such module\n")
    printed = ended(held, 1)
    assert "is PENDING (JobHeldUser)" in printed
    assert "cluster.walltime=90 is read as seconds, so 00:01:30" in printed
    assert not slurm.jobs()

    waiting = start("cluster.directives=['--hold']")
    until(lambda: len(slurm.jobs()) == 4)
    waiting.send_signal(signal.SIGINT)
    assert "stopped" in ended(waiting, 1)
    assert not slurm.jobs()


def test_refusals_beside_a_working_job_end_nothing(command, slurm):
    """As under a quota of one job: the others are refused for as long as that one runs."""
    solver = Scripted(command.folder, 'wait_for((HERE / "go").exists, 200)')
    limited = f"""#!/bin/sh
    [ -z "$(squeue -h)" ] || {{ echo "job submit limit" >&2; echo >> refusals; exit 1; }}
    exec {shutil.which("sbatch")} "$@"
    """
    Path("bin").mkdir()
    Path("bin/sbatch").write_text(limited)
    Path("bin/sbatch").chmod(0o755)
    Path("refusals").touch()
    prefix = *slurm.prefix, "env", f"PATH={Path('bin').resolve()}:{os.environ['PATH']}"
    process = command.start(*solver.settings(4), *BATCH, "cluster.workers=3", prefix=prefix)
    until(lambda: len(Path("refusals").read_text()) > 4 or process.poll())
    Path("go").touch()
    assert "job submit limit" in ended(process)
    assert solver.counts() == dict.fromkeys(range(4), 1)


def test_whole_jobs_are_renewed_and_only_a_solve_that_fits_in_none_is_cut_off(command, slurm):
    body = """
    (HERE / f"job-{os.environ['SLURM_JOB_ID']}").touch()
    print("iterating")
    time.sleep(600 if a == 0 else 4)
    """
    solver = Scripted(command.folder, body)
    sizes = "cluster.workers=2", "cluster.cores=2", prologue(lasting(16)), "train.on_failure=skip"
    ended(command.start(*solver.settings(11), *BATCH, *sizes, prefix=slurm.prefix))
    assert len(list(Path().glob("job-*"))) >= 3
    assert solver.counts("begun") == dict.fromkeys(range(11), 1)
    ((failure,),) = (json.loads(file.read_text()) for file in Path().rglob("failures/*.json"))
    assert (failure["theta"], failure["output"]) == ([0], "iterating\n")
    assert failure["error"].endswith("Raise cluster.walltime.")


def test_idle_jobs_are_released_in_the_tail_and_the_busy_one_is_kept(command, slurm):
    body = """
    if a == 1:
        (HERE / "job").write_text(os.environ["SLURM_JOB_ID"])
        wait_for((HERE / "go").exists, 200)
    """
    solver = Scripted(command.folder, body)
    sizes = "cluster.workers=8", "cluster.cores=2"  # three jobs run, and one stays in the queue
    process = command.start(*solver.settings(4), *BATCH, *sizes, prefix=slurm.prefix)
    until(lambda: len(slurm.jobs()) == 4 and Path("job").exists())
    until(lambda: len(slurm.jobs()) == 1)
    assert slurm.jobs() == [Path("job").read_text()]
    Path("go").touch()
    ended(process)
    assert solver.counts("begun") == dict.fromkeys(range(4), 1)


@pytest.mark.firedrake
def test_the_driver_as_a_job_with_solves_on_two_ranks(command, slurm, monkeypatch):
    examples = Path(__file__).parents[2] / "examples"
    problem = (
        f"--config-dir={examples}",
        "problem=reaction",
        "task=snapshots",
        "export.figures=false",
    )
    problem += "train.size=4", "test.size=0"
    expected = romkit.open_store(command(*problem, "workspace=calm")["stores"]["train"])
    page = (examples.parent / "docs/clusters.md").read_text()
    Path("driver.sh").write_text(re.search(r"(?s)```bash\n(.*?)```", page)[1])
    monkeypatch.setenv("PATH", f"{Path(ROMKIT).parent}:{os.environ['PATH']}")
    arguments = *problem, *BATCH[1:], "cluster.workers=1", "cluster.ranks=2", "output=out"
    subprocess.run([*slurm.prefix, "sbatch", "--wait", "driver.sh", *arguments], timeout=250)
    assert "4 solved" in Path("driver.log").read_text()
    assert slurm("squeue", "-h", "-t", "all", "-j", "2", "-o", "%C").split() == ["2"]
    found = romkit.open_store(json.loads(Path("out/results.json").read_text())["stores"]["train"])
    assert np.abs(found.take() - expected.take()).max() < 1e-10


def test_the_pbs_job_script(tmp_path):
    given = "cluster=pbs", "cluster.queue=long", "cluster.account=A-1", "cluster.walltime=12:00:00"
    sizes = "cluster.cores=8", "cluster.ranks=2", "cluster.prologue=['module load x']"
    (job,) = compose_jobs([*given, *sizes])
    private = tmp_path / "a $(b)"
    private.mkdir()
    security = run_certificates(private)
    script = JobScript(
        job.config.cluster, tmp_path, private, "tls://head:1", security, job_class("pbs")
    )
    lines = script.text("job7", workers=4).splitlines()
    assert {
        "#PBS -q long",
        "#PBS -A A-1",
        "#PBS -l walltime=12:00:00",
        "module load x",
        "export OMP_NUM_THREADS=1",
        lasting(12 * 3600 - 120),
    } <= set(lines)
    assert any(line.startswith("#PBS -l select=1:ncpus=8:mem=15") for line in lines)
    words = shlex.split(lines[-1])
    options = dict(zip(words, words[1:], strict=False))  # noqa: RUF007
    assert (options["--nthreads"], options["--nworkers"]) == ("1", "4")
    assert options["--tls-key"] == str(private / "key.pem")


QSTAT = """
echo "Job id            Name             User              Time Use S Queue"
echo "----------------  ---------------- ----------------  -------- - -----"
echo "11.head           romkit           me                00:10:02 R workq"
echo "12.head           romkit           me                       0 Q workq"
echo "qstat: 13.head Job has finished, use -x or -H to obtain historical job information" >&2
exit 35
"""


def test_the_answers_of_pbs_are_read(tmp_path, monkeypatch):
    """Debian has no PBS, so these commands are stand-ins."""
    for name, text in {"qsub": "echo 11.head", "qstat": QSTAT}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    assert Pbs().submit(tmp_path / "job.sh") == "11"
    states = Pbs().states(["11", "12", "13"])
    assert [state.is_over for state in states.values()] == [False, False, True]


def test_text_cannot_become_shell_code(command):
    assert "no spaces or shell characters" in command.refuses(
        "cluster=slurm", "cluster.queue='a; rm x'"
    )
    assert "hh:mm:ss" in command.refuses("cluster=pbs", "cluster.walltime=soon")
    assert "read as seconds" in command.refuses("cluster=slurm", "cluster.walltime=30")
