"""A UFL form at quadrature points, on the mesh itself or on the shape that a map takes it to."""

from collections.abc import Iterator, Mapping
from copy import copy
from functools import cache, partial
from typing import Any, Self

import numpy as np
from scipy import sparse

from romkit.domain.geometry import Geometry
from romkit.equations.cancellation import Ranges
from romkit.equations.graph import Depends, Graph, Node
from romkit.equations.program import Program, below
from romkit.equations.terms import Terms
from romkit.errors import InputError
from romkit.fem.firedrake import is_global, load_firedrake
from romkit.fem.places import geometry_of, is_macro
from romkit.fem.points import Points
from romkit.fem.quadrature import Part, parts_of, polynomial_degree
from romkit.fem.spaces import fields_of, values_of
from romkit.fem.translation import (
    Component,
    Translator,
    cofactor,
    determinant,
    free_indices,
    lowered,
    untranslatable,
)
from romkit.inputs.arrays import Array, Indices, Mask, Sparse, require_memory

_BYTES_PER_POINT = 500  # the least that its jets' matrices and its values take
_OF_CELLS = ("CellDiameter", "CellVolume", "Circumradius", "MaxCellEdgeLength", "MinCellEdgeLength")

Jet = tuple[int, int | None]
"""A component of the whole state, and the axis of its derivative or None."""


class Space:
    """A Firedrake space on straight simplices, whose components are numbered as UFL does."""

    def __init__(self, space: Any) -> None:
        for part in space.subspaces:
            mesh = part.mesh()
            is_straight = (
                mesh.ufl_cell().is_simplex and mesh.coordinates.ufl_element().degree() == 1
            )
            is_packed = part.block_size not in (1, part.value_size)
            if not is_straight or is_macro(part) or is_packed or mesh.extruded:
                raise InputError(
                    "A Residual needs straight intervals, triangles or tetrahedra, and no macro "
                    "elements or symmetric tensors. Give romkit.Forms, or a solver with solve(theta)."
                )
        self.fields = fields_of(space)
        self.geometry = geometry_of(space, self.fields)
        placed = () if self.geometry is None else self.geometry.fields
        for field, part in zip(self.fields, space.subspaces, strict=True):
            family = part.ufl_element().family()
            if "Quadrature" in family or not (field.name in placed or is_global(part)):
                raise InputError(
                    f"A Residual cannot evaluate a function in the elements '{family}'. Interpolate "
                    "it into Lagrange elements, or give a solver with solve(theta)."
                )
        self.size = int(space.dim())
        self._blocks = {
            field.name: int(part.block_size)
            for field, part in zip(self.fields, space.subspaces, strict=True)
        }
        widths = [int(part.value_size) for part in space.subspaces]
        self.first_components = np.cumsum([0, *widths]).tolist()
        pairs = zip(self.fields, widths, strict=True)
        self._components = [(field, own) for field, width in pairs for own in range(width)]

    def holds(self, index: int, entries: Indices) -> Mask:
        """Which of these entries of a state make up a component."""
        field, component = self._components[index]
        block = self._blocks[field.name]
        is_inside = (field.start <= entries) & (entries < field.stop)
        return np.asarray(is_inside & ((entries - field.start) % block == component % block))

    def jet(self, points: Points, jet: Jet) -> Sparse:
        """The matrix from a state to this jet's values at the points."""
        index, axis = jet
        field, component = self._components[index]
        count = len(points.weights)
        if self.geometry is not None and field.name in self.geometry.fields:
            return points.jet(self.geometry.fields[field.name], component, axis)
        places = np.arange(count), np.full(count, field.start + component)  # a global constant
        return sparse.csr_array((np.full(count, float(axis is None)), places), (count, self.size))


class FormTranslator:
    """Translates forms in one unknown.

    symbols: the column of θ or t that each of the user's Constants stands for, by its id.
    mapping: the physical position, as an expression in the mesh's own and in those Constants.
    samples: rows of θ and t at which that map must not fold.
    compiler_parameters: Firedrake's form_compiler_parameters.
    used: the columns that it has met so far.
    """

    def __init__(
        self,
        unknown: Any,
        symbols: Mapping[int, int],
        mapping: Any,
        samples: Array,
        compiler_parameters: Mapping[str, Any],
    ):
        self.unknown = unknown
        self.symbols = symbols
        self.samples = samples
        self.compiler_parameters = compiler_parameters
        self.mesh = unknown.function_space().subspaces[0].mesh()
        self.spaces = cache(Space)
        self.space = self.spaces(unknown.function_space())
        self.mapping = None if mapping is None else load_firedrake().as_vector(mapping)
        if self.space.geometry is None:
            raise InputError("A Residual needs a field that lies on the mesh.")
        elements = (part.ufl_element() for part in unknown.function_space().subspaces)
        if mapping is not None and not all(each.pullback.is_identity for each in elements):
            raise InputError(
                "A mapping cannot move elements in H(div) or H(curl), which it would break."
            )
        self.used: set[int] = set()
        self.geometry: Geometry = self.space.geometry

    def with_mapping(self, mapping: Any) -> Self:
        """For another mapping, which is taken on trust."""
        other = copy(self)
        other.mapping, other.samples, other.used = mapping, self.samples[:0], set()
        return other

    def terms(self, form: Any, mass: Any, ranges: Ranges) -> Terms:
        """Those of a residual, and of a mass unless that is None."""
        terms = Terms()
        for integral in self._integrals(form):
            terms.add_residual(*integral, ranges, "The residual")
        for integral in () if mass is None else self._integrals(mass):
            terms.add_mass(*integral, ranges, "The mass")
        return terms

    def _integrals(self, form: Any) -> Iterator[tuple[dict[Jet, Node], Array, Any]]:
        """For each part of the form: the factor of each jet of v, the weights, and the jets' matrices."""
        for part in parts_of(form, self.mesh, self.compiler_parameters, self._degree):
            points = self._points(part)
            at = _AtPoints(self, points.positions, points)
            total = at.graph.total(list(map(at.physical, part.integrands))) * at.density()
            tests = {
                each.value[1]: each
                for each in total.ordered()
                if each.operation == "jet" and each.value[0] == "test"
            }
            fluxes = {jet: total.derivative(node) for jet, node in tests.items()}
            yield (
                fluxes,
                points.weights,
                cache(lambda jet, points=points: self.space.jet(points, jet)),
            )

    def _degree(self, integrand: Any, part: Part) -> float:
        """That of an integrand on each of a part's cells; infinite if it may be no polynomial."""

        @cache
        def at_points() -> _AtPoints:
            points = self._points(part)
            return _AtPoints(self, points.positions, points)

        def is_cellwise(condition: Any, *, is_mapped: bool = True) -> bool:
            if free_indices(condition):
                return False
            truth = (at_points().physical if is_mapped else at_points().on_the_mesh)(condition)
            if truth.depends != Depends.DATA:
                return not truth.depends
            return not np.ptp(truth.value.reshape(len(part.entities), -1), axis=1).any()

        if self.mapping is not None:
            degree = polynomial_degree(lowered(self.mapping), partial(is_cellwise, is_mapped=False))
            if degree > 1:
                return np.inf
        return polynomial_degree(integrand, is_cellwise)

    def at_nodes(self, expression: Any, positions: Array, components: Indices) -> Node:
        """One component at each position, of an expression in the position and the symbols."""
        at = _AtPoints(self, positions, None)
        expression = lowered(expression)
        places = list(np.ndindex(expression.ufl_shape))
        parts = [at.physical(expression, place) for place in places]
        return at.graph.total(
            [each * at.graph.data(components == own) for own, each in enumerate(parts)]
        )

    def _points(self, part: Part) -> Points:
        mesh = self.geometry.mesh
        assert mesh is not None
        count = len(part.entities) * len(part.rule[1])
        what = f"A quadrature of {count:,} points, which dx(degree=…) can lessen,"
        require_memory(count, _BYTES_PER_POINT, what)
        if part.kind == "cell":
            return Points.of_cell_rule(mesh, part.entities, part.rule)
        facets = self.mesh.exterior_facets
        cells = facets.facet_cell.ravel()[part.entities].astype(np.intp)
        local = facets.local_facet_dat.data_ro.ravel()[part.entities].astype(np.intp)
        return Points.of_facet_rule(mesh, cells, 1 - local if mesh.dim == 1 else local, part.rule)


class _AtPoints:
    """The terminals of a form at some positions; with no `points`, only those that need no cell."""

    def __init__(self, form: FormTranslator, positions: Array, points: Points | None) -> None:
        self._form = form
        self._points = points
        self.graph = Graph()
        self._own_positions = list(map(self.graph.data, positions.T))
        self._positions = self._own_positions
        self._jacobian: list[list[Node]] | None = None  # F, of the mapping
        self._leaves = cache(self._on_the_mesh)
        self.on_the_mesh = on_the_mesh = Translator(self.graph, self._leaves)
        if form.mapping is not None:
            axes = range(positions.shape[1])
            if form.mapping.ufl_shape != (len(axes),):
                raise InputError(f"The mapping must give a position, with {len(axes)} components.")
            self._positions = [on_the_mesh(lowered(form.mapping), (axis,)) for axis in axes]
            if points is not None:
                slopes = lowered(load_firedrake().grad(form.mapping))
                self._jacobian = [[on_the_mesh(slopes, (i, j)) for j in axes] for i in axes]
                self._require_unfolded(determinant(self._jacobian))
        self.physical = Translator(self.graph, self._mapped)

    def density(self) -> Node:
        """What the map does to volumes, or by Nanson's formula to areas."""
        if self._jacobian is None or self._points is None:
            return self.graph.number(1.0)
        if self._points.normals is None:
            return determinant(self._jacobian)
        turned = self._by_cofactors(list(map(self.graph.data, self._points.normals.T)))
        return self.graph.apply("sqrt", self.graph.total([each * each for each in turned]))

    def _by_cofactors(self, vector: list[Node]) -> list[Node]:
        """det F · F⁻ᵀ times the vector, where F is the Jacobian of the mapping."""
        assert self._jacobian is not None
        rows = (
            [cofactor(self._jacobian, i, j) * each for j, each in enumerate(vector)]
            for i in range(len(vector))
        )
        return list(map(self.graph.total, rows))

    def _mapped(self, terminal: Any, component: Component, axis: int | None) -> Node:
        """A terminal's component, or its derivative along an axis, on the mapped shape."""
        kind = type(terminal).__name__
        axes = range(len(self._positions))
        if kind == "SpatialCoordinate":
            return self._positions[component[0]]
        if self._jacobian is not None and kind in _OF_CELLS:
            raise untranslatable(f"{kind} on a mapped shape", terminal)
        if self._jacobian is not None and axis is not None:
            slopes = [self._leaves(terminal, component, each) for each in axes]
            return self._by_cofactors(slopes)[axis] / determinant(self._jacobian)
        if self._jacobian is not None and kind == "FacetNormal":
            normal = [self._leaves(terminal, (each,), None) for each in axes]
            return self._by_cofactors(normal)[component[0]] / self.density()
        return self._leaves(terminal, component, axis)

    def _on_the_mesh(self, terminal: Any, component: Component, axis: int | None) -> Node:
        """A terminal's component, or its derivative along an axis, on the mesh itself."""
        fd = load_firedrake()
        form = self._form
        graph = self.graph
        points = self._points
        kind = type(terminal).__name__
        flat = int(np.ravel_multi_index(component, terminal.ufl_shape)) if component else 0
        if id(terminal) in form.symbols:
            form.used.add(form.symbols[id(terminal)])
            return graph.variable(form.symbols[id(terminal)]) if axis is None else graph.number(0.0)
        if kind == "SpatialCoordinate":
            return self._own_positions[flat]
        if isinstance(terminal, fd.Constant):
            return graph.number(terminal.values()[flat])
        if points is None:
            raise untranslatable(f"a {kind} beside a parameter in a boundary value", terminal)
        if isinstance(terminal, fd.Argument):
            return graph.jet((flat, axis) if terminal.number() else ("test", (flat, axis)))
        if terminal is form.unknown:
            return graph.jet((flat, axis))
        for part, first in zip(
            form.unknown.subfunctions, form.space.first_components, strict=False
        ):
            if terminal is part:
                return graph.jet((first + flat, axis))
        if kind == "FacetNormal" and points.normals is not None:
            return graph.data(points.normals[:, flat])
        if kind in _OF_CELLS:
            terminal = fd.Function(fd.FunctionSpace(form.mesh, "DG", 0)).interpolate(terminal)
        if not isinstance(terminal, fd.Function):
            raise untranslatable(kind, terminal)
        if terminal.function_space().subspaces[0].mesh() is not form.mesh:
            raise untranslatable("a function on another mesh", terminal)
        matrix = form.spaces(terminal.function_space()).jet(points, (flat, axis))
        return graph.data(matrix @ values_of(terminal))

    def _require_unfolded(self, volume: Node) -> None:
        leaves = [each for each in below([volume]) if each.operation in ("variable", "data", "jet")]
        if any(each.operation == "jet" for each in leaves):
            raise InputError("The mapping may not depend on the unknown.")
        program = Program.of([volume], leaves)
        for row in self._form.samples:
            inputs = [
                row[each.value] if each.operation == "variable" else each.value for each in leaves
            ]
            if not np.min(program(inputs)[0]) > 0:
                raise InputError(
                    f"The mapping folds the mesh over, at the parameters {row.tolist()}."
                )
