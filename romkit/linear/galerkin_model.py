"""The model that a Galerkin projection gives, whether or not its equation is affine."""

import logging
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from romkit.equations.clock import Clock, variables
from romkit.errors import InputError
from romkit.inputs.arrays import Array, row_norms
from romkit.linear.reduced import ReducedSystem, System
from romkit.model import Model, Prediction
from romkit.parametric.expressions import Expression, evaluate
from romkit.slices.sliced import combine

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, kw_only=True)
class GalerkinModel(Model):
    """The Galerkin projection of a problem's equation, with a bound or an indicator of its error.

    modes: the liftings of the Dirichlet values, if any, and then the reduced modes.
    output_norms: the dual norm of each output, where the model is certified.
    interpolation_error: of an interpolated coefficient, at worst in a sample. That is no bound on
        it, so such a model is not certified; its indicator includes an allowance for it.
    """

    modes: Array
    system: System
    lifting: tuple[Expression, ...]
    outputs: Array | None
    interpolation_error: float | None = None
    output_norms: Array | None = None

    @property
    def size(self) -> int:
        """n, the number of reduced modes; of a saddle point, that of each field."""
        return self.system.size

    @property
    def certified(self) -> bool:
        """Whether predictions have a rigorous `bound`, and not only an `indicator`."""
        return self.system.is_certified and self.interpolation_error is None

    def evaluate(self, parameters: ArrayLike, n: int | None = None) -> Prediction:
        """Solve on the first n modes, by default all."""
        if n is not None and not 0 <= n <= self.size:
            raise InputError(f"This model has {self.size} modes, so n cannot be {n}.")
        thetas = self.parameters.rows(parameters)
        coordinates, residuals = self.system.solve(thetas, n)
        converged = np.asarray(np.isfinite(coordinates[:, -1]).all(axis=1))
        if self.lifting:
            lifted = evaluate(self.lifting, variables(self.system.clock, thetas))
            coordinates = np.concatenate([lifted[:, -coordinates.shape[1] :], coordinates], axis=2)
        if np.count_nonzero(converged) < len(converged):
            coordinates[~converged], residuals[~converged] = np.nan, np.inf
        if self.interpolation_error:  # an error ε in the coefficient adds ε ‖∇uₙ‖ to the residual
            residuals = residuals + self.interpolation_error * row_norms(coordinates[:, -1])
        bounds, is_steady = self.system.bounds(thetas, residuals), self.times is None
        series = None if self.outputs is None else self._outputs(coordinates)
        is_inside = (thetas >= self.parameters.low) & (thetas <= self.parameters.high)
        return Prediction(
            coordinates[:, 0] if is_steady else coordinates,
            np.asarray(is_inside.all(axis=1)),
            None if series is None else series[:, -1],
            bound=bounds if self.certified else None,
            indicator=None if self.certified else bounds,
            converged=converged,
            output_series=None if is_steady else series,
            output_bounds=self._output_bounds(bounds, coordinates.shape[1]),
        )

    def until(self, end: float) -> Self:
        """The model that goes on to this instant, or stops at it, in steps of the same length.

        Its basis knows only the states that it was trained on, so watch its bound or indicator.

        Examples
        --------
        >>> import romkit
        >>> problem = romkit.heat(resolution=6, duration=0.1, steps=10, backend="skfem")
        >>> model = romkit.weak_greedy(problem, problem.parameters.sample(20), 5).model
        >>> len(model.times), len(model.until(0.25).times)
        (10, 25)
        """
        if self.system.clock is None:
            raise InputError("This model is steady, so it has no later time to go on to.")
        clock = self.system.clock.until(end)
        return replace(self, system=self.system.with_clock(clock), times=clock.times)

    def decode(self, coordinates: ArrayLike) -> Array:
        return np.asarray(combine(coordinates, self.modes))

    def _coordinates_at(self, parameters: ArrayLike) -> Array:
        found = self.evaluate(parameters)
        if found.converged is not None and not found.converged.all():
            log.warning(
                "The reduced equation has no solution that could be found at some parameters. "
                "Their states are NaN."
            )
        return found.coordinates

    def _outputs(self, coordinates: Array) -> Array:
        assert self.outputs is not None
        flat = coordinates.reshape(len(coordinates) * coordinates.shape[1], coordinates.shape[2])
        return (flat @ self.outputs[: flat.shape[1]]).reshape(
            *coordinates.shape[:2], self.outputs.shape[1]
        )

    def _output_bounds(self, bounds: Array, steps: int) -> Array | None:
        """|ℓ(u − uₙ)| ≤ ‖ℓ‖ ‖u − uₙ‖; and no step errs by more than √T times the mean of all."""
        if self.output_norms is None or not self.certified:
            return None
        return np.outer(np.sqrt(steps) * bounds, self.output_norms)


def from_saved_model(**fields: Any) -> GalerkinModel:
    """Give a trajectory of romkit 0.1 its true steps."""
    system, times = fields["system"], fields["times"]
    if isinstance(system, ReducedSystem) and system.clock and system.roles is None:
        length = Expression(repr(float(times[0])), ())
        clock = Clock(float(times[-1]), len(times))
        fields["system"] = replace(system, clock=clock, mass_coefficients=(length,))
    return GalerkinModel(**fields)
