"""The jobs of a sweep from the best to the worst."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import Any

from romkit.errors import first_few

from ..criterion import Criterion
from ..result import Result
from ..tracking.metrics import shortened
from ..tracking.views import KIND_TAG, ORDER_TAG
from .groups import Member


def add_ranking(result: Result, members: Sequence[Member], maximizes: bool | None) -> None:
    """The table `ranking`, a line of the summary that says what decides it, and tags that say so too.

    A job with no finite value has no row, since MLflow would sort its empty cell as zero.
    maximizes: a search's direction. Without one, the least value is the best, except of a β.
    """
    criteria = [(member, found) for member in members if (found := Criterion.of(member.result))]
    ranked = [
        (member, criterion)
        for member, criterion in criteria
        if criterion.kind == criteria[0][1].kind and math.isfinite(criterion.value)
    ]
    if not ranked:
        return
    names = list(dict.fromkeys(criterion.name for _, criterion in ranked))
    if maximizes is None:
        maximizes = all("beta" in name.split("/") for name in names)
    sign = -1 if maximizes else 1
    ranked.sort(key=lambda each: sign * each[1].value)
    costs = [sign * criterion.value for _, criterion in ranked]

    rows = []
    for (member, criterion), cost in zip(ranked, costs, strict=True):
        row: dict[str, Any] = {"rank": bisect_left(costs, cost) + 1, "job": member.job.number}
        if len(names) == 1:
            row[criterion.name] = criterion.value
        else:
            row |= {"value": criterion.value, "ranked by": criterion.name}
        rows.append(row | member.job.varied_values | member.headline)
    titles = dict.fromkeys(title for row in rows for title in row)
    result.tables["ranking"] = {
        title: [_shown(row.get(title, "")) for row in rows] for title in titles
    }

    numbers = [member.job.number for member, _ in ranked]
    first = "largest" if maximizes else "least"
    words = f"jobs {first_few(numbers)}, by {' or '.join(names)}, the {first} first"
    if others := [each.job.number for each in members if each.job.number not in numbers]:
        words += f"; with no such finite value, and not ranked: {first_few(others)}"
    result.summary = {"ranking": words} | result.summary
    result.tags |= {KIND_TAG: ranked[0][1].kind, ORDER_TAG: first}


def _shown(cell: object) -> object:
    return shortened(cell) if isinstance(cell, float) else cell
