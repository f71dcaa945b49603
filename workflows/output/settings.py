"""Drawing a result against a setting."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..plots import SettingPanel, SettingPlot
from .colours import colour
from .style import MARKERS, legend_below, legend_size, logarithmic_axis, new_figure

_WIDE = 50  # the ratio of the largest setting to the least, from which the axis is logarithmic
_MOST_TICKS = 8
_ROOM_FOR_TICKS = 36  # characters, side by side


def draw_settings(plot: SettingPlot) -> Figure:
    """The panels side by side, over one legend."""
    labels = list(dict.fromkeys(each.label for panel in plot.panels for each in panel.series))
    width = 1.0 + 4.6 * len(plot.panels)
    columns, legend = legend_size(labels, width)
    figure = new_figure(width, 4.3 + legend, left=1.15, right=0.3, bottom=0.95 + legend)
    figure.subplots_adjust(wspace=0.36)
    (row,) = figure.subplots(1, len(plot.panels), squeeze=False)
    handles: dict[str, Any] = {}
    for axes, panel in zip(row, plot.panels, strict=True):
        handles |= _panel(axes, panel, labels)
    legend_below(figure, handles, columns)
    return figure


def _panel(axes: Any, panel: SettingPanel, labels: Sequence[str]) -> dict[str, Any]:
    place = _horizontal_axis(axes, [text for each in panel.series for text in each.settings])
    handles = {}
    for series in panel.series:
        x = np.array([place[text] for text in series.settings])
        order = np.argsort(x)
        mean, low, high = (
            np.array(list(map(of, series.values)))[order] for of in (np.mean, min, max)
        )
        index = labels.index(series.label)
        handles[series.label] = axes.errorbar(
            x[order],
            mean,
            np.abs([mean - low, high - mean]) if (high > low).any() else None,
            color=colour(index),
            marker=MARKERS[index % len(MARKERS)],
            linestyle="solid" if series.is_joined else "none",
            capsize=3,
        )
    axes.set(xlabel=panel.key, ylabel=panel.result)
    axes.grid(True)
    if all(0 < value < np.inf for each in panel.series for some in each.values for value in some):
        logarithmic_axis(axes)
    return handles


def _horizontal_axis(axes: Any, settings: Sequence[str]) -> dict[str, float]:
    """Where each setting stands: at its value, or in its turn if the values fit no scale."""
    texts = list(dict.fromkeys(settings))
    try:
        numbers = np.array(texts, dtype=float)
    except ValueError:
        return _in_turn(axes, texts)
    positive = numbers[numbers > 0]
    if len(positive) and positive.max() >= _WIDE * positive.min():
        if len(positive) < len(numbers) <= 3 * _MOST_TICKS:  # as 0, 1e-8, 1e-6
            return _in_turn(axes, [texts[index] for index in np.argsort(numbers)])
        if len(positive) == len(numbers):
            axes.set_xscale("log")
            axes.xaxis.set(major_formatter=lambda value, _: f"{value:g}", minor_formatter="")
    elif len(texts) <= _MOST_TICKS and max(map(len, texts)) * len(texts) <= _ROOM_FOR_TICKS:
        axes.set_xticks(numbers, texts)
    elif (numbers == numbers.round()).all():
        axes.locator_params("x", integer=True)
    return dict(zip(texts, numbers.tolist(), strict=True))


def _in_turn(axes: Any, texts: Sequence[str]) -> dict[str, float]:
    step = ceil(len(texts) / (2 * _MOST_TICKS))
    ends = [
        text.strip("'") if len(text) < 20 else f"…{text.strip(chr(39))[-18:]}" for text in texts
    ]
    slant = {"rotation": 20, "ha": "right"} if sum(map(len, ends[::step])) > _ROOM_FOR_TICKS else {}
    axes.set_xticks(range(0, len(texts), step), ends[::step], **slant)
    return {text: index for index, text in enumerate(texts)}
