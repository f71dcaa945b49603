"""Saved models as MLflow pyfunc models: `mlflow.pyfunc.load_model("runs:/<run_id>/model")`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

import romkit
from romkit.errors import InputError


@dataclass(frozen=True)
class _Loaded:
    model: Any

    def predict(self, model_input: Any, params: object = None) -> Any:
        """Fields from rows of parameters or, for an estimator, of readings."""
        predicts = isinstance(self.model, romkit.Model)
        names = list(self.model.parameters.names if predicts else self.model.names)
        columns = set(getattr(model_input, "columns", ()))
        if columns & set(names):
            if absent := [name for name in names if name not in columns]:
                raise InputError(f"The input has no column '{absent[0]}'.")
            model_input = model_input[names]
        return (self.model.predict if predicts else self.model.estimate)(np.asarray(model_input))


def _load_pyfunc(path: str) -> _Loaded:
    return _Loaded(romkit.load(path))
