"""The adaptive randomized range finder of Halko, Martinsson and Tropp (2011), out of core.

It finds a small space that holds the leading modes of K snapshots. With the snapshots as the rows
of U and an orthonormal basis as the rows of Q, a projection is U = CQ + R: C holds the coordinates
and R the remainders. Each sketch or projection costs one pass over the snapshots.

1. `_sketch`: random combinations of the snapshots span a first space.
2. `_enlarge`: project the snapshots on it. While it cannot give the modes that are wanted, add
   random combinations of the remainders.
3. `_power_iterations`: while the remainders could still change those modes, turn the space
   towards them.

Every stop rests on the measured remainders. Where only a size is asked for, two shortcuts save
passes, and change no result:

- `_try_a_subset` sketches only some snapshots, which is enough if the singular values decay fast.
- If the sketch already shows that they decay slowly, step 2 is skipped.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from romkit.errors import require_count
from romkit.inputs.arrays import ROUND_OFF, Array, root_mean_square
from romkit.linear.basis import Stop
from romkit.linear.truncation import Truncation, all_zero
from romkit.parallel import Executor
from romkit.slices.sliced import Rows, materialized, stacked
from romkit.snapshots.passes import sketch
from romkit.snapshots.projection import (
    LARGE_REMAINDER,
    Projection,
    project,
    project_and_correlate,
    project_and_sketch,
    project_for_errors,
)
from romkit.space.orthonormal import span
from romkit.space.sets import Snapshots

_FIRST_GUESS = 32  # modes to start from, where only a tolerance is given
_SLOW_ACCURACY = 2e-3  # the relative change in the errors that is left on a slow spectrum
_QUICK_DECAY = 0.1  # σ at the end of the space over σₙ, below which an iteration gains two digits
_SUBSET_PARTS = 8  # runs of consecutive snapshots, each of the sketch's width, in a subset
_SUBSET_RATIO = 3  # a subset pays if the whole set is this many times larger
_SPARE_SAMPLES = 2  # the most by which a sketch's width may exceed the number of snapshots
_REMAINDER_GUESS = 3  # what a sketch is taken to miss, in units of its last singular value


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The SVD of a projection's coordinates.

    sigma: the singular values over √K.
    rotation: all the right singular vectors, as rows.
    remainder: the root mean square of the remainders.
    """

    sigma: Array
    rotation: Array
    remainder: float

    @classmethod
    def of(cls, projection: Projection) -> Self:
        count, width = projection.coordinates.shape
        _, sigma, rotation = np.linalg.svd(np.linalg.qr(projection.coordinates, mode="r"))
        scaled = np.pad(sigma, (0, width - len(sigma))) / np.sqrt(count)
        return cls(scaled, rotation, float(root_mean_square(projection.remainders)))

    @property
    def floor(self) -> float:
        """The level of round-off."""
        return float(ROUND_OFF * self.sigma[0])

    @property
    def average_errors(self) -> Array:
        """(Σ_{i>n} σᵢ² + ρ²)^½ at n = 0, 1, …, with ρ the remainder."""
        squares = np.append(self.sigma, self.remainder) ** 2
        return np.asarray(np.sqrt(np.cumsum(squares[::-1])[::-1]))

    @property
    def numerical_rank(self) -> int:
        return int(np.count_nonzero(self.sigma > self.floor))

    @property
    def is_complete(self) -> bool:
        """Whether the space misses only round-off."""
        return self.remainder <= self.floor

    def modes_to_keep(self, target: Truncation) -> tuple[int, Stop]:
        """How many modes to keep, and why no more.

        The reason "rank" means the rank of this space. It is that of the snapshots only if the
        space `is_complete`.
        """
        count = target.limit(self.numerical_rank)
        errors = self.average_errors
        if target.tolerance is not None:
            enough = np.flatnonzero(errors[: count + 1] <= target.tolerance * errors[0])
            if len(enough):
                return int(enough[0]), "tolerance"
        return count, "size" if count == target.size else "rank"

    def may_improve(self, count: int) -> bool:
        """Whether a better space could change the first n = `count` modes beyond round-off.

        A remainder ρ outside the space moves σₙ, and the errors, by at most about ρ²/σₙ.
        """
        return bool(self.remainder**2 > self.floor * self.sigma[count - 1])

    def has_converged(self, angles: Array) -> bool:
        """Whether a power iteration that turns the first modes by `angles` is not worth its pass.

        If each iteration gains two digits, they go on until the errors change only by round-off.
        Otherwise they stop once the errors change by a share of at most _SLOW_ACCURACY.
        """
        count = len(angles)
        errors = self.average_errors[1 : count + 1]
        changes = np.maximum.accumulate(angles * self.sigma[:count]) * self.remainder / errors
        if changes.max() <= self.floor:
            return True
        decays_quickly = self.sigma[-1] < _QUICK_DECAY * self.sigma[count - 1]
        return not decays_quickly and bool((changes <= _SLOW_ACCURACY * errors).all())


@dataclass(frozen=True, eq=False)
class RangeFinder:
    """Finds a small space that holds the leading modes of the snapshots.

    target: the number of modes that is wanted, their average error, or both.
    oversampling: how many dimensions the space should have beyond those modes.
    power_iterations: the most that may be spent.
    """

    snapshots: Snapshots
    target: Truncation
    oversampling: int
    power_iterations: int
    seed: int
    executor: Executor

    def __post_init__(self) -> None:
        require_count("The oversampling", self.oversampling, least=0)
        require_count("The number of power iterations", self.power_iterations, least=0)

    def projection(self) -> Projection:
        """Find the space, and return the snapshots' projection on it."""
        count = self._first_count()
        width = min(count + self.oversampling, len(self.snapshots) + _SPARE_SAMPLES)

        if self._has_only_a_size:
            projection = self._try_a_subset(width, count)
            if projection is not None:
                return projection

        basis, decays_slowly = self._sketch(self.snapshots, width, count)
        if not len(basis):
            raise all_zero()
        if decays_slowly and self._has_only_a_size and self.power_iterations > 0:
            # The sketch has full rank, so it is wide enough and needs no enlarging.
            return self._power_iterations(basis)

        projection = self._enlarge(basis)
        if self._needs_iteration(Spectrum.of(projection)):
            return self._power_iterations(projection.basis)
        return projection

    @property
    def _has_only_a_size(self) -> bool:
        """Whether the number of modes is known beforehand, as no tolerance decides it."""
        return self.target.tolerance is None

    def _first_count(self) -> int:
        """The number of modes that the first sketch aims at."""
        count = self.target.limit(min(len(self.snapshots), self.snapshots.dim))
        return count if self._has_only_a_size else min(count, _FIRST_GUESS)

    def _sketch(self, snapshots: Snapshots, width: int, count: int) -> tuple[Rows, bool]:
        """Step 1: an orthonormal basis of `width` random combinations, leading directions first.

        Also whether their singular values decay so slowly that `count` modes will need iterations.
        """
        samples = sketch(snapshots, width, self.seed, self.executor)
        basis = span(snapshots.product, samples)
        if not len(basis):
            return basis, False
        _, sigma, rotation = np.linalg.svd(snapshots.product.inner(samples, basis))
        forecast = Spectrum(sigma, rotation, remainder=_REMAINDER_GUESS * sigma[-1])
        has_full_rank = forecast.numerical_rank == width
        may_miss_some = has_full_rank and width < min(len(snapshots), snapshots.dim)
        return rotation @ basis, may_miss_some and forecast.may_improve(count)

    def _enlarge(self, basis: Rows) -> Projection:
        """Step 2: double the space until it is large enough, or only round-off is left outside.

        The pass that projects also sketches the remainders, in case the space is too small.
        """
        # A sketch for a given size is as a rule wide enough, so its first pass only projects.
        sample_count = 0 if self._has_only_a_size else len(basis)
        rank_before_samples = 0
        while True:
            projection, samples = project_and_sketch(
                self.snapshots, basis, sample_count, self.seed, self.executor
            )
            spectrum = Spectrum.of(projection)
            if self._is_large_enough(spectrum, len(basis)):
                return projection
            if spectrum.numerical_rank <= rank_before_samples:
                return projection  # the last samples of the remainders held only round-off
            rank_before_samples = spectrum.numerical_rank if sample_count else 0
            basis = self._extended(basis, samples)
            sample_count = len(basis)

    def _is_large_enough(self, spectrum: Spectrum, dimension: int) -> bool:
        """Whether the space meets the target; with a tolerance, with the oversampling to spare."""
        if spectrum.is_complete:
            return True
        count, stop = spectrum.modes_to_keep(self.target)
        if stop == "rank":
            return False
        return self._has_only_a_size or count + self.oversampling <= dimension

    def _power_iterations(self, basis: Rows) -> Projection:
        """Step 3: turn the space towards the leading modes.

        No iteration raises the error of the best n modes.
        """
        product = self.snapshots.product
        has_large_remainders = False  # if so, the pass can use a cheaper formula for them
        for _ in range(self.power_iterations):
            projection, correlation = project_and_correlate(
                self.snapshots, basis, self.executor, has_large_remainders=has_large_remainders
            )
            spectrum = Spectrum.of(projection)
            if not self._needs_iteration(spectrum):
                return projection

            count, _ = spectrum.modes_to_keep(self.target)
            corrections = self._corrections(spectrum, correlation)
            if spectrum.has_converged(product.norms(corrections[:count])):
                return projection

            if len(basis) < 2 * count:
                # Keeping both the modes and their corrections, as block Krylov does, is faster.
                basis = self._extended(basis, corrections)
            else:
                modes = spectrum.rotation[: spectrum.numerical_rank] @ basis
                basis = span(product, modes + corrections)
            has_large_remainders = spectrum.remainder > LARGE_REMAINDER * spectrum.average_errors[0]
        return project(self.snapshots, basis, self.executor)

    def _needs_iteration(self, spectrum: Spectrum) -> bool:
        """Whether power iterations are allowed, and could change the modes that are wanted."""
        if self.power_iterations == 0 or spectrum.is_complete:
            return False
        count, _ = spectrum.modes_to_keep(self.target)
        return spectrum.may_improve(count)

    def _corrections(self, spectrum: Spectrum, correlation: Rows) -> Rows:
        """What a power iteration adds to each mode above round-off: wᵢ CᵀR / (K σᵢ²).

        These are the residuals of the singular triplets. The `correlation` is CᵀR, and wᵢ is the
        i-th right singular vector of C.
        """
        rank = spectrum.numerical_rank
        eigenvalues = len(self.snapshots) * spectrum.sigma[:rank, None] ** 2
        return materialized((spectrum.rotation[:rank] / eigenvalues) @ correlation)

    def _extended(self, basis: Rows, vectors: Rows) -> Rows:
        """The basis, followed by an orthonormal basis of what the vectors add to it."""
        return stacked([basis, span(self.snapshots.product, vectors, against=basis)])

    def _try_a_subset(self, width: int, count: int) -> Projection | None:
        """A shortcut: sketch only some snapshots, and project them all to check that space.

        A fast decay shows in a few times `width` of them, which saves most of the first pass.
        None if the set is too small for this to pay, or the space is not good enough.
        """
        if len(self.snapshots) < _SUBSET_RATIO * _SUBSET_PARTS * width:
            return None
        starts = np.linspace(0, len(self.snapshots) - width, _SUBSET_PARTS).astype(np.intp)
        rows = (starts[:, None] + np.arange(width)).ravel()
        basis, decays_slowly = self._sketch(self.snapshots.select(rows), width, count)
        if decays_slowly or not len(basis):
            return None
        projection = project_for_errors(self.snapshots, basis, count, self.executor)
        spectrum = Spectrum.of(projection)
        is_accurate = count <= spectrum.numerical_rank and not spectrum.may_improve(count)
        return projection if is_accurate or spectrum.is_complete else None
