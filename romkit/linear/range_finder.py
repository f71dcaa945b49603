"""The randomized range finder of Halko, Martinsson and Tropp (2011), out of core.

One pass sketches the range of the snapshots, and the next projects them onto it. That measures what
the sketch missed, so more passes follow only where the spectrum needs them.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from romkit.arrays import ROUND_OFF, Array, root_mean_square
from romkit.errors import require_count
from romkit.linear.basis import Stop
from romkit.linear.target import Target, all_zero
from romkit.orthonormal import span
from romkit.parallel import Executor
from romkit.snapshots.passes import sketch
from romkit.snapshots.projection import (
    FAR,
    Projection,
    project,
    project_and_correlate,
    project_for_errors,
)
from romkit.snapshots.sets import Snapshots

_FIRST_GUESS = 32  # modes to start from, where only a tolerance is given
_SLOW_ACCURACY = 2e-3  # the relative change in the errors that is left on a slow spectrum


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

    def rank(self, target: Target) -> tuple[int, Stop]:
        """How many modes to keep, and why no more."""
        count, tails = target.limit(int(np.count_nonzero(self.sigma > self.floor))), self.tails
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
        quick = self.sigma[-1] < 0.1 * self.sigma[count - 1]
        return not quick and bool((changes <= _SLOW_ACCURACY * errors).all())


@dataclass(frozen=True, eq=False)
class RangeFinder:
    """Finds a small space that holds the leading modes of the snapshots."""

    snapshots: Snapshots
    target: Target
    oversampling: int
    power_iterations: int
    seed: int
    executor: Executor

    def __post_init__(self) -> None:
        require_count("The oversampling", self.oversampling, least=0)
        require_count("The number of power iterations", self.power_iterations, least=0)

    def enclose(self) -> Projection:
        """The snapshots in that space."""
        count = self.target.limit(self._largest)
        if self.target.tolerance is not None:
            count = min(count, _FIRST_GUESS)
        width = min(count + self.oversampling, len(self.snapshots) + 2)
        if self.target.tolerance is None and (seen := self._from_a_sample(width, count)):
            return seen
        basis, slow = self._sketched(self.snapshots, width, count)
        if not len(basis):
            raise all_zero()
        return self._refined(basis, slow)

    @property
    def _largest(self) -> int:
        return min(len(self.snapshots), self.snapshots.dim)

    def _sketched(self, snapshots: Snapshots, width: int, count: int) -> tuple[Array, bool]:
        """A sketch's principal directions, and whether its spectrum foretells power iterations."""
        samples = sketch(snapshots, width, self.seed, self.executor)
        basis = span(snapshots.product, samples)
        if not len(basis):
            return basis, False
        _, sigma, rotation = np.linalg.svd(snapshots.product.inner(samples, basis))
        partial = width == len(basis) < min(len(snapshots), snapshots.dim)
        slow = partial and Spectrum(sigma, rotation, missed=3 * sigma[-1]).may_improve(count)
        return rotation @ basis, slow

    def _from_a_sample(self, width: int, count: int) -> Projection | None:
        """The projection on a sketch of only some snapshots, if it proves that to be enough.

        A fast decay shows in a few times `width` of them, which saves most of the first pass.
        """
        if len(self.snapshots) < 24 * width:
            return None
        starts = np.linspace(0, len(self.snapshots) - width, 8).astype(np.intp)
        sample = self.snapshots.select((starts[:, None] + np.arange(width)).ravel())
        basis, slow = self._sketched(sample, width, count)
        if slow or not len(basis):
            return None
        seen = project_for_errors(self.snapshots, basis, count, self.executor)
        spectrum = Spectrum.of(seen)
        settled = count <= len(basis) and not spectrum.may_improve(count)
        return seen if settled or spectrum.missed <= spectrum.floor else None

    def _refined(self, basis: Array, slow: bool) -> Projection:
        """Project, and widen the space or turn it by power iterations, until it holds the modes."""
        snapshots, inner = self.snapshots, self.snapshots.product
        open_ended, left = self.target.tolerance is not None, self.power_iterations
        far, correlation = False, None
        while True:
            if slow and (left > 0 or open_ended):
                seen, correlation = project_and_correlate(snapshots, basis, self.executor, far=far)
            else:
                seen = project(snapshots, basis, self.executor)
            spectrum = Spectrum.of(seen)
            far = spectrum.missed > FAR * spectrum.tails[0]
            count = spectrum.rank(self.target)[0]
            if spectrum.missed <= spectrum.floor or len(basis) >= self._largest:
                return seen
            narrow = open_ended and len(basis) < count + max(self.oversampling, 1)
            if not narrow and not (left and spectrum.may_improve(count)):
                return seen
            if correlation is None:
                slow = True
                continue

            # The residuals of the singular triplets: what a power iteration adds to each mode.
            live = spectrum.sigma > spectrum.floor
            rotation, sigma = spectrum.rotation[live], spectrum.sigma[live, None]
            steps = (rotation / (len(snapshots) * sigma**2)) @ correlation
            if not narrow and spectrum.has_converged(inner.norms(steps[:count])):
                return seen
            if narrow or len(basis) < 2 * count:  # widening beats iterating on a slow spectrum
                added = span(inner, steps, against=basis)
                if not len(added):
                    return seen
                basis = np.vstack([basis, added])
            else:
                basis = span(inner, rotation @ basis + steps)
            if not narrow:
                left -= 1
