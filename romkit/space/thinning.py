"""States that are too long to hold, cut down to as many nodes as a picture can show."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from romkit.domain.geometry import Geometry
from romkit.inputs.arrays import Array, Indices, Sparse
from romkit.space.fields import Field, fields_keeping
from romkit.space.gaps import grid_shape
from romkit.space.product import InnerProduct

MOST_NODES = 100_000
"""Of each field: more than a panel has pixels."""


def thinned(
    states: Any, product: InnerProduct, geometry: Geometry | None
) -> tuple[Geometry | None, Array]:
    """A cloud of some of each field's nodes, and the values of these sliced states there."""
    if geometry is None:
        parts = {each.name: _on_a_grid(each, product.dim) for each in product.fields_or_whole}
    else:
        parts = {name: _on_nodes(each) for name, each in geometry.fields.items()}
    picks = sparse.vstack([matrix for _, matrix in parts.values()], "csr")
    entries, columns = np.unique(picks.indices, return_inverse=True)
    picks = sparse.csr_array((picks.data, columns, picks.indptr), (picks.shape[0], len(entries)))
    fields = fields_keeping({name: np.ones(own.shape[0], bool) for name, (_, own) in parts.items()})
    clouds = [
        Geometry(nodes, np.arange(own.shape[0]).reshape(-1, len(nodes)).T)
        for nodes, own in parts.values()
    ]
    return Geometry.joined(clouds, fields), states.at(entries) @ picks.T


def _on_nodes(geometry: Geometry) -> tuple[Array, Sparse]:
    """Some nodes, and the matrix from a state to their values, one component after another."""
    some = _some(len(geometry.nodes))
    cloud = replace(geometry, nodes=geometry.nodes[some], columns=geometry.columns[some])
    cloud = replace(cloud, mesh=None, cell_nodes=None, length=geometry.unknowns)
    nodes = cloud.nodes[cloud.contains(cloud.nodes)]
    return nodes, sparse.vstack([cloud.evaluation(nodes, each) for each in range(cloud.components)])


def _on_a_grid(field: Field, dim: int) -> tuple[Array, Sparse]:
    """As `_on_nodes`, where each value stands at its column and row."""
    some = _some(field.stop - field.start)
    places = some if field.flags.all() else np.flatnonzero(field.flags)[some]
    nodes = np.array(np.unravel_index(places, grid_shape(field))[::-1], dtype=float).T
    parts = np.ones(len(some)), field.start + some, np.arange(len(some) + 1)
    return nodes, sparse.csr_array(parts, (len(some), dim))


def _some(count: int) -> Indices:
    if count <= MOST_NODES:
        return np.arange(count)
    return np.unique(np.random.default_rng(0).integers(count, size=MOST_NODES))
