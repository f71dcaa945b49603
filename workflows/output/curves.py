"""Drawing errors against n."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullFormatter, ScalarFormatter

from ..plots import CurvePlot, Line, MapPlot
from .colours import colour
from .style import (
    MARKERS,
    colour_bar,
    legend_below,
    legend_size,
    logarithmic_axis,
    new_figure,
)

_MOST_GROWTH = 100  # of an error over the first ones, beyond which it leaves the figure


def draw_curves(plot: CurvePlot) -> Figure:
    """The panels side by side, over one legend."""
    lines = [line for panel in plot.panels.values() for line in panel]
    groups = list(dict.fromkeys(line.group for line in lines if line.group is not None))
    labels, width = {*(line.label for line in lines), *plot.marks}, 2.2 + 4.2 * len(plot.panels)
    columns, legend = legend_size(labels, width)
    figure = new_figure(width, 4.1 + legend, left=0.95, right=0.2, bottom=0.7 + legend)
    figure.subplots_adjust(wspace=0.06)
    (panels,) = figure.subplots(1, len(plot.panels), sharey=True, squeeze=False)

    handles: dict[str, Any] = {}
    for axes, (title, panel) in zip(panels, plot.panels.items(), strict=True):
        drawn = {line.label: _line(axes, line, groups) for line in panel}
        for first in list(drawn.values())[:1]:
            first.set_zorder(first.get_zorder() + 0.1)  # the main curve stays in sight
        handles |= drawn
        axes.set(title=title, xlabel=plot.xlabel)
        _horizontal_axis(axes, plot.log_x)
        for text, n in plot.marks.items():
            handles[text] = axes.axvline(n, color="0.6", linewidth=1, zorder=0)
    panels[0].set_ylabel(plot.ylabel)
    if any(0 < value < np.inf for line in lines for value in line.curve.value):
        logarithmic_axis(panels[0])
        if "error" in plot.ylabel:
            _leave_out_blow_ups(panels[0], lines)
    legend_below(figure, handles, columns)
    return figure


def draw_map(plot: MapPlot) -> Figure:
    """The errors as colours, over n and m."""
    figure = new_figure(6.4, 4.6, left=0.75, right=1.3, bottom=0.6)
    axes = figure.add_subplot(
        title="PBDW with no penalty, average error", xlabel="dimension n", ylabel="sensors m"
    )
    counts, decades = plot.sensors, np.log10(np.maximum(plot.errors, 1e-300))
    between = [counts[0] - 0.5, *(counts[1:] + counts[:-1]) / 2, counts[-1] + 0.5]
    image = axes.pcolormesh(np.arange(decades.shape[1] + 1) + 0.5, between, decades)
    colour_bar(axes, image, "log₁₀ of the error")
    axes.locator_params(integer=True, min_n_ticks=1)
    return figure


def _leave_out_blow_ups(axes: Any, lines: Sequence[Line]) -> None:
    """An unstable n may be wrong by many decades, and would flatten the rest of the curves."""
    starts = [value for line in lines for value in line.curve.value[:1] if 0 < value < np.inf]
    if starts and axes.get_ylim()[1] > _MOST_GROWTH * max(starts):
        values = [value for line in lines for value in line.curve.value if value > 0]
        axes.set_ylim(min(values) / 2, _MOST_GROWTH * max(starts))
        logarithmic_axis(axes)


def _line(axes: Any, line: Line, groups: Sequence[str]) -> Any:
    values, shade, marker = np.array(line.curve.value, dtype=float), "0.45", ""
    if line.group is not None:
        index = groups.index(line.group)
        shade, marker = colour(index), MARKERS[index % len(MARKERS)]
    (handle,) = axes.plot(
        line.curve.n,
        np.where(np.isfinite(values) & (values > 0), values, np.nan),
        color=shade,
        linestyle=line.style,
        marker=marker,
        markerfacecolor=None if line.style == "solid" else "white",
        markevery=max(len(values) // 35, 1),
    )
    if line.band:
        axes.fill_between(line.curve.n, *line.band, color=shade, alpha=0.2, linewidth=0)
    return handle


def _horizontal_axis(axes: Any, logarithmic: bool) -> None:
    axes.grid(True)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if logarithmic:
        axes.set_xscale("log", base=2)
        axes.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
