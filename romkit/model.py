"""What all models of θ ↦ u(θ) share; and saving and loading, for bases and estimators too."""

import json
import os
import shutil
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from uuid import uuid4

from numpy.typing import ArrayLike

from romkit.domain.geometry import Geometry
from romkit.errors import InputError
from romkit.inputs.arrays import Array, Mask
from romkit.parametric.parameters import ParameterSpace
from romkit.space.product import InnerProduct
from romkit.storage.archive import read_attributes, read_content, write_archive
from romkit.storage.location import Location
from romkit.version import VERSION


class Saved:
    """Something that `load` can read back."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a Zarr group of arrays and JSON. It replaces an older model, but nothing else."""
        place = Location.of(path)
        if not place.is_local:
            raise InputError(f"Models are saved on a disk: save it there, and copy it to {place}.")
        target = Path(place.url)
        if target.exists():
            try:
                read_attributes(place, "model")
            except InputError as error:
                raise InputError(f"{target} is in the way, and is no model to replace.") from error
        draft, older = (target.with_name(f".{uuid4().hex}.partial") for _ in range(2))
        try:
            attributes = {"romkit": "model", "written_by": VERSION}
            write_archive(Location.of(draft), attributes, {"model": self})
            if target.exists():
                target.rename(older)  # aside, so that its name never stands for half a model
            draft.rename(target)
        finally:
            for leftover in (draft, older):
                shutil.rmtree(leftover, ignore_errors=True)


def load(path: str | os.PathLike[str], *, lazy: bool | None = None) -> Any:
    """A saved Model, Estimator or Basis. It needs no Firedrake or store, and runs no stored code.

    lazy: whether modes that were computed by slices stay on disk, as `Sliced` arrays. By default
        they do from 512 MiB on. The files must then stay while the model is in use.
    """
    location = Location.of(path)
    if (location / "results.json").exists():  # a run's folder stands for the model that it saved
        location /= _model_of_run(location)
    return read_content(location, read_attributes(location, "model"), "model", lazy)


def _model_of_run(folder: Location) -> str:
    try:
        saved = json.loads((folder / "results.json").read())["model"]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{folder / 'results.json'} is damaged: name the model's .zarr."
        ) from error
    if not saved:
        raise InputError(
            f"The last run in {folder} has no model: reduce, pbdw and nonlinear save one. "
            "For that of an earlier run, name its .zarr."
        )
    return Path(str(saved)).name


@dataclass(frozen=True, eq=False)
class Prediction:
    """A row for each parameter, at a cost that does not depend on N.

    coordinates: what `Model.decode` turns into states.
    in_range: whether the parameter lies in the box that the model was built for.
    outputs: the problem's linear outputs; at the last instant, for a trajectory.
    bound: a rigorous bound on the error in the V norm, where the model has one.
    indicator: else, the residual's dual norm, over the coercivity where a formula claims one; of a
        hyper-reduced model, scaled to about twice the error. It follows the error but is no bound.
    error_estimate: of a regression, the error in the V norm that its cross-validation leads one to
        expect at this parameter. It is no bound either.
    far_from_samples: of a learned model, whether the samples say too little about this parameter
        for its reported errors to hold there.
    converged: of a projected model, whether its equation was solved. If not, the row is NaN.
    output_series: the outputs of a trajectory at every instant, (k, T, outputs).
    output_bounds: where there is a `bound`, one on the error of each output, at any instant.
    """

    coordinates: Array
    in_range: Mask
    outputs: Array | None = None
    bound: Array | None = None
    indicator: Array | None = None
    error_estimate: Array | None = None
    far_from_samples: Mask | None = None
    converged: Mask | None = None
    output_series: Array | None = None
    output_bounds: Array | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(Saved, ABC):
    """A fast map from the box `parameters` to states, or to trajectories at `times`.

    product, geometry: those of the states.
    output_names: the columns of a prediction's `outputs`.
    """

    parameters: ParameterSpace
    product: InnerProduct
    geometry: Geometry | None
    times: Array | None = None
    output_names: tuple[str, ...] = ()

    @abstractmethod
    def evaluate(self, parameters: ArrayLike) -> Prediction:
        """All that the model knows of these parameters (k, p), short of the fields."""

    @abstractmethod
    def decode(self, coordinates: ArrayLike) -> Array:
        """The states (…, N) of these coordinates."""

    def predict(self, parameters: ArrayLike) -> Array:
        """A state for each row of `parameters`, or one state for one θ."""
        states = self.decode(self._coordinates_at(parameters))
        return states[0] if self.parameters.is_one(parameters) else states

    def _coordinates_at(self, parameters: ArrayLike) -> Array:
        """A model overrides this if `evaluate` does much more work than the coordinates need."""
        return self.evaluate(parameters).coordinates
