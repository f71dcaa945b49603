"""Proper orthogonal decomposition, in the V inner product.

The snapshots are projected on a small space that holds their leading modes, and the SVD of those
coordinates gives the modes. No correlation matrix is formed: it would square the condition number.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import Array
from romkit.linear.basis import Basis
from romkit.linear.range_finder import RangeFinder, Spectrum
from romkit.linear.target import Target
from romkit.parallel import INLINE, Executor
from romkit.snapshots.projection import Projection
from romkit.snapshots.sets import Snapshots


def pod(
    snapshots: ArrayLike | Snapshots,
    size: int | None = None,
    *,
    tolerance: float | None = None,
    product: Any = None,
    oversampling: int = 10,
    power_iterations: int = 8,
    seed: int = 0,
    executor: Executor = INLINE,
) -> Basis:
    """The spaces Vₙ that minimize the average error on the snapshots (K, N).

    size: the most modes to keep.
    tolerance: keep the fewest modes whose measured average error, over the average norm, is below it.
    product: an InnerProduct, its matrix or its weights; by default the snapshots' own, or Euclidean.
    oversampling: the random samples beyond n.
    power_iterations: the most that may be spent.
    """
    target, snapshots = Target(size, tolerance), Snapshots.of(snapshots, product)
    finder = RangeFinder(snapshots, target, oversampling, power_iterations, seed, executor)
    return target.report(principal_modes(finder))


def principal_modes(finder: RangeFinder) -> Basis:
    """`pod`, with no word on a rank that is lower than the size."""
    seen = finder.projection()
    spectrum = Spectrum.of(seen)
    count, stop = spectrum.rank(finder.target)
    modes = spectrum.rotation @ seen.basis
    signs = _signs(modes)
    modes *= signs[:, None]
    return Basis(
        method="pod",
        modes=modes[:count],
        product=finder.snapshots.product,
        stop=stop,
        geometry=finder.snapshots.geometry,
        training=Projection(modes, seen.coordinates @ spectrum.rotation.T * signs, seen.remainders),
        singular_values=spectrum.sigma[:count],
    )


def _signs(modes: Array) -> Array:
    """Make each mode's first large entry positive. The largest would be a toss-up under symmetry."""
    firsts = [mode[np.argmax(np.abs(mode) > 0.6 * np.abs(mode).max())] for mode in modes]
    return np.asarray(np.sign(np.array(firsts)))
