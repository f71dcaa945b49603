"""A reduced basis."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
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
from romkit.printing import Brief
from romkit.slices.sliced import LARGE, Rows, Sliced, combine, in_memory, run_by, stacked
from romkit.snapshots.by_field import project_by_field
from romkit.snapshots.projection import Projection, coordinates_in
from romkit.space.product import InnerProduct
from romkit.space.sets import Snapshots, in_space

Stop = Literal["size", "tolerance", "rank", "repeated_pick", "unstable"]


@dataclass(frozen=True, eq=False, kw_only=True)
class Basis(Saved, Brief):
    """A reduced basis: V-orthonormal modes, whose first n span the nested spaces V₁ ⊂ V₂ ⊂ …

    It comes from `pod` (proper orthogonal decomposition, POD), `greedy` or `weak_greedy`.

    Attributes
    ----------
    method : str
        "pod", "greedy" or "weak_greedy".
    modes : ndarray (n, N) or Sliced
        One mode in each row. They are `Sliced` if they were computed by slices and stay on disk.
    product : InnerProduct
        The inner product of the states, in which the modes are orthonormal.
    stop : str
        Why there are no more modes: "size" or "tolerance"; "rank" or "repeated_pick", when only
        round-off is left; or "unstable", when a Galerkin projection fails on the problem.
    geometry : Geometry or None
        Where the entries of a state lie.
    singular_values : ndarray (n,) or None
        For a POD, those of the K snapshots, divided by √K.
    picks : ndarray of int (n,) or None
        For a greedy, the rows of the snapshots or of the fixed candidates that it chose.
    mean : ndarray (N,), Sliced or None
        For a centred basis, the training set's mean ū. The spaces are then ū + Vₙ, and
        coordinates, singular values and errors are those of u − ū.

    Examples
    --------
    >>> import romkit
    >>> basis = romkit.pod([[3.0, 0.0, 0.0], [0.0, 4.0, 0.0]], 2)
    >>> coordinates = basis.encode([1.0, 2.0, 5.0])
    >>> coordinates.round(3)
    array([2., 1.])
    >>> abs(basis.decode(coordinates)).round(3)  # the orthogonal projection
    array([1., 2., 0.])
    """

    method: BasisMethod
    modes: Rows
    product: InnerProduct
    stop: Stop
    geometry: Geometry | None = None
    # The training snapshots, in a basis that starts with the modes.
    training: Projection | None = field(default=None, repr=False)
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
        """The basis of the leading modes.

        Parameters
        ----------
        size : int
            How many modes to keep.

        Returns
        -------
        Basis
            The first `size` modes, or this basis if it has no more than that.
        """
        require_count("The size of a basis", size)
        if size >= self.size:
            return self
        sigma = None if self.singular_values is None else self.singular_values[:size]
        picks = None if self.picks is None else self.picks[:size]
        return replace(
            self, modes=self.modes[:size], stop="size", singular_values=sigma, picks=picks
        )

    def encode(self, states: ArrayLike | Snapshots) -> Array:
        """The coordinates cᵢ = ⟨u − ū, vᵢ⟩ of the orthogonal projection; ū = 0 unless centred.

        Parameters
        ----------
        states : array_like (…, N) or Snapshots
            The states u.

        Returns
        -------
        ndarray (…, n)
            Their coordinates.
        """
        if isinstance(states, Snapshots):
            return coordinates_in(in_space(states, self.product).about(self.mean), self.modes)
        if not isinstance(states, Sliced):
            states = self.product.without_gaps(states)
        return self.product.inner(states if self.mean is None else states - self.mean, self.modes)

    def decode(self, coordinates: ArrayLike) -> Array:
        """The states ū + Σ cᵢ vᵢ; ū = 0 unless the basis is centred.

        Parameters
        ----------
        coordinates : array_like (…, m)
            The coordinates on the first m ≤ n modes.

        Returns
        -------
        ndarray (…, N)
            A state for each row of coordinates.
        """
        return np.asarray(self.combination(coordinates))

    def combination(self, coordinates: ArrayLike) -> Rows:
        """As `decode`. If the modes are sliced, so are these states, and nothing is read yet."""
        return combine(coordinates, self.modes, self.mean)

    def with_rows(self, function: Callable[[Rows], Rows]) -> Self:
        """A copy with `function` applied to each array of length N. `np.asarray` reads sliced ones."""
        modes = function(self.modes)
        training = self.training
        if training is not None:
            training = replace(training, basis=function(training.basis))
        mean = None if self.mean is None else function(self.mean)
        return replace(self, modes=modes, training=training, mean=mean)

    def errors(
        self, snapshots: ArrayLike | Snapshots | None = None, *, executor: Executor = INLINE
    ) -> ErrorCurve:
        """The projection errors ‖u − Pₙu‖ over a set of states, for every n.

        Parameters
        ----------
        snapshots : array_like (K, N) or Snapshots, optional
            By default the training set, which is not read again.
        executor : Executor
            Where the snapshots are read.

        Returns
        -------
        ErrorCurve
            The worst and the average error for n = 1, …, `size`.

        Raises
        ------
        InputError
            If no snapshots are given and the basis has no training set, as after `weak_greedy`.
        """
        if snapshots is None:
            projection = self._training()
        else:
            variations = in_space(snapshots, self.product).about(self.mean)
            projection = project_by_field(variations, self.modes, executor)
        leading = (projection.coordinates[:, :n] for n in range(1, self.size + 1))
        return measured(projection.errors()[:, 1 : self.size + 1], projection, leading)

    def _training(self) -> Projection:
        if self.training is None:
            raise InputError("This basis was built without snapshots: pass some to measure it on.")
        return self.training


def detached_from_workers(basis: Basis, given: Snapshots) -> Basis:
    """The basis as the user gets it, independent of the workers, which may end.

    It is read into memory, unless it is large or the `given` snapshots asked for slices.
    """
    if given.slicing or basis.modes.nbytes >= LARGE:
        return basis.with_rows(run_by)
    return basis.with_rows(in_memory)


def require_basis(basis: Basis) -> Basis:
    """The argument, if it is a basis."""
    require_kind("The basis", basis, Basis, "make one with pod or greedy")
    return basis
