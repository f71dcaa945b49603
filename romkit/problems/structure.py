"""The structure of an equation: as it was declared, and as its matrices show it all over the box."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np
from numpy.linalg import LinAlgError
from scipy import sparse

from romkit.equations import partners
from romkit.equations.clock import box_of_variables
from romkit.equations.equation import Equation
from romkit.equations.multipliers import is_coupled, multipliers_of, without_diagonal
from romkit.equations.structure import FreeLevel, Structure, named_fields
from romkit.errors import InputError, require_choice
from romkit.inputs.arrays import Array, Indices, Mask, Sparse
from romkit.parametric.expressions import evaluate
from romkit.parametric.parameters import ParameterSpace
from romkit.solvers.factorization import as_sparse, factorize
from romkit.solvers.saddle import Saddle
from romkit.space.product import InnerProduct

_MOST_POINTS = 12  # of the box, at which the matrix is assembled
_SINGULAR = 1e12  # the condition number from which a scaled mass counts as singular


def structure_of(
    equation: Equation, product: InnerProduct, box: ParameterSpace, declared: Sequence[str] | None
) -> Structure:
    """declared: the fields that are multipliers, or None to infer them."""
    with np.errstate(all="ignore"):
        survey = _Survey(equation, product, box)
        if equation.clock is not None and equation.clock.share < 1:
            survey.require_regular_mass()
        multipliers = survey.multipliers(declared)
        shared, elliptic = survey.shared(multipliers)
        multipliers = survey.without_states(multipliers, elliptic, declared or ())
        levels = survey.levels(multipliers)
    words = _in_words(survey.named, declared, multipliers, shared, levels)
    if not multipliers.any():
        return Structure(shared=shared, assumptions=words)
    return Structure(multipliers, shared, elliptic, levels, words)


class _Survey:
    """An equation's matrices at the points of the box, and the instants, where its terms are extreme."""

    def __init__(self, equation: Equation, product: InnerProduct, box: ParameterSpace) -> None:
        self._equation = equation
        self._box = box_of_variables(equation.clock, box)
        self.named = named_fields(equation.free, product)
        self.fields = list(self.named.values())
        self._size = len(equation.free)
        self._masses = _sizes(equation.mass.terms, self._size)
        self._has_mass = self._masses.sum(axis=1) > 0

    def multipliers(self, declared: Sequence[str] | None) -> Mask:
        """Those that are multipliers anywhere. A field with no block of its own needs no declaring."""
        found = np.zeros(self._size, dtype=bool)
        if declared is not None:
            found = self._declared(declared)
            if len(self.fields) == 1:
                return found
        find = multipliers_of if declared is None else without_diagonal
        for matrix in self._matrices:
            found |= find(matrix, self.fields) & ~self._has_mass
        return found if len(self.fields) > 1 or not found.all() else ~found

    def shared(self, multipliers: Mask) -> tuple[tuple[Indices, ...], Mask]:
        """`Structure.shared` and `Structure.elliptic`."""
        elliptic = np.zeros(self._size, dtype=bool)
        if len(self.fields) == 1:
            return (), elliptic
        matrices = self._matrices
        is_unknown = is_coupled(_sizes(matrices, self._size))
        fields = [each[is_unknown[each]] for each in self.fields if is_unknown[each].any()]
        found = [list(partners.states_and_adjoints(each, multipliers, fields)) for each in matrices]
        fullest = int(np.argmax([len(each) for each in found]))
        pairs = found[fullest]
        if not pairs and self._equation.clock is None:
            pairs = list(partners.transposed_fields(matrices, fields))
        for entries in self.fields if pairs else ():
            elliptic[entries] = np.isin(entries, np.hstack(pairs)).any()
        if pairs:
            others = [each for each in fields if (multipliers & ~elliptic)[each].all()]
            pairs += list(partners.pressures_of(matrices[fullest], pairs, others))
        if self._equation.clock is not None:
            sizes = _sizes(map(self._force, self._points), self._size)
            pairs += partners.rates_and_drivers(sizes, self._masses, fields)
        return partners.shared_spaces(pairs, fields), elliptic

    def without_states(self, multipliers: Mask, elliptic: Mask, declared: Sequence[str]) -> Mask:
        """A state that is observed only in part has a block that is mostly zero, and is no multiplier."""
        if not elliptic.any():
            return multipliers
        matrix = self._matrices[0]
        diagonal, is_unknown = matrix.diagonal(), is_coupled(matrix)
        kept = multipliers.copy()
        for name, entries in self.named.items():
            if name not in declared and elliptic[entries].all():
                own = diagonal[entries[is_unknown[entries]]]
                kept[entries] &= own.all() or not own.any()
        return kept if kept.any() else multipliers

    def levels(self, multipliers: Mask) -> tuple[FreeLevel, ...]:
        """Those that are free at any of the points."""
        found: dict[bytes, FreeLevel] = {}
        for matrix in self._matrices if multipliers.any() else ():
            saddle = Saddle(matrix, multipliers, [each[0] for each in self.fields])
            for entries in saddle.free_levels:
                terms = enumerate(self._equation.operator.terms)
                fixing = (q for q, term in terms if saddle.fixing_rows(term[:, entries]).any())
                found.setdefault(entries.tobytes(), FreeLevel(entries, tuple(fixing)))
        return tuple(found.values())

    def require_regular_mass(self) -> None:
        """Crank–Nicolson never damps a combination of unknowns that has no mass."""
        mass = self._equation.mass
        weights = mass.weights(self._points)
        for row in np.unique(np.sign(weights), axis=0, return_index=True)[1]:
            if _is_singular(as_sparse(mass.combine(weights[row])), self.fields):
                raise InputError(
                    "The mass is singular: some unknown, or some combination of unknowns, has none, "
                    "as a pressure has none. Crank–Nicolson would let it oscillate. Choose the "
                    "scheme bdf2."
                )

    def _declared(self, names: Sequence[str]) -> Mask:
        if isinstance(names, str) or not isinstance(names, Sequence):
            raise InputError(f"`multipliers` lists fields, as in [p]. It is {names!r:.60}.")
        if names and len(self.named) < 2:
            raise InputError(
                "`multipliers` names some of the `fields`, so name two or more fields."
            )
        found = np.zeros(self._size, dtype=bool)
        for name in names:
            require_choice("field in `multipliers`:", name, list(self.named))
            found[self.named[name]] = True
        if found.all():
            raise InputError("`multipliers` lists every field, and leaves none to constrain.")
        for name in names:
            columns = _sizes(self._matrices, self._size)[:, self.named[name]]
            if columns.count_nonzero() == columns[self.named[name]].count_nonzero():
                raise InputError(
                    f"The field {name} is no multiplier: no other field's equation holds it."
                )
        return found

    @cached_property
    def _points(self) -> Array:
        """The centre, and where each coefficient is least, nearest to zero, and largest."""
        equation, box = self._equation, self._box
        probes = box.probes()
        if equation.clock is not None:  # no matrix is ever needed at t = 0
            time = -len(equation.clock.names)
            probes[:, time] = probes[:, time].clip(min=equation.clock.times[0])
        weights = evaluate(equation.operator.coefficients + equation.mass.coefficients, probes)
        if equation.integrals:
            used = sorted({at for each in equation.integrals for at in each.integrand.variables})
            weights = np.hstack([weights, probes[:, used]])
        extremes = [each.argmin(axis=0) for each in (weights, np.abs(weights), -weights)]
        rows, counts = np.unique(extremes, return_counts=True)
        commonest = rows[np.argsort(-counts, kind="stable")]
        return np.vstack([box.centre, probes[commonest]])[:_MOST_POINTS]

    @cached_property
    def _matrices(self) -> list[Sparse]:
        """At each point, that of a time step or of the steady equation."""
        clock, mass = self._equation.clock, self._equation.mass
        if clock is None:
            return list(map(self._force, self._points))
        rate = clock.rates[0, 0]
        return [as_sparse(self._force(point) + rate * mass.at(point)) for point in self._points]

    def _force(self, point: Array) -> Sparse:
        """The derivative of A u + N(u), at the state that a solve starts from."""
        equation = self._equation
        matrix = equation.operator.at(point)
        if equation.integrals:
            start = np.zeros(self._size) + equation.initial.at(point)
            state = equation.embedded(start) + equation.lifts.at(point)
            for integral in equation.integrals:
                matrix = matrix + integral.jacobian(point, state)[equation.free][:, equation.free]
        return as_sparse(matrix)


def _sizes(matrices: Iterable[Sparse], size: int) -> Sparse:
    """A matrix that is zero only where all of these are."""
    return sum(map(abs, matrices), sparse.csr_array((size, size)))


def _is_singular(matrix: Sparse, fields: Sequence[Indices]) -> bool:
    """By inverse iteration, in units that give the matrix a diagonal of 1."""
    size = matrix.shape[0]
    scales = Saddle(matrix, np.zeros(size, dtype=bool), [each[0] for each in fields])
    try:
        inverse = factorize(matrix)
    except LinAlgError:
        return True
    vector = np.random.default_rng(0).normal(size=(1, size))
    for _ in range(2):
        vector = inverse(vector / np.linalg.norm(vector) / scales.rows) / scales.columns
    return not np.linalg.norm(vector) < _SINGULAR


def _in_words(
    fields: Mapping[str, Indices],
    declared: Sequence[str] | None,
    multipliers: Mask,
    shared: Sequence[Indices],
    levels: Sequence[FreeLevel],
) -> dict[str, str]:
    def named(entries: Indices) -> list[str]:
        return sorted(name for name, own in fields.items() if np.isin(own, entries).any())

    words = {}
    found = named(np.flatnonzero(multipliers))
    if len(fields) == 1 and found:
        words["multipliers"] = (
            f"{multipliers.sum():,} of the {len(multipliers):,} unknowns, inferred from the matrices; "
            "name the `fields` and declare `multipliers` to be sure"
        )
    elif len(fields) > 1:
        inferred = [name for name in found if name not in (declared or ())]
        parts = [f"{', '.join(sorted(declared))}, as declared"] if declared else []
        parts += [f"{', '.join(inferred)}, inferred from the matrices"] if inferred else []
        none = "none found in the matrices" if declared is None else "none, as declared"
        words["multipliers"] = "; ".join(parts) or none
    if shared:
        sets = sorted(", ".join(named(each)) for each in shared)
        words["fields that share their modes"] = "; ".join(sets)
    means = {
        (named(level.entries)[0] if len(fields) > 1 else "the multipliers")
        + (", where nothing fixes its level" if level.fixing_terms else "")
        for level in levels
    }
    if means:
        words["mean set to zero"] = "; ".join(sorted(means))
    return words
