"""The interface of the nonlinear models, and how they are measured."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from romkit.errors import InputError, require_kind
from romkit.inputs.arrays import Array, as_rows, as_states
from romkit.learning.regression import Regression
from romkit.model import Model, Prediction
from romkit.parallel import INLINE, Executor
from romkit.snapshots.passes import run_pass
from romkit.space.sets import Snapshots, in_space


@dataclass(frozen=True, eq=False, kw_only=True)
class NonlinearModel(Model):
    """A decoder φ from `size` latent numbers to states, an encoder, and a map from θ to those numbers."""

    size: int
    regression: Regression | None = None

    def encode(self, states: ArrayLike, parameters: ArrayLike | None = None) -> Array:
        """The code of each state. Their parameters matter only to a shift known from the physics."""
        rows = as_rows(states, "The states", self.product.dim)
        codes = self._encode(rows, None if parameters is None else self.parameters.rows(parameters))
        return codes if np.ndim(states) == 2 else codes[0]

    def decode(self, coordinates: ArrayLike) -> Array:
        codes = as_states(coordinates, self._code_length, "The codes")
        return self._decode(codes.reshape(-1, self._code_length)).reshape(*codes.shape[:-1], -1)

    def evaluate(self, parameters: ArrayLike) -> Prediction:
        codes, thetas = self._coordinates_at(parameters), self.parameters.rows(parameters)
        coverage = self.regression.coverage if self.regression else None
        is_far = coverage(thetas)[1] if coverage else None
        return Prediction(codes, self.parameters.contains(thetas), far_from_samples=is_far)

    def _coordinates_at(self, parameters: ArrayLike) -> Array:
        if not self.parameters.dim:
            raise InputError(
                "This model was trained with no parameters: it can only encode and decode."
            )
        return self._codes_at(self.parameters.rows(parameters))

    @property
    def _code_length(self) -> int:
        return self.size

    @abstractmethod
    def _encode(self, states: Array, parameters: Array | None) -> Array: ...

    @abstractmethod
    def _decode(self, codes: Array) -> Array: ...

    def _codes_at(self, parameters: Array) -> Array:
        assert self.regression is not None
        return self.regression(parameters)


@dataclass(frozen=True, eq=False)
class NonlinearErrors:
    """An error for each state, in the V norm.

    reconstruction: once it is encoded and decoded.
    prediction: of the model's state at its θ; None where the parameters are unknown.
    norms: those of the states.
    fields: where the states have several fields, the same for each.
    """

    reconstruction: Array
    prediction: Array | None
    norms: Array
    fields: dict[str, "NonlinearErrors"]


def nonlinear_errors(
    model: NonlinearModel, test: ArrayLike | Snapshots, *, executor: Executor = INLINE
) -> NonlinearErrors:
    """Compare the model with full solutions, in one pass over them."""
    require_kind("The model", model, NonlinearModel, "make one with fit_nonlinear")
    inner = model.product
    test = in_space(test, inner)
    known = 0 < model.parameters.dim == test.parameters.shape[1]
    parameters = test.solved_parameters(model.parameters.names) if known else None

    def measure(states: Array, first_row: int, total: Array) -> Array:
        thetas = None if parameters is None else parameters[first_row : first_row + len(states)]
        guesses = [model.decode(model.encode(states, thetas))]
        if thetas is not None:
            guesses.append(model.predict(thetas))
        # For each state: its norm and its errors, of the whole and then of each field.
        vectors = [states, *(states - guess for guess in guesses)]
        norms = [np.column_stack([inner.norms(each), inner.field_norms(each)]) for each in vectors]
        return np.stack(norms, axis=2)

    def errors_of(table: Array, fields: dict[str, NonlinearErrors]) -> NonlinearErrors:
        return NonlinearErrors(table[:, 1], table[:, 2] if known else None, table[:, 0], fields)

    whole, *parts = run_pass(test, measure, executor)[0].swapaxes(0, 1)
    named = zip(inner.by_field, parts, strict=True)
    return errors_of(whole, {each.name: errors_of(part, {}) for (each, _), part in named})
