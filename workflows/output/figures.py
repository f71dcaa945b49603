"""From a plot to a picture. Only this and the modules that it calls meet Matplotlib."""

from pathlib import Path

import matplotlib as mpl

from ..plots import CurvePlot, FieldPlot, MapPlot, Plot, UsagePlot
from .curves import draw_curves, draw_map
from .fields import draw_fields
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
        figure.savefig(path)
