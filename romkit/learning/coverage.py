"""Where a regression has samples enough to be trusted, and how its error varies there.

Cross-validation measures the error at the samples that it holds out. A query may be harder than
those, or easier. The standard deviation of a Gaussian process says by how much, whichever learner
is used. A second process, with one length for all inputs, judges the design alone: it sees the
directions that the samples never vary, even those that the first takes to have no effect.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from romkit.inputs.arrays import Array, Mask, root_mean_square
from romkit.learning.gaussian_process import GaussianProcess
from romkit.learning.scaling import Scaling
from romkit.parametric.runs import distinct_rows

_BEYOND = 4  # how much harder than a hard held-out sample a query may be
_ALONG = 2  # and than a usual one, where the design leaves the cube empty
_EASIEST = 0.2  # a usual query's error over a held-out sample's, where the process is no guide
_PROBES = 2000  # random queries, to find how hard a usual one is
_FEWEST_PROBES = 20  # with fewer of them near the samples, the design leaves the cube empty
_DECIMALS = 6  # positions in the cube that agree to so many are equal
_PLAIN_NUGGET = 1e-10  # of the second process


@dataclass(frozen=True, eq=False)
class Coverage:
    """The samples are `points` in the unit cube of `scaling`.

    limits: for the deviation of each of the `processes`; beyond either, a query is far.
    usual: the first one's root mean square deviation, over the queries in the cube that are not far.
    correction: the error to expect of those queries, over that of the samples that were held out.
    """

    processes: tuple[GaussianProcess, ...]
    scaling: Scaling
    points: Array
    limits: Array
    usual: float
    correction: float = 1.0

    @classmethod
    def of(
        cls,
        process: GaussianProcess,
        scaling: Scaling,
        inputs: Array,
        folds: Sequence[Mask],
        errors: Array,
        is_learner: bool,
    ) -> Self:
        """As these folds of the inputs test it, with the `errors` that they gave.

        is_learner: whether the process made those errors. One that lost to another learner is no
            guide to how fast the errors fall towards the samples.
        """
        points = scaling(inputs)
        numbers = distinct_rows(inputs)
        firsts = np.unique(numbers, return_index=True)[1]
        dim = points.shape[1]
        processes = process, GaussianProcess("matern", np.full(dim, np.sqrt(dim)), _PLAIN_NUGGET)

        # Each process's deviation at the held-out samples sets its limit.
        tested = np.zeros((len(inputs), len(processes)))
        for held in folds:
            rest = points[firsts[np.unique(numbers[~held])]]
            columns = [each.deviation(rest)(points[held]) for each in processes]
            tested[held] = np.hypot(tested[held], np.column_stack(columns))
        median, hard = np.quantile(tested, [0.5, 0.9], axis=0)
        limits = _BEYOND * np.array([hard[0], min(hard[1], _BEYOND * median[1])])
        typical = root_mean_square(tested[:, 0])
        found = cls(processes, scaling, points[firsts], limits, float(typical))

        # Random queries tell how hard a usual one is, and so how to correct the held-out errors.
        random = np.random.default_rng(0)
        # An input's draws go by the mean of its samples, and not by its place among the inputs.
        ranks = np.argsort(np.argsort(points.mean(axis=0).round(_DECIMALS), kind="stable"))
        probed = found._deviations_at(random.random((_PROBES, dim))[:, ranks])
        if (probed <= limits).all(axis=1).sum() < _FEWEST_PROBES:
            # The design leaves the cube empty, so only queries along it can be trusted.
            probed = found._deviations_at(_between_neighbours(found.points, random))
            limits[0] = min(limits[0], _ALONG * root_mean_square(probed[:, 0]))
        is_near = (probed <= limits).all(axis=1)
        usual = root_mean_square(probed[is_near, 0]) if is_near.any() else typical
        hardness = usual if is_learner else max(usual, _EASIEST * median[0])
        # Held-out samples that would count as far say little of the queries that do not.
        is_alike = tested[:, 0] <= max(limits[0], median[0])
        expected = (
            hardness * root_mean_square(errors[is_alike]) / root_mean_square(tested[is_alike, 0])
        )
        correction = expected / root_mean_square(errors) if errors.any() else 1.0
        return replace(found, limits=limits, usual=float(usual), correction=float(correction))

    def __call__(self, inputs: Array) -> tuple[Array, Mask]:
        """Each query's expected error over a usual one's, and whether it is far from the samples."""
        deviations = self._deviations_at(self.scaling(inputs))
        is_far = (deviations > self.limits).any(axis=1) | self.scaling.leaves_constants(inputs)
        return deviations[:, 0] / self.usual, is_far

    def _deviations_at(self, queries: Array) -> Array:
        return np.column_stack([deviation(queries) for deviation in self._deviations])

    @cached_property
    def _deviations(self) -> list[Callable[[Array], Array]]:
        return [process.deviation(self.points) for process in self.processes]

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_deviations"}


def _between_neighbours(points: Array, random: np.random.Generator) -> Array:
    """Random points on the lines from samples to one of their two nearest."""
    from scipy.spatial import KDTree

    points = points[np.argsort(points.sum(axis=1).round(_DECIMALS), kind="stable")]  # of any order
    starts = points[random.integers(len(points), size=_PROBES)]
    nearest = KDTree(points).query(starts, min(3, len(points)))[1]
    ends = points[nearest[np.arange(_PROBES), random.integers(1, nearest.shape[1], _PROBES)]]
    return np.asarray(starts + random.random((_PROBES, 1)) * (ends - starts))
