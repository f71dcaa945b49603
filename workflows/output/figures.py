"""From a plot to a picture. Only this and the modules that it calls meet Matplotlib."""

from pathlib import Path

import matplotlib as mpl
from matplotlib.figure import Figure

from ..plots import CurvePlot, FieldPlot, MapPlot, Plot, SettingPlot, UsagePlot
from .curves import draw_curves, draw_map
from .fields import draw_fields
from .settings import draw_settings
from .style import STYLE
from .usage import draw_usage


def draw(plot: Plot, path: Path) -> None:
    """Save a plot as a picture."""
    figure_of(plot).savefig(path)


def figure_of(plot: Plot) -> Figure:
    """A plot as a figure of Matplotlib's."""
    with mpl.rc_context(STYLE):
        match plot:
            case CurvePlot():
                return draw_curves(plot)
            case FieldPlot():
                return draw_fields(plot)
            case MapPlot():
                return draw_map(plot)
            case UsagePlot():
                return draw_usage(plot)
            case SettingPlot():
                return draw_settings(plot)
