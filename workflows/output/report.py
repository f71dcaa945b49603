"""report.html: one page that holds all it shows."""

import base64
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

from ..plots import CurvePlot, FieldPlot, Plot, SettingPlot, UsagePlot
from ..result import Result

_ROWS = 30


def write_report(path: Path, result: Result, record: Mapping[str, Any], settings: str) -> None:
    """Fill in the template. Everything that a user may have named is escaped."""
    import jinja2

    source = (files(__package__) / "report.html").read_text("utf-8")
    options: dict[str, Any] = {
        "autoescape": True,
        "trim_blocks": True,
        "undefined": jinja2.StrictUndefined,
    }
    results_first = sorted(result.figures.items(), key=lambda each: isinstance(each[1], UsagePlot))
    figures = [_figure(path.with_name(f"{name}.png"), plot) for name, plot in results_first]
    shown_otherwise = {*result.figures, *(["sweep"] if "ranking" in result.tables else [])}
    tables = {
        name: _table(each) for name, each in result.tables.items() if name not in shown_otherwise
    }
    page = jinja2.Template(source, **options).render(
        record, figures=figures, tables=tables, settings=settings
    )
    path.write_text(page, "utf-8")


def _figure(picture: Path, plot: Plot) -> dict[str, Any]:
    return {
        "caption": plot.caption,
        "png": base64.b64encode(picture.read_bytes()).decode(),
        "wide": isinstance(plot, CurvePlot | FieldPlot | SettingPlot) and len(plot.panels) > 1,
    }


def _table(columns: Mapping[str, Any]) -> dict[str, Any]:
    rows = zip(*(map(_cell, column[:_ROWS]) for column in columns.values()), strict=True)
    return {
        "titles": list(columns),
        "rows": list(rows),
        "length": len(next(iter(columns.values()))),
    }


def _cell(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
