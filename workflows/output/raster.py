"""Fields sampled on pixels, so that any mesh, degree or cloud of points is drawn the same way."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from romkit.domain.geometry import Geometry
from romkit.inputs.arrays import Array, Indices, Mask

_PROBE_STRIDE = 37  # a prime, so that the probes fall in no column of pixels


class Raster:
    """Pixels over a plane domain, or over the section of a solid that cuts the most of it.

    section: the axis and the level of another plane.
    """

    def __init__(self, geometry: Geometry, section: tuple[int, float] | None = None) -> None:
        low, high = geometry.bounds
        sides = np.maximum(high - low, 1e-3 * geometry.extent)
        self.axes = np.sort(np.argsort(-sides, kind="stable")[:2])
        if section is not None:
            self.axes = np.delete(np.arange(3), section[0])
        self.extent = np.column_stack([low, low + sides])[self.axes].ravel().tolist()
        self._shape = tuple(np.maximum(240 * sides[self.axes] / sides.max(), 8).astype(int)[::-1])
        unit = (np.indices(self._shape).reshape(2, -1).T + 0.5) / self._shape
        pixels = np.zeros((len(unit), geometry.dim))
        pixels[:, self.axes] = low[self.axes] + unit[:, ::-1] * sides[self.axes]
        self.section = ""
        if geometry.mesh is None or geometry.mesh.dim < geometry.dim:
            self._inside, nearest = _from_above(geometry, pixels[:, self.axes], self.axes)
            if geometry.dim == 3:
                self.section = f", seen along {'xyz'[3 - self.axes.sum()]}"
            geometry = replace(geometry, mesh=None, cell_nodes=None)
            pixels = geometry.nodes[nearest]
            self._inside &= geometry.contains(pixels)
        else:
            if geometry.dim == 3:
                (normal,) = set(range(3)) - set(self.axes)
                probes = pixels[::_PROBE_STRIDE].copy()
                level = section[1] if section else _widest_section(geometry, probes, normal)
                pixels[:, normal] = level
                self.section = f", in the plane {'xyz'[normal]} = {level:.3g}"
            self._inside = geometry.contains(pixels)
        self._at = [geometry.evaluation(pixels, each) for each in range(geometry.components)]

    def sample(self, state: Array) -> Array:
        """The value at each pixel, or a vector field's magnitude; NaN outside the domain."""
        parts = [at @ state for at in self._at]
        values = parts[0] if len(parts) == 1 else np.linalg.norm(parts, axis=0)
        return np.where(self._inside, values, np.nan).reshape(self._shape)


def _widest_section(geometry: Geometry, probes: Array, normal: int) -> float:
    """The level along the axis `normal` at which the most of these probes lie in the solid."""
    low, high = (corner[normal] for corner in geometry.bounds)

    def inside(level: float) -> int:
        probes[:, normal] = level
        return int(geometry.contains(probes).sum())

    return float(max(low + (high - low) * np.array([0.45, 0.25, 0.75, 0.05, 0.95]), key=inside))


def _from_above(geometry: Geometry, pixels: Array, axes: Indices) -> tuple[Mask, Indices]:
    """For a cloud or a surface: which pixels have a node near them, and each one's nearest."""
    from scipy.spatial import KDTree

    tree = KDTree(geometry.nodes[:, axes])
    distances, nearest = tree.query(pixels)
    spacing = np.quantile(tree.query(tree.data, [min(5, tree.n)])[0], 0.95)
    return distances <= max(spacing, geometry.extent / 60), nearest


raster_of = lru_cache(maxsize=8)(Raster)
