"""A snapshot set: a sequence of blocks of rows, in memory or in a store."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from math import ceil
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from romkit.domain.geometry import Geometry
from romkit.errors import InputError, require_count
from romkit.inputs.arrays import (
    Array,
    Indices,
    as_real,
    as_rows,
    is_no_value,
    require_finite,
    require_memory,
)
from romkit.inputs.columns import match_columns, time_column
from romkit.parametric.parameters import named_rows, numbered
from romkit.parametric.runs import known_run_numbers, run_numbers
from romkit.parametric.timeline import Timeline, changes_within, without_instants
from romkit.printing import Brief
from romkit.slices.sliced import Rows
from romkit.slices.slicing import WIDEST, Slicing
from romkit.space.blocks import (
    About,
    Blocks,
    Entries,
    InMemory,
    Selection,
    Transformed,
    gathered,
)
from romkit.space.fields import UNNAMED, Field, kept_entries
from romkit.space.gaps import placed, product_with_gaps
from romkit.space.product import InnerProduct
from romkit.storage.location import Location
from romkit.storage.scratch import SCRATCH, discard_abandoned

log = logging.getLogger(__name__)

BLOCK_BYTES = 2**24
"""The size of a block of snapshots, the unit in which a set is read: 16 MiB."""


@dataclass(frozen=True, eq=False)
class Snapshots(Brief):
    """A set of K states of V, in memory or in a store, which can be indexed like an array (K, N).

    It comes from `Snapshots.of`, `sweep`, `import_data` or `open_store`.

    Attributes
    ----------
    product : InnerProduct
        The inner product in which the states are measured.
    parameters : ndarray (K, p)
        The θ of each state; p is 0 where they are unknown.
    names : tuple of str
        What the p parameters are called.
    geometry : Geometry or None
        Where the entries of a state lie, if that is known.

    Examples
    --------
    >>> import numpy as np, romkit
    >>> rates = np.array([[1.0], [2.0], [3.0]])
    >>> states = np.exp(-rates * np.linspace(0, 1, 50))
    >>> snapshots = romkit.Snapshots.of(states, parameters=rates, names=["rate"])
    >>> len(snapshots), snapshots.dim, snapshots[1:].shape
    (3, 50, (2, 50))
    >>> snapshots.select([0, 2]).parameters.tolist()
    [[1.0], [3.0]]

    A selection keeps the `runs` and `instants` of trajectories.

    >>> steps = romkit.Snapshots.of(np.eye(4), runs=[7, 7, 7, 8], instants=[0.1, 0.2, 0.3, 0.1])
    >>> some = steps.select([1, 3])
    >>> some.runs.tolist(), some.instants.tolist()
    ([7, 8], [0.2, 0.1])
    """

    blocks: Blocks = field(repr=False)
    product: InnerProduct
    parameters: Array
    names: tuple[str, ...] = ()
    geometry: Geometry | None = None
    # How `sliced` has split the unknowns.
    slicing: Slicing | None = field(default=None, repr=False)
    # The runs and instants. With none, they are read from the parameters when they are needed.
    timeline: Timeline | None = field(default=None, repr=False, kw_only=True)

    @classmethod
    def of(
        cls,
        states: ArrayLike | Snapshots,
        product: Any = None,
        *,
        parameters: ArrayLike | None = None,
        names: Sequence[str] = (),
        geometry: Geometry | ArrayLike | None = None,
        runs: ArrayLike | None = None,
        instants: ArrayLike | None = None,
    ) -> Snapshots:
        """Wrap an array as a set, or replace some parts of a set.

        Entries of an array that are NaN or masked in every row, or whose weight is zero, are gaps.
        They are left out, with a note, and `product.with_gaps` puts them back.

        Parameters
        ----------
        states : array_like (K, N) or Snapshots
            The states, one in each row. A set keeps the parts that are not given here.
        product : InnerProduct, matrix (N, N) or weights (N,), optional
            The inner product. For an array it is by default the Euclidean one.
        parameters : array_like (K, p), DataFrame or dict, optional
            The θ of each state.
        names : sequence of str, optional
            What the parameters are called; by default their own titles, or theta1, theta2, …
        geometry : Geometry or array_like (N, d), optional
            A geometry, or the coordinates of a state's entries.
        runs : array_like (K,), optional
            A label for each state, a number or a text. States with one label are one trajectory,
            in any order. By default, states are one run if only their instants differ.
        instants : array_like (K,), optional
            The time of each state; by default the parameter called t or time. If there are
            parameters and none of them holds the instants, these join them as the last, `t`.

        Returns
        -------
        Snapshots
            The set.

        Raises
        ------
        InputError
            If the sizes disagree, a value outside the gaps is not finite, the product is not
            symmetric positive definite, a run holds an instant twice, or the instants contradict
            the parameter called t or time.
        """
        if isinstance(states, Snapshots):
            snapshots = states if product is None else _measured_by(states, product)
        else:
            snapshots = _wrapped(states, product)
        had_parameters = bool(snapshots.parameters.shape[1])
        if parameters is not None:
            rows, names = named_rows(parameters, len(snapshots), names)
            if len(rows) != len(snapshots):
                raise InputError(
                    f"There are {len(rows)} rows of parameters for {len(snapshots)} snapshots."
                )
            snapshots = replace(snapshots, parameters=rows, names=())
        if len(names):
            if len(names) != (count := snapshots.parameters.shape[1]):
                raise InputError(f"There are {len(names)} names for {count} parameters.")
            snapshots = replace(snapshots, names=tuple(names))
        if parameters is not None or len(names):
            snapshots = replace(snapshots, timeline=_still_valid(snapshots, parameters is not None))
        if runs is not None or instants is not None:
            snapshots = replace(snapshots, timeline=_declared(snapshots, runs, instants))
        if instants is not None or not had_parameters:
            snapshots = _with_time_column(snapshots)
        if geometry is not None:
            snapshots = replace(snapshots, geometry=placed(geometry, snapshots.product))
        return snapshots

    def __len__(self) -> int:
        return len(self.parameters)

    def __getitem__(self, index: Any) -> Array:
        """Index the set as an array (K, N). Only the rows asked for are read."""
        first, *rest = index if isinstance(index, tuple) else (index,)
        sliced = first is ... or isinstance(first, slice)
        wanted = np.arange(len(self))[first if sliced else np.asarray(first)]
        places = slice(None) if sliced else np.arange(wanted.size).reshape(wanted.shape)
        found: Array = self.take(wanted.ravel())[places, *rest]
        return found

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self.take(), dtype)

    @property
    def dim(self) -> int:
        """N, the length of a state."""
        return self.product.dim

    @property
    def runs(self) -> Indices:
        """The number of each state's run. The states of one trajectory share it, in any selection."""
        return self._timeline.runs

    @property
    def instants(self) -> Array | None:
        """The time of each state, or None for steady states."""
        return self._timeline.instants

    @property
    def groups(self) -> Indices:
        """A number for each state, shared by those that a split keeps together: runs at one θ."""
        return self.groups_at(self.parameters, self.names)

    def groups_at(self, parameters: Array, names: Sequence[str]) -> Indices:
        """The `groups`, where only these of the set's parameters tell one θ from another."""
        timeline = self.timeline
        if timeline is None or timeline.is_inferred:
            return run_numbers(parameters, names)
        thetas = without_instants(parameters, timeline.instants)
        return known_run_numbers(timeline.runs, thetas, parameters)

    @property
    def _timeline(self) -> Timeline:
        return self.timeline or Timeline.inferred(self.parameters, self.names)

    def solved_parameters(self, names: Sequence[str]) -> Array:
        """θ of each state, in the order of `names`. For that of each run, see `Trajectories`."""
        if self.names != numbered(len(self.names)):
            found = match_columns(
                self.names,
                names,
                "The snapshots' table of parameters",
                noted_as="the snapshots' parameters",
            )
            if found.is_by_name:
                return self.parameters[:, found.places]
        return self.parameters

    def take(self, rows: ArrayLike | None = None) -> Array:
        """Read some of the states into an array.

        Parameters
        ----------
        rows : array_like (k,) of int, optional
            Which states; by default, all of them.

        Returns
        -------
        ndarray (k, N)
            The states, in the order asked for.

        Raises
        ------
        InputError
            If a row does not exist, or the array would not fit in this machine's memory.
        """
        wanted = np.arange(len(self)) if rows is None else self._checked(rows)
        require_memory(len(wanted) * self.dim, 8, f"Reading {len(wanted):,} snapshots at once")
        return gathered(self.blocks, wanted, self.dim)

    def select(self, rows: ArrayLike | slice) -> Snapshots:
        """The set of some of the states. No state is read or copied.

        Parameters
        ----------
        rows : array_like (k,) of int, array_like (K,) of bool, or slice
            Which states.

        Returns
        -------
        Snapshots
            Those rows with their parameters, runs and instants, in increasing order and each once.

        Raises
        ------
        InputError
            If a row does not exist, or none is given.
        """
        kept = np.unique(
            self._checked(np.arange(len(self))[rows] if isinstance(rows, slice) else rows)
        )
        if not len(kept):
            raise InputError("There are no snapshots.")
        blocks = Selection(self.blocks, kept)
        timeline = self._timeline.select(kept)
        return self._view(blocks, parameters=self.parameters[kept], timeline=timeline)

    def sliced(
        self,
        count: int | None = None,
        *,
        folder: str | os.PathLike[str] | Location | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Self:
        """The same set, on which bases and estimators are computed a slice of the unknowns at a time.

        No process then holds a whole basis, and the modes are a `Sliced` array. The results are the
        same to round-off. A store is sliced unasked where its basis would not fit the workers.

        Parameters
        ----------
        count : int, optional
            The number of slices. By default each has about 65,000 unknowns.
        folder : str or path, optional
            Where the modes lie while they are in use: a folder, or an fsspec URL, that every
            worker sees. By default `scratch`, beside the store.
        storage_options : mapping, optional
            What fsspec needs to open that URL.

        Returns
        -------
        Snapshots
            Nothing has been read or copied.

        Raises
        ------
        InputError
            If the folder cannot be written.

        Examples
        --------
        >>> import romkit, tempfile
        >>> problem = romkit.transport(1000)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     train = romkit.sweep(problem, problem.parameters.sample(30), folder)
        ...     romkit.pod(train.sliced(4), 5).modes
        Sliced(5 × 1,000, in 4 slices)
        """
        if count is not None:
            require_count("The number of slices", count)
        count = count or ceil(self.dim / WIDEST)
        slicing = Slicing.alone(self.dim, ceil(self.dim / count))
        if folder is not None:
            slicing = replace(slicing, folder=Location.of(folder, storage_options) / SCRATCH)
        elif self.blocks.stored is not None:
            slicing = replace(slicing, folder=self.blocks.stored.location.parent.parent / SCRATCH)
        slicing.folder.require_writable()
        discard_abandoned(slicing.folder)
        slicing.folder.remove_if_empty()
        return replace(self, slicing=slicing)

    def of_field(self, field: Field, product: InnerProduct) -> Snapshots:
        """The set of one field of each state, in that field's own product."""
        slicing = self.slicing and replace(self.slicing, dim=product.dim)
        blocks = Entries(self.blocks, field.entries)
        return self._view(blocks, product=product, geometry=None, slicing=slicing)

    def transformed(self, function: Callable[[Array, slice], Array], dim: int) -> Snapshots:
        """The set of `function(states, their rows)` in Euclidean ℝ^dim, computed as blocks are read."""
        blocks = Transformed(self.blocks, function)
        return self._view(blocks, product=InnerProduct.euclidean(dim), geometry=None, slicing=None)

    def about(self, origin: Rows | None) -> Snapshots:
        """The set of the differences from one state, if one is given."""
        if origin is None:
            return self
        return self._view(About(self.blocks, origin))

    def _view(self, blocks: Blocks, **changes: Any) -> Snapshots:
        """A plain set of other blocks, which keeps every part that is not changed."""
        parts = {each.name: getattr(self, each.name) for each in fields(Snapshots)}
        return Snapshots(**parts | changes | {"blocks": blocks})

    def require_parameters(self) -> Self:
        """The set, if it is known where its states were computed."""
        if not self.parameters.shape[1]:
            raise no_parameters()
        return self

    def _checked(self, rows: ArrayLike) -> Indices:
        try:
            return np.atleast_1d(
                np.arange(len(self))[np.asarray(rows)] if np.size(rows) else np.arange(0)
            )
        except IndexError:
            raise InputError(f"Rows are whole numbers between 0 and {len(self) - 1}.") from None


def no_parameters() -> InputError:
    """The refusal of snapshots that do not know where they were computed."""
    return InputError(
        "This needs the snapshots' parameters: give problem.parameters (and "
        "problem.test_parameters for problem.test_snapshots) or, in Python, "
        "Snapshots.of(states, parameters=...)."
    )


def in_space(states: ArrayLike | Snapshots, product: InnerProduct) -> Snapshots:
    """The states as a set with this product, if they have the length that it acts on."""
    if not isinstance(states, Snapshots):
        states = np.atleast_2d(as_real(states, "The snapshots"))
        if states.shape[-1] == len(kept_entries(product.fields_or_whole)):
            states = product.without_gaps(states)
        states = _in_memory(as_rows(states, "The snapshots"), None)
    snapshots = states
    if snapshots.dim != product.dim:
        raise InputError(
            f"Expected snapshots as rows of {product.dim} values, but these are "
            f"{len(snapshots)} rows of {snapshots.dim}."
        )
    if snapshots.product is not product and not same_layout(snapshots.product, product):
        raise InputError(
            "These snapshots have other fields, or other gaps, than the basis or model."
        )
    if snapshots.product.name not in ("euclidean", product.name):
        log.warning(
            f"These snapshots have the product {snapshots.product.name}, but are measured in "
            f"that of the basis or model, {product.name}."
        )
    return replace(snapshots, product=product)


def same_layout(one: InnerProduct, other: InnerProduct) -> bool:
    """False if both have fields, and an entry of a state means something else in each."""
    if not one.fields or not other.fields:
        return True
    if len(one.fields) > 1 and [f.name for f in one.fields] != [f.name for f in other.fields]:
        return False
    ours, theirs = kept_entries(one.fields), kept_entries(other.fields)
    return bool(ours.all() or theirs.all() or np.array_equal(ours, theirs))


def _still_valid(snapshots: Snapshots, has_new_values: bool) -> Timeline | None:
    """What remains of a set's runs and instants, once it has other parameters or names."""
    timeline = snapshots.timeline
    if timeline is None:
        return None
    column = time_column(snapshots.names)
    if timeline.is_inferred:
        return None if has_new_values or timeline.instants is None else timeline
    if column is None or _has_time_column(snapshots):
        return timeline
    listed = snapshots.parameters[:, column]
    if changes_within(timeline.runs, listed):
        return replace(timeline, instants=listed)  # the time, perhaps in another unit
    # Steady solves that are given a time are steps of runs, which only the parameters can tell.
    return None if timeline.instants is None else timeline


def _declared(snapshots: Snapshots, runs: ArrayLike | None, instants: ArrayLike | None) -> Timeline:
    """The timeline with these runs or instants, and with the other of the two if the set knows it."""
    known = snapshots.timeline
    if known is not None and not known.is_inferred:
        instants = known.instants if instants is None else instants
        if runs is None and len(np.unique(known.runs)) < len(snapshots):
            runs = known.runs
    return Timeline.declared(snapshots.parameters, snapshots.names, runs, instants)


def _has_time_column(snapshots: Snapshots) -> bool:
    instants = snapshots.timeline.instants if snapshots.timeline else None
    return without_instants(snapshots.parameters, instants).shape != snapshots.parameters.shape


def _with_time_column(snapshots: Snapshots) -> Snapshots:
    """The set with its instants among its parameters, as those of a problem in time are."""
    instants, names = snapshots.timeline.instants if snapshots.timeline else None, snapshots.names
    if instants is None or not names or _has_time_column(snapshots):
        return snapshots
    parameters = np.column_stack([snapshots.parameters, instants])
    return replace(
        snapshots, parameters=parameters, names=(*names, "time" if "t" in names else "t")
    )


def _measured_by(snapshots: Snapshots, given: Any) -> Snapshots:
    """The set with another product, which keeps its fields."""
    own = snapshots.product.fields
    if not own or (isinstance(given, InnerProduct) and given.fields):
        return replace(snapshots, product=InnerProduct.of(given, snapshots.dim))
    product = product_with_gaps(given, {each.name: each.flags for each in own})
    if product.dim != snapshots.dim:
        raise InputError("Weights of zero leave entries out: give them when the set is made.")
    return replace(snapshots, product=product)


def _wrapped(states: ArrayLike, product: Any) -> Snapshots:
    """An array as a set, without the entries that have no value in any row, or no weight."""
    array = np.atleast_2d(as_real(states, "The snapshots"))
    if array.ndim != 2 or not array.size:
        return _in_memory(as_rows(states, "The snapshots"), None)  # which says what is wrong
    present = ~is_no_value(array[0])
    present[~present] = ~is_no_value(array[:, ~present]).all(axis=0)
    if not present.any():
        require_finite(array, "The snapshots")
    if not isinstance(product, InnerProduct) or not (product.fields or present.all()):
        product = product_with_gaps(product, {UNNAMED: present})
        if gaps := len(present) - product.dim:
            log.warning(
                f"{gaps:,} of the {len(present):,} entries have no value in any snapshot, or no "
                "weight, and are left out. product.with_gaps puts them back."
            )
        else:
            product = replace(product, fields=())
    kept = kept_entries(product.fields_or_whole)
    if product.dim < len(kept) == len(present):
        require_finite(np.where(kept, array, 0.0), "The snapshots")
        array = array[:, kept]
    return _in_memory(as_rows(array, "The snapshots"), product)


def _in_memory(array: Array, product: InnerProduct | None) -> Snapshots:
    if not array.size:
        raise InputError("There are no snapshots.")
    blocks = InMemory(array, max(BLOCK_BYTES // array[0].nbytes, 1))
    return Snapshots(blocks, InnerProduct.of(product, array.shape[1]), np.empty((len(array), 0)))
