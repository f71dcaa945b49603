"""The result of a sweep: a table of its jobs, and figures that compare them."""

from collections.abc import Sequence
from itertools import starmap
from typing import Any

import numpy as np

from romkit.errors import RomkitError, first_few

from ..config.composition import Request
from ..config.jobs import Job
from ..plots import label
from ..result import Result
from .figures import headline_figure, overlays
from .groups import Member, over_seeds, spread_table
from .outcome import Outcome
from .ranking import add_ranking


def compare(jobs: Sequence[Job], outcomes: Sequence[Outcome], request: Request) -> Result:
    """Failed jobs have their rows too."""
    result = Result()
    rows: list[dict[str, Any]] = []
    members: list[Member] = []
    noted: dict[str, list[int]] = {}
    for job, outcome in zip(jobs, outcomes, strict=True):
        row = {"job": job.number, **job.varied_values}
        number = "" if job.is_trial else f" (job {job.number})"  # a trial's name starts with it
        if outcome.error:
            status = f"failed: {outcome.cause}"
            result.summary[job.name] = status + number
            rows.append(row | {"status": status})
            continue
        objectives, faults = _objectives(job, outcome)
        headline = objectives | outcome.result.headline()
        members.append(Member(job, outcome.result, headline))
        rows.append(row | {"status": "done"} | headline)
        words = [f"{name} = {value:.3e}" for name, value in objectives.items()]
        if outcome.result.has_warning:
            words.insert(0, "WARNING: its model is far worse than its basis")
        if not request.is_search:
            words += starmap(_in_words, outcome.result.headline().items())
        result.summary[job.name] = ("; ".join(words) or "done") + number
        for note in [*outcome.result.notes, *faults]:
            noted.setdefault(note, []).append(job.number)

    result.notes = [f"Jobs {first_few(numbers)}: {note}" for note, numbers in noted.items()]
    titles = dict.fromkeys(title for row in rows for title in row)
    result.tables["sweep"] = {title: [row.get(title, "") for row in rows] for title in titles}
    _count(result, outcomes, is_search=request.is_search)
    groups = over_seeds(members)
    if any(len(group.members) > 1 for group in groups):
        result.tables["seeds"] = spread_table(groups)
    maximizes = []
    if request.is_search:
        maximizes = _maximizes(request.master.hydra.sweeper.get("direction"))
        _best(result, members, maximizes)
    add_ranking(result, members, maximizes[0] if maximizes else None)
    if jobs[0].config.export.figures:
        result.figures = headline_figure(groups, request.is_search) | overlays(groups)
    return result


def _objectives(job: Job, outcome: Outcome) -> tuple[dict[str, float], list[str]]:
    """Those that the job has, and a note for each of the others."""
    found, faults = {}, []
    for name in job.config.objective or ():
        try:
            found[name] = outcome.objective(name)
        except RomkitError as error:
            faults.append(str(error))
    return found, faults


def _count(result: Result, outcomes: Sequence[Outcome], is_search: bool) -> None:
    failed = [each for each in outcomes if each.error]
    result.values |= {"jobs/done": len(outcomes) - len(failed), "jobs/failed": len(failed)}
    if skipped := sum(each.is_skipped for each in outcomes):
        result.values["jobs/skipped"] = skipped
    if failed and not is_search:  # its sweeper decides how many failures are too many
        result.failure = f"{len(failed)} of the {len(outcomes)} jobs failed; see above."
        result.is_bad_input = all(each.is_bad_input for each in failed)


def _maximizes(direction: Any) -> list[bool]:
    """For each objective of a search. Its sweeper has one direction, or a list of them."""
    is_list = isinstance(direction, Sequence) and not isinstance(direction, str)
    return ["maximize" in str(each) for each in (direction if is_list else [direction])]


def _best(result: Result, members: Sequence[Member], maximizes: Sequence[bool]) -> None:
    """The best trial of a search or, with several objectives, those that no other one beats."""
    names = (members[0].job.config.objective if members else None) or []
    scored = [each for each in members if all(name in each.headline for name in names)]
    if not scored:
        return
    signs = np.where(maximizes, -1, 1)
    costs = np.array([[each.headline[name] for name in names] for each in scored]) * signs
    is_beaten = [((costs <= own).all(axis=1) & (costs < own).any(axis=1)).any() for own in costs]
    front = [each for each, beaten in zip(scored, is_beaten, strict=True) if not beaten]
    if len(names) > 1:
        result.summary["Pareto front"] = f"jobs {', '.join(str(each.job.number) for each in front)}"
        return
    job, value = front[0].job, front[0].headline[names[0]]
    result.values |= {"best/job": job.number, "best/objective": value}
    settings = " ".join(job.varied)
    result.summary["best"] = f"{names[0]} = {value:.3e}, in job {job.number}, with {settings}"


def _in_words(name: str, value: float) -> str:
    match name.split("/"):
        case ["pbdw", "best_n", "worst"]:
            return f"PBDW is best at n* = {value:g}"
        case ["pbdw", "best_error", "worst"]:
            return f"its worst error {value:.2e}"
        case ["placement", "beta"]:
            return f"β = {value:.2e}"
        case [role, "missing"]:
            return f"{value:g} {role} solves are missing"
    family, role, _ = name.split("/")
    return f"{label(family)}: worst {role} error {value:.2e}"
