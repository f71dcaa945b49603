"""Drawing states: as profiles on a line, and else as pictures."""

from collections.abc import Mapping, Sequence
from math import ceil, floor, log10
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from romkit.domain.geometry import Geometry
from romkit.inputs.arrays import Array
from romkit.space.fields import UNNAMED

from ..plots import COLOURS, FieldPlot
from .raster import Raster, raster_of
from .style import colour_bar, legend_below, new_figure, power_of_ten

_SIGNED = "RdBu_r"  # the colours of a field with both signs
_POINT_NAME: dict[str, Any] = {"fontsize": 7, "bbox": {"color": "white", "alpha": 0.7, "pad": 0.5}}


def draw_fields(plot: FieldPlot) -> Figure:
    """The panels in rows, a field after another, each in the domain's own proportions."""
    parts = [None] if plot.geometry is None else list(plot.geometry.fields.values())
    rasters = {
        part: raster_of(part, plot.section) for part in parts if part is not None and part.dim > 1
    }
    columns = min(plot.columns, len(plot.panels))
    rows_each = ceil(len(plot.panels) / columns)
    rows = rows_each * len(parts)
    side, tall, gap = 3.0, 2.3, 0.8  # in inches
    if rasters:
        left, right, bottom, top = next(iter(rasters.values())).extent
        side, gap = 2.4, 1.55
        tall = side * float(np.clip((top - bottom) / (right - left), 0.4, 1.3))
    legend = 0.5 if any(isinstance(each, Mapping) for each in plot.panels.values()) else 0
    size = (side + gap) * columns + 0.15, (tall + 0.95) * rows + legend
    figure = new_figure(*size, left=0.7, right=gap - 0.55, bottom=0.55 + legend)
    figure.subplots_adjust(wspace=gap / side, hspace=0.95 / tall)
    handles: dict[str, Any] = {}
    for number, part in enumerate(parts):
        points, names = _points_of(plot, part)
        images = []
        for index, (title, content) in enumerate(plot.panels.items()):
            place = number * rows_each * columns + index + 1
            axes = figure.add_subplot(rows, columns, place)
            axes.set_title(_title(title, part), parse_math=False)
            states = content if isinstance(content, Mapping) else {"": content}
            if part is None or part not in rasters:
                handles |= _profiles(axes, part, states, points)
            else:
                images.append(_picture(axes, rasters[part], [*states.values()][-1], points))
                for name, point in names.items():
                    where = tuple(point[rasters[part].axes])
                    axes.annotate(name, where, (3, 3), textcoords="offset points", **_POINT_NAME)
                axes.yaxis.label.set_visible(index % columns == 0)  # else it meets a bar's numbers
        if plot.shared_scale and images:
            _share_scale(images)
        for image in images:
            colour_bar(image.axes, image)
    legend_below(figure, handles, min(len(handles), 4))
    return figure


def _title(title: str, geometry: Geometry | None) -> str:
    if geometry is None:
        return title
    if geometry.components > 1:
        return f"|{geometry.name}|: {title}"
    return title if geometry.name == UNNAMED else f"{geometry.name}: {title}"


def _points_of(plot: FieldPlot, geometry: Geometry | None) -> tuple[Array | None, dict[str, Array]]:
    """Those of this field; and by their names, if they have any."""
    if plot.points is None:
        return None, {}
    is_own = np.ones(len(plot.points), bool)
    if geometry is not None and plot.point_fields:
        is_own = np.array(plot.point_fields) == geometry.name
    named = zip(plot.point_names, plot.points, is_own, strict=False)
    return np.asarray(plot.points[is_own]), {name: point for name, point, own in named if own}


def _share_scale(images: Sequence[Any]) -> None:
    limits = np.array([image.get_clim() for image in images])
    low, high = limits.min(), limits.max()
    is_signed = any(image.get_cmap().name == _SIGNED for image in images)
    if is_signed:
        low, high = -max(-low, high), max(-low, high)
    for image in images:
        image.set(clim=(low, high), cmap=_SIGNED if is_signed else image.get_cmap())


def _scalar(geometry: Geometry, state: Array) -> Array:
    """A value for each node: a vector field's magnitude."""
    values = geometry.on_nodes(state)
    return values[:, 0] if geometry.components == 1 else np.linalg.norm(values, axis=1)


def _profiles(
    axes: Any, geometry: Geometry | None, states: Mapping[str, Array], points: Array | None
) -> dict[str, Any]:
    handles = {}
    colours = ["black", *COLOURS] if len(states) > 1 else COLOURS
    for colour, (name, state) in zip(colours, states.items(), strict=False):
        x = np.arange(len(state)) if geometry is None else geometry.nodes[:, 0]
        values, order = state if geometry is None else _scalar(geometry, state), np.argsort(x)
        (handles[name],) = axes.plot(x[order], values[order], color=colour, linewidth=1.2)
    if points is not None:
        along_the_bottom = axes.get_xaxis_transform()
        axes.plot(points[:, 0], np.full(len(points), 0.02), "k.", transform=along_the_bottom)
    axes.set_xlabel("entry of the state" if geometry is None else "x")
    return handles


def _picture(axes: Any, raster: Raster, state: Array, points: Array | None) -> Any:
    values = raster.sample(state)
    extreme = float(np.nanmax(np.abs(values), initial=0.0))
    signed = min(np.nanmax(values, initial=0.0), -np.nanmin(values, initial=0.0)) > 0.05 * extreme
    image = axes.imshow(values, origin="lower", extent=raster.extent, interpolation="nearest")
    if signed:
        image.set(cmap=_SIGNED, clim=(-extreme, extreme))
    across, up = raster.axes
    left, right, bottom, top = raster.extent
    axes.locator_params("x", nbins=4)
    axes.locator_params("y", nbins=4 if top - bottom > 0.4 * (right - left) else 2)
    axes.set_xlabel(_short_ticks(axes.xaxis, "xyz"[across], left, right) + raster.section)
    axes.set_ylabel(_short_ticks(axes.yaxis, "xyz"[up], bottom, top))
    if points is not None:
        axes.scatter(*points.T[raster.axes], 14, "white", edgecolors="black", linewidths=0.7)
    return image


def _short_ticks(axis: Any, name: str, low: float, high: float) -> str:
    """Take a far origin and a power of ten out of the ticks, and return the label that says so."""
    origin = 0.0
    if max(abs(low), abs(high)) > 20 * (high - low) > 0:
        origin = round(low, -floor(log10(high - low)))
        name = f"({name} {'−' if origin > 0 else '+'} {abs(origin):.12g})"
    power = floor(log10(max(abs(low - origin), abs(high - origin)) or 1))
    scale = 1.0 if -1 <= power <= 2 else 10.0**power
    axis.set_major_formatter(lambda value, _: f"{round((value - origin) / scale, 6) + 0:g}")
    return name if scale == 1 else f"{name} / {power_of_ten(power)}"
