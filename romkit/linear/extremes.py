"""Where in its box a reduced model is likely to be weakest, found with reduced solves alone."""

from collections.abc import Sequence
from itertools import cycle, islice

import numpy as np

from romkit.equations.clock import variables
from romkit.equations.integrals import Integral
from romkit.inputs.arrays import Array, Indices, Mask, some_rows
from romkit.linear.galerkin_model import GalerkinModel
from romkit.linear.term_arguments import TermArguments
from romkit.parametric.parameters import ParameterSpace

_CANDIDATES = 256  # corners of the box and inner points, for a steady model
_LEAST_CANDIDATES = 64  # for a trajectory, which costs more
_INSTANTS = 8  # of a trajectory, at which its states are looked at
_TRAINED = 256  # the most training parameters whose states give the trained ranges
_CLEARLY = 1e-3  # of a trained range: a value that leaves it by less is taken to lie within
_APART = 0.25  # of a parameter's range: the least by which two picks differ, while they can
_TIE = 1e-6  # scores this close, relatively, are equal: round-off must not choose between them


class Extremes:
    """A model's solutions all over its box, held against those at the `trained` parameters.

    An excess is the distance of a value beyond the range that it has in the trained states, as a
    share of that range's width. It depends on no unit or offset.

    thetas: the candidates, (k, p).
    indicators: the indicator or the bound at each; infinite where the model has no solution.
    state_excess: the largest excess of a reduced coordinate.
    argument_excess: that of each argument of the `integrals`, upwards and then downwards.
    branch_depth: how far a switch goes into a branch that no trained state takes; else zero.
    """

    def __init__(self, model: GalerkinModel, integrals: Sequence[Integral], trained: Array) -> None:
        self._model = model
        self._arguments = TermArguments(integrals, model.modes)
        self._box = model.parameters.as_sampled(trained)
        self._trained = trained
        steps = 1 if model.times is None else len(model.times)
        count = max(_CANDIDATES // min(steps, _INSTANTS), _LEAST_CANDIDATES)
        usual = self._measure(trained[some_rows(len(trained), min(count, _TRAINED))])
        self.thetas, values = self._explore(count)

        self.indicators = values[:, 0]
        # Each value has a column for its largest and one for minus its least.
        limits = np.fmax.reduce(usual[:, 1:], axis=0)
        widths = np.tile(np.add(*np.split(limits, 2)), 2)
        with np.errstate(all="ignore"):
            excess = np.nan_to_num((values[:, 1:] - limits) / widths)
            depths = np.nan_to_num(values[:, 1:] / widths)
        excess[excess < _CLEARLY] = 0.0
        states = len(limits) // 2 - len(self._arguments.is_gap)
        is_state = np.tile(np.arange(len(limits) // 2) < states, 2)
        is_gap = np.tile(np.pad(self._arguments.is_gap, (states, 0)), 2)
        self.state_excess = excess[:, is_state].max(axis=1, initial=0.0)
        self.argument_excess = excess[:, ~is_state]
        self.branch_depth = depths[:, is_gap & (limits <= 0)].max(axis=1, initial=0.0)
        self.branch_depth[self.branch_depth < _CLEARLY] = 0.0

    def of_terms(self, count: int) -> Array:
        """Up to `count` parameters that stretch an argument most, and as many in a new branch."""
        excess = self.argument_excess
        farthest = np.argsort(-excess.max(axis=0), kind="stable")
        rows = [_first_largest(excess[:, each]) for each in farthest if excess[:, each].any()]
        switched = np.argsort(-self.branch_depth)[: np.count_nonzero(self.branch_depth)]
        chosen = {*list(dict.fromkeys(rows))[:count], *switched[_spread(len(switched), count)]}
        return self.thetas[sorted(chosen)]

    def weakest(self, count: int) -> tuple[Array, tuple[str, ...]]:
        """Up to `count` parameters that lie apart and were not trained on; and why each is chosen."""
        scores = {
            "largest indicator": self.indicators,
            "branch that no training state takes": self.branch_depth,
            "term's argument farthest out": self.argument_excess.max(axis=1, initial=0.0),
            "state farthest out": self.state_excess,
        }
        amplifications = self._model.system.amplifications(self.thetas)
        if np.ptp(amplifications) > 0:
            scores["least stable"] = np.fmin(self.indicators * amplifications, np.inf)

        unit = self._box.to_unit(self.thetas)
        is_open = ~_is_among(self.thetas, self._trained)
        distances = np.ones(len(unit))
        rows: list[int] = []
        reasons: list[str] = []
        turns = cycle(scores)
        for _ in range(min(count, int(is_open.sum()))):
            is_apart = is_open & (distances >= min(_APART, distances[is_open].max()))
            applies = (each for each in islice(turns, len(scores)) if scores[each][is_apart].any())
            reasons.append(reason := next(applies, "largest indicator"))
            rows.append(row := _first_largest(np.where(is_apart, scores[reason], -1.0)))
            is_open[row] = False
            distances = np.minimum(distances, np.abs(unit - unit[row]).max(axis=1))
        return self.thetas[rows], tuple(reasons)

    def _explore(self, count: int) -> tuple[Array, Array]:
        """Corners and inner points; and of many corners, those that the values rise towards."""
        box = self._box
        varying = int(box.varies.sum())
        has_all = 2**varying <= count // 2
        random = np.random.default_rng((0, 9)).random((count, box.dim))
        corners = random[: count // 2].round()
        if has_all:
            corners = np.zeros((2**varying, box.dim))
            corners[:, box.varies] = np.arange(2**varying)[:, None] >> np.arange(varying) & 1
        thetas = _distinct(box, np.vstack([corners, random[len(corners) :]]))
        values = self._measure(thetas)
        if has_all:
            return thetas, values
        ranks = np.nan_to_num(values, nan=-np.inf).argsort(axis=0, kind="stable").argsort(axis=0)
        design = np.column_stack([box.to_unit(thetas), np.ones(len(thetas))])
        slopes = np.linalg.lstsq(design, ranks)[0][:-1]
        more = _distinct(box, np.where(slopes.T > 0, 1.0, 0.0))
        more = more[~_is_among(more, thetas)]
        if not len(more):
            return thetas, values
        return np.vstack([thetas, more]), np.vstack([values, self._measure(more)])

    def _measure(self, thetas: Array) -> Array:
        """For each θ: the indicator; the largest of each coordinate and argument; minus the least."""
        found = self._model.evaluate(thetas)
        told = found.bound if found.indicator is None else found.indicator
        assert told is not None
        coordinates = found.coordinates.reshape(len(thetas), -1, found.coordinates.shape[-1])
        steps = coordinates.shape[1]
        instants = sampled_steps(steps)
        rows = variables(self._model.system.clock, thetas)[:, -steps:][:, instants]
        count = len(thetas) * len(instants)
        ranges = self._arguments.ranges(
            rows.reshape(count, -1), coordinates[:, instants].reshape(count, -1)
        )
        low, high = (each.reshape(len(thetas), len(instants), each.shape[1]) for each in ranges)
        largest = coordinates.max(axis=1), high.max(axis=1)
        return np.column_stack([told, *largest, -coordinates.min(axis=1), -low.min(axis=1)])


def sampled_steps(steps: int) -> Indices:
    """The states of a trajectory, counted from 0, whose arguments are looked at."""
    return _spread(steps, _INSTANTS)


def _spread(size: int, count: int) -> Indices:
    """Up to `count` evenly spaced indices, from the first to the last."""
    return np.linspace(0, size - 1, min(size, count)).round().astype(np.intp)


def _first_largest(scores: Array) -> int:
    return int((scores >= (1 - _TIE) * scores.max()).argmax())


def _distinct(box: ParameterSpace, unit: Array) -> Array:
    return np.unique(np.clip(box.from_unit(unit), box.low, box.high), axis=0)


def _is_among(thetas: Array, others: Array) -> Mask:
    known = {each.tobytes() for each in others}
    return np.array([each.tobytes() in known for each in thetas], dtype=bool)
