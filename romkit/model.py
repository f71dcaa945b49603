"""What all models of θ ↦ u(θ) share; and saving and loading, for bases and estimators too."""

from __future__ import annotations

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
from romkit.printing import Brief
from romkit.space.product import InnerProduct
from romkit.storage.archive import read_attributes, read_content, write_archive
from romkit.storage.location import Location
from romkit.version import VERSION


class Saved:
    """Something that `load` can read back."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write this object to disk, as a Zarr group of arrays and JSON that `load` reads.

        Parameters
        ----------
        path : str or path-like
            A local folder, such as "model.zarr". An older model there is replaced, but nothing else.

        Raises
        ------
        InputError
            If the path is not local, or holds something other than a saved model.
        """
        place = Location.of(path)
        if not place.is_local:
            raise InputError(f"Models are saved on a disk: save it there, and copy it to {place}.")
        target = Path(place.url)
        if target.exists():
            try:
                read_attributes(place, "model")
            except InputError as error:
                raise InputError(f"{target} is in the way, and is no model to replace.") from error
        draft = target.with_name(f".{uuid4().hex}.partial")
        older = target.with_name(f".{uuid4().hex}.partial")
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
    """Read a saved Model, Estimator or Basis.

    It needs neither Firedrake nor the store of snapshots, and runs no stored code.

    Parameters
    ----------
    path : str or path-like
        What `save` wrote, or the folder of a run that saved a model.
    lazy : bool, optional
        Whether modes that were computed by slices stay on disk, as `Sliced` arrays. By default
        they do from 512 MiB on. The files must then stay while the model is in use.

    Returns
    -------
    Model, Estimator or Basis
        The object that was saved.

    Raises
    ------
    InputError
        If there is no saved model at the path.

    Examples
    --------
    >>> import romkit
    >>> romkit.pod([[3.0, 0.0], [0.0, 4.0]], 1).save("basis.zarr")
    >>> basis = romkit.load("basis.zarr")
    >>> basis.method, basis.modes.shape
    ('pod', (1, 2))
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
class Prediction(Brief):
    """What `Model.evaluate` gives for k parameters, at a cost that does not depend on N.

    Each array has a row for each parameter. What a model cannot give is None.

    Attributes
    ----------
    coordinates : ndarray (k, n), or (k, T, n) for trajectories
        What `Model.decode` turns into states.
    in_range : ndarray of bool (k,)
        Whether the parameter lies in the box that the model was built for.
    outputs : ndarray (k, outputs) or None
        The problem's linear outputs; at the last instant, for a trajectory.
    bound : ndarray (k,) or None
        A rigorous bound on the error in the V norm, where the model has one.
    indicator : ndarray (k,) or None
        Where a projected model has no bound, the residual's dual norm in the units of the error:
        over the coercivity if a formula claims one, and else scaled to about twice the error. It
        follows the error but is no bound.
    error_estimate : ndarray (k,) or None
        For a regression, the error in the V norm that its cross-validation leads one to expect at
        this parameter. It is no bound either.
    far_from_samples : ndarray of bool (k,) or None
        For a learned model, whether the samples say too little about this parameter for its
        reported errors to hold there.
    converged : ndarray of bool (k,) or None
        For a projected model, whether its equation was solved. If not, the coordinates are NaN.
    output_series : ndarray (k, T, outputs) or None
        The outputs of a trajectory at every instant.
    output_bounds : ndarray (k, outputs) or None
        Where there is a `bound`, one on the error of each output, at any instant.
    unreliable : ndarray of bool (k,) or None
        True in every row, if the model has proved far worse than its basis. Its `warning` says how.

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.thermal_block(resolution=6, backend="skfem")
    >>> train = problem.snapshots(problem.parameters.sample(20))
    >>> model = romkit.galerkin(problem, romkit.pod(train, 5))
    >>> prediction = model.evaluate([[2, 3, 1, 1], [20, 3, 1, 1]])
    >>> prediction.coordinates.shape, prediction.in_range.tolist()
    ((2, 5), [True, False])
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
    unreliable: Mask | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(Saved, Brief, ABC):
    """A reduced model: a fast map from parameters θ to states u(θ), or to trajectories.

    This is the base of what `galerkin`, `regress` and `fit_nonlinear` return.

    Attributes
    ----------
    parameters : ParameterSpace
        The box that the model was built for.
    product : InnerProduct
        The inner product of the states, in which errors are measured.
    geometry : Geometry or None
        Where the entries of a state lie.
    times : ndarray (T,) or None
        The instants of a trajectory; None for a steady model.
    output_names : tuple of str
        The names of the columns of a prediction's `outputs`.

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.thermal_block(resolution=6, backend="skfem")
    >>> train = problem.snapshots(problem.parameters.sample(20))
    >>> model = romkit.galerkin(problem, romkit.pod(train, 5))
    >>> isinstance(model, romkit.Model)
    True
    >>> model.predict([2, 3, 1, 1]).shape == (problem.dim,)
    True
    """

    parameters: ParameterSpace
    product: InnerProduct
    geometry: Geometry | None
    times: Array | None = None
    output_names: tuple[str, ...] = ()

    @abstractmethod
    def evaluate(self, parameters: ArrayLike) -> Prediction:
        """The reduced coordinates at these parameters, and what is known of their errors.

        Parameters
        ----------
        parameters : array_like (k, p) or (p,)
            The parameters θ, one in each row.

        Returns
        -------
        Prediction
            A row for each parameter. No full state is formed.
        """

    @abstractmethod
    def decode(self, coordinates: ArrayLike) -> Array:
        """The states that have these coordinates.

        Parameters
        ----------
        coordinates : array_like (…, n)
            The `coordinates` of a `Prediction`.

        Returns
        -------
        ndarray (…, N)
            A state for each row of coordinates.
        """

    def predict(self, parameters: ArrayLike) -> Array:
        """The approximations of the states u(θ).

        Parameters
        ----------
        parameters : array_like (k, p) or (p,)
            The parameters θ, one in each row.

        Returns
        -------
        ndarray (k, N), or (k, T, N) for trajectories
            A state or a trajectory for each row. For a single θ, the first axis is left out.
        """
        states = self.decode(self._coordinates_at(parameters))
        return states[0] if self.parameters.is_one(parameters) else states

    def _coordinates_at(self, parameters: ArrayLike) -> Array:
        """A model overrides this if `evaluate` does much more work than the coordinates need."""
        return self.evaluate(parameters).coordinates
