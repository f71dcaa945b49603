"""Drawing how many workers a sweep had, and how many of them were busy."""

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..plots import COLOURS, UsagePlot
from .style import legend_below, new_figure

_UNITS = {"hours": 3600, "minutes": 60, "seconds": 1}
_LEAST_SPAN = 3  # of the unit that the time is shown in


def draw_usage(plot: UsagePlot) -> Figure:
    """The busy workers as an area, under the line of those present."""
    unit = next(
        (name for name, size in _UNITS.items() if plot.times[-1] > _LEAST_SPAN * size), "seconds"
    )
    edges = plot.times / _UNITS[unit]
    figure = new_figure(6.4, 4.3, left=0.75, right=0.2, bottom=0.95)
    axes = figure.add_subplot(
        title="Worker use", xlabel=f"{unit} since the sweep began", ylabel="workers"
    )
    handles = {
        "present": axes.stairs(plot.workers, edges, baseline=None, color="black", zorder=3),
        "busy": axes.stairs(plot.busy, edges, fill=True, color=COLOURS[0], alpha=0.6),
    }
    axes.set(xlim=(0, edges[-1]), ylim=(0, 1.08 * max(plot.workers.max(), 1)))
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(True)
    legend_below(figure, handles, columns=2)
    return figure
