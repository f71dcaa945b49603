"""What the figures of a sweep show: its jobs' curves together, and the headline against the settings."""

from collections.abc import Sequence
from dataclasses import replace

from ..config.overrides import key_of
from ..plots import CurvePlot, Line, Plot, Series, SettingPanel, SettingPlot, label
from .groups import SEED, Group

_MOST_PANELS = 3
_SPREAD = " Each is the mean over the seeds, with the range from the least to the largest."


def overlays(groups: Sequence[Group]) -> dict[str, Plot]:
    """A figure for each method that the jobs measured."""

    def lines(curve: str) -> list[Line]:
        return [line for group in groups if (line := group.line(curve))]

    figures: dict[str, Plot] = {}
    curves = (name for group in groups for each in group.members for name in each.result.curves)
    for family in dict.fromkeys(name.partition("/")[0] for name in curves):
        title = label(family)
        panels = {
            f"{title}, {case} case": lines(f"{family}/test/{case}") for case in ("worst", "average")
        }
        if all(panels.values()):
            caption = f"Every job's {title} error on its test set or, with none, its training set."
            figures[f"overlay_{family}"] = CurvePlot(caption + _spread(groups), panels)
    if betas := lines("placement/leading/beta"):
        figures["overlay_placement"] = CurvePlot(
            "Every job's β." + _spread(groups),
            {"Sensor placement": betas},
            ylabel="β of the first min(m, n) modes",
            xlabel="sensors m",
        )
    return figures


def headline_figure(groups: Sequence[Group], is_search: bool) -> dict[str, Plot]:
    """The objectives or, with none, the jobs' errors, against what was varied."""
    members = [member for group in groups for member in group.members]
    present = dict.fromkeys(name for member in members for name in member.headline)
    errors = [name for name in present if "best_n" not in name and "missing" not in name]
    asked = [name for name in present if name in (members[0].job.config.objective or ())]
    if not (names := asked or errors) or not members[0].job.varied:
        return {}
    if is_search:
        return _numbered([_trials(groups, name) for name in names])
    if not groups[0].job.varied:  # only the seed varies, so it is the axis
        groups = [Group(member.job, [member]) for member in members]
    keys = dict.fromkeys(key for group in groups for key in group.job.varied_values)
    key = max(keys, key=lambda key: len({each.job.varied_values.get(key) for each in groups}))
    panels = [SettingPanel(key, name, _series(groups, key, name)) for name in names]
    caption = f"The jobs' results against {key}. That of a curve is its value at the largest n."
    rows = [panels[first : first + _MOST_PANELS] for first in range(0, len(panels), _MOST_PANELS)]
    return _numbered([SettingPlot(caption + _spread(groups), row) for row in rows])


def _numbered(plots: Sequence[SettingPlot]) -> dict[str, Plot]:
    return {f"headline_{place}".removesuffix("_1"): plot for place, plot in enumerate(plots, 1)}


def _series(groups: Sequence[Group], key: str, name: str) -> list[Series]:
    """One for each combination of the other keys."""
    series: dict[str, Series] = {}
    for group in groups:
        if values := group.values(name):
            others = tuple(each for each in group.job.varied if key_of(each) != key)
            title = replace(group.job, varied=others).name if others else ""
            own = series.setdefault(title, Series(title, [], [], is_joined=key != SEED))
            own.settings.append(group.job.varied_values.get(key, "default"))
            own.values.append(values)
    return list(series.values())


def _trials(groups: Sequence[Group], name: str) -> SettingPlot:
    scored = [group for group in groups if group.values(name)]
    values = [group.values(name) for group in scored]
    axes = {
        key: [each.job.varied_values[key] for each in scored] for key in scored[0].job.varied_values
    }
    axes = dict(list(axes.items())[:_MOST_PANELS]) | {
        "trial": [str(each.job.number) for each in scored]
    }
    panels = [
        SettingPanel(key, name, [Series("", settings, values, is_joined=False)])
        for key, settings in axes.items()
    ]
    return SettingPlot(f"Each trial's {name}, against what was searched and in its order.", panels)


def _spread(groups: Sequence[Group]) -> str:
    return _SPREAD if any(len(group.members) > 1 for group in groups) else ""
