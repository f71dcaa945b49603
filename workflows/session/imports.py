"""From the section of `problem=data` to its training and test sets."""

from dataclasses import replace
from pathlib import Path

from romkit.errors import InputError
from romkit.inputs.arrays import Array
from romkit.inputs.columns import match_columns
from romkit.io.results.datasets import Dataset
from romkit.parallel import Executor
from romkit.snapshots.imports import Import, files_behind
from romkit.snapshots.store import Sweep
from romkit.space.sets import same_layout
from romkit.storage.location import Location

from ..config import problems as kinds
from ..config.schema import Config

_HELD_OUT = 0.2  # the share of imported snapshots that is kept apart for testing


class Imports:
    """Checks all that the first snapshot of each set can show. `run` then reads the rest.

    parameters: those of the training set and, if there is one, of the test set.
    """

    def __init__(self, settings: Config) -> None:
        given = settings.problem
        assert isinstance(given, kinds.Data)
        _require_suitable(settings, given)
        self._given = given
        self._memory = getattr(settings.cluster, "memory", None)
        self._product = settings.product or given.inner_product
        share = _HELD_OUT if settings.test.size is None else settings.test.size
        self.train = Import(
            self._dataset(given.snapshots, given.parameters),
            parameters=given.parameters,
            inner_product=self._product,
            coordinates=given.coordinates,
            hold_out=0 if given.test_snapshots else share,
            seed=settings.seed,
            weights=None if isinstance(given.weights, str) else given.weights,
        )
        if given.weights == "balanced":
            self.train.balances = True
        rows = zip(("train", "test"), self.train.rows, strict=False)
        self.parameters = {role: self.train.parameters[each] for role, each in rows}
        self._test = None
        if given.test_snapshots is not None and share:
            self._test = self._other_files(given.test_snapshots)
            self.parameters["test"], self._test_names = self._in_training_order(self._test)

    @property
    def files(self) -> list[Path]:
        """All that hold the snapshots."""
        return [
            file for each in (self.train, self._test) if each for file in files_behind(each.data)
        ]

    def run(self, root: Location, executor: Executor) -> dict[str, Sweep]:
        from dask.utils import parse_bytes

        memory = self._memory and parse_bytes(self._memory)
        sets = dict(zip(("train", "test"), self.train.run(root, memory, executor), strict=False))
        if self._test is not None:
            train = sets["train"]
            (test,) = self._test.run(root, memory, executor, like=train.product)
            parameters = self.parameters["test"]
            # Columns that were taken in order have new names, and one may turn out to be the time.
            is_renamed = len(self._test_names) and set(self._test_names) != set(test.names)
            sets["test"] = replace(
                test,
                geometry=train.geometry,
                parameters=parameters,
                names=self._test_names,
                timeline=None if is_renamed else test.timeline,
            )
        return sets

    def _dataset(self, files: Path, table: Path | None) -> Dataset:
        given = self._given
        return Dataset.open(
            files, given.field, given.location, given.layout, given.times, not table
        )

    def _other_files(self, files: Path) -> Import:
        """The test set from files of its own, if its states are laid out as the training set's."""
        table = self._given.test_parameters
        ours = self.train.space.product
        data = self._dataset(files, table)
        test_size = sum(each.array.size for each in data.first)
        train_size = sum(each.array.size for each in self.train.data.first)
        if test_size != train_size:
            raise InputError(
                f"{files} has snapshots of {test_size} values, but {self._given.snapshots} of {train_size}."
            )
        has_gaps = ours.dim < train_size  # some of which only the product may tell
        test = Import(data, parameters=table, inner_product=self._product if has_gaps else None)
        if test.space.product.dim != ours.dim or not same_layout(test.space.product, ours):
            raise InputError(f"{files} has other gaps than {self._given.snapshots}.")
        return test

    def _in_training_order(self, test: Import) -> tuple[Array, tuple[str, ...]]:
        """The test set's parameters and their names, in the order of the training set's."""
        names = self.train.names
        where = str(self._given.test_parameters)
        if self._given.test_parameters is None and test.names != names:
            return test.parameters[:, :0], ()  # its instants alone are not the training set's θ
        if self._given.test_parameters is None or not names:
            return test.parameters, test.names
        if len(test.names) != len(names):
            raise InputError(
                f"{where} has the parameters {', '.join(test.names)}, but the training set has "
                f"{', '.join(names)}."
            )
        found = match_columns(test.names, names, where)
        parameters = test.parameters[:, found.places] if found.is_by_name else test.parameters
        return parameters, names


def _require_suitable(settings: Config, given: kinds.Data) -> None:
    if settings.product not in (None, "l2") or (settings.product and given.inner_product):
        raise InputError(
            "problem=data takes product=l2, if its files carry a mesh, or problem.inner_product."
        )
    if settings.train.file or settings.test.file:
        raise InputError(
            "problem=data cannot solve at new parameters: give its own in problem.parameters."
        )
