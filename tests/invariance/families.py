"""Seeded families of tiny problems: on a mesh, on a chain of nodes, and on a network of pipes."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from invariance.cases import SENSORS, Case, plain_formula
from invariance.changes import Change
from scipy.linalg import block_diag

import romkit
from meshes import write_gmsh
from romkit.domain.mesh import Mesh


def family_of(kind, seed):
    linear = Chain if seed % 2 else Plate
    return {"steady": linear, "transient": linear, "nonlinear": Plate, "mixed": Network}[kind]


KINDS = "steady", "transient", "nonlinear", "mixed"


class Plate(Case):
    """c u′ − ∇·(k∇u) = f on a square, or on a slanted plate with uneven cells, by `mesh_problem`."""

    labels = "near", "far", "held", "cooled", "heated"

    def build(self):
        holds_zero = self.seed % 4 == 2
        shift = Change.HELD_ZERO_OFFSET if holds_zero else Change.SOLUTION_OFFSET
        offset = float(self.wording.offsets(shift))
        u = plain_formula("u", self.solution_unit, offset)
        symbols = self.symbols | self.coordinate_symbols() | {"u": u}
        symbols |= {f"r{at}": self.random.uniform(0.5, 1.5) for at in range(6)}

        def scaled(formula, unit):
            return f"{unit!r} * ({formula.format(**symbols)})"

        def state(formula):
            return scaled(f"{formula} + {offset!r}" if offset else formula, self.solution_unit)

        def by_name(**values):
            return {self.name[key]: value for key, value in self.in_term_order([*values.items()])}

        k, length = self.equation_unit, self.length_unit
        flux = k * self.solution_unit / length
        near, source = "{pa}", "{r0} * (1 + {pc} * {y})"
        held = "0" if holds_zero else "{r1} * {pc} * (1 + {y}) / 2"
        more = {}
        if self.kind == "nonlinear":
            near += " * (1 + {r2} * {u}**2)"
            source += [" - {u}**3", " - exp({u} * {pb}) / 4", " - sin({u})"][self.seed % 3]
            if self.seed % 3 == 1:  # the exponential overflows hundreds of units from its solution
                more = {"initial": state("0")}
        if self.kind == "transient":
            source += " * (1 + sin(3 * {t}))"
            capacity = scaled("{r2}", k * self.time_unit / length**2)
            more = {"capacity": capacity, "initial": state("{r3} * {x}"), "time": self.time()}
        with TemporaryDirectory() as folder:
            problem = romkit.mesh_problem(
                self._write_mesh(Path(folder) / "plate.msh"),
                self.ranges,
                by_name(near=scaled(near, k), far=scaled("{r4} * {pb}", k)),
                source=scaled(source, flux / length),
                dirichlet=by_name(held=state(held)),
                robin=by_name(cooled=(scaled("{r5}", k / length), state("{pc}"))),
                flux=by_name(heated=scaled("{r3}", flux)),
                outputs={self.name["mean"]: self.name["far"]},
                product="h1_scaled",  # the one form of H¹ that holds no unit of length
                backend="skfem",
                **more,
            )

        # A plain state has the nodes in their order along a direction that tells all of them apart.
        geometry, direction = problem.geometry, [1, np.pi]
        along = self.plain_positions(geometry.nodes) @ direction
        own = self.plain_positions(geometry.coordinates) @ direction
        self.entries = np.abs(own[:, None] - np.sort(along)).argmin(axis=1)
        self.units, self.offsets = self.solution_unit, np.full(len(along), offset)
        return problem

    def sensor_sites(self, random):
        """One is on the boundary, between two nodes."""
        cells = random.permutation(9)[:SENSORS]
        points = (np.column_stack(np.divmod(cells, 3)) + random.uniform(0.2, 0.8, (SENSORS, 2))) / 3
        points[0, 0] = 1.0
        return points @ self._shape, [None] * SENSORS

    def _write_mesh(self, path):
        mesh = Mesh.unit_box([4, 4])
        vertices, facets = mesh.vertices, mesh.boundary_facets
        self._shape = np.eye(2)
        if self.seed % 4:
            is_inner = ((vertices > 0) & (vertices < 1)).all(axis=1, keepdims=True)
            vertices = vertices + is_inner * self.random.uniform(-0.06, 0.06, vertices.shape)
            self._shape += self.random.uniform(-0.2, 0.2, (2, 2))
        order = self.wording.order(Change.UNKNOWN_ORDER, len(vertices))

        def renumbered(name, elements):
            rows = self.wording.order(Change.UNKNOWN_ORDER, len(elements), name)
            corners = self.wording.order(Change.UNKNOWN_ORDER, elements.shape[1], name)
            return self.name[name], np.argsort(order)[elements[rows][:, corners]]

        def side(axis, at):
            return facets[(mesh.vertices[facets, axis] == at).all(axis=1)]

        is_near = mesh.centroids[:, 0] < 0.5
        regions = {"near": mesh.cells[is_near], "far": mesh.cells[~is_near]}
        sides = {"held": side(0, 0), "cooled": side(0, 1), "heated": side(1, 1)}
        groups = (dict(renumbered(*pair) for pair in each.items()) for each in (regions, sides))
        return write_gmsh(path, self.positions(vertices @ self._shape)[order], *groups, binary=True)


class Matrices(Case):
    """A problem that is given to `matrix_problem`."""

    def from_matrices(self, operator, load, gram, points, sizes, mass=(), start=None, fixed=()):
        """Reword (formula, term) pairs on fields of these `sizes`. Those in `fixed` take no offset."""
        wording, count = self.wording, len(sizes)
        field = np.repeat(np.arange(count), sizes)
        field_order = wording.order(Change.FIELD_ORDER, count)
        members = [np.flatnonzero(field == at) for at in field_order]
        entries = np.concatenate(
            [own[wording.order(Change.UNKNOWN_ORDER, len(own))] for own in members]
        )
        rows = entries[wording.order(Change.EQUATION_ORDER, len(entries))]
        units = self.solution_unit * wording.units(Change.FIELD_UNITS, count, decades=5)[field]
        offsets = wording.offsets(Change.SOLUTION_OFFSET, count)[field] * ~np.isin(field, fixed)
        blocks = wording.units(Change.BLOCK_UNITS, count)
        blocks[-1] *= wording.sign(Change.BLOCK_UNITS) if count > 1 else 1
        row_units = self.equation_unit * blocks[field] * wording.units(Change.ROW_UNITS, len(field))
        self.entries, self.units, self.offsets = entries, units[entries], offsets

        def reworded(pairs, reword):
            return self.in_term_order(
                [(formula.format(**self.symbols), reword(term)) for formula, term in pairs]
            )

        def matrix(term):
            return (row_units[:, None] * term / units)[np.ix_(rows, entries)]

        if offsets.any():
            load = [*load, *((formula, term @ offsets) for formula, term in operator)]
        ends = np.cumsum([0, *map(len, members)]).tolist()
        names = [self.name[self.labels[at]] for at in field_order] if count > 1 else ()
        return romkit.matrix_problem(
            self.ranges,
            reworded(operator, matrix),
            reworded(load, lambda term: (row_units * term)[rows]),
            inner_product=self.length_unit * gram[np.ix_(entries, entries)],
            coordinates=self.positions(points[entries]),
            outputs={self.name["mean"]: (field == 0)[entries] / sizes[0]},
            fields={name: ends[at : at + 2] for at, name in enumerate(names)} or None,
            mass=reworded(mass, lambda term: self.time_unit * matrix(term)),
            initial=[(1, (units * (start + offsets))[entries])] if mass else (),
            time=self.time(),
        )


class Chain(Matrices):
    """Diffusion and reaction along a line, and for some seeds advection. Solutions are positive."""

    def build(self):
        random, size = self.random, 20
        x = (np.arange(size) + random.uniform(0.2, 0.8, size)) / size
        self._points = x[:, None]
        differences = np.eye(size + 1, size) - np.eye(size + 1, size, -1)
        conductances = size * random.uniform(0.1, 0.2, size + 1)
        is_near = np.arange(size + 1) < random.integers(6, 14)
        mass = np.eye(size) / size

        def stiffness(where):
            return differences.T * (conductances * where) @ differences

        def bump(centre):
            return 4 * np.exp(-30 * (x - centre) ** 2) / size

        operator = [("{pa}", stiffness(is_near)), ("{pb}", stiffness(~is_near)), ("1", mass)]
        if self.seed % 4 == 3:
            operator.append(("{pb}", differences[:-1]))
        if self.seed % 8 == 5:  # the reaction feeds the solution, so that no term proves a bound
            operator[2] = "({pc} - 1) / 2", mass
        pulse = " * (1 + sin(3 * {t}))" if self.kind == "transient" else ""
        load = [("(1.5 + {pc})" + pulse, bump(random.uniform(0.2, 0.4))), ("1", bump(0.7))]
        masses = [("{pb}", mass)] if self.kind == "transient" else ()
        gram = stiffness(True) + mass
        return self.from_matrices(operator, load, gram, self._points, [size], masses, x * (1 - x))

    def sensor_sites(self, random):
        return self._points[np.arange(SENSORS) * 3 + random.integers(2, size=SENSORS)], [
            None
        ] * SENSORS


class Network(Matrices):
    """A saddle point [A Bᵀ; B −C]: flows along the pipes of a 4 × 4 grid, and pressures at its nodes.

    By the seed, the network is open, or closed so that the pressure's level is free, or leaks a
    little; and the flows are one field, or two.
    """

    @property
    def labels(self):
        return ("along", "across", "pressure") if self.seed % 2 else ("flow", "pressure")

    def build(self):
        random = self.random
        is_closed, leaks = self.seed % 3 == 1, self.seed % 3 == 2
        step = np.diff(np.eye(4), axis=0)
        gradient = np.vstack([np.kron(np.eye(4), step), np.kron(step, np.eye(4))])
        nodes = np.indices((4, 4)).reshape(2, -1).T / 3 + random.uniform(-0.05, 0.05, (16, 2))
        middles = np.abs(gradient) @ nodes / 2
        if not is_closed:  # the last node is an outlet, at the pressure zero
            gradient, nodes = gradient[:, :-1], nodes[:-1]
        pipes, size = gradient.shape
        no_flow, no_pressure = np.zeros((pipes, pipes)), np.zeros((size, size))
        resistances = random.uniform(0.5, 1.5, pipes)
        is_near = random.permutation(pipes) < pipes / 2
        shear = np.abs(gradient) @ np.abs(gradient).T / 10
        leak = 0.02 * leaks * np.eye(size)
        operator = [
            ("{pa}", block_diag(np.diag(resistances * is_near), no_pressure)),
            ("{pb}", block_diag(np.diag(resistances * ~is_near) + shear, no_pressure)),
            ("1", np.block([[no_flow, gradient], [gradient.T, -leak]])),
        ]
        inflow = random.normal(size=size) / 2
        load = [
            ("1", np.append(random.normal(size=pipes), np.zeros(size))),
            ("{pc}", np.append(np.zeros(pipes), inflow - inflow.mean())),
        ]
        sizes = [pipes // 2, pipes // 2, size] if len(self.labels) == 3 else [pipes, size]
        self._points, self._fields = np.vstack([middles, nodes]), np.repeat(self.labels, sizes)
        gram = np.diag(random.uniform(0.5, 1.5, pipes + size))
        fixed = [len(sizes) - 1] if is_closed else []
        return self.from_matrices(operator, load, gram, self._points, sizes, fixed=fixed)

    def sensor_sites(self, random):
        """Four pipes that share no node, so that no balance ties their flows, and three nodes."""
        rows = np.append([0, 5, 9, 22], 24 + random.permutation(15)[:3])
        return self._points[rows], self._fields[rows].tolist()
