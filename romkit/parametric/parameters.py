"""The parameter box Θ, and the ways to sample it."""

from __future__ import annotations

import logging
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, Self, get_args

import numpy as np
from numpy.typing import ArrayLike

from romkit.errors import InputError, first_few, require_choice, require_count
from romkit.inputs.arrays import Array, Mask, as_real, as_rows, as_states
from romkit.inputs.choices import Sampler, Scale
from romkit.inputs.columns import by_name, titles_of
from romkit.printing import Brief

log = logging.getLogger(__name__)

Seed = int | Sequence[int]
Range = Sequence[float | str]
"""(low, high), or (low, high, scale) with the scale "linear" or "log"."""

_DECADES = 30  # the ratio of a range's ends from which it counts as spanning decades
_CLEARLY = 2  # how many times more evenly a sample must lie in its logarithms, to count as such
_PROBES = 512  # random corners of the box at which formulas are tried, and as many inner points
_ROOT_ROUND_OFF = 1e-9  # keeps a root such as 1000 ** (1 / 3) from being rounded down to 9


@dataclass(frozen=True, eq=False)
class ParameterSpace(Brief):
    """The box Θ ⊂ ℝᵖ over which the parameters range. Make one with `ParameterSpace.of`.

    Attributes
    ----------
    names : tuple of str
        The names of the p parameters, in the order of the entries of θ.
    low, high : ndarray (p,)
        The ends of each range. Where they agree, the parameter is fixed.
    log_names : tuple of str
        The parameters on a logarithmic scale. Samples are spread evenly in their logarithms, and
        regressions, partitions and estimates measure distances in those.

    Examples
    --------
    >>> import romkit
    >>> box = romkit.ParameterSpace.of({"k": (0.01, 100, "log"), "c": (-1, 1)})
    >>> box.centre.round(9).tolist(), box.log_names
    ([1.0, 0.0], ('k',))
    >>> box.sample(4, "grid").round(9).tolist()
    [[0.01, -1.0], [0.01, 1.0], [100.0, -1.0], [100.0, 1.0]]
    >>> box.contains([[1, 0], [1, 2]])
    array([ True, False])
    """

    names: tuple[str, ...]
    low: Array
    high: Array
    log_names: tuple[str, ...] = ()

    def identity(self) -> object:
        return self.names, self.low, self.high, self.log_names

    @classmethod
    def of(cls, ranges: Mapping[str, Range] | ParameterSpace) -> ParameterSpace:
        """Make the box from the range of each parameter.

        Parameters
        ----------
        ranges : dict or ParameterSpace
            {name: (low, high)}, or (low, high, "log") for a logarithmic scale.

        Returns
        -------
        ParameterSpace
            With the parameters in the order given. A ParameterSpace is returned as it is.

        Raises
        ------
        InputError
            If there is no range, one runs backwards, or a logarithmic one is not positive.
        """
        if isinstance(ranges, ParameterSpace):
            return ranges
        if not isinstance(ranges, Mapping) or not ranges:
            raise InputError("A problem needs parameters, given as {name: [low, high]}.")
        names = tuple(map(str, ranges))
        low, high, is_log = zip(*map(_checked_range, names, ranges.values()), strict=True)
        return cls(names, np.array(low), np.array(high), tuple(compress(names, is_log)))

    @classmethod
    def around(cls, parameters: Array, names: Sequence[str] = ()) -> Self:
        """The smallest box that holds these rows, on the scales that they are spread on."""
        names = names or numbered(parameters.shape[1])
        box = cls(tuple(names), parameters.min(axis=0), parameters.max(axis=0))
        return box.as_sampled(parameters)

    def with_ranges(self, ranges: Mapping[str, Range]) -> ParameterSpace:
        """The same parameters in the same order, with some ranges replaced, and their scales too."""
        for name in ranges:
            require_choice("parameter", name, self.names)
        scales = np.where(self.is_log, "log", "linear")
        own = dict(zip(self.names, zip(self.low, self.high, scales, strict=True), strict=True))
        return ParameterSpace.of({**own, **ranges})

    def with_logs(self, wanted: Mask) -> Self:
        """The box with these parameters on a logarithmic scale too, if their ranges are positive."""
        is_log = self.is_log | (wanted & (self.low > 0))
        return replace(self, log_names=tuple(compress(self.names, is_log)))

    def for_search(self) -> Self:
        """The box with a logarithmic scale wherever a range spans decades, as an optimizer needs."""
        return self.with_logs(self.high > _DECADES * self.low)

    def as_sampled(self, parameters: Array) -> Self:
        """The box with a logarithmic scale also where these rows were clearly drawn on one."""
        return self.with_logs(np.array(list(map(is_spread_in_logs, parameters.T)), dtype=bool))

    @property
    def dim(self) -> int:
        """p, the number of parameters."""
        return len(self.names)

    @property
    def centre(self) -> Array:
        """The middle of the box, on each parameter's scale."""
        middle = self.from_unit(np.full(self.dim, 0.5))
        return np.where(self.is_log, middle, (self.low + self.high) / 2)

    @cached_property
    def is_log(self) -> Mask:
        """Which parameters are on a logarithmic scale."""
        return np.array([name in self.log_names for name in self.names], dtype=bool)

    @property
    def varies(self) -> Mask:
        """Which parameters are not fixed."""
        return self.high > self.low

    def rows(self, parameters: ArrayLike) -> Array:
        """`parameters` as a checked (k, p) array. Columns that have names go by them."""
        what = f"The parameters ({', '.join(self.names)})"
        return as_rows(by_name(parameters, self.names, what), what, self.dim)

    def is_one(self, parameters: ArrayLike) -> bool:
        """Whether they are one θ, and not rows of them."""
        if isinstance(parameters, Mapping):
            parameters = by_name(parameters, self.names, "The parameters")
        return np.ndim(parameters) < 2

    def contains(self, parameters: ArrayLike) -> Mask:
        """Which parameters lie in the box, its faces included.

        Parameters
        ----------
        parameters : array_like (K, p) or (p,)
            The values of θ, as rows. The columns of a dict or a DataFrame go by their names.

        Returns
        -------
        ndarray (K,) of bool
            One answer for each row, or a single one for a vector.

        Raises
        ------
        InputError
            If a row does not have p values.
        """
        what = "The parameters"
        rows = as_states(by_name(parameters, self.names, what), self.dim, what)
        return np.asarray(((rows >= self.low) & (rows <= self.high)).all(axis=-1))

    def to_unit(self, parameters: Array) -> Array:
        """Map the box onto [0, 1]ᵖ, each parameter by its scale."""
        low, widths = self._extent
        return (self._on_scale(parameters) - low) / widths

    def from_unit(self, unit: Array) -> Array:
        """Map [0, 1]ᵖ onto the box."""
        points = self.low + unit * (self.high - self.low)
        logs = self.is_log
        if logs.any():
            low, high = self.low[logs], self.high[logs]
            points[..., logs] = np.minimum(low * (high / low) ** unit[..., logs], high)
        return points

    def describe(self, theta: Array, digits: int = 10) -> str:
        """One parameter in words, for messages."""
        pairs = zip(self.names, theta, strict=True)
        return ", ".join(f"{name}={value:.{digits}g}" for name, value in pairs)

    def sample(self, size: int, sampler: Sampler = "uniform", seed: Seed = 0) -> Array:
        """Draw parameters from the box, each spread evenly on its own scale.

        Parameters
        ----------
        size : int
            The number K of parameters to draw.
        sampler : {"uniform", "loguniform", "sobol", "lhs", "grid"}
            "uniform" draws independently, and "loguniform" does so with a logarithmic scale for
            every positive range. "sobol" is a scrambled Sobol sequence. With those three, a smaller
            sample is a prefix of a larger one. "lhs" is a Latin hypercube, and "grid" the largest
            full tensor grid of at most `size` points.
        seed : int or sequence of int
            Fixes the random numbers.

        Returns
        -------
        ndarray (K, p)
            A row for each θ. A grid may have fewer than K.

        Raises
        ------
        InputError
            If the size is negative, the sampler is unknown, or "loguniform" finds no positive range.
        """
        require_count("The size of a sample", size, least=0)
        require_choice("sampler", sampler, get_args(Sampler))
        random = np.random.default_rng(seed)
        if sampler == "loguniform":
            return self._all_logs().sample(size, "uniform", seed)
        if sampler == "uniform" or size == 0:
            points = self.from_unit(random.random((size, self.dim)))
        elif sampler == "grid":
            points = self._grid(size)
        else:
            from scipy.stats import qmc

            engine = qmc.Sobol if sampler == "sobol" else qmc.LatinHypercube
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "The balance properties")
                points = self.from_unit(engine(self.dim, rng=random).random(size))
        return np.clip(points, self.low, self.high)

    def probes(self) -> Array:
        """Points at which to try a formula before any solve: corners, centre and a sample."""
        random = np.random.default_rng(0).random((2 * _PROBES, self.dim))
        corners = [np.zeros(self.dim), np.ones(self.dim), *random[:_PROBES].round()]
        return self.from_unit(np.vstack([corners, np.full(self.dim, 0.5), random[_PROBES:]]))

    @cached_property
    def _extent(self) -> tuple[Array, Array]:
        """The low ends and the widths, on their scales. A fixed parameter has the width 1."""
        low, high = self._on_scale(self.low), self._on_scale(self.high)
        return low, np.where(self.varies, high - low, 1.0)

    def _on_scale(self, values: Array) -> Array:
        """The values, with logarithms for those on a log scale. Zero and less count as tiny."""
        if not self.log_names:
            return values
        return np.where(self.is_log, np.log(np.maximum(values, np.finfo(float).tiny)), values)

    def _all_logs(self) -> Self:
        box = self.with_logs(self.low > 0)
        linear = list(compress(self.names, self.varies & ~box.is_log))
        if linear and not box.log_names:
            raise InputError(f"The sampler loguniform needs a positive range for '{linear[0]}'.")
        if linear:
            log.warning(f"Not being positive, {first_few(linear)} will be sampled uniformly.")
        return box

    def _grid(self, size: int) -> Array:
        side = int(size ** (1 / max(self.varies.sum(), 1)) + _ROOT_ROUND_OFF)
        axis = np.linspace(0, 1, side) if side > 1 else np.array([0.5])
        axes = np.meshgrid(*(axis if moves else [0.0] for moves in self.varies), indexing="ij")
        unit = np.stack(axes, axis=-1).reshape(-1, self.dim)
        if len(unit) != size:
            log.warning(f"A full grid of at most {size} parameters has {len(unit)}: using those.")
        return self.from_unit(unit)


def _checked_range(name: str, given: Any) -> tuple[float, float, bool]:
    """The ends of a range, and whether its scale is logarithmic."""
    ends, scale = given, "linear"
    if isinstance(given, Sequence) and len(given) == 3 and isinstance(given[2], str):
        *ends, scale = given
    require_choice(f"scale of '{name}':", scale, get_args(Scale))
    low, high = as_rows(ends, f"The range of '{name}'", 2)[0]
    if low > high:
        raise InputError(f"The range of '{name}' runs backwards: [{low:g}, {high:g}].")
    if scale == "log" and low <= 0:
        raise InputError(f"A log scale needs a positive range, but '{name}' starts at {low:g}.")
    return low, high, scale == "log"


def is_spread_in_logs(values: Array) -> bool:
    """Whether positive values over more than a decade lie much more evenly in their logarithms."""
    levels = np.unique(values)
    if len(levels) < 3 or not 0 < 10 * levels[0] < levels[-1]:
        return False
    return _CLEARLY * _unevenness(np.log(levels)) < _unevenness(levels)


def _unevenness(levels: Array) -> float:
    """How far sorted values are from equal steps, on average, as a share of their range."""
    unit = (levels - levels[0]) / (levels[-1] - levels[0])
    return float(np.abs(unit - np.linspace(0, 1, len(levels))).mean())


def named_rows(
    parameters: ArrayLike, count: int, names: Sequence[str] = ()
) -> tuple[Array, tuple[str, ...]]:
    """The parameters of `count` snapshots as rows, and their names: these, their own, or numbered."""
    what = "The parameters"
    names = tuple(names) or titles_of(parameters)
    rows = as_real(by_name(parameters, names, what), what)
    rows = as_rows(rows[:, None] if rows.ndim == 1 and count > 1 else rows, what)
    return rows, names or numbered(rows.shape[1])


def numbered(count: int) -> tuple[str, ...]:
    """The default names: theta1, theta2, ..."""
    return tuple(f"theta{index + 1}" for index in range(count))
