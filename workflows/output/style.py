"""The one style of the figures."""

from collections.abc import Collection, Mapping
from io import BytesIO
from math import ceil, log10
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, ScalarFormatter

MARKERS = "os^Dv<>Ph"
STYLE: dict[Any, Any] = {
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


class _StyledFigure(Figure):
    """It keeps its style while it is saved, and a notebook shows it with no need of pyplot."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with mpl.rc_context(STYLE):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(picture := BytesIO(), format="png")
        return picture.getvalue()


def new_figure(width: float, height: float, *, left: float, right: float, bottom: float) -> Figure:
    """Margins in inches. Matplotlib's own layout would take longer than the study's numerics."""
    figure = _StyledFigure((width, height))
    figure.subplots_adjust(left / width, bottom / height, 1 - right / width, 1 - 0.4 / height)
    return figure


def colour_bar(axes: Any, image: Any, label: str = "") -> None:
    """Beside the axes, and as tall."""
    bar = axes.inset_axes([1.04, 0, 0.05, 1])
    low, high = image.get_clim()
    shared = log10(max(abs(low), abs(high)) / (high - low)) if high > low else 0  # leading digits
    form = f"%.{min(3 + max(int(shared), 0), 6)}g"
    axes.figure.colorbar(image, cax=bar, ticks=MaxNLocator(4), format=form, label=label)
    bar.tick_params(labelsize=9)


def legend_size(labels: Collection[str], width: float) -> tuple[int, float]:
    """The columns that fit into a figure so many inches wide, and the inches that their rows take."""
    entry = 0.7 + 0.075 * max(map(len, labels))
    columns = max(min(len(labels), int(width / entry)), 1)
    return columns, 0.23 * ceil(len(labels) / columns) if len(labels) > 1 else 0


def legend_below(figure: Figure, handles: Mapping[str, Any], columns: int) -> None:
    """Under all the panels, where it hides nothing. One entry needs none."""
    if len(handles) > 1:
        figure.legend(list(handles.values()), list(handles), loc="lower center", ncols=columns)


def power_of_ten(exponent: int) -> str:
    """Such as 10⁻³."""
    return "10" + str(exponent).translate(str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹"))


def logarithmic_axis(axes: Any) -> None:
    """With enough labelled ticks, however few decades it spans."""
    axes.set_yscale("log")
    low, high = axes.get_ylim()
    if high < 4 * low:
        axes.yaxis.set(
            major_locator=MaxNLocator(6), major_formatter=ScalarFormatter(useOffset=False)
        )
    else:
        steps = (1, 2, 5) if high < 100 * low else (1,)
        axes.yaxis.set(major_locator=LogLocator(subs=steps, numticks=9), major_formatter=_power)
    axes.minorticks_off()


def _power(value: float, position: object) -> str:
    mantissa, exponent = f"{value:.0e}".split("e")
    return f"{mantissa}×{power_of_ten(int(exponent))}".removeprefix("1×")
