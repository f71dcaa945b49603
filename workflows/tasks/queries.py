"""What `predict` and `estimate` share: a saved model, a table of rows, and a store of fields."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

import romkit
from romkit.errors import InputError, first_few
from romkit.inputs.arrays import Array, batches
from romkit.io.tables import Table
from romkit.parametric.parameters import ParameterSpace
from romkit.slices.sliced import Sliced
from romkit.space.product import InnerProduct

from ..session import Session

_SMALL_ROWS, _SMALL_VALUES = 50_000, 2e8  # below these, starting workers takes longer than the work


def load_model(session: Session, predicts: bool) -> Any:
    """The `model` setting's model, once it is known to suit the task."""
    config = session.config
    if config.model is None or config.input is None:
        raise InputError(
            f"task={config.task.name} needs model=PATH, a saved model, and input=TABLE."
        )
    model = romkit.load(config.model)
    if not hasattr(model, "parameters"):
        raise InputError(f"{config.model} is only a basis: reduce, pbdw and nonlinear save models.")
    if isinstance(model, romkit.Model) != predicts:
        kind = "an estimator" if predicts else "a model of parameters"
        task = "estimate" if predicts else "predict"
        raise InputError(f"{config.model} is {kind}: use it with task={task}.")
    return model


class Queries:
    """The rows of the `input` table, and the model that answers them.

    whole, model: the same, but that the second leaves a large product and geometry in this process.
    """

    def __init__(self, session: Session, model: Any, table: Table) -> None:
        self.session, self.whole, self.table = session, model, table
        self._is_sliced = any(
            isinstance(getattr(model, name, None), Sliced) for name in ("modes", "frame")
        )
        light = {"product": InnerProduct.euclidean(1), "geometry": None}
        self.model = replace(model, **light) if self._is_sliced else model
        values = len(table.values) * model.product.dim if session.config.fields else 0
        effort = 20 if session.config.fit_parameters and getattr(model, "fit", None) else 1
        session.is_small = effort * len(table.values) < _SMALL_ROWS and values < _SMALL_VALUES
        if session.config.fields:
            session.store_root.require_writable()

    def map(self, function: Callable[[Array], Any]) -> list[Any]:
        """`function` of each share of the rows, on the workers."""
        rows = self.table.values
        shares = [rows[share] for share in batches(len(rows), 2**17 // rows.shape[1])]
        return list(self.session.executor.map(function, shares))

    def gather(self, function: Callable[[Array], Any]) -> dict[str, Any]:
        """The arrays of the dataclass that `function` returns, joined over all the rows."""
        parts = [vars(part) for part in self.map(function)]
        names = [name for name, first in parts[0].items() if first is not None]
        return {name: np.concatenate([part[name] for part in parts]) for name in names}

    def write_fields(
        self, name: str, function: Callable[[Array], Array], coordinates: Array
    ) -> None:
        """Stream `function` of the rows, which have these coordinates, into a store; unless fields=false."""
        from romkit.snapshots.by_slices import states_at
        from romkit.sweeps.decoding import Decoding, store_by_slices

        session, model, rows = self.session, self.whole, self.table.values
        if not session.config.fields:
            return
        session.workers.require_access(session.store_root)
        problem = Decoding(
            name=name,
            parameters=ParameterSpace.around(rows, self.table.names),
            product=model.product,
            geometry=model.geometry,
            times=getattr(model, "times", None),
            function=function,
            source=model,
        )
        root, executor = session.store_root, session.executor
        if self._is_sliced:
            states = model.combination(coordinates)
            done = store_by_slices(problem, rows, states, root, executor)
        else:
            done = romkit.sweep(problem, rows, root, on_failure="skip", executor=executor)
        session.result.stores["fields"] = session.result.summary["fields"] = done.path
        # Files are numbered by row, so they end at the first that failed.
        unbroken = done.failures[0].rows[0] if done.failures else len(done)
        session.export(name, done, states_at(done, session.exported(unbroken), executor))

    def write_table(self, *groups: Mapping[str, Any]) -> None:
        """table.csv: the input's labels, then these columns. Titles that clash are set apart."""
        columns: dict[str, Any] = {}
        for group in (*groups[::-1], self.table.labels):
            renamed = {
                f"{title} (input)" if title in columns else title: column
                for title, column in group.items()
            }
            columns = renamed | columns
        self.session.result.tables["table"] = columns

    def name_rows(self, which: Any) -> str:
        """The first few rows where `which` holds, for a message."""
        rows = (np.flatnonzero(which) + 1).tolist()
        return f"{len(rows):,} of {len(which):,} rows ({first_few(rows)})"
