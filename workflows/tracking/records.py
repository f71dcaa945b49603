"""What a run's folder holds, as MLflow's parameters, metrics, tags and files."""

import math
import re
from collections.abc import Iterator, Mapping
from datetime import datetime
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from romkit.storage.location import Location
from romkit.storage.secrets import redact

from ..console import log

_LOADER = "romkit.workflows.pyfunc"  # logged models name this module, so it must stay where it is


def log_params(client: Any, run_id: str, params: Mapping[str, Any]) -> None:
    """The settings, by their dotted keys."""
    from mlflow.entities import Param

    entries = {_key(key): redact(str(value))[:6000] for key, value in params.items()}
    client.log_batch(run_id, params=[Param(*entry) for entry in entries.items()])


def log_record(client: Any, run_id: str, record: Mapping[str, Any], folder: Path) -> None:
    """A results.json, and the files and models that it lists."""
    from mlflow.entities import Metric, RunTag

    # With the run's own time, logging it again adds no second copy of each point.
    finished = int(datetime.fromisoformat(record["finished"]).timestamp() * 1000)
    metrics = [
        Metric(_key(name), value, finished, step)
        for name, value, step in _points(record)
        if value is not None and math.isfinite(value)
    ]
    tags = dict(record["tags"])
    tags |= {f"version.{name}": version for name, version in record["versions"].items()}
    tags |= {f"store.{role}": path for role, path in record["stores"].items()}
    client.log_batch(
        run_id, metrics, tags=[RunTag(_key(key), text[:4000]) for key, text in tags.items()]
    )
    for name in record["files"]:
        client.log_artifact(run_id, str(folder / name))
    for name in record["models"]:
        _log_model(client, run_id, folder, name)


def first_line(error: Exception) -> str:
    """What is worth showing of one of MLflow's errors."""
    return redact(str(error).strip().partition("\n")[0][:300])


def _points(record: Mapping[str, Any]) -> Iterator[tuple[str, float | None, int]]:
    for name, value in record["values"].items():
        yield name, value, 0
    for name, curve in record["curves"].items():
        for n, value in zip(curve["n"], curve["value"], strict=True):
            yield name, value, n
            if value and value > 0 and not name.endswith("/pick"):  # MLflow's charts are linear
                yield f"log10/{name}", math.log10(value), n


def _log_model(client: Any, run_id: str, folder: Path, name: str) -> None:
    """A loader module and the model's own folder: nothing is pickled."""
    from mlflow.pyfunc import save_model

    model = Location.of(folder / f"{name}.zarr")
    if not model.has_room(3 * sum(model.sizes().values())):  # MLflow copies it twice
        log.warning(f"The disk has no room for MLflow's copy of {model}, so that is not logged.")
        return
    with TemporaryDirectory(dir=folder) as draft:
        save_model(
            f"{draft}/model",
            loader_module=_LOADER,
            data_path=str(folder / f"{name}.zarr"),
            pip_requirements=["numpy", "scipy"],
        )
        client.log_artifacts(run_id, f"{draft}/model", name)


def _key(name: str) -> str:
    """A name within MLflow's limits; other characters are spelled by their code."""
    return re.sub(r"[^\w\-. /]|(?<=[./])[./]", lambda found: f"_{ord(found[0]):x}_", name)[:250]
