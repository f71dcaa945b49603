"""Diffusion on the user's mesh."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from romkit.arrays import Indices, Mask
from romkit.choices import Backend, ProductName
from romkit.errors import InputError
from romkit.expressions import Expression
from romkit.fem.assembly import sobolev_product
from romkit.fem.backends import assembler, choose_backend
from romkit.geometry import Geometry
from romkit.io.meshes.formats import read_mesh
from romkit.io.meshes.tagged import TaggedMesh
from romkit.parameters import ParameterSpace, Range
from romkit.problems.affine import AffineProblem
from romkit.problems.base import require_discretization
from romkit.problems.constraints import constrained_problem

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
) -> AffineProblem:
    """−∇·(k∇u) = source. Regions and boundaries go by the name or number of their set.

    Values are numbers or arithmetic in the parameters; one value alone holds everywhere.
    parameters: {name: (low, high)}, or (low, high, "log") for a logarithmic scale.
    flux: k ∂u/∂n, positive into the body. Boundaries that are not named are insulated.
    robin: (h, ambient), or a mapping of those two, in k ∂u/∂n = h (ambient − u).
    outputs: for each name, the region or boundary over which u is averaged.
    coercivity: a formula that bounds the coercivity constant from below; by default it is computed.
    """
    box, tagged, backend = ParameterSpace.of(parameters), read_mesh(file), choose_backend(backend)
    mesh = tagged.mesh
    dirichlet, flux = _mapping(dirichlet, "dirichlet"), _mapping(flux, "flux")
    exchanges = {name: _robin(each, name) for name, each in _mapping(robin, "robin").items()}
    outputs = _mapping(outputs, "outputs")
    require_discretization(len(mesh.vertices), mesh.dim, degree)

    def formula(value: Value, role: str, group: object) -> Expression:
        return Expression.of(value, box.names, f"The {role} of '{group}',")

    def by_region(given: ByGroup | Value, role: str) -> list[tuple[Expression, Mask]]:
        if not isinstance(given, Mapping):
            return [(formula(given, role, "the mesh"), np.ones(len(mesh.cells), dtype=bool))]
        return [(formula(value, role, name), _mask(tagged, name)) for name, value in given.items()]

    conductivities = by_region(conductivity, "conductivity")
    sources = by_region(source or {}, "source")
    _check_cover(tagged, [cells for _, cells in conductivities])
    films = {name: formula(h, "Robin coefficient", name) for name, (h, _) in exchanges.items()}
    inflows = [(formula(value, "flux", name), name) for name, value in flux.items()]
    for name, (_, ambient) in exchanges.items():
        inflows.append((films[name] * formula(ambient, "ambient value", name), name))
    _check_sign(box, [k for k, _ in conductivities], "conductivity", strict=True)
    _check_sign(box, list(films.values()), "Robin coefficient", strict=not dirichlet)
    averaged = [group for group in outputs.values() if not _is_region(tagged, group)]
    surfaces = {name: _outer(tagged, name) for name in [*flux, *exchanges, *averaged]}
    _check_anchored(tagged, [tagged.boundaries[name] for name in [*dirichlet, *exchanges]])
    geometry = Geometry.lagrange(mesh, degree)
    fixed = [
        (formula(value, "Dirichlet value", name), geometry.nodes_on(tagged.boundaries[name]), 1.0)
        for name, value in dirichlet.items()
    ]

    held = np.concatenate([np.arange(0), *(nodes for _, nodes, _ in fixed)])
    for _, name in inflows:
        if np.isin(geometry.nodes_on(surfaces[name]), held).all():
            log.warning(f"'{name}' has Dirichlet values, so its flux or Robin condition is unused.")

    assemble = assembler(backend, geometry, list(surfaces.values()))
    on = {name: assemble.boundary_mass(index) for index, name in enumerate(surfaces)}
    stiffness = [(k, assemble.stiffness(cells)) for k, cells in conductivities]
    means = {
        name: (on[group] if group in averaged else assemble.mass(_mask(tagged, group))).sum(axis=1)
        for name, group in outputs.items()
    }
    loads = [(f, assemble.mass(cells).sum(axis=1)) for f, cells in sources]
    loads += [(g, on[name].sum(axis=1)) for g, name in inflows]
    laplacian, mass = sum(term for _, term in stiffness), assemble.mass(np.ones(len(mesh.cells)))
    return constrained_problem(
        "mesh",
        box,
        operator=stiffness + [(h, on[name]) for name, h in films.items()],
        load=loads,
        dirichlet=fixed,
        product=sobolev_product(product, laplacian, mass, geometry.extent),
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


def _check_cover(tagged: TaggedMesh, masks: list[Mask]) -> None:
    counts, regions = sum(masks, np.zeros(len(tagged.mesh.cells), dtype=int)), tagged.regions
    for fault, wrong in {"no": counts == 0, "more than one": counts > 1}.items():
        if wrong.any():
            named = [f"'{name}'" for name, cells in regions.members.items() if wrong[cells].any()]
            part = f"The region {' and '.join(named)}" if named else "A part that is in no region"
            raise InputError(f"{part} of {regions.path} has {fault} conductivity.")


def _check_sign(box: ParameterSpace, values: list[Expression], role: str, strict: bool) -> None:
    probes = box.probes()
    for value in values:
        wrong = ~(value(probes) > 0 if strict else value(probes) >= 0)
        if wrong.any():
            theta = probes[wrong][:1]
            raise InputError(
                f"The {role} '{value.text}' must be positive, but it is "
                f"{value(theta)[0]:g} at {box.describe(theta[0])}."
            )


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
