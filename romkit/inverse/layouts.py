"""Positions in a domain, and regular ways to spread them over it."""

from itertools import product
from math import prod

import numpy as np
from numpy.typing import ArrayLike

from romkit.domain.geometry import Geometry
from romkit.errors import InputError, require_count
from romkit.inputs.arrays import Array, Indices, as_rows, first_least

_MOST_SITES = 20_000  # cells or points among which positions are spread,
_SITES_PER_POSITION = 10  # unless that leaves fewer than this for each position
_LLOYD_STEPS = 10
_MOST_ASPECT = 2  # a grid's longest step over its shortest
_TIE = 1e-6  # lengths that differ by less than this share are equal
_TICKS = 2**20  # along the domain's longest side: sites are compared by whole numbers of these


def as_positions(given: ArrayLike, dim: int, what: str) -> Array:
    """Checked positions (k, dim). On a line they may be a flat list."""
    return as_rows(np.reshape(given, (-1, 1)) if dim == 1 else given, what, dim)


def interior_grid(geometry: Geometry, count: int) -> Array:
    """`count` positions: a grid at i / (k + 1) of each side if one fits, else an even spread."""
    require_count("The number of sensors", count)
    low, high = geometry.bounds
    sides = np.maximum(high - low, 1e-300)
    divisors = [k for k in range(1, count + 1) if count % k == 0]
    shapes = [np.array(k[::-1]) for k in product(divisors, repeat=geometry.dim) if prod(k) == count]
    # The shape whose steps are most nearly equal along all the axes.
    shape = shapes[first_least([1 + np.ptp(np.log(sides / (k + 1))) for k in shapes], _TIE)]
    steps = sides / (shape + 1)
    grid = _grid(low, high, shape)
    if steps.max() <= (_MOST_ASPECT + _TIE) * steps.min() and geometry.contains(grid).all():
        return grid
    return spread(geometry, count)


def spread(geometry: Geometry, count: int) -> Array:
    """`count` well-separated positions inside any domain: farthest points, then Lloyd's iteration.

    Users mount sensors at these positions, so they must never change. On a regular mesh, distances
    tie and round-off picks among them: even the order of the operations here is fixed.
    """
    from scipy.spatial import KDTree

    mesh = geometry.mesh
    inside = geometry.sites if mesh is None else mesh.centroids[geometry.whole_cells]
    sites = np.unique(inside, axis=0)
    most = max(_MOST_SITES, _SITES_PER_POSITION * count)
    if count > len(sites):
        raise InputError(
            f"{count} positions are too many for a domain of {len(sites)} cells or points."
        )
    if len(sites) > most:
        sites = np.random.default_rng(0).choice(sites, most, replace=False)
    chosen = []
    distances = np.full(len(sites), np.inf)
    for _ in range(count):
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(sites - sites[chosen[-1]], axis=1))
    positions = sites[chosen]
    for _ in range(_LLOYD_STEPS):
        owners = KDTree(positions).query(sites)[1]
        for index in range(count):
            own = sites[owners == index]
            positions[index] = own[np.linalg.norm(own - own.mean(axis=0), axis=1).argmin()]
    return np.asarray(positions)


def lattice(geometry: Geometry, count: int) -> Array:
    """About `count` positions: those of a regular lattice that lie inside, or some of a cloud's."""
    require_count("The number of candidates", count)
    if geometry.mesh is None or geometry.mesh.dim < geometry.dim:
        sites = _distinct(geometry.sites, geometry)
        return sites[np.random.default_rng(0).permutation(len(sites))[:count]]
    low, high = geometry.bounds
    step = (geometry.mesh.volumes.sum() / count) ** (1 / geometry.dim)
    counts = ((1 + _TIE) * (high - low) / step).round().astype(int)
    points = _grid(low, high, np.maximum(counts, 1))
    return points[geometry.contains(points)]


def _distinct(sites: Array, geometry: Geometry) -> Array:
    """The distinct sites, in an order that is the same in any unit and about any origin."""
    ticks = np.round((sites - geometry.bounds[0]) / (geometry.extent or 1.0) * _TICKS)
    return np.asarray(sites[np.unique(ticks, axis=0, return_index=True)[1]])


def _grid(low: Array, high: Array, shape: Indices) -> Array:
    """`shape` points along the axes, at i / (k + 1) of each side; x runs fastest."""
    counts = np.indices(tuple(shape[::-1])).reshape(len(shape), -1)[::-1].T + 1
    return np.asarray(low + (high - low) * counts / (shape + 1))
