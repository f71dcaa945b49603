"""Proper orthogonal decomposition, in the V inner product.

The snapshots are projected on a small space that holds their leading modes, and the SVD of those
coordinates gives the modes. No correlation matrix is formed: it would square the condition number.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import Array
from romkit.linear.basis import Basis
from romkit.linear.centring import centred
from romkit.linear.range_finder import RangeFinder, Spectrum
from romkit.linear.target import Target, all_zero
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
    centre: bool = False,
) -> Basis:
    """The proper orthogonal decomposition: the spaces Vₙ of least average error on the snapshots.

    Parameters
    ----------
    snapshots : array_like (K, N) or Snapshots
        The states. They are read a block at a time.
    size : int, optional
        The most modes to keep.
    tolerance : float, optional
        Keep the fewest modes whose measured average error, over the average norm, is below it.
    product : InnerProduct, matrix or weights, optional
        By default the snapshots' own, or the Euclidean one.
    oversampling, power_iterations, seed : int
        The random samples beyond n, the most iterations that may be spent, and what fixes them.
    executor : Executor
        Where the snapshots are read.
    centre : bool
        Whether to take the mean out first. The singular values and the tolerance are then those of
        the variation, which an offset such as 300 K would otherwise hide.

    Returns
    -------
    Basis
        The modes, with their singular values over √K.

    Raises
    ------
    InputError
        If neither a size nor a tolerance is given, or there is nothing to approximate.

    Examples
    --------
    >>> import numpy as np, romkit
    >>> kelvin = 300 + np.exp(-np.outer(np.linspace(1, 3, 40), np.linspace(0, 1, 50)))
    >>> romkit.pod(kelvin, tolerance=1e-3).size, romkit.pod(kelvin, tolerance=1e-3, centre=True).size
    (1, 3)
    """
    target = Target(size, tolerance)
    snapshots, mean, rounding = centred(Snapshots.of(snapshots, product), centre, executor)
    finder = RangeFinder(snapshots, target, oversampling, power_iterations, seed, executor)
    basis = replace(principal_modes(finder), mean=mean)
    assert basis.singular_values is not None
    if not (real := int(np.count_nonzero(basis.singular_values > rounding))):
        raise all_zero()
    if real < basis.size:
        basis = replace(basis.truncated(real), stop="rank")
    return target.report(basis)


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
