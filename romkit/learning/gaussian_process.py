"""A Gaussian process with a length scale for each input (Rasmussen and Williams, 2006).

The lengths maximize the likelihood of the samples, so an input with no effect gets a long one and
drops out. scikit-learn's fits the same model, but forms K × K × p derivatives at each step.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, Self, get_args

import numpy as np
from numpy.linalg import LinAlgError
from scipy.linalg import cho_solve, cholesky, lapack, solve_triangular

from romkit.inputs.arrays import Array, batches, some_rows

Kernel = Literal["matern", "gaussian"]

_MOST_SAMPLES = 2000  # of more, a process uses a random choice
_LONGEST = 1e5  # in sides of the unit cube
_GAPS = 1.2  # the shortest length, in usual gaps between an input's values
_NUGGETS = (1e-13, 1.0)  # below, rounding spoils the factorization
_FIRST_NUGGET = 1e-5
_MOST_STEPS = 40  # evaluations of the likelihood, after which its search stops
_GRAIN = 2.0**-30  # points and values are rounded to multiples of this
_ENTRIES = 2**20  # of the matrix of correlations that one batch of queries forms


@dataclass(frozen=True, eq=False)
class GaussianProcess:
    """The correlation of two points is k(r), with r their distance in units of the `lengths`.

    kernel: k is Matérn's of order 5/2, or exp(−r² / 2).
    nugget: the variance of the noise in a sample, over that of the process.
    """

    kernel: Kernel
    lengths: Array
    nugget: float

    name = "a Gaussian process"

    @classmethod
    def candidates(cls, points: Array, targets: Array) -> list[Self]:
        """For each kernel, the process under which the samples are likeliest."""
        return [cls._likeliest(kernel, points, targets) for kernel in get_args(Kernel)]

    @classmethod
    def _likeliest(cls, kernel: Kernel, points: Array, targets: Array) -> Self:
        from scipy.optimize import minimize

        centred = targets - targets.mean(axis=0)
        points = _rounded(points)
        values = _rounded(centred / (np.abs(centred).max() or 1.0))

        # The samples cannot show a length that is shorter than the gaps between them.
        gaps = np.diff(np.sort(points, axis=0), axis=0)
        shortest = np.maximum((gaps**2).sum(axis=0), _GRAIN)  # the gap that a random point falls in
        first = np.maximum(np.sqrt(points.shape[1]) / 2, _GAPS * shortest)
        found = minimize(
            lambda logs: cls._from_logs(kernel, logs)._misfit(points, values),
            np.log([*first, _FIRST_NUGGET]),
            jac=True,
            bounds=np.log([*((_GAPS * gap, _LONGEST) for gap in shortest), _NUGGETS]),
            options={"maxfun": _MOST_STEPS, "ftol": 1e-4},
        )
        return cls._from_logs(kernel, found.x)

    @classmethod
    def _from_logs(cls, kernel: Kernel, logs: Array) -> Self:
        return cls(kernel, np.exp(logs[:-1]), float(np.exp(logs[-1])))

    def fit(self, points: Array, targets: Array) -> Callable[[Array], Array]:
        """The posterior mean, as a function of the queries."""
        rows = some_rows(len(points), _MOST_SAMPLES)
        mean = targets.mean(axis=0)
        points = _rounded(points[rows])
        weights = cho_solve((self._cholesky(points), True), targets[rows] - mean)
        return lambda queries: (
            mean + self._in_batches(queries, points, lambda cross: cross @ weights)
        )

    def deviation(self, points: Array) -> Callable[[Array], Array]:
        """The posterior standard deviation given samples at these points, over the prior one."""
        points = _rounded(points[some_rows(len(points), _MOST_SAMPLES)])
        factor = self._cholesky(points)

        def remaining(cross: Array) -> Array:
            whitened = solve_triangular(factor, cross.T, lower=True, check_finite=False)
            explained = (whitened**2).sum(axis=0)
            return np.asarray(np.sqrt(np.maximum(1 - explained, 0) + self.nugget))

        return lambda queries: self._in_batches(queries, points, remaining)

    def _in_batches(
        self, queries: Array, points: Array, function: Callable[[Array], Array]
    ) -> Array:
        parts = list(batches(len(queries), _ENTRIES // len(points))) or [slice(0)]
        crosses = (self._correlations(queries[part], points)[0] for part in parts)
        return np.concatenate(list(map(function, crosses)))

    def _correlations(self, left: Array, right: Array) -> tuple[Array, Array]:
        """k(r), and −k′(r) / r."""
        from scipy.spatial.distance import cdist

        squares = cdist(left / self.lengths, right / self.lengths, "sqeuclidean")
        if self.kernel == "gaussian":
            values = np.exp(-np.minimum(squares, 200) / 2)  # tiny numbers are slow to multiply
            return values, values
        r = np.sqrt(5 * squares)
        decay = np.exp(-np.minimum(r, 100))
        return (1 + r + r**2 / 3) * decay, 5 / 3 * (1 + r) * decay

    def _cholesky(self, points: Array, correlations: Array | None = None) -> Array:
        """The lower Cholesky factor of the correlations plus the nugget, raised until one exists."""
        matrix = self._correlations(points, points)[0] if correlations is None else correlations
        try:
            noisy = matrix + self.nugget * np.eye(len(matrix))
            return np.asarray(cholesky(noisy, lower=True, overwrite_a=True, check_finite=False))
        except LinAlgError:
            return replace(self, nugget=10 * self.nugget)._cholesky(points, matrix)

    def _misfit(self, points: Array, values: Array) -> tuple[float, Array]:
        """−log likelihood for each sample, and its gradient in the logarithms of lengths and nugget.

        With C the correlations and Y the values, it is ½ log tr(YᵀC⁻¹Y) + log det C / 2K, once the
        variance is at its best. All outputs share that, so the large ones count most.
        """
        count = len(points)
        correlations, slopes = self._correlations(points, points)
        factor = self._cholesky(points, correlations)
        weights = cho_solve((factor, True), values, check_finite=False)
        energy = float(np.vdot(values, weights)) + _GRAIN**2
        misfit = np.log(energy) / 2 + np.log(factor.diagonal()).mean()

        inverse = lapack.dpotri(factor, lower=True)[0]
        inverse += np.tril(inverse, -1).T
        by_entry = (inverse / count - weights @ weights.T / energy) / 2
        weighted = by_entry * slopes
        scaled = points / self.lengths
        by_length = 2 * (
            weighted.sum(axis=1) @ scaled**2 - (scaled * (weighted @ scaled)).sum(axis=0)
        )
        return float(misfit), np.append(by_length, self.nugget * by_entry.trace())


def _rounded(values: Array) -> Array:
    """Without the last digits, which differ with the units of the data, and would be amplified."""
    return np.asarray(np.round(values / _GRAIN) * _GRAIN)
