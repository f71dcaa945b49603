"""The one place where a result becomes files."""

import json
import math
import os
import shlex
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field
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

FORMAT = 1
RESULTS = "results.json"
CONFIG = "config.yaml"
REPORT = "report.html"
SWEEP_SETTINGS = "multirun.yaml"
SWEEP_TITLE = "# Hydra's settings for a sweep of romkit"

_WRITTEN = (
    *(f"*.{suffix}" for suffix in ("csv", "html", "json", "npy", "png", "pvd", "yaml")),
    *(f"{name}/{name}_*.vtu" for name in ("estimates", "modes", "predictions", "snapshots")),
    "model.zarr",
)
_PACKAGES = "numpy scipy dask zarr mlflow hydra-core cvxopt scikit-fem firedrake"


@dataclass(frozen=True)
class Run:
    """What a result came from.

    command: repeats it.
    settings: as YAML.
    id, started: of its MLflow run; the latter in milliseconds.
    origin: its user and commit, as MLflow's tags.
    jobs: of a sweep, the folders of those that have results.
    """

    task: str
    name: str
    folder: Path
    command: Sequence[str]
    settings: str = ""
    id: str | None = None
    started: int | None = None
    origin: Mapping[str, str] = field(default_factory=dict)
    jobs: Sequence[Path] = ()


def claim(folder: Path, settings: str = "", is_resumed: bool = False) -> None:
    """Make sure that a run can write here, and would replace no file but an earlier run's.

    settings: are saved at once, so that a stopped run can be repeated; but never over another's.
    is_resumed: whether the folder is known to be this same run's.
    """
    Location.of(folder).require_writable()
    if is_resumed:
        return
    if _is_ours(folder / RESULTS, b'{\n "format":'):
        log.warning(f"{folder} holds an earlier run, whose files of the same names are replaced.")
        return
    others = [str(file.relative_to(folder)) for each in _WRITTEN for file in folder.glob(each)]
    starts = {CONFIG: b"task:\n  name:", SWEEP_SETTINGS: SWEEP_TITLE.encode()}  # of a stopped run
    if others and not any(_is_ours(folder / name, start) for name, start in starts.items()):
        raise InputError(
            f"{folder} holds files of your own ({first_few(sorted(others))}), which the run's "
            "could replace. Choose another output folder."
        )
    if settings:
        (folder / CONFIG).write_text(settings, "utf-8")


def _is_ours(file: Path, start: bytes) -> bool:
    return file.is_file() and starts_with(file, start)


def write_numbers(result: Result, run: Run) -> dict[str, Any]:
    """Write all but the figures and the report, and return what results.json holds."""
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
        "started": run.started,
        "origin": dict(run.origin),
        "command": shlex.join(run.command),
        "jobs": [os.path.relpath(job, folder) for job in run.jobs],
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
    write_record(record, folder)
    for name, (geometry, states) in result.fields.items():
        write_series(folder, name, geometry, states)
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
