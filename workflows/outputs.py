"""The one place where a result becomes files."""

import json
import math
import shlex
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from datetime import datetime
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from platform import python_version
from typing import Any

import numpy as np

from romkit.io.export import write_series
from romkit.io.tables import write_table
from romkit.location import Location
from romkit.version import VERSION

from .report import write_report
from .result import Curve, Result

FORMAT = 1
RESULTS = "results.json"
CONFIG = "config.yaml"
REPORT = "report.html"

_PACKAGES = (
    "numpy",
    "scipy",
    "dask",
    "zarr",
    "mlflow",
    "hydra-core",
    "cvxopt",
    "scikit-fem",
    "firedrake",
)


@dataclass(frozen=True)
class Run:
    """What a result came from. `id` is MLflow's; `command` repeats it; `settings` is YAML."""

    task: str
    name: str
    folder: Path
    id: str | None
    command: Sequence[str]
    settings: str = ""


def write_outputs(result: Result, run: Run) -> dict[str, Any]:
    """Write the tables, models, figures, report and results.json, and return what that file holds."""
    folder = run.folder
    tables = {**_curve_tables(result.curves), **result.tables}
    for name, columns in tables.items():
        write_table(folder / f"{name}.csv", columns)
    for name, array in result.arrays.items():
        np.save(folder / f"{name}.npy", array)
    models = {name: str(folder / f"{name}.zarr") for name in result.models}
    for name, model in result.models.items():
        model.save(models[name])
    record = {
        "format": FORMAT,
        "task": run.task,
        "name": run.name,
        "run_id": run.id,
        "finished": datetime.now().astimezone().isoformat(" ", "seconds"),
        "command": shlex.join(run.command),
        "model": models.get(result.main_model),
        "models": models,
        "stores": result.stores,
        "values": result.values,
        "curves": {name: asdict(curve) for name, curve in result.curves.items()},
        "summary": result.summary,
        "notes": result.notes,
        "tags": result.tags,
        "versions": _versions(),
        "files": [
            *[CONFIG] * bool(run.settings),
            REPORT,
            RESULTS,
            *(f"{name}.csv" for name in tables),
            *(f"{name}.png" for name in result.figures),
        ],
    }
    write_record(record, folder)  # the numbers are safe before anything is drawn
    for name, (geometry, states) in result.fields.items():
        write_series(folder, name, geometry, states)
    if result.figures:
        from .figures import draw

        for name, plot in result.figures.items():
            draw(plot, folder / f"{name}.png")
    write_report(folder / REPORT, result, record, run.settings)
    return record


def write_record(record: dict[str, Any], folder: Path) -> None:
    text = json.dumps(_finite(record), indent=1, ensure_ascii=False, allow_nan=False)
    Location.of(folder / RESULTS).write(text.encode())


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity: they become null."""
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _curve_tables(curves: dict[str, Curve]) -> dict[str, dict[str, Any]]:
    """A table for each family of curves, such as `pod`, with a row for each n."""
    families: dict[str, dict[str, Curve]] = defaultdict(dict)
    for name, curve in curves.items():
        families[name.partition("/")[0]][name] = curve
    tables = {}
    for family, members in families.items():
        sizes = sorted({n for curve in members.values() for n in curve.n})
        values = {
            name: dict(zip(curve.n, curve.value, strict=True)) for name, curve in members.items()
        }
        tables[family] = {"n": sizes} | {
            name: [at.get(n, "") for n in sizes] for name, at in values.items()
        }
    return tables


def _versions() -> dict[str, str]:
    found = {"romkit": VERSION, "python": python_version()}
    for package in _PACKAGES:
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            continue
    return found
