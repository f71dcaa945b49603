"""report.html: one page that holds all it shows."""

import base64
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

from .result import Result

_ROWS = 30


def write_report(path: Path, result: Result, record: Mapping[str, Any], settings: str) -> None:
    """Fill in the template. Everything that a user may have named is escaped."""
    import jinja2

    source = (files("romkit.workflows") / "report.html").read_text("utf-8")
    template = jinja2.Template(
        source, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined
    )
    figures = [
        (
            plot.caption,
            base64.b64encode((path.parent / f"{name}.png").read_bytes()).decode(),
            plot.is_wide,
        )
        for name, plot in result.figures.items()
    ]
    tables = [
        (
            name,
            list(columns),
            [
                list(map(_cell, row))
                for row in zip(*(each[:_ROWS] for each in columns.values()), strict=True)
            ],
            len(next(iter(columns.values()))),
        )
        for name, columns in result.tables.items()
        if name not in result.figures
    ]
    path.write_text(
        template.render(record, figures=figures, tables=tables, settings=settings), "utf-8"
    )


def _cell(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
