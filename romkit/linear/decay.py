"""Rates of decay, fitted to an error curve above its round-off floor."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from romkit.inputs.arrays import ROUND_OFF, Array, as_rows


@dataclass(frozen=True)
class Decay:
    """C exp(−c n^α), or C n^−c where `alpha` is None, with C the `constant` and c the `rate`.

    misfit: the root mean square gap to the errors, in decades.
    """

    constant: float
    rate: float
    alpha: float | None
    misfit: float

    def __call__(self, n: ArrayLike) -> Array:
        """The fitted errors at these n."""
        x = _abscissa(np.asarray(n, dtype=float), self.alpha)
        return np.asarray(self.constant * np.exp(-self.rate * x))


def fit_algebraic(n: ArrayLike, errors: ArrayLike) -> Decay | None:
    """C n^−s, with s as the `rate`. None if fewer than three points lie above the floor."""
    return _fit(n, errors, None)


def fit_exponential(n: ArrayLike, errors: ArrayLike, alpha: float | None = None) -> Decay | None:
    """C exp(−c n^α), with α fitted in [0.05, 3] unless given. None as for `fit_algebraic`."""
    from scipy.optimize import minimize_scalar

    def misfit(trial: float) -> float:
        fit = _fit(n, errors, trial)
        return fit.misfit**2 if fit else 0.0

    if alpha is None:
        alpha = float(minimize_scalar(misfit, bounds=(0.05, 3), method="bounded").x)
    return _fit(n, errors, alpha)


def _abscissa(n: Array, alpha: float | None) -> Array:
    return np.log(n) if alpha is None else n**alpha


def _fit(n: ArrayLike, errors: ArrayLike, alpha: float | None) -> Decay | None:
    sizes = as_rows(n, "The sizes")[0]
    values = as_rows(errors, "The errors", len(sizes))[0]
    above = values > 100 * ROUND_OFF * values.max(initial=0)
    if above.sum() < 3:
        return None
    x, y = _abscissa(sizes[above], alpha), np.log(values[above])
    slope, intercept = np.polyfit(x, y, 1)
    misfit = np.sqrt(np.mean((slope * x + intercept - y) ** 2)) / np.log(10)
    return Decay(float(np.exp(min(intercept, 700))), float(-slope), alpha, float(misfit))
