"""The terms of a scalar equation whose coefficients are formulas in θ, t, x, y, z and u."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from romkit.domain.geometry import Geometry
from romkit.equations.cancellation import Ranges
from romkit.equations.graph import Graph, Node
from romkit.equations.terms import Pairs, Terms, as_pairs
from romkit.fem.points import Points
from romkit.inputs.arrays import Array
from romkit.parametric.expressions import Expression

AXES = ("x", "y", "z")
STATE = "u"


class ScalarForm:
    """Integrals over some points. A formula's names are the variables, the axes, and perhaps u."""

    def __init__(self, geometry: Geometry, points: Points, ranges: Ranges) -> None:
        self._graph = Graph()
        self._ranges = ranges
        self._leaves = [
            *_leaves(self._graph, ranges.names, points.positions),
            self._graph.jet(None),
        ]
        self._axes = range(geometry.dim)
        self._rule = points.weights, cache(lambda axis: points.jet(geometry, 0, axis))

    def add_diffusion(self, terms: Terms, conductivity: Expression) -> None:
        """∫ k ∇u·∇v."""
        k = self._node(conductivity)
        fluxes = {axis: k * self._graph.jet(axis) for axis in self._axes}
        terms.add_residual(fluxes, *self._rule, self._ranges, f"'{conductivity.text}'")

    def add_source(self, terms: Terms, source: Expression) -> None:
        """∫ f v, on the right side."""
        fluxes = {None: -self._node(source)}
        terms.add_residual(fluxes, *self._rule, self._ranges, f"'{source.text}'")

    def add_exchange(self, terms: Terms, film: Expression, ambient: Expression) -> None:
        """∫ h (u − ambient) v."""
        fluxes = {None: self._node(film) * (self._graph.jet(None) - self._node(ambient))}
        terms.add_residual(fluxes, *self._rule, self._ranges, f"'{film.text}' or '{ambient.text}'")

    def add_capacity(self, terms: Terms, capacity: Expression) -> None:
        """∫ c u′ v."""
        fluxes = {None: self._node(capacity) * self._graph.jet(None)}
        terms.add_mass(fluxes, *self._rule, self._ranges, f"The capacity '{capacity.text}'")

    def _node(self, formula: Expression) -> Node:
        return self._graph.of(formula, self._leaves)


def at_nodes(formula: Expression, positions: Array, ranges: Ranges, role: str) -> Pairs:
    """A formula's values at these positions, as (coefficient, vector) pairs."""
    graph = Graph()
    values = graph.of(formula, _leaves(graph, ranges.names, positions))
    return as_pairs(values, len(positions), ranges, f"The {role} '{formula.text}'")


def _leaves(graph: Graph, variables: Sequence[str], positions: Array) -> list[Node]:
    return [*map(graph.variable, range(len(variables))), *map(graph.data, np.transpose(positions))]
