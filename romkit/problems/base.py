"""A problem: a box of parameters, a space V, and a way from θ to u(θ)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from romkit.domain.geometry import Geometry
from romkit.errors import InputError, require_kind
from romkit.inputs.arrays import Array, Indices, require_memory
from romkit.parametric.parameters import ParameterSpace
from romkit.parametric.timeline import Timeline
from romkit.printing import Brief
from romkit.space.product import InnerProduct
from romkit.space.sets import Snapshots
from romkit.storage.fingerprint import fingerprint

SOLVER_MEMORY = 2**30
"""The bytes that a solver's set-up may take, unless the caller gives another limit."""

_ASSEMBLY_BYTES_2D = 3000  # the memory allowed for each node, while matrices are assembled
_ASSEMBLY_BYTES_3D = 20_000

Solver: TypeAlias = Callable[[Array], Array]
"""Maps parameters (k, p) to states (k, N), or to trajectories (k, T, N)."""


@dataclass(frozen=True, eq=False)
class Share:
    """One process's part in the solves: `solve` gives the entries `places` of each state."""

    solve: Solver
    places: Indices


Recipe: TypeAlias = Callable[[int], Share]
"""Sets up the share of one MPI rank, in a process that has been sent nothing else."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem(Brief, ABC):
    """A parametric problem: the map θ ↦ u(θ) from a box of parameters Θ to a space V.

    Make one with `thermal_block`, `mesh_problem`, `python_problem` or the like. A problem holds only
    arrays and text, so it travels to the workers as it is.

    Attributes
    ----------
    name : str
        Its kind, such as "thermal_block".
    parameters : ParameterSpace
        The box Θ.
    product : InnerProduct
        The inner product of V, in which states are measured.
    geometry : Geometry or None
        Where the entries of a state lie, if that is known.
    times : ndarray (T,) or None
        The instants of a trajectory, where a solve gives one.
    backend : str
        The finite-element library that made it, or "none".

    References
    ----------
    O. Mula and A. Somacal, *Reduced Order Modeling and Applications to Inverse State Estimation*,
    section 2: the parameter-to-solution map.

    Examples
    --------
    >>> import romkit
    >>> problem = romkit.thermal_block(resolution=4, backend="skfem")
    >>> problem.parameters.dim, problem.dim
    (4, 9)
    >>> problem.solve(problem.parameters.sample(5)).shape
    (5, 9)
    """

    name: str
    parameters: ParameterSpace
    product: InnerProduct
    geometry: Geometry | None = None
    times: Array | None = None
    backend: str = "none"
    # The unknowns' positions (or None) in the fingerprints of romkit 0.1's stores, if they differ.
    former_orders: tuple[Array | None, ...] = field(default=(), repr=False)

    runs_users_code = False

    @abstractmethod
    def solver(self, queries: int = 1, memory: int = SOLVER_MEMORY) -> Solver:
        """Do the set-up that pays for `queries` solves and fits in `memory` bytes."""

    @abstractmethod
    def definition(self) -> object:
        """All that decides the solutions, apart from the fields of `Problem`."""

    def recipe(self, queries: int, memory: int, ranks: int) -> Recipe:
        """How other processes set up the solver: one, or `ranks` that `require_ranks` accepts."""
        return lambda rank: Share(self.solver(queries, memory), np.arange(self.dim))

    def require_unchanged(self) -> None:  # most problems hold all that they depend on
        """Raise if something that decides the solutions, such as a file, has been changed."""

    def require_ranks(self, ranks: int) -> None:
        """Refuse a number of MPI ranks that a solve cannot run on."""
        if ranks > 1:
            raise InputError(
                f"cluster.ranks={ranks} is for your own solver, with solve(theta). romkit solves "
                f"the problem '{self.name}' itself, on one core: raise cluster.workers instead."
            )

    @property
    def dim(self) -> int:
        """N, the length of a state."""
        return self.product.dim

    @property
    def steps(self) -> int:
        """The number of states that one solve gives."""
        return 1 if self.times is None else len(self.times)

    @property
    def assumptions(self) -> dict[str, str]:
        """What was declared or inferred of its structure, by topic. A run's summary has it too."""
        return {}

    @cached_property
    def fingerprint(self) -> str:
        """Equal for two problems only if they map each θ to the same numbers."""
        return self._fingerprint(None if self.geometry is None else self.geometry.coordinates)

    @cached_property
    def fingerprints(self) -> list[str]:
        """Its fingerprint, and any that an earlier release gave it."""
        return [self.fingerprint, *map(self._fingerprint, self.former_orders)]

    def _fingerprint(self, order: Array | None) -> str:
        names = self.parameters.names
        return fingerprint(
            self.name, self.backend, names, self.dim, order, self.times, self.definition()
        )

    def checked(self, parameters: ArrayLike) -> Array:
        """`parameters` as rows that `solver` accepts."""
        return self.parameters.rows(parameters)

    def solve(self, parameters: ArrayLike) -> Array:
        """Compute u(θ) in the calling process. To solve on workers and store the states, use `sweep`.

        Parameters
        ----------
        parameters : array_like (K, p) or (p,)
            The values of θ, as rows. The columns of a dict or a DataFrame go by their names.

        Returns
        -------
        ndarray (K, N) or (K, T, N)
            A state for each θ, or a trajectory if the problem has `times`. One θ given as a vector
            gives no first axis.

        Raises
        ------
        InputError
            If there is no θ, or one is not p finite numbers.
        SolveError
            If a solve has no trustworthy result.
        """
        rows = self.checked(parameters)
        if not len(rows):
            raise InputError("There are no parameters to solve for.")
        solutions = self.solver(len(rows))(rows)
        return solutions[0] if self.parameters.is_one(parameters) else solutions

    def snapshots(self, parameters: ArrayLike) -> Snapshots:
        """Solve in the calling process, and keep the states in memory as a set of snapshots.

        Parameters
        ----------
        parameters : array_like (K, p) or (p,)
            The values of θ, as rows. The columns of a dict or a DataFrame go by their names.

        Returns
        -------
        Snapshots
            The K states, with their product, geometry and parameters. Trajectories give K·T
            states, with the time as one more parameter.

        Raises
        ------
        InputError, SolveError
            As for `solve`.
        """
        thetas = self.checked(parameters)
        rows, names = self.snapshot_parameters(thetas)
        states = self.solve(thetas).reshape(-1, self.dim)
        snapshots = Snapshots.of(
            states, self.product, parameters=rows, names=names, geometry=self.geometry
        )
        snapshots = replace(snapshots, timeline=Timeline.of_solves(len(thetas), self.times))
        self.note_doubts(snapshots)
        return snapshots

    def note_doubts(self, snapshots: Snapshots) -> None:
        """Log what looks wrong with a set of this problem's solutions, new or stored."""

    def snapshot_parameters(self, thetas: Array) -> tuple[Array, tuple[str, ...]]:
        """The parameters of each snapshot, and their names: in a trajectory, time is one more."""
        names = self.parameters.names
        if self.times is None:
            return thetas, names
        rows = np.column_stack(
            [thetas.repeat(self.steps, axis=0), np.tile(self.times, len(thetas))]
        )
        return rows, (*names, "time" if "t" in names else "t")


def require_problem(problem: Problem) -> Problem:
    """The argument, if it is a problem."""
    require_kind(
        "The problem", problem, Problem, "make one with thermal_block, mesh_problem or the like"
    )
    return problem


def require_discretization(vertices: float, dim: int, degree: int) -> None:
    """Refuse Lagrange elements that romkit lacks, or that this machine could not assemble."""
    if degree not in (1, 2):
        raise InputError(f"The degree must be 1 or 2, not {degree}.")
    bytes_each = _ASSEMBLY_BYTES_2D if dim == 2 else _ASSEMBLY_BYTES_3D
    require_memory(vertices * degree**dim, bytes_each, "Assembling on so fine a mesh")
