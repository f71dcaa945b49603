"""The adaptive randomized range finder of Halko, Martinsson and Tropp (2011), out of core.

1. Sketch: random combinations of the snapshots span a first space.
2. Project the snapshots on it, which measures what it misses.
3. While it cannot give the modes that are wanted, add random combinations of the remainders.
4. While the remainders could still change those modes, do a power iteration.

Every stop rests on the measured remainders. Two shortcuts save passes, and change no result:
`_from_a_sample`, and the forecast of a slow spectrum in `_sketch`.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from romkit.errors import require_count
from romkit.inputs.arrays import ROUND_OFF, Array, root_mean_square
from romkit.linear.basis import Stop
from romkit.linear.truncation import Truncation, all_zero
from romkit.parallel import Executor
from romkit.slices.sliced import Rows, settled, stacked
from romkit.snapshots.passes import sketch
from romkit.snapshots.projection import (
    FAR,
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
_SAMPLE_PARTS = 8  # stretches of the set, each of the sketch's width, that make up a sample
_SAMPLE_SHARE = 3  # a sample pays if the set is this many times larger


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The SVD of a projection's coordinates.

    sigma: the singular values over √K.
    rotation: all the right singular vectors, as rows.
    missed: the root mean square of the remainders.
    """

    sigma: Array
    rotation: Array
    missed: float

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
    def tails(self) -> Array:
        """The average errors at n = 0, 1, …"""
        squares = np.append(self.sigma, self.missed) ** 2
        return np.asarray(np.sqrt(np.cumsum(squares[::-1])[::-1]))

    @property
    def numerical_rank(self) -> int:
        return int(np.count_nonzero(self.sigma > self.floor))

    @property
    def is_complete(self) -> bool:
        """Whether the space misses only round-off."""
        return self.missed <= self.floor

    def rank(self, target: Truncation) -> tuple[int, Stop]:
        """How many modes to keep, and why no more. "rank" is only this space's, unless it is complete."""
        count, tails = target.limit(self.numerical_rank), self.tails
        if target.tolerance is not None:
            enough = np.flatnonzero(tails[: count + 1] <= target.tolerance * tails[0])
            if len(enough):
                return int(enough[0]), "tolerance"
        return count, "size" if count == target.size else "rank"

    def may_improve(self, count: int) -> bool:
        """A remainder ρ outside the basis moves σₙ, and the errors, by at most about ρ²/σₙ."""
        return bool(self.missed**2 > self.floor * self.sigma[count - 1])

    def has_converged(self, angles: Array) -> bool:
        """Whether a power iteration that turns the first modes by `angles` is not worth its pass.

        Where each one gains two digits they go on to round-off, and else to _SLOW_ACCURACY.
        """
        count = len(angles)
        errors = self.tails[1 : count + 1]
        changes = np.maximum.accumulate(angles * self.sigma[:count]) * self.missed / errors
        if changes.max() <= self.floor:
            return True
        quick = self.sigma[-1] < _QUICK_DECAY * self.sigma[count - 1]
        return not quick and bool((changes <= _SLOW_ACCURACY * errors).all())


@dataclass(frozen=True, eq=False)
class RangeFinder:
    """Finds a small space that holds the leading modes of the snapshots."""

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
        """The snapshots in that space."""
        count = self.target.limit(min(len(self.snapshots), self.snapshots.dim))
        if self.target.tolerance is not None:
            count = min(count, _FIRST_GUESS)
        width = min(count + self.oversampling, len(self.snapshots) + 2)
        if self.target.tolerance is None and (found := self._from_a_sample(width, count)):
            return found
        basis, is_slow = self._sketch(self.snapshots, width, count)
        if not len(basis):
            raise all_zero()
        if is_slow and self.target.tolerance is None and self.power_iterations:
            return self._power_iterations(basis)  # the sketch has shown the rank to be higher
        found = self._widened(basis)
        if self._may_improve(Spectrum.of(found)):
            return self._power_iterations(found.basis)
        return found

    def _widened(self, basis: Rows) -> Projection:
        """Double the space until it meets the target with room to spare, or only round-off is left."""
        snapshots, target, rank = self.snapshots, self.target, 0
        # A sketch of the size that was asked for is as a rule wide enough, and needs no second.
        more = 0 if target.tolerance is None else len(basis)
        while True:
            found, samples = project_and_sketch(snapshots, basis, more, self.seed, self.executor)
            spectrum = Spectrum.of(found)
            count, stop = spectrum.rank(target)
            has_room = target.tolerance is None or count + self.oversampling <= len(basis)
            if spectrum.is_complete or (stop != "rank" and has_room):
                return found
            if spectrum.numerical_rank <= rank:
                return found  # a sketch of the remainders found nothing above round-off in them
            rank = spectrum.numerical_rank if more else 0
            basis = stacked([basis, span(snapshots.product, samples, against=basis)])
            more = len(basis)

    def _may_improve(self, spectrum: Spectrum) -> bool:
        is_open = self.power_iterations > 0 and not spectrum.is_complete
        return is_open and spectrum.may_improve(spectrum.rank(self.target)[0])

    def _power_iterations(self, basis: Rows) -> Projection:
        """Turn the space towards the leading modes. No iteration raises the error of the best n."""
        snapshots, inner, is_far = self.snapshots, self.snapshots.product, False
        for _ in range(self.power_iterations):
            found, correlation = project_and_correlate(snapshots, basis, self.executor, far=is_far)
            spectrum = Spectrum.of(found)
            if not self._may_improve(spectrum):
                return found
            count, live = spectrum.rank(self.target)[0], spectrum.numerical_rank
            # The residuals of the singular triplets: what an iteration adds to each mode.
            rotation, sigma = spectrum.rotation[:live], spectrum.sigma[:live, None]
            steps = settled((rotation / (len(snapshots) * sigma**2)) @ correlation)
            if spectrum.has_converged(inner.norms(steps[:count])):
                return found
            if len(basis) < 2 * count:  # keeping both, as block Krylov does, converges faster
                basis = stacked([basis, span(inner, steps, against=basis)])
            else:
                basis = span(inner, rotation @ basis + steps)
            is_far = spectrum.missed > FAR * spectrum.tails[0]
        return project(snapshots, basis, self.executor)

    def _sketch(self, snapshots: Snapshots, width: int, count: int) -> tuple[Rows, bool]:
        """A sketch's principal directions, and whether its spectrum foretells power iterations."""
        samples = sketch(snapshots, width, self.seed, self.executor)
        basis = span(snapshots.product, samples)
        if not len(basis):
            return basis, False
        _, sigma, rotation = np.linalg.svd(snapshots.product.inner(samples, basis))
        forecast = Spectrum(sigma, rotation, missed=3 * sigma[-1])
        is_partial = width == forecast.numerical_rank < min(len(snapshots), snapshots.dim)
        return rotation @ basis, is_partial and forecast.may_improve(count)

    def _from_a_sample(self, width: int, count: int) -> Projection | None:
        """The projection on a sketch of only some snapshots, if it proves that to be enough.

        A fast decay shows in a few times `width` of them, which saves most of the first pass.
        """
        if len(self.snapshots) < _SAMPLE_SHARE * _SAMPLE_PARTS * width:
            return None
        starts = np.linspace(0, len(self.snapshots) - width, _SAMPLE_PARTS).astype(np.intp)
        sample = self.snapshots.select((starts[:, None] + np.arange(width)).ravel())
        basis, is_slow = self._sketch(sample, width, count)
        if is_slow or not len(basis):
            return None
        found = project_for_errors(self.snapshots, basis, count, self.executor)
        spectrum = Spectrum.of(found)
        is_settled = count <= spectrum.numerical_rank and not spectrum.may_improve(count)
        return found if is_settled or spectrum.is_complete else None
