"""The interface of the nonlinear models, and how they are measured."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from romkit.errors import InputError, require_kind
from romkit.inputs.arrays import Array, as_rows, as_states
from romkit.learning.regression import Regression
from romkit.model import Model, Prediction
from romkit.parallel import INLINE, Executor
from romkit.printing import Brief
from romkit.snapshots.passes import run_pass
from romkit.space.sets import Snapshots, in_space


@dataclass(frozen=True, eq=False, kw_only=True)
class NonlinearModel(Model):
    """A model whose states lie on a curved manifold, u ≈ φ(w), which `fit_nonlinear` builds.

    It has a decoder φ from latent numbers w to states, an encoder from states to w and, if it was
    trained with parameters, a map from θ to w.

    Attributes
    ----------
    size : int
        The number n of latent numbers.

    References
    ----------
    Mula and Somacal's tutorial, section 2.3.

    Examples
    --------
    One latent number describes a parabola, where a linear space needs two.

    >>> import numpy as np, romkit
    >>> w = np.linspace(-1, 1, 41)
    >>> parabola = np.column_stack([w, 0.3 * w**2])
    >>> model = romkit.fit_nonlinear("quadratic", parabola, 1)
    >>> code = model.encode([0.5, 0.075])
    >>> code.shape, model.decode(code).round(3).tolist()
    ((1,), [0.5, 0.075])
    """

    size: int
    regression: Regression | None = field(default=None, repr=False)

    def encode(self, states: ArrayLike, parameters: ArrayLike | None = None) -> Array:
        """The latent numbers w of states, which `decode` turns back into approximations of them.

        Parameters
        ----------
        states : array_like (K, N) or (N,)
            The states to encode.
        parameters : array_like (K, p) or (p,), optional
            Their θ. Only a registration whose shift is a known formula in θ uses them.

        Returns
        -------
        ndarray (K, n) or (n,)
            A code for each state, or one code for one state. A piecewise model's code has one more
            entry: it starts with the number of the cell.
        """
        rows = as_rows(states, "The states", self.product.dim)
        codes = self._encode(rows, None if parameters is None else self.parameters.rows(parameters))
        return codes if np.ndim(states) == 2 else codes[0]

    def decode(self, coordinates: ArrayLike) -> Array:
        codes = as_states(coordinates, self._code_length, "The codes")
        return self._decode(codes.reshape(-1, self._code_length)).reshape(*codes.shape[:-1], -1)

    def evaluate(self, parameters: ArrayLike) -> Prediction:
        codes = self._coordinates_at(parameters)
        thetas = self.parameters.rows(parameters)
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
class NonlinearErrors(Brief):
    """The errors of a nonlinear model, one for each test state, in the V norm.

    Attributes
    ----------
    reconstruction : ndarray (K,)
        ‖u − decode(encode(u))‖.
    prediction : ndarray (K,) or None
        ‖u(θ) − predict(θ)‖; None where the parameters are unknown.
    norms : ndarray (K,)
        ‖u‖, by which to divide for relative errors.
    fields : dict of str to NonlinearErrors
        Where the states have several fields, the same for each.

    Examples
    --------
    >>> import numpy as np, romkit
    >>> w = np.linspace(-1, 1, 41)
    >>> parabola = np.column_stack([w, 0.3 * w**2])
    >>> model = romkit.fit_nonlinear("quadratic", parabola, 1)
    >>> errors = romkit.nonlinear_errors(model, [[0.5, 0.075], [0.0, 1.0]])
    >>> errors.reconstruction.round(3).tolist(), errors.prediction  # the second is off the curve
    ([0.0, 1.0], None)
    """

    reconstruction: Array
    prediction: Array | None
    norms: Array
    fields: dict[str, NonlinearErrors]


def nonlinear_errors(
    model: NonlinearModel, test: ArrayLike | Snapshots, *, executor: Executor = INLINE
) -> NonlinearErrors:
    """Compare a nonlinear model with full solutions, in one pass over them.

    Parameters
    ----------
    model : NonlinearModel
        One that `fit_nonlinear` made.
    test : array_like (K, N) or Snapshots
        The true states. If they carry the model's parameters, its predictions are measured too.
    executor : Executor
        Where the states are read.

    Returns
    -------
    NonlinearErrors
        The errors of reconstruction and of prediction, for each state.

    Raises
    ------
    InputError
        If the model is not a nonlinear one, or the states do not belong to its space.

    Examples
    --------
    >>> import numpy as np, romkit
    >>> w = np.linspace(-1, 1, 41)
    >>> parabola = np.column_stack([w, 0.3 * w**2])
    >>> model = romkit.fit_nonlinear("quadratic", parabola, 1)
    >>> bool(romkit.nonlinear_errors(model, parabola).reconstruction.max() < 1e-6)
    True
    """
    require_kind("The model", model, NonlinearModel, "make one with fit_nonlinear")
    inner = model.product
    test = in_space(test, inner)
    has_parameters = 0 < model.parameters.dim == test.parameters.shape[1]
    parameters = test.solved_parameters(model.parameters.names) if has_parameters else None

    def measure(states: Array, first_row: int, total: Array) -> Array:
        thetas = None if parameters is None else parameters[first_row : first_row + len(states)]
        approximations = [model.decode(model.encode(states, thetas))]
        if thetas is not None:
            approximations.append(model.predict(thetas))
        # For each state: its norm and its errors, of the whole and then of each field.
        vectors = [states, *(states - approximation for approximation in approximations)]
        norms = [np.column_stack([inner.norms(each), inner.field_norms(each)]) for each in vectors]
        return np.stack(norms, axis=2)

    def errors_of(table: Array, fields: dict[str, NonlinearErrors]) -> NonlinearErrors:
        prediction = table[:, 2] if has_parameters else None
        return NonlinearErrors(table[:, 1], prediction, table[:, 0], fields)

    whole, *parts = run_pass(test, measure, executor)[0].swapaxes(0, 1)
    named = zip(inner.by_field, parts, strict=True)
    return errors_of(whole, {each.name: errors_of(part, {}) for (each, _), part in named})
