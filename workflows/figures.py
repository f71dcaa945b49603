"""Drawing the results' figures, in one style."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, ScalarFormatter

from romkit.arrays import Array
from romkit.geometry import Geometry

from .raster import Raster, raster_of
from .result import CurvePlot, FieldPlot, MapPlot, Plot

# Okabe and Ito's colours, which stay apart under colour blindness; markers repeat the message.
_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
_MARKERS = "os^Dv<>Ph"
_STYLE: dict[Any, Any] = {
    "savefig.dpi": 120,
    "font.size": 10.5,
    "axes.titlesize": 11,
    "axes.titley": 1.01,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "text.parse_math": False,  # users' names stay text; and Unicode is drawn several times faster
    "grid.alpha": 0.25,
    "legend.frameon": False,
    "legend.fontsize": 9.5,
    "lines.linewidth": 1.5,
    "lines.markersize": 4,
}


def draw(plot: Plot, path: Path) -> None:
    """Save a plot as a picture."""
    with mpl.rc_context(_STYLE):
        match plot:
            case CurvePlot():
                figure = _curves(plot)
            case FieldPlot():
                figure = _fields(plot)
            case MapPlot():
                figure = _map(plot)
        figure.savefig(path)


def _curves(plot: CurvePlot) -> Figure:
    lines = [line for panel in plot.panels.values() for line in panel]
    groups = list(dict.fromkeys(line.group for line in lines if line.group is not None))
    labels = list(dict.fromkeys(line.label for line in lines))
    width = 2.2 + 4.2 * len(plot.panels)
    longest = max(len(text) for text in labels)
    columns = max(min(len(labels), int(width / (0.7 + 0.075 * longest))), 1)
    legend = 0.23 * -(-len(labels) // columns) * (len(labels) > 1)
    figure = _figure(width, 4.1 + legend, left=0.95, right=0.2, bottom=0.7 + legend)
    figure.subplots_adjust(wspace=0.06)
    panels = figure.subplots(1, len(plot.panels), sharey=True, squeeze=False)[0]
    handles = {}
    for axes, (title, panel) in zip(panels, plot.panels.items(), strict=True):
        for line in panel:
            index = -1 if line.group is None else groups.index(line.group)
            values = np.array(line.curve.value, dtype=float)
            (handles[line.label],) = axes.plot(
                line.curve.n,
                np.where(np.isfinite(values) & (values > 0), values, np.nan),
                color="0.45" if index < 0 else _COLOURS[index % len(_COLOURS)],
                linestyle=line.style,
                marker="" if index < 0 else _MARKERS[index % len(_MARKERS)],
                markerfacecolor=None if line.style == "solid" else "white",
                markevery=max(len(values) // 35, 1),
            )
        if any(0 < value < np.inf for line in lines for value in line.curve.value):
            axes.set_yscale("log")
            _label_decades(axes)
        axes.set(title=title, xlabel=plot.xlabel)
        axes.grid(True)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        if plot.log_x:
            axes.set_xscale("log", base=2)
            axes.xaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())
        if plot.mark:
            axes.axvline(plot.mark[0], color="0.6", linewidth=1, zorder=0)
            place = axes.get_xaxis_transform()
            axes.text(plot.mark[0], 0.98, f"{plot.mark[1]} ", transform=place, ha="right", va="top")
    panels[0].set_ylabel(plot.ylabel)
    _legend(figure, handles, columns)
    return figure


def _map(plot: MapPlot) -> Figure:
    figure = _figure(6.4, 4.6, left=0.75, right=1.3, bottom=0.6)
    axes = figure.add_subplot(title="PBDW, average error", xlabel="dimension n", ylabel="sensors m")
    sizes, decades = np.arange(plot.errors.shape[1]) + 1, np.log10(np.maximum(plot.errors, 1e-300))
    _colour_bar(
        axes, axes.pcolormesh(sizes, plot.sensors, decades, shading="nearest"), "log₁₀ of the error"
    )
    axes.locator_params(integer=True)
    return figure


def _figure(width: float, height: float, *, left: float, right: float, bottom: float) -> Figure:
    """Margins in inches. Matplotlib's own layout would take longer than the study's numerics."""
    figure = Figure((width, height))
    figure.subplots_adjust(left / width, bottom / height, 1 - right / width, 1 - 0.4 / height)
    return figure


def _colour_bar(axes: Any, image: Any, label: str = "") -> None:
    bar = axes.inset_axes([1.04, 0, 0.05, 1])
    axes.figure.colorbar(image, cax=bar, ticks=MaxNLocator(4), format="%.3g", label=label)
    bar.tick_params(labelsize=9)


def _legend(figure: Figure, handles: Mapping[str, Any], columns: int) -> None:
    if len(handles) > 1:
        figure.legend(list(handles.values()), list(handles), loc="lower center", ncols=columns)


def _label_decades(axes: Any) -> None:
    def power(value: float, _: object) -> str:
        mantissa, exponent = f"{value:.0e}".split("e")
        raised = str(int(exponent)).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))
        return f"{mantissa}×10{raised}".removeprefix("1×")

    low, high = axes.get_ylim()
    if high < 4 * low:
        axes.yaxis.set(
            major_locator=MaxNLocator(6), major_formatter=ScalarFormatter(useOffset=False)
        )
    else:
        steps = (1, 2, 5) if high < 100 * low else (1,)
        axes.yaxis.set(major_locator=LogLocator(subs=steps, numticks=9), major_formatter=power)
    axes.minorticks_off()


def _fields(plot: FieldPlot) -> Figure:
    columns = min(plot.columns, len(plot.panels))
    rows = -(-len(plot.panels) // columns)
    flat = plot.geometry is None or plot.geometry.dim == 1
    left, right, bottom, top = (0, 1, 0, 1) if flat else raster_of(plot.geometry).extent
    aspect = float(np.clip((top - bottom) / (right - left), 0.4, 1.3))
    side, tall = (3.0, 2.3) if flat else (2.4, 2.4 * aspect)
    gap = 0.8 if flat else 1.55
    legend = 0.5 * any(isinstance(each, Mapping) for each in plot.panels.values())
    size = (side + gap) * columns + 0.15, (tall + 0.95) * rows + legend
    figure = _figure(*size, left=0.7, right=gap - 0.55, bottom=0.55 + legend)
    figure.subplots_adjust(wspace=gap / side, hspace=0.95 / tall)
    handles: dict[str, Any] = {}
    for index, (title, content) in enumerate(plot.panels.items()):
        axes = figure.add_subplot(rows, columns, index + 1, title=title)
        states = content if isinstance(content, Mapping) else {"": content}
        if flat:
            handles |= _profiles(axes, plot.geometry, states, plot.points)
        else:
            image = _picture(axes, raster_of(plot.geometry), list(states.values())[-1], plot.points)
            _colour_bar(axes, image)
    _legend(figure, handles, min(len(handles), 4))
    return figure


def _scalar(geometry: Geometry, state: Array) -> Array:
    """A value for each node: a vector field's magnitude."""
    values = geometry.on_nodes(state)
    return values[:, 0] if geometry.components == 1 else np.linalg.norm(values, axis=1)


def _profiles(
    axes: Any, geometry: Geometry | None, states: Mapping[str, Array], points: Array | None
) -> dict[str, Any]:
    handles = {}
    colours = ["black", *_COLOURS] if len(states) > 1 else _COLOURS
    for colour, (name, state) in zip(colours, states.items(), strict=False):
        x = np.arange(len(state)) if geometry is None else geometry.nodes[:, 0]
        values, order = state if geometry is None else _scalar(geometry, state), np.argsort(x)
        (handles[name],) = axes.plot(x[order], values[order], color=colour, linewidth=1.2)
    if points is not None:
        axes.plot(
            points[:, 0], np.full(len(points), 0.02), "k.", transform=axes.get_xaxis_transform()
        )
    axes.set_xlabel("entry of the state" if geometry is None else "x")
    return handles


def _picture(axes: Any, raster: Raster, state: Array, points: Array | None) -> Any:
    values = raster.sample(state)
    extreme = float(np.nanmax(np.abs(values), initial=0.0))
    signed = min(np.nanmax(values, initial=0.0), -np.nanmin(values, initial=0.0)) > 0.05 * extreme
    colours = (
        {"cmap": "RdBu_r", "vmin": -extreme, "vmax": extreme} if signed else {"cmap": "viridis"}
    )
    image = axes.imshow(
        values, origin="lower", extent=raster.extent, interpolation="nearest", **colours
    )
    across, up = raster.axes
    axes.locator_params(nbins=4)
    axes.set(xlabel="xyz"[across] + raster.section, ylabel="xyz"[up])
    if points is not None:
        axes.scatter(
            points[:, across], points[:, up], 14, "white", edgecolors="black", linewidths=0.7
        )
    return image
