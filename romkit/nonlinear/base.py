"""The interface of the nonlinear methods, what they train on, and how they are measured."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import Array, as_rows
from romkit.errors import InputError
from romkit.linear.basis import Basis
from romkit.linear.galerkin import Reductor
from romkit.linear.pod import unreported_pod
from romkit.linear.reduced import ReducedSystem
from romkit.model import Model, Prediction
from romkit.parallel import INLINE, Executor
from romkit.parameters import ParameterSpace
from romkit.problems.affine import AffineProblem
from romkit.problems.base import Problem
from romkit.regression import RadialRegression
from romkit.snapshots.passes import run_pass
from romkit.snapshots.sets import Snapshots

REGRESSION_SAMPLES = 1500
"""A regression keeps at most this many of the training snapshots, so that models stay small."""


@dataclass(frozen=True, eq=False, kw_only=True)
class NonlinearModel(Model):
    """A decoder φ from `latent` numbers to states, an encoder, and a map from θ to those numbers."""

    latent: int
    regression: RadialRegression | None = None

    def encode(self, states: ArrayLike, parameters: ArrayLike | None = None) -> Array:
        """The codes of states (k, N). Their parameters matter only to a shift known from the physics."""
        rows = as_rows(states, "The states", self.product.dim)
        return self._encode(rows, None if parameters is None else self.parameters.rows(parameters))

    def evaluate(self, parameters: ArrayLike) -> Prediction:
        if not self.parameters.dim:
            raise InputError(
                "This model was trained with no parameters: it can only encode and decode."
            )
        thetas = self.parameters.rows(parameters)
        return Prediction(self._codes_at(thetas), self.parameters.contains(thetas))

    def errors(
        self, snapshots: Snapshots, *, executor: Executor = INLINE
    ) -> tuple[Array, Array | None]:
        """For each state: its error once encoded and decoded; and that of its prediction from θ alone."""
        known = 0 < self.parameters.dim == snapshots.parameters.shape[1]
        found = run_pass(
            snapshots, _Errors(self, snapshots.parameters if known else None), executor
        )[0]
        return found[:, 0], found[:, 1] if known else None

    @abstractmethod
    def _encode(self, states: Array, parameters: Array | None) -> Array: ...

    def _codes_at(self, parameters: Array) -> Array:
        assert self.regression is not None
        return self.regression(parameters)


@dataclass(frozen=True, eq=False)
class _Errors:
    model: NonlinearModel
    parameters: Array | None

    def __call__(self, states: Array, first_row: int, total: Array) -> Array:
        thetas = (
            None
            if self.parameters is None
            else self.parameters[first_row : first_row + len(states)]
        )
        guesses = [self.model.decode(self.model.encode(states, thetas))]
        guesses += [] if thetas is None else [self.model.predict(thetas)]
        return np.column_stack([self.model.product.norms(states - guess) for guess in guesses])


class Training:
    """A snapshot set, with what the methods share: its POD coordinates, and its equation if it has one.

    modes: the size of the POD in whose coordinates piecewise, compressive and quadratic work.
    """

    def __init__(
        self,
        snapshots: Snapshots,
        problem: Problem | None = None,
        *,
        modes: int = 100,
        seed: int = 0,
        executor: Executor = INLINE,
    ) -> None:
        self.snapshots, self.seed, self.executor = snapshots, seed, executor
        self._modes, self._kept = modes, dict[object, Any]()
        self._problem = problem if problem is not None and problem.times is None else None
        self.parameters = snapshots.parameters
        self.box = (
            self._problem.parameters
            if self._problem
            else ParameterSpace.around(self.parameters, snapshots.names)
        )
        self.sample = np.random.default_rng(seed).permutation(len(snapshots))[:REGRESSION_SAMPLES]

    def pod(self, snapshots: Snapshots, size: int) -> Basis:
        """A POD of at most `size` modes, of these snapshots or of transformed ones."""
        return unreported_pod(snapshots, size, None, 10, 3, self.seed, self.executor)

    @cached_property
    def basis(self) -> Basis:
        return self.pod(self.snapshots, self._modes)

    @property
    def coordinates(self) -> Array:
        assert self.basis.training is not None
        return self.basis.training.coordinates[:, : len(self.basis)]

    @property
    def has_equation(self) -> bool:
        """Whether the states solve a steady affine equation with zero Dirichlet values."""
        return isinstance(self._problem, AffineProblem) and self._problem.lifting is None

    @cached_property
    def system(self) -> ReducedSystem | None:
        """The Galerkin system on the whole basis, if there is an equation."""
        if self._problem is None or not self.has_equation:
            return None
        reductor = Reductor(self._problem, residuals=False, bounds=False)
        reductor.extend(self.basis.modes)
        return reductor.system()

    def once(self, key: object, compute: Callable[[], Any]) -> Any:
        """A result that several latent dimensions share."""
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    def each(self, function: Callable[[Array], Array]) -> Array:
        """A pass that gives `function` of every block of states."""
        return run_pass(self.snapshots, lambda states, *_: function(states), self.executor)[0]

    def regress(self, key: str, codes: Array, rows: Any = None) -> RadialRegression | None:
        """θ ↦ the codes, which are those of `rows` or of every snapshot. `key` shares its settings."""
        if not self.box.dim:
            return None
        inputs, targets = (
            (self.parameters[self.sample], codes[self.sample])
            if rows is None
            else (self.parameters[rows], codes)
        )
        chosen: RadialRegression = self.once(
            key, lambda: RadialRegression.fit(inputs, targets, self.seed)
        )
        return chosen.refit(inputs, targets)

    def fields(self, latent: int) -> dict[str, Any]:
        """Those that every model has."""
        snapshots = self.snapshots
        return {
            "parameters": self.box,
            "product": snapshots.product,
            "geometry": snapshots.geometry,
            "latent": latent,
        }
