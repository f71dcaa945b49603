"""A sweep of jobs on one cluster, under one MLflow run that compares them."""

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from romkit.errors import InputError, RomkitError, first_few
from romkit.location import Location, redact

from .cluster import Workers
from .composition import Job
from .console import log, messages, report_error
from .outputs import Run
from .result import CurvePlot, Line, Result
from .run import finish, run_job
from .tracking import Tracker

_OVERLAID = ("pod", "greedy", "weak_greedy", "pbdw", "galerkin", "regression")


def run_sweep(jobs: Sequence[Job], workers: Workers, tracker: Tracker | None, folder: Path) -> int:
    """Run every job, whatever becomes of the others, each into a numbered folder."""
    Location.of(folder).require_writable()
    keys = list(dict.fromkeys(each.partition("=")[0] for job in jobs for each in job.varied))
    name, command = f"sweep over {', '.join(keys) or 'one job'}", ["romkit", "-m", *jobs[0].command]
    tags = {"task": "sweep", "output": str(folder), "overrides": " ".join(jobs[0].command)}
    outcomes: list[Result | Exception] = []
    with (
        messages([]),
        tracker.run(name, {"jobs": len(jobs)}, tags) if tracker else nullcontext() as run_id,
    ):
        for index, job in enumerate(jobs):
            log.info(f"\nJob {index + 1} of {len(jobs)}: {job.name}")
            try:
                outcomes.append(run_job(job, workers, tracker, folder / str(index), run_id))
            except Exception as error:
                report_error(error)
                outcomes.append(error)
        result = _compare(jobs, outcomes)
        if not jobs[0].config.export.figures:
            result.figures.clear()
        log.info(f"\nThe {name}")
        finish(result, Run("sweep", name, folder, run_id, command), tracker)
        if errors := [each for each in outcomes if isinstance(each, Exception)]:
            kind = (
                InputError if all(isinstance(each, InputError) for each in errors) else RomkitError
            )
            raise kind(f"{len(errors)} of the {len(jobs)} jobs failed; see above.")
    return 0


def _compare(jobs: Sequence[Job], outcomes: Sequence[Result | Exception]) -> Result:
    result = Result()
    done = {
        job.name: each for job, each in zip(jobs, outcomes, strict=True) if isinstance(each, Result)
    }
    rows: list[dict[str, Any]] = []
    for index, (job, outcome) in enumerate(zip(jobs, outcomes, strict=True)):
        row: dict[str, Any] = {"job": index} | dict(each.split("=", 1) for each in job.varied)
        if isinstance(outcome, Result):
            headline = outcome.headline()
            rows.append(row | {"status": "done"} | headline)
            result.summary[job.name] = (
                ", ".join(f"{name} {value:.3g}" for name, value in list(headline.items())[:3])
                or "done"
            )
        else:
            result.summary[job.name] = status = "failed: " + redact(str(outcome)).partition("\n")[0]
            rows.append(row | {"status": status})
    for note in dict.fromkeys(note for each in done.values() for note in each.notes):
        jobs_with_it = [
            index for index, each in enumerate(outcomes) if note in getattr(each, "notes", ())
        ]
        result.notes.append(f"Jobs {first_few(jobs_with_it)}: {note}")
    titles = dict.fromkeys(title for row in rows for title in row)
    result.tables["sweep"] = {title: [row.get(title, "") for row in rows] for title in titles}
    result.values |= {"jobs/done": len(done), "jobs/failed": len(jobs) - len(done)}

    for family in _OVERLAID:
        role = (
            "test"
            if any(f"{family}/test/worst" in each.curves for each in done.values())
            else "train"
        )
        panels = {
            name: [
                Line(job, each.curves[name], job)
                for job, each in done.items()
                if name in each.curves
            ]
            for name in (f"{family}/{role}/worst", f"{family}/{role}/average")
        }
        if all(panels.values()):
            result.figures[f"overlay_{family}"] = CurvePlot(
                f"Every job's {family} error on its {role} set.", panels
            )
    if betas := [
        Line(job, each.curves["placement/leading/beta"], job)
        for job, each in done.items()
        if "placement/beta" in each.curves
    ]:
        result.figures["overlay_placement"] = CurvePlot(
            "Every job's β.", {"placement": betas}, ylabel="β", xlabel="sensors m"
        )
    return result
