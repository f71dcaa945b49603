"""The model that a Galerkin projection gives, whether or not its equation is affine."""

from __future__ import annotations

import logging
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from romkit.equations.clock import Clock, variables
from romkit.errors import InputError
from romkit.inputs.arrays import Array, row_norms
from romkit.linear.calibration import scaled_by_itself
from romkit.linear.reduced import ReducedSystem, System
from romkit.model import Model, Prediction
from romkit.parametric.expressions import Expression, evaluate
from romkit.slices.sliced import combine

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, kw_only=True)
class GalerkinModel(Model):
    """The Galerkin projection of a problem's equation, with a bound or an indicator of its error.

    It comes from `galerkin` or `weak_greedy`, and has all the members of a `Model`. For a steady,
    coercive problem the bound is ‖u − uₙ‖ ≤ ‖r‖ / α(θ), with the dual norm of the residual r and
    a proved lower bound α(θ) on the coercivity constant.

    Attributes
    ----------
    interpolation_error : float or None
        For a problem from `eim`, the coefficient's largest error in a sample. That is no bound on
        it, so such a model is not certified; its indicator includes an allowance for it.
    warning : str or None
        In what way the model has proved far worse than its basis, if it has. It is saved with the
        model, and every prediction logs it.

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.thermal_block(resolution=6, backend="skfem")
    >>> train = problem.snapshots(problem.parameters.sample(20))
    >>> model = romkit.galerkin(problem, romkit.pod(train, 5))
    >>> theta = [2, 3, 1, 1]
    >>> error = problem.product.norms(model.predict(theta) - problem.solve(theta))
    >>> model.size, model.certified, bool(error <= model.evaluate(theta).bound[0])
    (5, True, True)
    """

    # The liftings of the Dirichlet values, if any, and then the reduced modes.
    modes: Array = field(repr=False)
    system: System = field(repr=False)
    lifting: tuple[Expression, ...] = field(repr=False)
    outputs: Array | None = field(repr=False)
    interpolation_error: float | None = None
    # The dual norm of each output, where the model is certified.
    output_norms: Array | None = field(default=None, repr=False)
    warning: str | None = None

    _printed_first = "size", "certified"

    @property
    def size(self) -> int:
        """n, the number of reduced modes; of a saddle point, that of each field."""
        return self.system.size

    @property
    def certified(self) -> bool:
        """Whether predictions have a rigorous `bound`, and not only an `indicator`."""
        return self.system.is_certified and self.interpolation_error is None

    def evaluate(self, parameters: ArrayLike, n: int | None = None) -> Prediction:
        """Solve the reduced equation at these parameters.

        Parameters
        ----------
        parameters : array_like (k, p) or (p,)
            The parameters θ, one in each row.
        n : int, optional
            How many modes to use; by default all.

        Returns
        -------
        Prediction
            With a `bound` if the model is `certified`, and otherwise an `indicator`.

        Raises
        ------
        InputError
            If n is negative or exceeds `size`.
        """
        if n is not None and not 0 <= n <= self.size:
            raise InputError(f"This model has {self.size} modes, so n cannot be {n}.")
        thetas = self.parameters.rows(parameters)
        if self.warning:
            log.warning(self.warning)
        coordinates, residuals = self.system.solve(thetas, n)
        converged = np.asarray(np.isfinite(coordinates[:, -1]).all(axis=1))
        if self.lifting:
            lifted = evaluate(self.lifting, variables(self.system.clock, thetas))
            coordinates = np.concatenate([lifted[:, -coordinates.shape[1] :], coordinates], axis=2)
        if np.count_nonzero(converged) < len(converged):
            coordinates[~converged] = np.nan
            residuals[~converged] = np.inf
        if self.interpolation_error:  # an error ε in the coefficient adds ε ‖∇uₙ‖ to the residual
            residuals = residuals + self.interpolation_error * row_norms(coordinates[:, -1])
        bounds = self.system.bounds(thetas, residuals)
        is_steady = self.times is None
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
            unreliable=np.ones(len(thetas), dtype=bool) if self.warning else None,
        )

    def with_warning(self, warning: str | None) -> Self:
        """The model with this warning, unless it has one already.

        Parameters
        ----------
        warning : str or None
            As `GalerkinErrors.warning` gives it.

        Returns
        -------
        GalerkinModel
            A copy, or the model itself if there is nothing to add.

        Examples
        --------
        >>> import romkit
        >>> problem = romkit.thermal_block(resolution=6, backend="skfem")
        >>> model = romkit.weak_greedy(problem, problem.parameters.sample(20), 5).model
        >>> test = problem.snapshots(problem.parameters.sample(8, seed=1))
        >>> model.with_warning(romkit.galerkin_errors(model, test).warning).warning is None
        True
        """
        return replace(self, warning=warning) if warning and not self.warning else self

    def without_warning(self) -> Self:
        """For a caller that says the warning once, and then evaluates many times."""
        return replace(self, warning=None) if self.warning else self

    def until(self, end: float) -> Self:
        """The model that goes on to this instant, or stops at it, in steps of the same length.

        Its basis knows only the states that it was trained on, so watch its bound or indicator.

        Parameters
        ----------
        end : float
            The new final time.

        Returns
        -------
        GalerkinModel
            A copy with other `times`.

        Raises
        ------
        InputError
            If the model is steady.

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
        count, steps, size = coordinates.shape
        values = coordinates.reshape(count * steps, size) @ self.outputs[:size]
        return values.reshape(count, steps, self.outputs.shape[1])

    def _output_bounds(self, bounds: Array, steps: int) -> Array | None:
        """|ℓ(u − uₙ)| ≤ ‖ℓ‖ ‖u − uₙ‖; and no step errs by more than √T times the mean of all."""
        if self.output_norms is None or not self.certified:
            return None
        return np.outer(np.sqrt(steps) * bounds, self.output_norms)


def from_saved_model(**fields: Any) -> GalerkinModel:
    """Build a model from its saved fields.

    Files of romkit 0.1 hold steps of length 1, and some files a bare residual: rescale them.
    """
    system, times = fields["system"], fields["times"]
    if isinstance(system, ReducedSystem) and system.clock and system.roles is None:
        length = Expression(repr(float(times[0])), ())
        clock = Clock(float(times[-1]), len(times))
        system = replace(system, clock=clock, mass_coefficients=(length,))
    is_bare = isinstance(system, ReducedSystem) and system.coercivity is None and system.gain == 1
    if is_bare and "warning" not in fields and system.load_parts.size:
        system = scaled_by_itself(system, fields["parameters"])
    return GalerkinModel(**fields | {"system": system})
