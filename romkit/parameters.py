"""The parameter box Θ, and the ways to sample it."""

import logging
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self, get_args

import numpy as np
from numpy.typing import ArrayLike

from romkit.arrays import Array, Mask, as_real, as_rows, as_states
from romkit.choices import Sampler
from romkit.errors import InputError, require_choice, require_count
from romkit.names import by_name, titles_of

log = logging.getLogger(__name__)

Seed = int | Sequence[int]


@dataclass(frozen=True, eq=False)
class ParameterSpace:
    """A box of p parameters, called `names`, from `low` to `high`. Where those agree, one is fixed."""

    names: tuple[str, ...]
    low: Array
    high: Array

    @classmethod
    def of(cls, ranges: "Mapping[str, Sequence[float]] | ParameterSpace") -> "ParameterSpace":
        """The box from {name: (low, high)}."""
        if isinstance(ranges, ParameterSpace):
            return ranges
        if not isinstance(ranges, Mapping) or not ranges:
            raise InputError("A problem needs parameters, given as {name: [low, high]}.")
        for name, ends in ranges.items():
            low, high = as_rows(ends, f"The range of '{name}'", 2)[0]
            if low > high:
                raise InputError(f"The range of '{name}' runs backwards: [{low:g}, {high:g}].")
        low, high = np.array(list(ranges.values()), dtype=float).T
        return cls(tuple(map(str, ranges)), low, high)

    @classmethod
    def around(cls, parameters: Array, names: Sequence[str] = ()) -> Self:
        """The smallest box that holds these rows."""
        names = names or numbered(parameters.shape[1])
        return cls(tuple(names), parameters.min(axis=0), parameters.max(axis=0))

    def with_ranges(self, ranges: Mapping[str, Sequence[float]]) -> "ParameterSpace":
        """The same parameters in the same order, with some of their ranges replaced."""
        for name in ranges:
            require_choice("parameter", name, self.names)
        own = dict(zip(self.names, zip(self.low, self.high, strict=True), strict=True))
        return ParameterSpace.of({**own, **ranges})

    @property
    def dim(self) -> int:
        """p, the number of parameters."""
        return len(self.names)

    @property
    def centre(self) -> Array:
        """The middle of the box."""
        return (self.low + self.high) / 2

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
        """Which rows lie in the box."""
        what = "The parameters"
        rows = as_states(by_name(parameters, self.names, what), self.dim, what)
        return np.asarray(((rows >= self.low) & (rows <= self.high)).all(axis=-1))

    def to_unit(self, parameters: Array) -> Array:
        """Map the box onto [0, 1]ᵖ."""
        return (parameters - self.low) / np.where(self.varies, self.high - self.low, 1.0)

    def from_unit(self, unit: Array) -> Array:
        """Map [0, 1]ᵖ onto the box."""
        return self.low + unit * (self.high - self.low)

    def describe(self, theta: Array, digits: int = 10) -> str:
        """One parameter in words, for messages."""
        pairs = zip(self.names, theta, strict=True)
        return ", ".join(f"{name}={value:.{digits}g}" for name, value in pairs)

    def sample(self, size: int, sampler: Sampler = "uniform", seed: Seed = 0) -> Array:
        """`size` parameters, (size, p).

        With `uniform`, `loguniform` and `sobol`, a smaller sample is a prefix of a larger one.
        `grid` gives the largest full tensor grid of at most `size` points.
        """
        require_count("The size of a sample", size, least=0)
        require_choice("sampler", sampler, get_args(Sampler))
        random = np.random.default_rng(seed)
        if sampler == "loguniform":
            if self.low.min() <= 0:
                name = self.names[self.low.argmin()]
                raise InputError(f"The sampler loguniform needs a positive range for '{name}'.")
            points = self.low * (self.high / self.low) ** random.random((size, self.dim))
        elif sampler == "uniform" or size == 0:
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
        random = np.random.default_rng(0).random((1024, self.dim))
        corners = [np.zeros(self.dim), np.ones(self.dim), *random[:512].round()]
        return self.from_unit(np.vstack([corners, np.full(self.dim, 0.5), random[512:]]))

    def _grid(self, size: int) -> Array:
        side = int(size ** (1 / max(self.varies.sum(), 1)) + 1e-9)
        axis = np.linspace(0, 1, side) if side > 1 else np.array([0.5])
        axes = np.meshgrid(*(axis if moves else [0.0] for moves in self.varies), indexing="ij")
        unit = np.stack(axes, axis=-1).reshape(-1, self.dim)
        if len(unit) != size:
            log.warning(f"A full grid of at most {size} parameters has {len(unit)}: using those.")
        return self.from_unit(unit)


def named_rows(
    parameters: ArrayLike, count: int, names: Sequence[str] = ()
) -> tuple[Array, tuple[str, ...]]:
    """The parameters of `count` snapshots as rows, and their names: these, their own, or numbered."""
    what, names = "The parameters", tuple(names) or titles_of(parameters)
    rows = as_real(by_name(parameters, names, what), what)
    rows = as_rows(rows[:, None] if rows.ndim == 1 and count > 1 else rows, what)
    return rows, names or numbered(rows.shape[1])


def numbered(count: int) -> tuple[str, ...]:
    """The default names: theta1, theta2, ..."""
    return tuple(f"theta{index + 1}" for index in range(count))
