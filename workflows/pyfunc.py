"""Saved models as MLflow pyfunc models: `mlflow.pyfunc.load_model("runs:/<run_id>/model")`.

Logged models import this module by its name, so it must stay where it is.
"""

import logging
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

import romkit

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Loaded:
    model: Any

    def predict(self, model_input: Any, params: object = None) -> Any:
        """Fields from rows of parameters or, for an estimator, of readings."""
        if isinstance(model_input, list) and model_input and isinstance(model_input[0], dict):
            import pandas

            model_input = pandas.DataFrame(model_input)  # a server's records
        if isinstance(self.model, romkit.Model):
            states = self.model.predict(model_input)
            if outside := np.count_nonzero(~self.model.parameters.contains(model_input)):
                log.warning(f"{outside} rows lie outside the ranges that the model was built for.")
            return states
        return self.model.estimate(model_input)


def _load_pyfunc(path: str) -> _Loaded:
    _check_own_input()
    return _Loaded(romkit.load(path))


@cache
def _check_own_input() -> None:
    """Have MLflow pass these models' input on as it is, and leave other models alone.

    It would hold the input to the signature's named columns, and so refuse an array, or whole
    numbers. romkit takes those, and checks names and shapes itself. MLflow has no switch for this.
    """
    import mlflow.pyfunc

    enforce = getattr(mlflow.pyfunc, "_enforce_schema", None)

    def unless_ours(data: Any, schema: Any, flavor: str | None = None) -> Any:
        return (
            data if flavor == "romkit_model" or enforce is None else enforce(data, schema, flavor)
        )

    mlflow.pyfunc._enforce_schema = unless_ours
