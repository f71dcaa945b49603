"""A reduced basis."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from romkit.domain.geometry import Geometry
from romkit.errors import InputError, require_count, require_kind
from romkit.inputs.arrays import Array, Indices
from romkit.inputs.choices import BasisMethod
from romkit.linear.curves import ErrorCurve, measured
from romkit.model import Saved
from romkit.parallel import INLINE, Executor
from romkit.slices.sliced import LARGE, Rows, Sliced, combine, in_memory, run_by, stacked
from romkit.snapshots.by_field import project_by_field
from romkit.snapshots.projection import Projection, coordinates_in
from romkit.space.product import InnerProduct
from romkit.space.sets import Snapshots, in_space

Stop = Literal["size", "tolerance", "rank", "repeated_pick", "unstable"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Basis(Saved):
    """V-orthonormal `modes` (n, N), whose leading rows span the nested spaces V₁ ⊂ V₂ ⊂ …

    method: "pod", "greedy" or "weak_greedy".
    modes: a NumPy array; or a `Sliced` one, if they were computed by slices and stay on disk.
    product, geometry: those of the states.
    stop: why there are no more modes: "size" or "tolerance"; "rank" or "repeated_pick", when only
        round-off is left; or "unstable", when a Galerkin projection fails on the problem.
    training: the training snapshots, in a basis that starts with the modes.
    singular_values: of a POD, scaled by 1/√K.
    picks: of a greedy, the rows that it chose.
    mean: of a centred basis, the training set's mean ū. The spaces are then ū + Vₙ, and
        coordinates, singular values and errors are those of u − ū.
    """

    method: BasisMethod
    modes: Rows
    product: InnerProduct
    stop: Stop
    geometry: Geometry | None = None
    training: Projection | None = None
    singular_values: Array | None = None
    picks: Indices | None = None
    mean: Rows | None = None

    def __len__(self) -> int:
        return len(self.modes)

    @property
    def size(self) -> int:
        """n, the number of modes."""
        return len(self.modes)

    @property
    def training_coordinates(self) -> Array:
        """The training snapshots' coordinates, (K, n)."""
        return self._training().coordinates[:, : self.size]

    @property
    def spanning(self) -> Rows:
        """States whose linear span holds all that the basis can represent: the mean comes first."""
        return self.modes if self.mean is None else stacked([self.mean, self.modes])

    def truncated(self, size: int) -> Self:
        """The basis of the first `size` modes, or of all if there are fewer."""
        require_count("The size of a basis", size)
        if size >= self.size:
            return self
        sigma = None if self.singular_values is None else self.singular_values[:size]
        picks = None if self.picks is None else self.picks[:size]
        return replace(
            self, modes=self.modes[:size], stop="size", singular_values=sigma, picks=picks
        )

    def encode(self, states: ArrayLike | Snapshots) -> Array:
        """The coordinates (…, n) of the orthogonal projection of states (…, N), or of a set."""
        if isinstance(states, Snapshots):
            return coordinates_in(in_space(states, self.product).about(self.mean), self.modes)
        if not isinstance(states, Sliced):
            states = self.product.without_gaps(states)
        return self.product.inner(states if self.mean is None else states - self.mean, self.modes)

    def decode(self, coordinates: ArrayLike) -> Array:
        """The states with these leading coordinates."""
        return np.asarray(self.combination(coordinates))

    def combination(self, coordinates: ArrayLike) -> Rows:
        """As `decode`. If the modes are sliced, so are these states, and nothing is read yet."""
        return combine(coordinates, self.modes, self.mean)

    def with_rows(self, function: Callable[[Rows], Rows]) -> Self:
        """With a function of each of its long arrays: `np.asarray`, say, reads sliced ones."""
        training, modes = self.training, function(self.modes)
        if training is not None:
            training = replace(training, basis=function(training.basis))
        mean = None if self.mean is None else function(self.mean)
        return replace(self, modes=modes, training=training, mean=mean)

    def errors(
        self, snapshots: ArrayLike | Snapshots | None = None, *, executor: Executor = INLINE
    ) -> ErrorCurve:
        """The projection errors of `snapshots`, or else of the training set, for every n."""
        if snapshots is None:
            seen = self._training()
        else:
            variations = in_space(snapshots, self.product).about(self.mean)
            seen = project_by_field(variations, self.modes, executor)
        leading = (seen.coordinates[:, :n] for n in range(1, self.size + 1))
        return measured(seen.errors()[:, 1 : self.size + 1], seen, leading)

    def _training(self) -> Projection:
        if self.training is None:
            raise InputError("This basis was built without snapshots: pass some to measure it on.")
        return self.training


def handed_over(basis: Basis, given: Snapshots) -> Basis:
    """Free of the workers, which may end; and in memory, unless it is large or slices were asked for."""
    if given.slicing or basis.modes.nbytes >= LARGE:
        return basis.with_rows(run_by)
    return basis.with_rows(in_memory)


def require_basis(basis: Basis) -> Basis:
    """The argument, if it is a basis."""
    require_kind("The basis", basis, Basis, "make one with pod or greedy")
    return basis
