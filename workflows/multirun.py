"""A sweep of jobs on one cluster, under one MLflow run that compares them."""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from itertools import starmap
from pathlib import Path
from typing import Any

from romkit.errors import InputError, RomkitError, first_few
from romkit.storage.secrets import redact

from .cluster.workers import Workers
from .config.composition import Job
from .config.overrides import key_of
from .console import log, messages, report_error
from .output.files import Run, claim
from .plots import CurvePlot, Line, Plot, label
from .result import Result
from .run import finish, run_job
from .tracking.tracker import Tracker

_OVERLAID = ("pod", "greedy", "weak_greedy", "pbdw", "galerkin", "regression")


def run_sweep(jobs: Sequence[Job], workers: Workers, tracker: Tracker | None, folder: Path) -> None:
    """Run every job, whatever becomes of the others, each into a numbered folder."""
    claim(folder)
    keys = dict.fromkeys(key_of(each) for job in jobs for each in job.varied)
    name, arguments = f"sweep over {', '.join(keys) or 'one job'}", jobs[0].command
    tags = {"task": "sweep", "output": str(folder), "overrides": " ".join(arguments)}
    parent = tracker.run(name, {"jobs": len(jobs)}, tags) if tracker else nullcontext()
    outcomes: list[Result | Exception] = []
    with messages([]), parent as run_id:
        for index, job in enumerate(jobs):
            log.info(f"\nJob {index + 1} of {len(jobs)}: {job.name}")
            try:
                outcomes.append(run_job(job, workers, tracker, folder / str(index), run_id))
            except Exception as error:
                report_error(error)
                outcomes.append(error)
        log.info(f"\nThe {name}")
        run = Run("sweep", name, folder, run_id, ["romkit", "-m", *arguments])
        finish(_comparison(jobs, outcomes), run, tracker)
        if errors := [each for each in outcomes if isinstance(each, Exception)]:
            bad_input = all(isinstance(each, InputError) for each in errors)
            kind = InputError if bad_input else RomkitError
            raise kind(f"{len(errors)} of the {len(jobs)} jobs failed; see above.")


def _comparison(jobs: Sequence[Job], outcomes: Sequence[Result | Exception]) -> Result:
    result = Result()
    rows: list[dict[str, Any]] = []
    done: dict[str, Result] = {}
    noted: dict[str, list[int]] = {}
    for index, (job, outcome) in enumerate(zip(jobs, outcomes, strict=True)):
        row = {"job": index} | {key_of(each): each.partition("=")[2] for each in job.varied}
        if isinstance(outcome, Exception):
            result.summary[job.name] = status = "failed: " + _cause(outcome)
            rows.append(row | {"status": status})
            continue
        done[job.name], headline = outcome, outcome.headline()
        rows.append(row | {"status": "done"} | headline)
        result.summary[job.name] = "; ".join(starmap(_in_words, headline.items())) or "done"
        for note in outcome.notes:
            noted.setdefault(note, []).append(index)

    result.notes = [f"Jobs {first_few(indices)}: {note}" for note, indices in noted.items()]
    titles = dict.fromkeys(title for row in rows for title in row)
    result.tables["sweep"] = {title: [row.get(title, "") for row in rows] for title in titles}
    failed = sum(isinstance(each, Exception) for each in outcomes)
    result.values |= {"jobs/done": len(jobs) - failed, "jobs/failed": failed}
    if jobs[0].config.export.figures:
        result.figures = _overlays(done)
    return result


def _cause(error: Exception) -> str:
    """Its first line; if that only announces a traceback or a message, also the point of that."""
    first, *rest = redact(str(error)).splitlines() or [""]
    points = (line for line in rest if line[:1].strip() and not line.startswith("Traceback"))
    return f"{first} {next(points, '')}".strip() if first.endswith(":") else first


def _in_words(name: str, value: float) -> str:
    match name.split("/"):
        case ["pbdw", "best_n", _]:
            return f"PBDW is best at n* = {value:g}"
        case ["pbdw", *_]:
            return f"its worst error {value:.2e}"
        case ["placement", _]:
            return f"β = {value:.2e}"
        case [role, "missing"]:
            return f"{value:g} {role} solves are missing"
    family, role, _ = name.split("/")
    return f"{label(family)}: worst {role} error {value:.2e}"


def _overlays(done: Mapping[str, Result]) -> dict[str, Plot]:
    def lines(curve: str) -> list[Line]:
        wanted = {job: curve.replace("/test/", f"/{each.role}/") for job, each in done.items()}
        return [line for job in done for line in done[job].lines((wanted[job], job, job, "solid"))]

    figures: dict[str, Plot] = {}
    for family in _OVERLAID:
        title = label(family)
        panels = {
            f"{title}, {case} case": lines(f"{family}/test/{case}") for case in ("worst", "average")
        }
        if all(panels.values()):
            figures[f"overlay_{family}"] = CurvePlot(
                f"Every job's {title} error on its test set or, with none, its training set.",
                panels,
            )
    if betas := lines("placement/leading/beta"):
        figures["overlay_placement"] = CurvePlot(
            "Every job's β.",
            {"Sensor placement": betas},
            ylabel="β of the first min(m, n) modes",
            xlabel="sensors m",
        )
    return figures
