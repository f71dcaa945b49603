"""Small Gmsh files for the tests."""

import meshio
import numpy as np

from romkit.domain.mesh import Mesh


def write_gmsh(path, points, regions, boundaries, version="2.2", binary=False):
    """Each of `regions` and `boundaries` maps a name to elements; the tags count from 1."""
    groups, dim = {**regions, **boundaries}, points.shape[1]
    kinds = {2: "line", 3: "triangle", 4: "tetra"}
    tags = [np.full(len(elements), tag) for tag, elements in enumerate(groups.values(), 1)]
    owners = np.tile([dim, 1], (len(points), 1))  # format 4.1 lists an entity only if it has a node
    taken = set()
    for tag, elements in enumerate(groups.values(), 1):
        node = min(set(elements.ravel()) - taken)
        taken.add(node)
        owners[node] = elements.shape[1] - 1, tag
    mesh = meshio.Mesh(
        np.pad(points, ((0, 0), (0, 3 - dim))),
        [(kinds[elements.shape[1]], elements) for elements in groups.values()],
        point_data={"gmsh:dim_tags": owners} if version == "4.1" else {},
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={
            name: np.array([tag, each.shape[1] - 1])
            for tag, (name, each) in enumerate(groups.items(), 1)
        },
    )
    meshio.gmsh.write(path, mesh, version, binary)
    return path


def slab(path, dim=2, size=4, side=1.0, **options):
    """A box: its halves `near` and `far` along x, and its ends `left` (x = 0) and `right`."""
    mesh = Mesh.unit_box([size] * dim)
    near, x = mesh.centroids[:, 0] < 0.5, mesh.vertices[mesh.boundary_facets, 0]
    sides = {
        name: mesh.boundary_facets[(x == at).all(axis=1)]
        for name, at in [("left", 0), ("right", 1)]
    }
    return write_gmsh(
        path,
        side * mesh.vertices,
        {"near": mesh.cells[near], "far": mesh.cells[~near]},
        sides,
        **options,
    )


def annulus(path, size):
    """1 < r < 2, with the boundaries `inner` and `outer`."""
    around = 8 * size
    ring, step = np.divmod(np.arange((size + 1) * around), around)
    angle, radius = 2 * np.pi * step / around, 1 + ring / size
    here, after = np.arange(len(ring)), ring * around + (step + 1) % around
    cells = np.vstack(
        [
            np.column_stack(corners)[ring < size]
            for corners in [(here, after, after + around), (here, after + around, here + around)]
        ]
    )
    edges = np.column_stack([here, after])
    points = np.column_stack([radius * np.cos(angle), radius * np.sin(angle)])
    return write_gmsh(
        path, points, {"ring": cells}, {"inner": edges[ring == 0], "outer": edges[ring == size]}
    )


def square(path, size, dim=2):
    """The unit box: the region `plate`, the side `top` where the last coordinate is 1, and the `rest`."""
    mesh = Mesh.unit_box([size] * dim)
    is_top = (mesh.vertices[mesh.boundary_facets, -1] == 1).all(axis=1)
    sides = {"top": mesh.boundary_facets[is_top], "rest": mesh.boundary_facets[~is_top]}
    return write_gmsh(path, mesh.vertices, {"plate": mesh.cells}, sides)
