"""What all models of θ ↦ u(θ) share; and saving and loading, for estimators too."""

import os
import shutil
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
from numpy.typing import ArrayLike

from romkit.archive import read_attributes, read_content, write_archive
from romkit.arrays import Array, Mask
from romkit.errors import InputError
from romkit.geometry import Geometry
from romkit.location import Location
from romkit.parameters import ParameterSpace
from romkit.product import InnerProduct
from romkit.version import VERSION


class Saved:
    """Something that `load` can read back."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a Zarr group of arrays and JSON. It replaces an older model, but nothing else."""
        target = Path(path).expanduser()
        if target.exists():
            try:
                read_attributes(Location.of(target), "model")
            except InputError as error:
                raise InputError(f"{target} is in the way, and is no model to replace.") from error
        draft = target.with_name(f".{uuid4().hex}.partial")
        try:
            write_archive(
                Location.of(draft), {"romkit": "model", "written_by": VERSION}, {"model": self}
            )
            shutil.rmtree(target, ignore_errors=True)
            draft.rename(target)
        finally:
            shutil.rmtree(draft, ignore_errors=True)


def load(path: str | os.PathLike[str]) -> Any:
    """A saved Model or Estimator. It needs no Firedrake, store or cluster, and runs no stored code."""
    location = Location.of(path)
    return read_content(location, read_attributes(location, "model"), "model")


@dataclass(frozen=True, eq=False)
class Prediction:
    """A row for each parameter, at a cost that does not depend on N.

    coordinates: what `Model.decode` turns into states.
    in_range: whether the parameter lies in the box that the model was built for.
    outputs: the problem's linear outputs; at the last instant, for a trajectory.
    bound: a rigorous bound on the error in the V norm, where the model has one.
    indicator: else, the residual's dual norm, which follows the error but is no bound.
    """

    coordinates: Array
    in_range: Mask
    outputs: Array | None = None
    bound: Array | None = None
    indicator: Array | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(Saved, ABC):
    """A fast map from parameters to states, or to trajectories at `times`."""

    parameters: ParameterSpace
    product: InnerProduct
    geometry: Geometry | None
    times: Array | None = None
    output_names: tuple[str, ...] = ()

    @abstractmethod
    def evaluate(self, parameters: ArrayLike) -> Prediction:
        """All that the model knows of these parameters (k, p), short of the fields."""

    @abstractmethod
    def decode(self, coordinates: Array) -> Array:
        """The states (…, N) of these coordinates."""

    def predict(self, parameters: ArrayLike) -> Array:
        """A state for each row of `parameters`, or one state for one θ."""
        states = self.decode(self.evaluate(parameters).coordinates)
        return states if np.ndim(parameters) == 2 else states[0]
