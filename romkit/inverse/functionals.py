"""What a sensor of each kind reads from a state."""

import logging
from dataclasses import dataclass
from functools import cached_property
from typing import Self, get_args

import numpy as np

from romkit.domain.geometry import Geometry
from romkit.domain.mesh import EDGES
from romkit.errors import InputError, require_choice, require_kind
from romkit.inputs.arrays import Array, Sparse, row_norms
from romkit.inputs.choices import SensorKind

log = logging.getLogger(__name__)

_DEFAULT_WIDTH = 0.1  # as a share of the domain's longest side
_LARGEST_EXPONENT = 200  # keeps a Gaussian's tail from underflowing
_GAUSSIAN_REACH = 6  # widths from its centre, out to which a fine grid integrates a Gaussian
_GRID_POINTS = (512, 48, 20)  # along each axis of that grid, in one, two and three dimensions
_CELLS_PER_AVERAGE = 12  # the width, in cells, from which the mesh resolves an averaging sensor


@dataclass(frozen=True, eq=False)
class SensorModel:
    """Turns positions into functionals.

    gaussian: ∫ v exp(−|x − xᵢ|² / 2 width²), not normalized, as in the tutorial.
    point: v(xᵢ).
    average: the mean of v over the part of the domain within `width` of xᵢ.
    """

    geometry: Geometry
    kind: SensorKind
    width: float
    component: int

    @classmethod
    def of(
        cls,
        geometry: Geometry | None,
        kind: SensorKind,
        width: float | None,
        component: int,
        field: str | None = None,
    ) -> Self:
        """A checked model. The default width is a tenth of the domain's longest side."""
        if geometry is None:
            raise InputError(
                "Sensors at positions need coordinates, and this problem has none. Give "
                "problem.coordinates, or the functionals themselves: sensors=matrix sensors.file=FILE."
            )
        require_kind("The geometry", geometry, Geometry, "take a problem's `geometry`")
        require_choice("kind of sensor", kind, get_args(SensorKind))
        if width is not None and not width > 0:
            raise InputError(f"The width of a sensor must be positive, not {width}.")
        geometry = geometry.of_field(field)
        require_choice(
            f"component of the field {geometry.name}:", component, range(geometry.components)
        )
        width = 0.0 if kind == "point" else width or _DEFAULT_WIDTH * geometry.extent
        return cls(geometry, kind, width, component)

    def functionals(self, positions: Array) -> Array:
        """A row ℓᵢ for each position, (m, N)."""
        if self.kind == "point":
            return np.asarray(self.geometry.evaluation(positions, self.component).toarray())
        rows = np.empty((len(positions), self.geometry.unknowns))
        for row, position in zip(rows, positions, strict=True):
            points, weights, values = self._rule(position)
            squares = sum((axis - x) ** 2 for axis, x in zip(points, position, strict=True))
            squares /= self.width**2
            if self.kind == "gaussian":
                row[:] = values @ (weights * np.exp(-np.minimum(squares / 2, _LARGEST_EXPONENT)))
            else:
                within = weights * (squares <= 1)
                row[:] = values @ within / (within.sum() or 1.0)
        return rows

    def _rule(self, position: Array) -> tuple[Array, Array, Sparse]:
        """The mesh's quadrature where that resolves the sensor; else a fine grid around it."""
        mesh, dim = self.geometry.mesh, self.geometry.dim
        if mesh is None or mesh.dim < dim or self.width >= self._finest_resolved:
            return self._mesh_rule
        reach = self.width * (_GAUSSIAN_REACH if self.kind == "gaussian" else 1)
        count = _GRID_POINTS[dim - 1]
        low, high = np.clip([position - reach, position + reach], *self.geometry.bounds)
        offsets = np.indices([count] * dim).reshape(dim, -1).T
        points = low + (high - low) * (offsets + 0.5) / count
        inside = self.geometry.contains(points)
        if inside.mean() < 2 / count:
            log.warning(
                "The domain is much thinner than a sensor is wide, and not along an axis, so some "
                "readings are integrated crudely. Use narrower sensors, or point sensors."
            )
        weights = inside * np.prod((high - low) / count)
        return points.T, weights, self.geometry.evaluation(points, self.component).T

    @cached_property
    def _finest_resolved(self) -> float:
        """The least width of a sensor that the mesh's own quadrature integrates well."""
        mesh = self.geometry.mesh
        assert mesh is not None
        corners = mesh.vertices[mesh.cells]
        longest = max(row_norms(corners[:, a] - corners[:, b]).max() for a, b in EDGES[mesh.dim])
        size = max(mesh.volumes.max() ** (1 / mesh.dim), longest / (mesh.dim + 1))  # if flat
        return float(size) * (1 if self.kind == "gaussian" else _CELLS_PER_AVERAGE)

    @cached_property
    def _mesh_rule(self) -> tuple[Array, Array, Sparse]:
        points, weights, values = self.geometry.quadrature(self.component)
        return points.T.copy(), weights, values.T
