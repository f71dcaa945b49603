"""Rates of decay, fitted to an error curve above its round-off floor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from romkit.inputs.arrays import ROUND_OFF, Array, as_rows
from romkit.printing import Brief

_ALPHA_RANGE = (0.05, 3)  # where the exponent α is sought
_FLOOR = 100 * ROUND_OFF  # relative to the largest error: smaller ones are not fitted
_LEAST_POINTS = 3  # a line passes through any two
_LARGEST_LOG = 700  # exp overflows a little above this


@dataclass(frozen=True)
class Decay(Brief):
    """A fitted rate of decay: C exp(−c n^α), or C n^−c. Call it to get its value at any n.

    Attributes
    ----------
    constant : float
        The factor C.
    rate : float
        The rate c.
    alpha : float or None
        The exponent α of an exponential decay; None for an algebraic one.
    misfit : float
        The root mean square gap between the fit and the errors, in decades.

    Examples
    --------
    >>> import romkit
    >>> decay = romkit.fit_algebraic([1, 2, 4], [1, 1 / 4, 1 / 16])
    >>> round(float(decay(10)), 6)
    0.01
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
    """Fit the algebraic decay C n^−s to errors, by least squares on their logarithms.

    Parameters
    ----------
    n : array_like (m,)
        The dimensions, such as an `ErrorCurve`'s `n`.
    errors : array_like (m,)
        The error at each. Those at the level of round-off, relative to the largest, are left out.

    Returns
    -------
    Decay or None
        The fit, with s as its `rate`. None if fewer than three errors lie above round-off.

    Raises
    ------
    InputError
        If `n` and `errors` differ in length.

    References
    ----------
    Mula and Somacal, *Reduced Order Modeling and Applications to Inverse State Estimation*,
    section 2.2.2, on the rates of the greedy algorithm.

    Examples
    --------
    >>> import numpy as np, romkit
    >>> n = np.arange(1, 11)
    >>> decay = romkit.fit_algebraic(n, 3 / n**2)
    >>> round(decay.constant, 6), round(decay.rate, 6)
    (3.0, 2.0)
    """
    return _fit(n, errors, None)


def fit_exponential(n: ArrayLike, errors: ArrayLike, alpha: float | None = None) -> Decay | None:
    """Fit the decay C exp(−c n^α) to errors, by least squares on their logarithms.

    Parameters
    ----------
    n : array_like (m,)
        The dimensions, such as an `ErrorCurve`'s `n`.
    errors : array_like (m,)
        The error at each. Those at the level of round-off, relative to the largest, are left out.
    alpha : float, optional
        The exponent α. By default it is fitted too, within [0.05, 3].

    Returns
    -------
    Decay or None
        The fit, with c as its `rate`. None if fewer than three errors lie above round-off.

    Raises
    ------
    InputError
        If `n` and `errors` differ in length.

    References
    ----------
    Mula and Somacal, *Reduced Order Modeling and Applications to Inverse State Estimation*,
    section 2.2.2, on the rates of the greedy algorithm.

    Examples
    --------
    >>> import numpy as np, romkit
    >>> n = np.arange(1, 11)
    >>> decay = romkit.fit_exponential(n, np.exp(-2 * np.sqrt(n)))
    >>> round(decay.rate, 2), round(decay.alpha, 2)
    (2.0, 0.5)
    """
    from scipy.optimize import minimize_scalar

    def misfit(trial: float) -> float:
        fit = _fit(n, errors, trial)
        return fit.misfit**2 if fit else 0.0

    if alpha is None:
        alpha = float(minimize_scalar(misfit, bounds=_ALPHA_RANGE, method="bounded").x)
    return _fit(n, errors, alpha)


def _abscissa(n: Array, alpha: float | None) -> Array:
    return np.log(n) if alpha is None else n**alpha


def _fit(n: ArrayLike, errors: ArrayLike, alpha: float | None) -> Decay | None:
    sizes = as_rows(n, "The sizes")[0]
    values = as_rows(errors, "The errors", len(sizes))[0]
    above = values > _FLOOR * values.max(initial=0)
    if above.sum() < _LEAST_POINTS:
        return None
    x = _abscissa(sizes[above], alpha)
    y = np.log(values[above])
    slope, intercept = np.polyfit(x, y, 1)
    misfit = np.sqrt(np.mean((slope * x + intercept - y) ** 2)) / np.log(10)
    return Decay(float(np.exp(min(intercept, _LARGEST_LOG))), float(-slope), alpha, float(misfit))
