"""From a plot to a picture. Only this and the modules that it calls meet Matplotlib."""

from pathlib import Path

import matplotlib as mpl

from ..plots import CurvePlot, FieldPlot, MapPlot, Plot, SettingPlot, UsagePlot
from .curves import draw_curves, draw_map
from .fields import draw_fields
from .settings import draw_settings
from .style import STYLE
from .usage import draw_usage


def draw(plot: Plot, path: Path) -> None:
    """Save a plot as a picture."""
    with mpl.rc_context(STYLE):
        match plot:
            case CurvePlot():
                figure = draw_curves(plot)
            case FieldPlot():
                figure = draw_fields(plot)
            case MapPlot():
                figure = draw_map(plot)
            case UsagePlot():
                figure = draw_usage(plot)
            case SettingPlot():
                figure = draw_settings(plot)
        figure.savefig(path)
