"""The check that a translated form is the one that Firedrake assembles, at a rough random state."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from romkit.equations.cancellation import Ranges
from romkit.equations.terms import Terms
from romkit.errors import InputError
from romkit.fem.firedrake import assemble_matrix, load_firedrake
from romkit.fem.spaces import values_of
from romkit.fem.weak_forms import FormTranslator, Space
from romkit.inputs.arrays import Array, Sparse
from romkit.parametric.affine import AffineSum
from romkit.parametric.parameters import ParameterSpace

log = logging.getLogger(__name__)

_TOLERANCE = 1e-9  # of a field's largest entry, with all its terms taken as positive
_LAST_DIGITS = 1e-13  # the relative change of a state or a position that counts as round-off
_SHIFT = _LAST_DIGITS * np.sqrt([0.3, 0.07, 0.01])  # of the mesh, along no line that it may have
_JUMP = 1e3  # times the slack: the change by that shift which only a jump explains
_AMPLITUDES = 0.1 ** np.arange(0, 8)  # a state is made smoother until the form is defined there
_OF_A_LEVEL = 0.01  # the amplitude about a stated value, where only one is stated


def require_agreement(
    translator: FormTranslator,
    forms: tuple[Any, Any],
    terms: Terms,
    constants: Mapping[int, Any],
    ranges: Ranges,
) -> None:
    """Refuse terms that differ from the residual and the mass, the two `forms`, that they came from.

    constants: the user's Constant for each column of the variables that has one.

    The user's Constants, unknown and mesh get their own values back.
    Firedrake can take a mapping only as a mesh with moved vertices. The forms are then translated
    once more, for that piecewise linear mapping.
    """
    with ExitStack() as stack:
        row = stack.enter_context(at_random_variables(constants, ranges.variables))
        if translator.mapping is not None:
            positions = translator.mesh.coordinates
            moved = positions.copy(deepcopy=True).interpolate(translator.mapping)
            translator = translator.with_mapping(moved)
            terms = translator.terms(*forms, ranges)
            stack.enter_context(_holding(positions, moved.dat.data_ro))
        _compare(translator, forms, terms, ranges, row)


@contextmanager
def at_random_variables(constants: Mapping[int, Any], box: ParameterSpace) -> Iterator[Array]:
    """Give the Constants, by column, the values of one random row of the box for a while."""
    row = box.from_unit(np.random.default_rng(0).uniform(0.2, 0.8, (1, box.dim)))[0]
    with ExitStack() as stack:
        for column, constant in constants.items():
            stack.enter_context(_holding(constant, row[column]))
        yield row


def _compare(
    translator: FormTranslator,
    forms: tuple[Any, Any],
    terms: Terms,
    ranges: Ranges,
    row: Array,
) -> None:
    form, mass = forms
    unknown, settings = translator.unknown, dict(translator.compiler_parameters)
    for state in _states(translator.space, ranges):
        ours, sizes = _residual(terms, ranges, row, state)
        if np.isfinite(sizes).all():
            break

    def their_residual() -> Array:
        with ExitStack() as stack:
            for part, field in zip(unknown.subfunctions, translator.space.fields, strict=True):
                values = state[field.start : field.stop].reshape(part.dat.data_ro.shape)
                stack.enter_context(_holding(part, values))
            return values_of(load_firedrake().assemble(form, form_compiler_parameters=settings))

    def their_inertia() -> Array:
        return np.asarray(assemble_matrix(mass, settings) @ state)

    nudge = 1 + _LAST_DIGITS * np.random.default_rng(0).normal(size=len(state))
    with np.errstate(all="ignore"):
        noise = abs(_residual(terms, ranges, row, state * nudge)[0] - ours)
        slack = _tolerance(translator) * sizes + noise
        misses = _misses(ours, their_residual, slack, translator.mesh)
        _require_small(misses, slack, sizes, translator.space, "form")
    if mass is not None:
        ours, sizes = _residual(Terms(terms.mass), ranges, row, state)
        slack = _tolerance(translator) * sizes
        misses = _misses(ours, their_inertia, slack, translator.mesh)
        _require_small(misses, slack, sizes, translator.space, "mass")


def _misses(ours: Array, theirs: Callable[[], Array], slack: Array, mesh: Any) -> Array:
    """The difference, but for the equations that jump when the mesh moves by its last digits.

    In those a condition switches just at a quadrature point, and either side is as right.
    """
    misses = ours - theirs()
    if not (abs(misses) > slack).any():
        return misses
    positions = mesh.coordinates.dat.data_ro.copy()
    shift = abs(positions).max() * _SHIFT[: positions[0].size]
    sides = []
    for sign in (1, -1):
        with _holding(mesh.coordinates, positions + sign * shift):
            sides.append(theirs())
    is_tied = (abs(sides[0] - sides[1]) > _JUMP * slack) & (abs(misses) > slack)
    if is_tied.any():
        log.warning(
            "A condition jumps just at a quadrature point, where round-off picks the side. So "
            f"{is_tied.sum():,} equations differ from Firedrake's. Move the jump off those points."
        )
    return np.where(is_tied, 0.0, misses)


def _states(space: Space, ranges: Ranges) -> Iterator[Array]:
    """Ever less rough ones, just above the middle of each component's stated values."""
    entries = np.arange(space.size)
    levels, widths = np.zeros((2, space.size))
    for component in range(space.first_components[-1]):
        low, high = ranges.of_jet((component, None)) or (0.0, 0.0)
        is_own = space.holds(component, entries)
        levels[is_own] = (low + high) / 2
        widths[is_own] = max((high - low) / 4, _OF_A_LEVEL * abs(high)) or 1.0
    roughness = widths * np.random.default_rng(0).uniform(0.5, 1, space.size)
    return (levels + amplitude * roughness for amplitude in _AMPLITUDES)


def _residual(terms: Terms, ranges: Ranges, row: Array, state: Array) -> tuple[Array, Array]:
    """A u + N(u) − f, and the same with every summand taken as positive."""
    total, sizes = np.zeros((2, len(state)))
    operator, load = (AffineSum.of(each, ranges.names) for each in (terms.operator, terms.load))
    with np.errstate(all="ignore"):
        for weight, matrix in zip(operator.weights(row), operator.terms, strict=True):
            total += weight * (matrix @ state)
            sizes += abs(weight) * (_absolute(matrix) @ abs(state))
        for weight, vector in zip(load.weights(row), load.terms, strict=True):
            total -= weight * vector
            sizes += abs(weight * vector)
        for integral in terms.integrals:
            fluxes = integral.fluxes(row, state)
            total += integral.tested(fluxes)
            for flux, test in zip(fluxes * integral.weights, integral.tests, strict=True):
                sizes += abs(flux) @ _absolute(test)
    return total, sizes


def _absolute(matrix: Sparse) -> Sparse:
    """SciPy's `abs` sorts a matrix's own entries, which would change the problem's fingerprint."""
    return abs(matrix.copy())


def _tolerance(translator: FormTranslator) -> float:
    """A cell that is far from the origin, or thin, has a shape with fewer digits."""
    mesh = translator.geometry.mesh
    assert mesh is not None
    longest = np.ptp(mesh.vertices[mesh.cells], axis=1).max(axis=1)
    thinnest = (mesh.volumes / longest ** (mesh.dim - 1)).min()
    return float(_TOLERANCE + _LAST_DIGITS * abs(mesh.vertices).max() / thinnest)


def _require_small(misses: Array, slack: Array, sizes: Array, space: Space, role: str) -> None:
    for field in space.fields:
        own = np.arange(field.start, field.stop)
        if not len(own := own[np.isfinite(slack[own])]):
            log.warning(
                f"The {role} is not defined at the states that romkit tried, so its translation is "
                "not checked against Firedrake. Give an `initial` state at which it is defined."
            )
        elif not (miss := abs(misses[own]).max()) <= slack[own].max():
            where = f", in the equation of '{field.name}'" if len(space.fields) > 1 else ""
            raise InputError(
                f"romkit's translation of the {role} differs from what Firedrake assembles{where}: by "
                f"{miss / max(miss, sizes[own].max()):.1e} of its size, at a random state. If a "
                "condition jumps just at a quadrature point, move the jump off it. Otherwise give a "
                "solver with solve(theta), for a regression."
            )


@contextmanager
def _holding(function: Any, values: Any) -> Iterator[None]:
    """Give a Function or a Constant these values for a while."""
    own = function.dat.data_ro.copy()
    function.dat.data[:] = values
    try:
        yield
    finally:
        function.dat.data[:] = own
