"""The jobs of a sweep that differ only in their seed, as one mean with its spread."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..config.jobs import Job
from ..plots import Curve, Line
from ..result import Result

SEED = "seed"


@dataclass(frozen=True)
class Member:
    """A job that is done, and the numbers to compare it by."""

    job: Job
    result: Result
    headline: dict[str, float]


@dataclass(frozen=True)
class Group:
    """Jobs that differ only in their seed; `job` stands for them, with no seed in its name."""

    job: Job
    members: list[Member]

    def values(self, name: str) -> list[float]:
        """Each member's number of this name."""
        return [each.headline[name] for each in self.members if name in each.headline]

    def line(self, curve: str) -> Line | None:
        """The members' mean, and a band from the least to the largest, as far as they all go."""
        names = [curve.replace("/test/", f"/{each.result.role}/") for each in self.members]
        found = [
            each.result.curves.get(name) for each, name in zip(self.members, names, strict=True)
        ]
        points = [dict(zip(each.n, each.value, strict=True)) for each in found if each]
        if not points:
            return None
        sizes = sorted(set.intersection(*map(set, points)))
        table = np.array([[each[n] for n in sizes] for each in points])
        band = (table.min(axis=0).tolist(), table.max(axis=0).tolist()) if len(points) > 1 else None
        mean = Curve.of(table.mean(axis=0), sizes)
        return Line(self.job.name, mean, self.job.name, band=band)


def over_seeds(members: Sequence[Member]) -> list[Group]:
    """In the order of their first jobs. The trials of a search each stand alone."""
    groups: dict[str, Group] = {}
    for member in members:
        others = tuple(each for each in member.job.varied if not each.startswith(f"{SEED}="))
        job = member.job if member.job.is_trial else replace(member.job, varied=others)
        groups.setdefault(job.name, Group(job, [])).members.append(member)
    return list(groups.values())


def spread_table(groups: Sequence[Group]) -> dict[str, list[Any]]:
    """A row for each group, with the mean, standard deviation and range of each headline number."""
    rows = []
    for group in groups:
        row: dict[str, Any] = {**group.job.varied_values, "seeds": len(group.members)}
        for name in dict.fromkeys(name for each in group.members for name in each.headline):
            values = np.array(group.values(name), dtype=float)
            row[f"{name}/mean"] = float(values.mean())
            row[f"{name}/std"] = float(values.std(ddof=1)) if len(values) > 1 else ""
            row[f"{name}/min"] = float(values.min())
            row[f"{name}/max"] = float(values.max())
        rows.append(row)
    titles = dict.fromkeys(title for row in rows for title in row)
    return {title: [row.get(title, "") for row in rows] for title in titles}
