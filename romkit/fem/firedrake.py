"""Assembly by Firedrake, which is imported on first use: that takes seconds."""

import os
import sys
import warnings
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import sparse

from romkit.domain.geometry import Geometry
from romkit.fem.assembly import Assembler, match
from romkit.inputs.arrays import Array, Indices, Sparse


@cache
def load_firedrake() -> Any:
    """Import Firedrake, keeping our arguments and signal handlers from PETSc."""
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    if "OMPI_COMM_WORLD_SIZE" not in os.environ:  # not a rank that mpiexec started
        os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")  # no daemon
        os.environ.setdefault("OMPI_MCA_btl", "self")  # no socket
    arguments = sys.argv
    sys.argv = [sys.argv[0], "-no_signal_handler"]
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "No external package")  # partitioners, unused here
            import firedrake
    finally:
        sys.argv = arguments
    return firedrake


def assemble_matrix(form: Any, compiler_parameters: dict[str, Any] | None = None) -> Sparse:
    """A bilinear UFL form as a SciPy matrix."""
    spaces = [each.function_space() for each in form.arguments()]
    if any(is_global(field) for space in spaces for field in space.subspaces):
        return _by_blocks(form, compiler_parameters)
    matrix = (
        load_firedrake()
        .assemble(form, mat_type="aij", form_compiler_parameters=compiler_parameters)
        .petscmat
    )
    row_starts, columns, values = matrix.getValuesCSR()
    return sparse.csr_array((values, columns, row_starts), shape=matrix.getSize())


def is_global(space: Any) -> bool:
    """Whether its functions are constants on the whole mesh."""
    return bool(space.ufl_element().family() == "Real")


def _by_blocks(form: Any, compiler_parameters: dict[str, Any] | None) -> Sparse:
    """Firedrake has no sparse matrix with the row or the column of a global constant."""
    from firedrake.formmanipulation import split_form

    tests, trials = (each.function_space().subspaces for each in form.arguments())
    blocks = [[sparse.csr_array((test.dim(), trial.dim())) for trial in trials] for test in tests]
    for (row, column), block in split_form(form):
        if not block.empty():
            blocks[row][column] = _block(block, compiler_parameters)
    return sparse.csr_array(sparse.block_array(blocks))


def _block(form: Any, compiler_parameters: dict[str, Any] | None) -> Sparse:
    """A block's matrix. A global constant's row or column is the form with 1 in its place."""
    import ufl

    fd = load_firedrake()
    spaces = [each.function_space() for each in form.arguments()]
    if not any(map(is_global, spaces)):
        return assemble_matrix(form, compiler_parameters)
    stand_ins = {
        each: fd.Function(space).assign(1) if is_global(space) else fd.TestFunction(space)
        for each, space in zip(form.arguments(), spaces, strict=True)
    }
    found = fd.assemble(ufl.replace(form, stand_ins), form_compiler_parameters=compiler_parameters)
    values = found if all(map(is_global, spaces)) else found.dat.data_ro
    return sparse.csr_array(np.reshape(values, [space.dim() for space in spaces]))


def node_positions(space: Any) -> Array:
    """The position of each node of a Lagrange space, (q, d)."""
    fd = load_firedrake()
    mesh = space.mesh()
    element = space.ufl_element()
    scalar = element.sub_elements[0] if element.sub_elements else element
    positions = fd.Function(fd.VectorFunctionSpace(mesh, scalar))
    positions.interpolate(fd.SpatialCoordinate(mesh))
    return np.array(positions.dat.data_ro).reshape(space.node_count, -1)


class FiredrakeAssembler(Assembler):
    def __init__(self, geometry: Geometry, boundaries: Sequence[Indices]) -> None:
        assert geometry.mesh is not None
        self._fd = fd = load_firedrake()
        vertices, cells = geometry.mesh.vertices, geometry.mesh.cells
        plex = fd.mesh.plex_from_cell_list(geometry.dim, cells, vertices, fd.COMM_SELF)
        for marker, facets in enumerate(boundaries, start=1):
            for facet in facets + len(cells):  # a plex numbers its vertices after its cells
                plex.setLabelValue("Face Sets", plex.getFullJoin(facet.tolist())[0], marker)
        mesh = fd.Mesh(
            plex, reorder=False, distribution_parameters={"partition": False}, comm=fd.COMM_SELF
        )
        space = fd.FunctionSpace(mesh, "CG", geometry.degree)
        self._u, self._v = fd.TrialFunction(space), fd.TestFunction(space)
        self._weight = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        self._cells = match(geometry.mesh.centroids, node_positions(self._weight.function_space()))
        super().__init__(geometry, node_positions(space))

    def _stiffness(self, weights: Array) -> Sparse:
        fd = self._fd
        return self._on_cells(fd.inner(fd.grad(self._u), fd.grad(self._v)), weights)

    def _mass(self, weights: Array) -> Sparse:
        return self._on_cells(self._u * self._v, weights)

    def _boundary_mass(self, boundary: int) -> Sparse:
        return assemble_matrix(self._u * self._v * self._fd.ds(boundary + 1))

    def _on_cells(self, integrand: Any, weights: Array) -> Sparse:
        self._weight.dat.data_wo[self._cells] = weights
        return assemble_matrix(self._weight * integrand * self._fd.dx)
