"""What states are drawn on: their own geometry or, if they are too long to hold, some of its nodes."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from romkit.domain.geometry import Geometry
from romkit.inputs.arrays import Array, Indices, Sparse
from romkit.slices.sliced import Rows, Sliced, stacked
from romkit.space.fields import Field, fields_keeping
from romkit.space.gaps import grid_shape

from ..plots import FieldPlot
from ..session import Session

_HELD_WHOLE = 2**24  # the values of all the panels
_NODES = 100_000  # of each field: more than a panel has pixels


def picture(
    session: Session, name: str, caption: str, panels: Mapping[str, Rows], **options: Any
) -> None:
    """Add a figure of these states. The options are those of a `FieldPlot`."""
    if not session.config.export.figures:
        return
    states = list(panels.values())
    geometry: Geometry | None
    if sum(each.size for each in states) > _HELD_WHOLE and isinstance(states[0], Sliced):
        geometry, values = _thinned(session, stacked(states))
        caption += f" Up to {_NODES:,} nodes of each field are drawn, chosen at random."
    else:
        geometry, values = session.sets.canvas, np.asarray(stacked(states))
    drawn = dict(zip(panels, values, strict=True))
    session.result.figures[name] = FieldPlot(caption, geometry, drawn, **options)


def _thinned(session: Session, states: Any) -> tuple[Geometry | None, Array]:
    geometry, product = session.sets.geometry, session.sets.product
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
    if count <= _NODES:
        return np.arange(count)
    return np.unique(np.random.default_rng(0).integers(count, size=_NODES))
