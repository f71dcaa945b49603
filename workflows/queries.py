"""What `predict` and `estimate` share: a saved model, a table of rows, and a store of fields."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

import romkit
from romkit.arrays import Array, batches
from romkit.errors import InputError, first_few
from romkit.io.files import reading
from romkit.io.tables import Table
from romkit.parameters import ParameterSpace

from .outputs import RESULTS
from .session import Session

_SMALL_ROWS, _SMALL_VALUES = 50_000, 2e8  # below these, starting workers takes longer than the work


def load_model(session: Session, predicts: bool) -> Any:
    """The `model` setting's model, once it is known to suit the task."""
    config = session.config
    if config.model is None or config.input is None:
        raise InputError(
            f"task={config.task.name} needs model=PATH, a saved model, and input=TABLE."
        )
    path = config.model
    if (path / RESULTS).is_file():  # a run's folder stands for its model
        with reading(path / RESULTS, "a run's results"):
            saved = json.loads((path / RESULTS).read_text("utf-8"))["model"]
        if saved is None:
            raise InputError(f"The run in {path} saved no model.")
        path = path / Path(saved).name
    model = romkit.load(path)
    if isinstance(model, romkit.Model) != predicts:
        kind, task = (
            ("an estimator", "estimate") if predicts else ("a model of parameters", "predict")
        )
        raise InputError(f"{config.model} is {kind}: use it with task={task}.")
    return model


class Queries:
    """The rows of the `input` table, and the model that answers them."""

    def __init__(self, session: Session, model: Any, table: Table) -> None:
        self.session, self.model, self.table = session, model, table
        values = len(table.values) * model.product.dim * session.config.fields
        effort = 20 if session.config.parameters and getattr(model, "fit", None) else 1
        session.is_small = effort * len(table.values) < _SMALL_ROWS and values < _SMALL_VALUES
        if session.config.fields:
            session.store_root.require_writable()

    def map(self, function: Callable[[Array], Any]) -> list[Any]:
        """`function` of each share of the rows, on the workers."""
        rows = self.table.values
        return list(
            self.session.executor.map(
                function, [rows[share] for share in batches(len(rows), 2**17 // rows.shape[1])]
            )
        )

    def write_fields(
        self, name: str, function: Callable[[Array], Array], rows: Array, names: tuple[str, ...]
    ) -> None:
        """Stream `function` of the rows into a store, unless fields=false."""
        from romkit.snapshots.fields import Decoding

        session, model = self.session, self.model
        if not session.config.fields:
            return
        session.workers.require_access(session.store_root)
        problem = Decoding(
            name=name,
            parameters=ParameterSpace.around(rows, names),
            product=model.product,
            geometry=model.geometry,
            times=getattr(model, "times", None),
            function=function,
            source=model,
        )
        done = romkit.sweep(
            problem, rows, session.store_root, executor=session.executor, on_failure="skip"
        )
        session.result.stores["fields"] = session.result.summary["fields"] = done.path
        steps = problem.steps  # files are numbered by row, so they end at the first that failed
        session.export(
            name, done.snapshots, done.failures[0].rows[0] if done.failures else steps * len(rows)
        )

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
