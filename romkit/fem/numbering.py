"""Recognizing the unknowns of a Firedrake space, however a process or an MPI rank numbers them.

An unknown is known by its field, its component and its landmark: the position of its node, moved a
little into its cell where the space is discontinuous and several cells have a node in one place.
"""

from typing import Any

import numpy as np

from romkit.errors import InputError
from romkit.fem.firedrake import load_firedrake
from romkit.inputs.arrays import Array, Indices

_PULL = 0.25  # of the way from a node to the centre of its cell
_SAME_PLACE = 1e-8  # relative to the largest coordinate

Landmarks = tuple[Array, ...]
"""For each field, an array (nodes, d)."""


def landmarks_of(space: Any) -> Landmarks | None:
    """The landmarks of this process's nodes; None unless every unknown is a value at a point.

    Moments and derivatives have signs and orders that follow the numbering of the mesh.
    """
    found = []
    for field in space.subspaces:
        if (landmarks := _field_landmarks(field)) is None:
            return None
        found.append(landmarks)
    return tuple(found)


def is_periodic(space: Any) -> bool:
    """Whether a continuous field lies on a mesh with discontinuous coordinates."""
    return any(
        field.mesh().coordinates.function_space().finat_element.is_dg()
        and not field.finat_element.is_dg()
        for field in space.subspaces
    )


def places_in(reference: Landmarks, space: Any) -> Indices:
    """Where each unknown that this process owns stands in the space that `reference` came from."""
    ours = landmarks_of(space)
    if ours is None or len(ours) != len(reference):
        raise InputError("The factory built another kind of space here than in the driver.")
    places = []
    offset = 0
    for field, theirs, own in zip(space.subspaces, reference, ours, strict=True):
        components = np.arange(field.block_size)
        nodes = _nearest(theirs, own)
        places.append(offset + (nodes[:, None] * len(components) + components).ravel())
        offset += len(theirs) * len(components)
    return np.concatenate(places)


def _field_landmarks(field: Any) -> Array | None:
    fd = load_firedrake()
    mesh = field.mesh()
    element = field.ufl_element()
    if element.family() == "Real":
        return np.zeros((1, 1))
    if isinstance(element, fd.VectorElement | fd.TensorElement):
        element = element.sub_elements[0]
    if element.mapping() != "identity":
        return None
    position = fd.SpatialCoordinate(mesh)
    landmarks = fd.Function(fd.VectorFunctionSpace(mesh, element))
    try:
        if field.finat_element.is_dg():
            centres = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(position)
            position = (1 - _PULL) * position + _PULL * centres
        landmarks.interpolate(position)
    except (NotImplementedError, ValueError):  # an element that Firedrake cannot interpolate into
        return None
    return np.array(landmarks.dat.data_ro).reshape(-1, position.ufl_shape[0])


def _nearest(reference: Array, points: Array) -> Indices:
    if np.array_equal(reference, points):
        return np.arange(len(points))
    from scipy.spatial import KDTree

    distances, nodes = KDTree(reference).query(points)
    is_astray = distances > _SAME_PLACE * np.abs(reference).max()
    if is_astray.any() or len(np.unique(nodes)) < len(nodes):
        raise InputError(
            "The nodes of the space that the factory built here cannot be matched with the "
            "driver's. The mesh must be the same each time and, for several ranks, have no "
            "periodic boundary and no two nodes in one place."
        )
    return np.asarray(nodes, dtype=np.intp)
