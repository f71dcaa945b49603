"""What the nonlinear methods train on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from romkit.equations.equation import Equation
from romkit.inputs.arrays import Array, Indices
from romkit.learning.regression import Regression, learn
from romkit.linear.basis import Basis
from romkit.linear.pod import principal_modes
from romkit.linear.range_finder import RangeFinder
from romkit.linear.reduced import ReducedSystem
from romkit.linear.reductor import Reductor
from romkit.linear.truncation import Truncation
from romkit.parallel import INLINE, Executor
from romkit.parametric.parameters import ParameterSpace
from romkit.parametric.runs import numbered_by_content, validation_folds
from romkit.problems.affine import AffineProblem
from romkit.problems.base import Problem
from romkit.snapshots.passes import each_block
from romkit.space.sets import Snapshots

Shared = TypeVar("Shared")

_SAMPLES = 1500  # a regression keeps at most this many snapshots, so that models stay small


class Training:
    """A snapshot set, with the work that several nonlinear fits share, such as its POD.

    Give one to `fit_nonlinear` in place of the snapshots. The proper orthogonal decomposition (POD)
    is then computed once, as are the settings of the regressions that several sizes share.

    Parameters
    ----------
    snapshots : array_like (K, N) or Snapshots
        The training states. Without parameters, the models can only encode and decode.
    problem : Problem, optional
        If it is steady, it gives the parameter box. If it is also affine, with zero Dirichlet
        values, it gives the equation by which some methods predict.
    modes : int
        The size of the POD in whose coordinates the piecewise, compressive and quadratic methods work.
    seed : int
        What fixes every random choice of the fits.
    executor : Executor
        Where the snapshots are read.

    Raises
    ------
    InputError
        If a steady problem is given, and the snapshots lack its parameters.

    Examples
    --------
    >>> import numpy as np, romkit
    >>> states = np.exp(-np.outer(np.linspace(1, 5, 40), np.linspace(0, 1, 50)))
    >>> training = romkit.Training(states, modes=5)
    >>> [romkit.fit_nonlinear("quadratic", training, n).size for n in (1, 2)]
    [1, 2]
    >>> training.basis.size
    5
    """

    def __init__(
        self,
        snapshots: ArrayLike | Snapshots,
        *,
        problem: Problem | None = None,
        modes: int = 100,
        seed: int = 0,
        executor: Executor = INLINE,
    ) -> None:
        self.snapshots = replace(Snapshots.of(snapshots), slicing=None)  # these need whole states
        self.seed = seed
        self.executor = executor
        self.parameters = self.snapshots.parameters
        self.box = ParameterSpace.around(self.parameters, self.snapshots.names)
        self.equation: AffineProblem | None = None  # steady, with zero Dirichlet values
        if problem is not None and problem.times is None:
            self.box = problem.parameters
            given = self.snapshots.require_parameters().solved_parameters(self.box.names)
            self.parameters = self.box.rows(given)
            if isinstance(problem, AffineProblem) and _is_plain(problem.equation):
                self.equation = replace(problem, product=self.snapshots.product)  # the modes' own
        self.sample = np.random.default_rng(seed).permutation(len(self.snapshots))[:_SAMPLES]
        self._modes = modes
        self._shared: dict[object, object] = {}

    @cached_property
    def basis(self) -> Basis:
        """The POD of the snapshots, with at most `modes` modes. It is computed on first use."""
        return self.pod(self.snapshots, self._modes)

    @property
    def coordinates(self) -> Array:
        """The snapshots in that basis."""
        return self.basis.training_coordinates

    @cached_property
    def runs(self) -> Indices:
        """The run of each snapshot, which any split keeps whole."""
        groups = self.snapshots.groups_at(self.parameters, self.box.names)
        return numbered_by_content(groups, self.parameters)

    @cached_property
    def system(self) -> ReducedSystem | None:
        """The Galerkin system on the whole basis, if there is an equation."""
        if self.equation is None:
            return None
        reductor = Reductor(self.equation, residuals=False, bounds=False)
        reductor.extend(np.asarray(self.basis.modes))
        return reductor.affine_system()

    def pod(self, snapshots: Snapshots, size: int) -> Basis:
        """A POD of at most `size` modes, of these snapshots or of transformed ones."""
        finder = RangeFinder(
            snapshots,
            Truncation(size),
            oversampling=10,
            power_iterations=3,
            seed=self.seed,
            executor=self.executor,
        )
        return principal_modes(finder)

    def once(self, key: object, compute: Callable[[], Shared]) -> Shared:
        """A result that several sizes share."""
        if key not in self._shared:
            self._shared[key] = compute()
        return cast(Shared, self._shared[key])

    def each(self, function: Callable[[Array], Array]) -> Array:
        """A pass that gives `function` of every block of states."""
        return each_block(self.snapshots, function, self.executor)

    def regress(self, key: str, codes: Array, rows: Indices | None = None) -> Regression | None:
        """θ ↦ the codes, which are those of `rows` or of every snapshot. `key` shares its settings."""
        if not self.box.dim:
            return None
        if rows is None:
            rows, codes = self.sample, codes[self.sample]
        inputs = self.parameters[rows]

        def choose() -> Regression:
            folds = validation_folds(inputs, self.box.names, self.seed, self.runs[rows])
            return learn(inputs, codes, folds, self.box.is_log)[0]

        return replace(self.once(key, choose), targets=codes)

    def fields(self, size: int) -> dict[str, Any]:
        """The dataclass fields that every model of this size has, as keyword arguments."""
        product, geometry = self.snapshots.product, self.snapshots.geometry
        return {"parameters": self.box, "product": product, "geometry": geometry, "size": size}


def _is_plain(equation: Equation) -> bool:
    """Whether the modes of its states are those of its reduced system too."""
    return equation.lifting is None and equation.structure.multipliers is None
