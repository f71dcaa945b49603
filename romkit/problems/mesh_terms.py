"""The formulas of a problem on a mesh, and the terms that they make.

One that holds only parameters and the time scales a matrix of the back end. Any other is integrated at
quadrature points, and is taken apart there into what is affine and what is not.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from romkit.domain.geometry import Geometry
from romkit.domain.mesh import Mesh
from romkit.equations.cancellation import Ranges, span_of
from romkit.equations.clock import Clock, box_of_variables
from romkit.equations.terms import Pairs, Terms
from romkit.errors import InputError
from romkit.fem.assembly import Assembler
from romkit.fem.points import Points
from romkit.inputs.arrays import Array, Indices, Mask, Sparse, some_rows
from romkit.parametric.expressions import Expression
from romkit.parametric.parameters import ParameterSpace
from romkit.problems.scalar_forms import AXES, STATE, ScalarForm, at_nodes

log = logging.getLogger(__name__)

_WITHOUT_STATE = ("capacity", "Dirichlet value", "initial value")  # may not depend on u
_TRIED_PLACES = 200  # the most positions at which a formula's sign is checked


class Formulas:
    """Reads a problem's formulas. A parameter called t, x, y, z or u hides that variable, with a note."""

    def __init__(self, box: ParameterSpace, clock: Clock | None, mesh: Mesh) -> None:
        self._box = box_of_variables(clock, box)
        self.variables = self._box.names
        self._axes = AXES[: mesh.vertices.shape[1]]
        self._parameters = box.names
        self._noted: set[str] = set()

    def of(self, value: str | float, role: str, group: object) -> Expression:
        own = (*self._axes, *(() if role in _WITHOUT_STATE else (STATE,)))
        what = f"In '{group}', the {role}"
        formula = Expression.of(value, (*self.variables, *own), what)
        for name in own:
            if name in self.variables and formula.uses(name):
                self._report_clash(name, f"{what} '{formula.text}'")
        return replace(formula, names=self.variables) if self.is_plain(formula) else formula

    def _report_clash(self, name: str, where: str) -> None:
        meaning = "the solution" if name == STATE else "a coordinate"
        if name not in self._parameters:
            raise InputError(
                f"{where} uses {name}, which is both {meaning} and a column of the time's table. "
                "Rename the column."
            )
        if name not in self._noted:
            self._noted.add(name)
            log.warning(
                f"{name} is both a parameter and {meaning}, and formulas take it as the parameter. "
                f"If you mean {meaning}, rename the parameter."
            )

    def ranges(self, levels: Sequence[tuple[Expression, Array]]) -> Ranges:
        """Those of the variables and of u, which reaches these formulas' values at these positions."""
        stated = [each for each in levels if len(each[1]) and not self.has_state(each[0])]
        span = span_of([formula(self._probes(formula, places)) for formula, places in stated])
        return Ranges(self._box, lambda axis: span if axis is None else (0.0, 0.0))

    def is_plain(self, formula: Expression) -> bool:
        """Whether it is the same at every point."""
        return not formula.uses(*{*self._axes, STATE} - set(self.variables))

    def has_state(self, formula: Expression) -> bool:
        return formula.uses(STATE) and STATE not in self.variables

    def at(self, formula: Expression, positions: Array, role: str) -> Pairs:
        """Its values at these positions, as (coefficient, vector) pairs."""
        if self.is_plain(formula):
            return [(formula, np.ones(len(positions)))]
        return at_nodes(formula, positions, Ranges(self._box), role)

    def start(self, by_region: Sequence[tuple[Expression, Mask]], geometry: Geometry) -> Pairs:
        """The initial state. Where two regions meet, the later holds."""
        assert geometry.cell_nodes is not None
        owners = np.empty(len(geometry.nodes), dtype=int)
        for index, (_, cells) in enumerate(by_region):
            owners[geometry.cell_nodes[cells]] = index
        pairs = []
        for index, (formula, _) in enumerate(by_region):
            is_own = owners == index
            if not is_own.any():
                continue
            for coefficient, values in self.at(formula, geometry.nodes[is_own], "initial value"):
                vector = np.zeros(len(owners))
                vector[is_own] = values
                pairs.append((coefficient, vector))
        return pairs

    def check_sign(self, formula: Expression, positions: Array, role: str, strict: bool) -> None:
        """Refuse a formula that is negative, or zero if `strict`, at some parameters and places.

        One that depends on u can be judged only as it is solved.
        """
        if self.has_state(formula):
            return
        probes = self._probes(formula, positions)
        values = formula(probes)
        if (wrong := ~(values > 0 if strict else values >= 0)).any():
            row = probes[wrong][0]
            place = "".join(
                f", {x}={at:g}" for x, at in zip(AXES, row[self._box.dim :], strict=False)
            )
            raise InputError(
                f"The {role} '{formula.text}' must be positive, but it is {values[wrong][0]:g} at "
                f"{self._box.describe(row[: self._box.dim])}{place}."
            )

    def _probes(self, formula: Expression, positions: Array) -> Array:
        """Rows of variables, each with some of the positions if the formula needs those."""
        probes = self._box.probes()
        if self.is_plain(formula):
            return probes
        places = positions[some_rows(len(positions), _TRIED_PLACES)]
        return np.hstack([probes.repeat(len(places), 0), np.tile(places, (len(probes), 1))])


class MeshTerms:
    """Collects the `terms`. `on` has the mass matrix of each of the `surfaces`, by its name."""

    def __init__(
        self,
        formulas: Formulas,
        geometry: Geometry,
        assemble: Assembler,
        surfaces: Mapping[str, Indices],
        ranges: Ranges,
    ) -> None:
        assert geometry.mesh is not None
        self._formulas = formulas
        self._ranges = ranges
        self._geometry = geometry
        self._mesh = geometry.mesh
        self._assemble = assemble
        self._surfaces = surfaces
        self.on = {name: assemble.boundary_mass(index) for index, name in enumerate(surfaces)}
        self.terms = Terms()
        self.laplacian: Sparse = 0

    def add_conductivity(self, formula: Expression, cells: Mask) -> None:
        stiffness = self._assemble.stiffness(cells)
        self.laplacian = self.laplacian + stiffness
        if self._formulas.is_plain(formula):
            self.terms.operator.append((formula, stiffness))
        else:
            self._in_cells(cells).add_diffusion(self.terms, formula)

    def add_source(self, formula: Expression, cells: Mask) -> None:
        if self._formulas.is_plain(formula):
            self.terms.load.append((formula, self._assemble.mass(cells).sum(axis=1)))
        else:
            self._in_cells(cells).add_source(self.terms, formula)

    def add_capacity(self, formula: Expression, cells: Mask) -> None:
        if self._formulas.is_plain(formula):
            self.terms.mass.append((formula, self._assemble.mass(cells)))
        else:
            self._in_cells(cells).add_capacity(self.terms, formula)

    def add_flux(self, formula: Expression, surface: str) -> None:
        if self._formulas.is_plain(formula):
            self.terms.load.append((formula, self.on[surface].sum(axis=1)))
        else:
            self._on_surface(surface).add_source(self.terms, formula)

    def add_robin(self, film: Expression, ambient: Expression, surface: str) -> None:
        if self._formulas.is_plain(film) and self._formulas.is_plain(ambient):
            self.terms.operator.append((film, self.on[surface]))
            self.terms.load.append((film * ambient, self.on[surface].sum(axis=1)))
        else:
            self._on_surface(surface).add_exchange(self.terms, film, ambient)

    def _in_cells(self, cells: Mask) -> ScalarForm:
        points = Points.in_cells(self._mesh, np.flatnonzero(cells), 2 * self._geometry.degree)
        return ScalarForm(self._geometry, points, self._ranges)

    def _on_surface(self, surface: str) -> ScalarForm:
        cells, opposite = self._mesh.cells_of(self._surfaces[surface])
        points = Points.on_facets(self._mesh, cells, opposite, 2 * self._geometry.degree + 1)
        return ScalarForm(self._geometry, points, self._ranges)
