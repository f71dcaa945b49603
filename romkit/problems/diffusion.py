"""Diffusion on the user's mesh: steady or in time, with coefficients that may depend on x and u."""

from __future__ import annotations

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
from romkit.inputs.arrays import Array, Indices, Mask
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
    """Diffusion on your own mesh: c ∂u/∂t − ∇·(k∇u) = source, steady or in time.

    A value is a number, or a formula in the parameters, t, x, y, z and u. It is given for each
    region or boundary by the name or number of its set; one value alone holds in every region.
    Boundaries that are not named are insulated.

    Parameters
    ----------
    file : str or path
        Triangles or tetrahedra, from Gmsh, Abaqus, Nastran, MED or XDMF.
    parameters : dict
        The box Θ, as {name: (low, high)}, or (low, high, "log") for a logarithmic scale.
    conductivity : value or dict
        k, which must be positive and cover every region.
    source : value or dict, optional
        The right side, by default zero.
    dirichlet : dict, optional
        The value of u on each of these boundaries. It may not depend on u.
    flux : dict, optional
        k ∂u/∂n on each of these boundaries, positive into the body.
    robin : dict, optional
        For each boundary (h, ambient), or a mapping of those two, in k ∂u/∂n = h (ambient − u).
    outputs : dict, optional
        For each name, the region or boundary over which u is averaged.
    degree : {1, 2}
        The degree of the Lagrange elements.
    product : {"h1", "h1_scaled", "h1_semi", "l2"}
        The inner product of V: that of H¹, the same with lengths in units of the domain's extent,
        the H¹ seminorm, or L².
    coercivity : value, optional
        A lower bound of the coercivity constant of an affine problem. By default it is computed.
    backend : {"auto", "firedrake", "skfem"}
        The finite-element library that assembles. "auto" takes Firedrake if it is installed.
    capacity : value or dict, optional
        c, for a problem with `time`. It may not depend on t or u.
    initial : value or dict, optional
        u at t = 0, by default zero; where two regions meet, the later holds. With no `time`,
        it is where Newton's method starts.
    time : dict, optional
        {"end": …, "steps": …}, and perhaps a "scheme" ("implicit_euler", the default,
        "crank_nicolson" or "bdf2") and a "table" of quantities against t.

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
    A unit square of two triangles, in Abaqus's format. It is held at zero on the left and takes
    a flux of 1 on the right, so that u = x / k.

    >>> import pathlib, romkit
    >>> _ = pathlib.Path("plate.inp").write_text('''*NODE
    ... 1, 0, 0
    ... 2, 1, 0
    ... 3, 1, 1
    ... 4, 0, 1
    ... *ELEMENT, TYPE=CPS3
    ... 1, 1, 2, 3
    ... 2, 1, 3, 4
    ... *NSET, NSET=left
    ... 1, 4
    ... *NSET, NSET=right
    ... 2, 3
    ... ''')
    >>> plate = romkit.mesh_problem(
    ...     "plate.inp",
    ...     parameters={"k": (1, 10)},
    ...     conductivity="k",
    ...     dirichlet={"left": 0},
    ...     flux={"right": 1},
    ...     backend="skfem",
    ... )
    >>> plate.solve([4]).round(9)  # at the two nodes on the right
    array([0.25, 0.25])
    """
    box = ParameterSpace.of(parameters)
    tagged = read_mesh(file)
    mesh = tagged.mesh
    backend = choose_backend(backend)
    clock = Clock.of(time, box)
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

    # Read the formulas.
    conductivities = by_region(conductivity, "conductivity")
    sources = by_region(source, "source")
    capacities = by_region(capacity, "capacity")
    starts = by_region(initial, "initial value")
    exchanges = {name: _robin(each, name) for name, each in _mapping(robin, "robin").items()}
    given_films = {name: h for name, (h, _) in exchanges.items()}
    given_ambients = {name: ambient for name, (_, ambient) in exchanges.items()}
    films = by_boundary(given_films, "robin", "Robin coefficient")
    ambients = by_boundary(given_ambients, "robin", "ambient value")
    inflows = by_boundary(flux, "flux", "flux")
    values = by_boundary(dirichlet, "dirichlet", "Dirichlet value")

    # Check that the problem is well posed.
    _check_material(tagged, formulas, conductivities, "conductivity")
    if capacities:
        _check_material(tagged, formulas, capacities, "capacity")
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

    # Assemble the terms on all the nodes.
    geometry = Geometry.lagrange(mesh, degree)
    held = {name: geometry.nodes_on(tagged.boundaries[name]) for name in values}
    held_nodes = np.concatenate([[], *held.values()])
    for name in [*inflows, *films]:
        if np.isin(geometry.nodes_on(surfaces[name]), held_nodes).all():
            log.warning(f"'{name}' has Dirichlet values, so its flux or Robin condition is unused.")
    assemble = assembler(backend, geometry, list(surfaces.values()))
    # The values that u reaches. Newton's start and an ambient value are only hints of them.
    levels = [(values[name], geometry.nodes[nodes]) for name, nodes in held.items()]
    at_start = [(each, mesh.centroids[cells]) for each, cells in starts]
    if clock is not None:
        levels += at_start or [(formulas.of(0, "initial value", "the mesh"), mesh.centroids)]
    outside = [(each, mesh.vertices[surfaces[name][:, 0]]) for name, each in ambients.items()]
    ranges = formulas.ranges(levels or at_start or outside)
    form = MeshTerms(formulas, geometry, assemble, surfaces, ranges)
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

    def mean_over(group: str) -> Array:
        """The functional that averages u over a boundary or a region."""
        matrix = form.on[group] if group in averaged else assemble.mass(_mask(tagged, group))
        weights = matrix.sum(axis=1)
        return np.asarray(weights / weights.sum())

    means = {name: mean_over(group) for name, group in outputs.items()}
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
        outputs=means,
        coercivity=coercivity,
        multipliers=(),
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
    """The facets of a boundary, which must all lie on the mesh's surface."""
    facets = tagged.boundaries[boundary]
    outer = set(map(tuple, tagged.mesh.boundary_facets.tolist()))
    if not len(facets) or not outer.issuperset(map(tuple, facets.tolist())):
        raise InputError(
            f"'{boundary}' does not lie on the mesh's surface, so it can take only a Dirichlet value."
        )
    return facets


def _check_material(
    tagged: TaggedMesh, formulas: Formulas, by_region: list[tuple[Any, Mask]], role: str
) -> None:
    """A conductivity or a capacity needs one positive value in every cell."""
    _check_cover(tagged, [cells for _, cells in by_region], role)
    for formula, cells in by_region:
        formulas.check_sign(formula, tagged.mesh.centroids[cells], role, strict=True)


def _check_cover(tagged: TaggedMesh, masks: list[Mask], role: str) -> None:
    """Each cell must lie in exactly one of the masks."""
    regions = tagged.regions
    counts = sum(masks, np.zeros(len(tagged.mesh.cells), dtype=int))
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
