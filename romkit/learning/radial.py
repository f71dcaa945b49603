"""Interpolation by SciPy's radial basis functions, in the unit cube."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import comb
from typing import Self

import numpy as np
from numpy.linalg import LinAlgError
from numpy.polynomial.legendre import legvander

from romkit.inputs.arrays import Array
from romkit.learning.polynomial import powers_up_to

_DEGREES = {"linear": 0, "thin_plate_spline": 1, "cubic": 1, "quintic": 2}  # of their polynomials
_SMOOTHINGS = (1e-12, 1e-3)
_GLOBAL_UP_TO = 4500  # samples in one dense system; beyond, each query uses its neighbours
_LEAST_NEIGHBOURS = 150
_MOST_GROWTH = 30  # how much larger a polynomial may be over the cube than at the samples
_SINGULAR_GROWTH = 1e6  # and how much at all


@dataclass(frozen=True)
class RadialBasis:
    """A polyharmonic `kernel`, with a polynomial of the degree that it needs."""

    kernel: str = "linear"
    smoothing: float = _SMOOTHINGS[0]

    @classmethod
    def candidates(cls, points: Array, for_whole_cube: bool = True) -> list[Self]:
        """Those whose polynomial the points determine.

        Cross-validation cannot tell: a term that is zero at every sample is zero at those held out.
        for_whole_cube: false if the queries will lie where the points do.
        """
        growth = _MOST_GROWTH if for_whole_cube else _SINGULAR_GROWTH
        kernels = [
            kernel for kernel, degree in _DEGREES.items() if _are_unisolvent(points, degree, growth)
        ]
        return [cls(kernel, smoothing) for kernel in kernels for smoothing in _SMOOTHINGS]

    @property
    def name(self) -> str:
        return f"radial basis functions ({self.kernel.replace('_', ' ')})"

    def fit(self, points: Array, targets: Array) -> Callable[[Array], Array]:
        """The interpolant; with the linear kernel, where the points do not determine this one's."""
        from scipy.interpolate import RBFInterpolator

        count, dim = points.shape
        neighbours = None
        if count > _GLOBAL_UP_TO:
            neighbours = max(_LEAST_NEIGHBOURS, 2 * comb(dim + 2, 2))
        plain = replace(self, kernel="linear")
        if not _are_unisolvent(points, _DEGREES[self.kernel], _SINGULAR_GROWTH):
            return plain.fit(points, targets)
        interpolant = RBFInterpolator(points, targets, neighbours, self.smoothing, self.kernel)

        def evaluate(queries: Array) -> Array:
            try:
                return np.asarray(interpolant(queries))
            except LinAlgError:  # on a grid, the nearest samples may not determine the polynomial
                return plain.fit(points, targets)(queries)

        return evaluate


def _are_unisolvent(points: Array, degree: int, growth: float) -> bool:
    """Whether the points determine the polynomials of this degree stably.

    None may be more than `growth` times larger over the points' box than at the points, in the root
    mean square.
    """
    count, dim = points.shape
    if count < comb(dim + degree, degree):
        return False
    low, sides = points.min(axis=0), np.ptp(points, axis=0)
    centred = 2 * (points - low) / np.where(sides > 0, sides, 1.0) - 1
    legendre = legvander(centred, degree) * np.sqrt(2 * np.arange(degree + 1) + 1)
    orthonormal = legendre[:, np.arange(dim), powers_up_to(degree, dim)].prod(axis=2)
    least = np.linalg.svd(orthonormal / np.sqrt(count), compute_uv=False)[-1]
    return bool(growth * least >= 1)
