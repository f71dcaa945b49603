"""Saved models as MLflow pyfunc models: `mlflow.pyfunc.load_model("runs:/<run_id>/model")`."""

from dataclasses import dataclass
from typing import Any

import romkit


@dataclass(frozen=True)
class _Loaded:
    model: Any

    def predict(self, model_input: Any, params: object = None) -> Any:
        """Fields from rows of parameters or, for an estimator, of readings."""
        if isinstance(self.model, romkit.Model):
            return self.model.predict(model_input)
        return self.model.estimate(model_input)


def _load_pyfunc(path: str) -> _Loaded:
    return _Loaded(romkit.load(path))
