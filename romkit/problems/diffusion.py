"""Diffusion on the user's mesh: steady or in time, with coefficients that may depend on x and u."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from romkit.domain.geometry import Geometry
from romkit.equations.clock import Clock
from romkit.errors import InputError
from romkit.fem.assembly import sobolev_product
from romkit.fem.backends import assembler, choose_backend
from romkit.inputs.arrays import Indices, Mask
from romkit.inputs.choices import Backend, ProductName
from romkit.io.meshes.formats import read_mesh
from romkit.io.meshes.tagged import TaggedMesh
from romkit.parametric.parameters import ParameterSpace, Range
from romkit.problems.affine import EquationProblem
from romkit.problems.base import require_discretization
from romkit.problems.constraints import constrained_problem
from romkit.problems.mesh_terms import Formulas, MeshTerms

log = logging.getLogger(__name__)

Item = TypeVar("Item")
Value = str | float
ByGroup = Mapping[str, Value]


def mesh_problem(
    file: str | Path,
    parameters: Mapping[str, Range],
    conductivity: ByGroup | Value,
    *,
    source: ByGroup | Value | None = None,
    dirichlet: ByGroup | None = None,
    flux: ByGroup | None = None,
    robin: Mapping[str, tuple[Value, Value] | Mapping[str, Value]] | None = None,
    outputs: Mapping[str, str] | None = None,
    degree: int = 1,
    product: ProductName = "h1",
    coercivity: Value | None = None,
    backend: Backend = "auto",
    capacity: ByGroup | Value | None = None,
    initial: ByGroup | Value | None = None,
    time: Mapping[str, Any] | None = None,
) -> EquationProblem:
    """The equation c ∂u/∂t − ∇·(k∇u) = source, on a mesh with named regions and boundaries.

    A value is a number, or a formula in the parameters, t, x, y, z and u. It is given for each
    region or boundary by the name or number of its set; one value alone holds in every region.

    Parameters
    ----------
    file : str or path
        Triangles or tetrahedra, from Gmsh, Abaqus, Nastran, MED or XDMF.
    parameters : dict
        {name: (low, high)}, or (low, high, "log") for a logarithmic scale.
    conductivity, source, capacity : value or dict
        k, the source and c. The capacity may not depend on t or u.
    dirichlet, flux : dict, optional
        u, which may not depend on u; and k ∂u/∂n, positive into the body. Boundaries that are not
        named are insulated.
    robin : dict, optional
        (h, ambient), or a mapping of those two, in k ∂u/∂n = h (ambient − u).
    outputs : dict, optional
        For each name, the region or boundary over which u is averaged.
    degree, product, backend
        The Lagrange elements, 1 or 2; the inner product; and the library that assembles.
    coercivity : value, optional
        A lower bound of the coercivity constant of an affine problem. By default it is computed.
    initial : value or dict, optional
        u at t = 0, by default zero; where two regions meet, the later holds. With no `time`,
        it is where Newton's method starts.
    time : dict, optional
        {"end": …, "steps": …}, and perhaps a "scheme" and a "table" of quantities against t.

    Returns
    -------
    EquationProblem
        An AffineProblem, where the formulas allow that.

    Raises
    ------
    InputError
        If a set is unknown, a formula uses what it may not, or the solution would not be unique.

    Examples
    --------
    >>> import pathlib, romkit, tempfile
    >>> text = "*NODE\\n1,0,0\\n2,1,0\\n3,0,1\\n*ELEMENT, TYPE=CPS3\\n1,1,2,3"
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (file := pathlib.Path(folder, "plate.inp")).write_text(text)
    ...     plate = romkit.mesh_problem(file, {"q": (1, 20)}, 1, source="q - u - u**3", backend="skfem")
    >>> plate.solve([10]).round(9)
    array([2., 2., 2.])
    """
    box, tagged, backend = ParameterSpace.of(parameters), read_mesh(file), choose_backend(backend)
    mesh, clock = tagged.mesh, Clock.of(time, box)
    formulas = Formulas(box, clock, mesh)
    outputs = _mapping(outputs, "outputs")
    require_discretization(len(mesh.vertices), mesh.dim, degree)

    def by_region(given: ByGroup | Value | None, role: str) -> list[tuple[Any, Mask]]:
        if not isinstance(given, Mapping | None):
            return [(formulas.of(given, role, "the mesh"), np.ones(len(mesh.cells), dtype=bool))]
        pairs = (given or {}).items()
        return [(formulas.of(value, role, name), _mask(tagged, name)) for name, value in pairs]

    def by_boundary(given: ByGroup | None, key: str, role: str) -> dict[str, Any]:
        return {
            name: formulas.of(value, role, name) for name, value in _mapping(given, key).items()
        }

    conductivities, sources = by_region(conductivity, "conductivity"), by_region(source, "source")
    capacities, starts = by_region(capacity, "capacity"), by_region(initial, "initial value")
    exchanges = {name: _robin(each, name) for name, each in _mapping(robin, "robin").items()}
    films = by_boundary(
        {name: h for name, (h, _) in exchanges.items()}, "robin", "Robin coefficient"
    )
    ambients = by_boundary(
        {name: u for name, (_, u) in exchanges.items()}, "robin", "ambient value"
    )
    inflows = by_boundary(flux, "flux", "flux")
    values = by_boundary(dirichlet, "dirichlet", "Dirichlet value")
    for role, given in {"conductivity": conductivities, "capacity": capacities}.items():
        if given or role == "conductivity":
            _check_cover(tagged, [cells for _, cells in given], role)
        for formula, cells in given:
            formulas.check_sign(formula, mesh.centroids[cells], role, strict=True)
    if starts:
        _check_cover(tagged, [cells for _, cells in starts], "initial value")
    averaged = [group for group in outputs.values() if not _is_region(tagged, group)]
    surfaces = {name: _outer(tagged, name) for name in [*inflows, *exchanges, *averaged]}
    for name, film in films.items():
        middles = mesh.vertices[surfaces[name]].mean(axis=1)
        formulas.check_sign(film, middles, "Robin coefficient", strict=not (values or clock))
    if clock is None and not any(formulas.has_state(each) for each, _ in sources):
        radiating = [name for name, each in inflows.items() if formulas.has_state(each)]
        _check_anchored(tagged, [tagged.boundaries[name] for name in [*values, *films, *radiating]])

    geometry = Geometry.lagrange(mesh, degree)
    held = {name: geometry.nodes_on(tagged.boundaries[name]) for name in values}
    for name in [*inflows, *films]:
        if np.isin(geometry.nodes_on(surfaces[name]), np.concatenate([[], *held.values()])).all():
            log.warning(f"'{name}' has Dirichlet values, so its flux or Robin condition is unused.")
    assemble = assembler(backend, geometry, list(surfaces.values()))
    form = MeshTerms(formulas, geometry, assemble, surfaces)
    for formula, cells in conductivities:
        form.add_conductivity(formula, cells)
    for formula, cells in sources:
        form.add_source(formula, cells)
    for formula, cells in capacities:
        form.add_capacity(formula, cells)
    for name, formula in inflows.items():
        form.add_flux(formula, name)
    for name, film in films.items():
        form.add_robin(film, ambients[name], name)
    means = {
        name: (form.on[group] if group in averaged else assemble.mass(_mask(tagged, group))).sum(
            axis=1
        )
        for name, group in outputs.items()
    }
    mass = assemble.mass(np.ones(len(mesh.cells)))
    return constrained_problem(
        "mesh",
        box,
        form.terms,
        dirichlet=[
            (nodes, formulas.at(values[name], geometry.nodes[nodes], "Dirichlet value"))
            for name, nodes in held.items()
        ],
        clock=clock,
        initial=formulas.start(starts, geometry),
        product=sobolev_product(product, form.laplacian, mass, geometry.extent),
        geometry=geometry,
        outputs={name: weights / weights.sum() for name, weights in means.items()},
        coercivity=coercivity,
        backend=backend,
    )


def _mapping(given: Mapping[str, Item] | None, role: str) -> Mapping[str, Item]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{role} is given as {{name: value}}, not as {given!r:.60}.")
    return given or {}


def _robin(given: Any, boundary: str) -> tuple[Value, Value]:
    match given:
        case (h, ambient) | {"h": h, "ambient": ambient}:
            return h, ambient
    raise InputError(f"The Robin condition of '{boundary}' is (h, ambient), not {given!r:.60}.")


def _is_region(tagged: TaggedMesh, group: str) -> bool:
    if group in tagged.regions and group in tagged.boundaries:
        raise InputError(
            f"'{group}' is both a region and a boundary of {tagged.regions.path}. For an output, "
            f"write 'region {group}' or 'boundary {group}'."
        )
    return group in tagged.regions


def _mask(tagged: TaggedMesh, region: str) -> Mask:
    return np.isin(np.arange(len(tagged.mesh.cells)), tagged.regions[region])


def _outer(tagged: TaggedMesh, boundary: str) -> Indices:
    facets = tagged.boundaries[boundary]
    outer = set(map(tuple, tagged.mesh.boundary_facets.tolist()))
    if not len(facets) or not outer.issuperset(map(tuple, facets.tolist())):
        raise InputError(
            f"'{boundary}' does not lie on the mesh's surface, so it can take only a Dirichlet value."
        )
    return facets


def _check_cover(tagged: TaggedMesh, masks: list[Mask], role: str) -> None:
    counts, regions = sum(masks, np.zeros(len(tagged.mesh.cells), dtype=int)), tagged.regions
    for fault, wrong in {"no": counts == 0, "more than one": counts > 1}.items():
        if wrong.any():
            named = [f"'{name}'" for name, cells in regions.members.items() if wrong[cells].any()]
            part = f"The region {' and '.join(named)}" if named else "A part that is in no region"
            raise InputError(f"{part} of {regions.path} has {fault} {role}.")


def _check_anchored(tagged: TaggedMesh, boundaries: list[Indices]) -> None:
    """Each connected part needs a Dirichlet or Robin boundary, or its level is undetermined."""
    from scipy.sparse.csgraph import connected_components

    mesh = tagged.mesh
    links = np.repeat(mesh.cells[:, 0], mesh.dim), mesh.cells[:, 1:].ravel()
    graph = sparse.coo_array((np.ones(len(links[0])), links), [len(mesh.vertices)] * 2)
    parts = connected_components(graph, directed=False)[1]
    loose = ~np.isin(parts, [part for facets in boundaries for part in np.unique(parts[facets])])
    if loose.any():
        corner = mesh.vertices[loose][0].tolist()
        subject = "The problem" if loose.all() else f"The part of the mesh at {corner}"
        raise InputError(
            f"{subject} has no Dirichlet or Robin boundary, so its solution is not unique. "
            f"The boundaries of {tagged.boundaries.path}: "
            f"{', '.join(tagged.boundaries.members) or 'none'}."
        )
