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

from romkit.errors import InputError
from romkit.io.export import write_npy, write_series, write_table
from romkit.io.files import existing, reading
from romkit.storage.location import Location
from romkit.version import VERSION

from ..console import log
from ..plots import Curve
from ..result import Result
from .ownership import CONFIG, REPORT, RESULTS, make_way

FORMAT = 1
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


def write_numbers(result: Result, run: Run) -> dict[str, Any]:
    """Write all but the figures and the report, and return what results.json holds."""
    folder = run.folder
    tables = {**_curve_tables(result.curves), **result.tables}
    logged = [
        *([CONFIG] if run.settings else []),
        REPORT,
        RESULTS,
        *(f"{name}.csv" for name in tables),
        *(f"{name}.png" for name in result.figures),
    ]
    make_way(folder, [*logged, *_large_files(result)])
    if run.settings:
        (folder / CONFIG).write_text(run.settings, "utf-8")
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
        "files": logged,
    }
    write_record(record, folder)
    for name, (geometry, states) in result.fields.items():
        write_series(folder, name, geometry, states)
    return record


def _large_files(result: Result) -> list[str]:
    """Those that are not logged as files: arrays, models and ParaView's series."""
    names = [f"{name}.npy" for name in (*result.arrays, *result.states)]
    names += [f"{name}.zarr" for name in result.models]
    for name, (_, states) in result.fields.items():
        names += [f"{name}.pvd", *(f"{name}/{name}_{row}.vtu" for row in range(len(states)))]
    return names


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
