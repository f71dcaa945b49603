"""What a run's folder holds, as MLflow's parameters, metrics, tags, datasets and files."""

import csv
import json
import re
from collections.abc import Container, Iterable, Mapping
from pathlib import Path
from typing import Any

from romkit.storage.secrets import redact

from ..result import Result
from .description import DESCRIPTION_TAG, describe
from .metrics import Point, curve_points, finished_at, key_of, value_points
from .models import log_models
from .views import artifact_link

LONGEST_TAG = 5000


def log_params(client: Any, run_id: str, params: Mapping[str, Any]) -> None:
    """The settings, by their dotted keys."""
    from mlflow.entities import Param

    entries = {key_of(key): redact(str(value))[:6000] for key, value in params.items()}
    client.log_batch(run_id, params=[Param(*entry) for entry in entries.items()])


def log_points(
    client: Any, run_id: str, points: Iterable[Point], timestamp: int, tags: Mapping[str, str]
) -> None:
    """Metrics and tags, in as few requests as MLflow allows."""
    from mlflow.entities import Metric, RunTag

    metrics = [Metric(key_of(name), value, timestamp, step) for name, value, step in points]
    short = [RunTag(key_of(key), text[:LONGEST_TAG]) for key, text in tags.items()]
    client.log_batch(run_id, metrics, tags=short)


def log_record(
    client: Any,
    run: Any,
    record: Mapping[str, Any],
    folder: Path,
    delivered: Container[Point],
    charts_link: str,
) -> list[str]:
    """A results.json, and the files and models that it lists. Returns notes on what is left out.

    run: MLflow's `RunInfo`.
    delivered: points that the run has already.
    """
    result = Result.of_record(record)
    # With the record's own times, logging it again adds no second copy of each point.
    finished = finished_at(record)
    curves = [each for each in curve_points(record["curves"], result.role) if each not in delivered]
    log_points(client, run.run_id, curves, record.get("started") or finished, {})
    links = {"The errors against n, across the runs": charts_link} if charts_link else {}
    if "ranking.csv" in record["files"]:
        links["The jobs, from the best to the worst"] = artifact_link(run, "ranking.csv")
    tags = {DESCRIPTION_TAG: describe(result.summary, result.notes, links), **result.tags}
    tags |= {f"store.{role}": path for role, path in result.stores.items()}
    log_points(client, run.run_id, value_points(result), finished, tags)
    _log_datasets(client, run.run_id, result)
    for name in record["files"]:
        client.log_artifact(run.run_id, str(folder / name))
    if "sweep.csv" in record["files"]:
        _log_table(client, run.run_id, folder / "sweep.csv")
    notes = log_models(client, run, record, folder)
    versions = {f"version.{name}": version for name, version in record["versions"].items()}
    log_points(client, run.run_id, [], finished, versions)  # last: they show that all has arrived
    return notes


def first_line(error: Exception) -> str:
    """What is worth showing of one of MLflow's errors."""
    return redact(str(error).strip().partition("\n")[0][:300])


def _log_datasets(client: Any, run_id: str, result: Result) -> None:
    """Each store, under its fingerprint, so that MLflow knows the runs which share one."""
    from mlflow.entities import Dataset, DatasetInput, InputTag

    inputs = []
    for role, path in result.stores.items():
        name = path.rpartition("/")[2].removesuffix(".zarr")
        digest = result.tags.get(f"{role}.fingerprint", name)[:32]
        kind = path.partition("://")[0] if "://" in path else "local"
        rows = result.values.get(f"{role}/solved", 0) + result.values.get(f"{role}/reused", 0)
        profile = {"num_rows": rows, "unknowns": result.values.get("problem/unknowns")}
        source = json.dumps({"uri": redact(path)})
        dataset = Dataset(name, digest, kind, source, profile=json.dumps(profile))
        inputs.append(DatasetInput(dataset, [InputTag("mlflow.data.context", role)]))
    if inputs:
        client.log_inputs(run_id, inputs)


def _log_table(client: Any, run_id: str, file: Path) -> None:
    """As JSON for `mlflow.load_table`, but not as a table of MLflow's UI.

    That would leave blank each column with a dot in its title, cut numbers off before their
    exponents, and sort them as text. The UI goes by the `type` of the tag's entry, whereas
    `load_table` looks for the words "type": "table" anywhere after the path.
    """
    with file.open(encoding="utf-8", newline="") as lines:
        titles, *rows = csv.reader(lines)
    name = f"{file.stem}.json"
    data = [list(map(_number_or_text, row)) for row in rows]
    client.log_dict(run_id, {"columns": titles, "data": data}, name)  # log_table would append
    entry = {"path": name, "type": "json", "load_table": {"type": "table"}}
    client.set_tag(run_id, "mlflow.loggedArtifacts", json.dumps([entry]))


def _number_or_text(cell: str) -> object:
    if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?(e[-+]?\d+)?", cell):
        return json.loads(cell)
    return cell or None
