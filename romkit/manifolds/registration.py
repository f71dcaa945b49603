"""Registration: align the snapshots by a shift or a monotone map, then take a POD in that frame."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from romkit.inputs.arrays import Array
from romkit.inputs.choices import RegistrationMap
from romkit.manifolds.alignment import Alignment
from romkit.manifolds.base import NonlinearModel
from romkit.manifolds.codes import regress_by_parts
from romkit.manifolds.grids import Grid
from romkit.manifolds.training import Training
from romkit.parametric.expressions import Expression, evaluate
from romkit.snapshots.passes import run_pass

_RIDGE = 1e-10  # of the Gramian's trace: moved modes can be dependent within the domain
_LEAST_MODES = 12  # of the aligned POD, so that the small sizes share one


@dataclass(frozen=True, eq=False, kw_only=True)
class RegistrationModel(NonlinearModel):
    """A code is a state's marks, and then its coordinates in the aligned `modes`.

    shift: the marks as formulas in θ, where the physics gives them; inferred ones exceed them by `bias`.
    """

    alignment: Alignment = field(repr=False)
    modes: Array = field(repr=False)
    shift: tuple[Expression, ...] = field(repr=False)
    bias: Array = field(repr=False)

    @property
    def _code_length(self) -> int:
        return len(self.bias) + len(self.modes)

    def _decode(self, codes: Array) -> Array:
        marks, weights = np.hsplit(codes, [len(self.bias)])
        return np.array(list(map(self.alignment.restore, weights @ self.modes, marks)))

    def _encode(self, states: Array, parameters: Array | None) -> Array:
        if self.shift and parameters is not None:
            marks = evaluate(self.shift, parameters)
        else:
            marks = self.alignment.marks(states) - self.bias
        return np.hstack([marks, list(map(self._project, states, marks))])

    def _project(self, state: Array, marks: Array) -> Array:
        """The state's best coordinates in the modes, once those are moved to its marks.

        The fit is in the domain, where the error is measured: part of the aligned frame lies outside it.
        """
        moved = self.alignment.restore(self.modes, marks)
        duals = self.product.apply(moved)
        gram = duals @ moved.T
        gram += _RIDGE * (np.trace(gram) or 1.0) * np.eye(len(gram))
        return np.asarray(np.linalg.solve(gram, duals @ state))

    def _codes_at(self, parameters: Array) -> Array:
        codes = super()._codes_at(parameters)
        codes[:, : len(self.shift)] = evaluate(self.shift, parameters)
        return codes


def why_unsuitable(
    training: Training, *, map: str = "shift", shift: Sequence[str] | None = None
) -> str | None:
    if training.snapshots.geometry is None:
        return "it moves fields in space, and these snapshots have no coordinates"
    if (grid := Grid.of(training.snapshots.geometry)) is None:
        return "it needs a scalar field on a line or on a 2D grid"
    if map == "monotone" and (len(grid.axes) > 1 or shift):
        return "a monotone map works in one dimension, and takes no known shift"
    if len(_formulas(shift, training)) not in (0, len(grid.axes)):
        return f"its shift needs a formula for each of the {len(grid.axes)} axes"
    return None


def fit(
    training: Training,
    n: int,
    *,
    map: RegistrationMap = "shift",
    shift: Sequence[str] | None = None,
) -> RegistrationModel | None:
    """A shift takes d of the n latent numbers, and a monotone map half of them.

    shift: a formula in θ for each axis, if the physics gives it; else it is inferred from each state.
    """
    grid = Grid.of(training.snapshots.geometry)
    monotone = map == "monotone"
    assert grid is not None
    known = _formulas(shift, training)
    count = n // 2 if monotone else len(grid.axes)
    if not 0 < count < n:
        return None
    settings = grid, monotone, count, known, max(n, _LEAST_MODES)
    alignment, modes, bias = training.once(settings[1:], lambda: _aligned_pod(training, *settings))
    model = RegistrationModel(
        **training.fields(n), alignment=alignment, modes=modes[: n - count], shift=known, bias=bias
    )
    rows = np.sort(training.sample)
    thetas = training.parameters[rows]

    def encode(states: Array, first_row: int, total: Array) -> Array:
        return model.encode(states, thetas[first_row : first_row + len(states)] if known else None)

    codes = run_pass(training.snapshots.select(rows), encode, training.executor)[0]
    return replace(model, regression=regress_by_parts(training, "registration", codes, count, rows))


def _formulas(shift: Sequence[str] | None, training: Training) -> tuple[Expression, ...]:
    listed = [shift] if isinstance(shift, str | float | int) else shift or ()
    return tuple(Expression.of(formula, training.box.names, "The shift") for formula in listed)


def _aligned_pod(
    training: Training,
    grid: Grid,
    monotone: bool,
    count: int,
    known: Sequence[Expression],
    size: int,
) -> tuple[Alignment, Array, Array]:
    """The alignment by `count` marks, the modes in its frame, and the bias of inferred marks."""
    inferred = training.each(Alignment(grid, grid.axes, np.zeros(count), monotone).marks)
    marks = evaluate(known, training.parameters) if known else inferred
    alignment = Alignment.to_the_mean(grid, marks, monotone)
    aligned = training.snapshots.transformed(
        lambda states, rows: alignment.align(states, marks[rows]), alignment.size
    )
    return alignment, np.asarray(training.pod(aligned, size).modes), (inferred - marks).mean(axis=0)
