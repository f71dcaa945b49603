"""The one place where a result becomes files."""

import json
import math
import shlex
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from datetime import datetime
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from platform import python_version
from typing import Any

import numpy as np

from romkit.errors import InputError, first_few
from romkit.io.export import write_npy, write_series, write_table
from romkit.io.files import existing, reading, starts_with
from romkit.storage.location import Location
from romkit.version import VERSION

from ..console import log
from ..plots import Curve
from ..result import Result
from .report import write_report

FORMAT = 1
RESULTS = "results.json"
CONFIG = "config.yaml"
REPORT = "report.html"

_WRITTEN = (
    *(f"*.{suffix}" for suffix in ("csv", "html", "json", "npy", "png", "pvd", "yaml")),
    *(f"{name}/{name}_*.vtu" for name in ("estimates", "modes", "predictions", "snapshots")),
    "model.zarr",
)
_PACKAGES = "numpy scipy dask zarr mlflow hydra-core cvxopt scikit-fem firedrake"


@dataclass(frozen=True)
class Run:
    """What a result came from. `id` is MLflow's; `command` repeats it; `settings` is YAML."""

    task: str
    name: str
    folder: Path
    id: str | None
    command: Sequence[str]
    settings: str = ""


def claim(folder: Path, settings: str = "") -> None:
    """Make sure that a run can write here, and would replace no file but an earlier run's.

    settings: are saved at once, so that a stopped run can be repeated; but never over another's.
    """
    Location.of(folder).require_writable()
    if _is_ours(folder / RESULTS, b'{\n "format":'):
        log.warning(f"{folder} holds an earlier run, whose files of the same names are replaced.")
        return
    others = [str(file.relative_to(folder)) for each in _WRITTEN for file in folder.glob(each)]
    if others and not _is_ours(folder / CONFIG, b"task:\n  name:"):  # a stopped run has only that
        raise InputError(
            f"{folder} holds files of your own ({first_few(sorted(others))}), which the run's "
            "could replace. Choose another output folder."
        )
    if settings:
        (folder / CONFIG).write_text(settings, "utf-8")


def _is_ours(file: Path, start: bytes) -> bool:
    return file.is_file() and starts_with(file, start)


def write_outputs(result: Result, run: Run) -> dict[str, Any]:
    """Write the tables, models, figures, report and results.json, and return what that file holds."""
    folder = run.folder
    if run.settings:
        (folder / CONFIG).write_text(run.settings, "utf-8")
    tables = {**_curve_tables(result.curves), **result.tables}
    for name, columns in tables.items():
        write_table(folder / f"{name}.csv", columns)
    for name, array in result.arrays.items():
        np.save(folder / f"{name}.npy", array)
    models = {name: str(folder / f"{name}.zarr") for name in result.models}
    for name, model in result.models.items():
        model.save(models[name])
    for name, (product, states) in result.states.items():
        if Location.of(folder).has_room(2 * states.nbytes):
            write_npy(folder / f"{name}.npy", product, states)
        else:
            log.warning(f"{name}.npy is not written: it would take over half of the free disk.")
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
            *([CONFIG] if run.settings else []),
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


def read_record(folder: Path) -> dict[str, Any]:
    """The results.json of a run's folder."""
    with reading(folder / RESULTS, "a run's results"):
        record = dict(json.loads(existing(folder / RESULTS).read_text("utf-8")))
        if record["format"] > FORMAT:
            raise InputError(
                f"{folder / RESULTS} has format {record['format']}, and this romkit reads up to "
                f"format {FORMAT}. Upgrade romkit."
            )
    return record


def write_record(record: dict[str, Any], folder: Path) -> None:
    """Write results.json, whole or not at all."""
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
    families: dict[str, dict[str, dict[int, float]]] = defaultdict(dict)
    for name, curve in curves.items():
        families[name.partition("/")[0]][name] = dict(zip(curve.n, curve.value, strict=True))
    tables = {}
    for family, members in families.items():
        sizes = sorted(set().union(*members.values()))
        columns = {name: [at.get(n, "") for n in sizes] for name, at in members.items()}
        tables[family] = {"n": sizes, **columns}
    return tables


def _versions() -> dict[str, str]:
    found = {"romkit": VERSION, "python": python_version()}
    for package in _PACKAGES.split():
        with suppress(PackageNotFoundError):
            found[package] = version(package)
    return found
