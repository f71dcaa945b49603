"""Saved models as MLflow's logged models, with all that they need to load elsewhere."""

import re
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from importlib.metadata import version
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np

import romkit
from romkit.storage.location import Location

from . import romkit_model
from .model_page import model_metrics, model_tags, model_warning

_NEEDED = "numpy scipy zarr fsspec google-crc32c lazy-loader psutil threadpoolctl"
"""What loading and evaluating a model imports, besides romkit."""
_OWN_PACKAGES = "romkit", "romkit.conf", "romkit.workflows"  # in a checkout they lie side by side


def log_models(client: Any, run: Any, record: Mapping[str, Any], folder: Path) -> list[str]:
    """Those of a results.json that the run does not have yet. Returns notes on any left out."""
    notes: list[str] = []
    if not record["models"]:
        return notes
    present = _logged_names(client, run)
    for name in record["models"]:
        place = Location.of(folder / f"{name}.zarr")
        if name in (present or ()):
            continue
        if not place.has_room(3 * sum(place.sizes().values())):  # MLflow copies it twice
            notes.append(
                f"The disk has no room for MLflow's copy of {place}, so that is not logged."
            )
            continue
        with TemporaryDirectory(dir=folder) as draft:
            if present is None:
                _save(Path(draft), Path(place.url), romkit.load(place.url), run.run_id, None)
                client.log_artifacts(run.run_id, f"{draft}/model", name)
            else:
                _log(client, run, record, Path(draft), Path(place.url))
    return notes


def _logged_names(client: Any, run: Any) -> set[str] | None:
    """None from a server older than MLflow 3, where a model is a folder among the run's files."""
    from mlflow.exceptions import MlflowException

    try:
        found = client.search_logged_models([run.experiment_id], f"source_run_id = '{run.run_id}'")
    except MlflowException as error:
        if error.get_http_status_code() == 404 or re.search(r"\b40[45]\b", str(error)):
            return None
        raise
    return {model.name for model in found if str(model.status) == "READY"}


def _log(client: Any, run: Any, record: Mapping[str, Any], draft: Path, saved: Path) -> None:
    from mlflow.entities import LoggedModelOutput

    loaded = romkit.load(saved)
    tags = model_tags(loaded, saved.stem, record)
    model = client.create_logged_model(run.experiment_id, saved.stem, run.run_id, tags)
    status = "FAILED"
    try:
        _save(draft, saved, loaded, run.run_id, model.model_id)
        client.log_model_artifacts(model.model_id, f"{draft}/model")
        client.log_outputs(run.run_id, [LoggedModelOutput(model.model_id, step=0)])
        client.log_batch(run.run_id, model_metrics(model.model_id, saved.stem, record))
        status = "READY"
    finally:
        client.finalize_logged_model(model.model_id, status)


def _save(draft: Path, saved: Path, loaded: Any, run_id: str, model_id: str | None) -> None:
    """In `draft`/model: a loader module and the model's own folder. Nothing is pickled."""
    from mlflow.models import Model
    from mlflow.pyfunc import save_model

    signature, example = _interface(loaded)
    archive = draft / romkit_model.ARCHIVE
    archive.write_bytes(_own_code())
    save_model(
        f"{draft}/model",
        loader_module=Path(romkit_model.__file__).stem,
        data_path=str(saved),
        code_paths=[romkit_model.__file__, str(archive)],
        pip_requirements=_requirements(),
        signature=signature,
        input_example=example,
        metadata=model_warning(loaded) or None,
        mlflow_model=Model(artifact_path=saved.stem, run_id=run_id, model_id=model_id),
    )


def _interface(model: Any) -> tuple[Any, Any]:
    """Its signature, and a row to try it on: the middle of its box, or the readings of a state."""
    import pandas
    from mlflow.models import ModelSignature
    from mlflow.types import ColSpec, Schema, TensorSpec

    shape: tuple[int, ...] = (-1, model.product.dim)
    if isinstance(model, romkit.Estimator):
        names, row = model.names, model.observation @ (model.whole.offset + model.whole.moments[0])
    else:
        names = model.parameters.names
        row = model.parameters.centre
        if model.times is not None:
            shape = (-1, len(model.times), model.product.dim)
    if not len(names):  # a manifold of data with no parameters, which predicts nothing
        return False, None
    inputs = Schema([ColSpec("double", name) for name in names])
    outputs = Schema([TensorSpec(np.dtype(float), shape)])
    return ModelSignature(inputs, outputs), pandas.DataFrame(np.atleast_2d(row), columns=names)


@cache
def _own_code() -> bytes:
    """The package as a ZIP archive."""
    files = {}
    for package in _OWN_PACKAGES:
        folder = Path(import_module(package).__path__[0])
        for file in folder.rglob("*"):
            if file.is_file() and "__pycache__" not in file.parts:
                files[Path(*package.split("."), file.relative_to(folder)).as_posix()] = file
    with ZipFile(contents := BytesIO(), "w", ZIP_DEFLATED) as archive:
        for name, file in files.items():
            archive.writestr(name, file.read_bytes())
    return contents.getvalue()


@cache
def _requirements() -> list[str]:
    return [f"{name}=={version(name)}" for name in _NEEDED.split()]
