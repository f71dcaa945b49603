"""Proper orthogonal decomposition, in the V inner product.

The snapshots are projected on a small space that holds their leading modes, and the SVD of those
coordinates gives the modes. No correlation matrix is formed: it would square the condition number.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from romkit.inputs.arrays import Array
from romkit.linear.basis import Basis, detached_from_workers
from romkit.linear.centring import centred
from romkit.linear.range_finder import RangeFinder, Spectrum
from romkit.linear.truncation import Truncation, all_zero
from romkit.parallel import INLINE, Executor
from romkit.slices.sliced import Rows, Sliced
from romkit.snapshots.by_slices import sliced_if_large
from romkit.snapshots.projection import Projection
from romkit.space.sets import Snapshots

_LARGE_ENTRY = 0.6  # an entry is large above this share of its mode's largest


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
    """The proper orthogonal decomposition (POD): the spaces Vₙ of least average error.

    Vₙ minimizes (1/K) Σₖ ‖uₖ − Pₙuₖ‖² over the K snapshots, and that minimum is Σ_{i>n} σᵢ².

    Parameters
    ----------
    snapshots : array_like (K, N) or Snapshots
        The states. They are read a block at a time; see also `Snapshots.sliced`.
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

    References
    ----------
    Mula and Somacal, *Reduced Order Modeling and Applications to Inverse State Estimation*,
    section 2.2.1. The randomized range finder is that of Halko, Martinsson and Tropp (2011).

    Examples
    --------
    >>> import numpy as np, romkit
    >>> kelvin = 300 + np.exp(-np.outer(np.linspace(1, 3, 40), np.linspace(0, 1, 50)))
    >>> romkit.pod(kelvin, tolerance=1e-3).size, romkit.pod(kelvin, tolerance=1e-3, centre=True).size
    (1, 3)
    """
    target = Truncation(size, tolerance)
    given = Snapshots.of(snapshots, product)
    snapshots = sliced_if_large(given, target.vectors(len(given)), executor)
    snapshots, mean, rounding = centred(snapshots, centre, executor)
    finder = RangeFinder(snapshots, target, oversampling, power_iterations, seed, executor)
    basis = replace(principal_modes(finder), mean=mean)
    assert basis.singular_values is not None
    rank = int(np.count_nonzero(basis.singular_values > rounding))
    if not rank:
        raise all_zero()
    if rank < basis.size:
        basis = replace(basis.truncated(rank), stop="rank")
    return target.report(detached_from_workers(basis, given))


def principal_modes(finder: RangeFinder) -> Basis:
    """The POD in the space that the finder gives. Unlike `pod`, it logs no note on a low rank."""
    projection = finder.projection()
    spectrum = Spectrum.of(projection)
    count, stop = spectrum.modes_to_keep(finder.target)
    modes = spectrum.rotation @ projection.basis
    signs = _signs(modes)
    modes = modes * signs[:, None]
    coordinates = projection.coordinates @ spectrum.rotation.T * signs
    return Basis(
        method="pod",
        modes=modes[:count],
        product=finder.snapshots.product,
        stop=stop,
        geometry=finder.snapshots.geometry,
        training=Projection(modes, coordinates, projection.remainders),
        singular_values=spectrum.sigma[:count],
    )


def _signs(modes: Rows) -> Array:
    """Make each mode's first large entry positive. The largest would be a toss-up under symmetry."""
    if not isinstance(modes, Sliced):
        firsts = [
            mode[np.argmax(np.abs(mode) > _LARGE_ENTRY * np.abs(mode).max())] for mode in modes
        ]
        return np.asarray(np.sign(np.array(firsts)))
    slicing = modes.slicing

    def largest(index: int) -> Array:
        return np.asarray(np.abs(modes.within(slicing.window(index))).max(axis=1))

    def first_large(index: int) -> Array:
        """Twice the slice's number, plus one if the entry is negative; infinite if there is none."""
        values = modes.within(slicing.window(index))
        is_large = np.abs(values) > levels[:, None]
        is_negative = values[np.arange(len(values)), is_large.argmax(axis=1)] < 0
        return np.where(is_large.any(axis=1), 2.0 * index + is_negative, np.inf)

    levels = _LARGE_ENTRY * slicing.sum(largest, np.maximum)
    return np.asarray(1 - 2 * (slicing.sum(first_large, np.minimum) % 2))
