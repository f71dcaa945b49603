"""Optimality systems of control problems, as blocks that tests may scale and reorder."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import skfem
from scipy import sparse
from skfem.helpers import ddot, div, dot, grad

import romkit


@dataclass(frozen=True)
class Blocks:
    """grams: by field. terms: {coefficient: {(row, column): block}}. loads: {coefficient: {row: vector}}."""

    parameters: dict
    grams: dict
    terms: dict
    loads: dict

    def problem(self, **options):
        sizes = {name: gram.shape[0] for name, gram in self.grams.items()}
        ends = np.cumsum([0, *sizes.values()]).tolist()

        def matrix(blocks):
            return sparse.block_array(
                [
                    [blocks.get((i, j), sparse.csr_array((sizes[i], sizes[j]))) for j in sizes]
                    for i in sizes
                ]
            )

        def vector(parts):
            return np.concatenate([parts.get(name, np.zeros(size)) for name, size in sizes.items()])

        return romkit.matrix_problem(
            self.parameters,
            [(coefficient, matrix(blocks)) for coefficient, blocks in self.terms.items()],
            [(coefficient, vector(parts)) for coefficient, parts in self.loads.items()],
            inner_product=sparse.block_diag(list(self.grams.values())),
            **{"fields": dict(zip(sizes, pairwise(ends), strict=True))} | options,
        )

    def swapped(self, *pairs):
        """With the equations of these pairs of fields in each other's rows."""
        rows = dict(pairs) | {other: one for one, other in pairs}
        return replace(
            self,
            terms={
                key: {(rows.get(i, i), j): each for (i, j), each in own.items()}
                for key, own in self.terms.items()
            },
            loads={
                key: {rows.get(i, i): each for i, each in own.items()}
                for key, own in self.loads.items()
            },
        )

    def with_dirichlet_rows(self, count, *names):
        """With more unknowns in these fields, which rows of the identity hold at zero."""
        extra = {name: count * (name in names) for name in self.grams}

        def padded(block, i, j, diagonal=0.0):
            return sparse.block_diag([block, diagonal * np.eye(extra[i], extra[j])], format="csr")

        terms = {
            key: {(i, j): padded(each, i, j) for (i, j), each in own.items()}
            for key, own in self.terms.items()
        }
        terms["2"] = {(i, i): padded(0 * self.grams[i], i, i, 1.0) for i in names}
        return replace(
            self,
            grams={i: padded(gram, i, i, 1.0) for i, gram in self.grams.items()},
            terms=terms,
            loads={
                key: {i: np.pad(each, (0, extra[i])) for i, each in own.items()}
                for key, own in self.loads.items()
            },
        )

    def disguised(self, seed, decades=6):
        """Each field and each equation in a unit of its own, renumbered, and the fields reordered."""
        random = np.random.default_rng(seed)
        unknowns, equations = {}, {}
        for name, gram in self.grams.items():
            order = sparse.eye_array(gram.shape[0]).tocsr()[random.permutation(gram.shape[0])]
            unit, factor = 10 ** random.uniform(-decades, decades, 2)
            unknowns[name], equations[name] = unit * order, factor * order
        return replace(
            self,
            grams={
                name: unknowns[name] @ self.grams[name] @ unknowns[name].T
                for name in map(str, random.permutation(list(self.grams)))
            },
            terms={
                key: {(i, j): equations[i] @ each @ unknowns[j].T for (i, j), each in own.items()}
                for key, own in self.terms.items()
            },
            loads={
                key: {i: equations[i] @ each for i, each in own.items()}
                for key, own in self.loads.items()
            },
        )


def _mirrored(blocks):
    return blocks | {(j, i): each.T for (i, j), each in blocks.items()}


def _assembled(form, *bases):
    return sparse.csr_array(skfem.BilinearForm(form).assemble(*bases))


def heating(seed, cells=9):
    """Minimize ‖y − goal‖² on a strip, plus α‖u‖², where −νΔy + b·∇y = u."""
    random = np.random.default_rng(seed)
    edge, wind, alpha = (
        random.uniform(0.3, 0.8),
        random.normal(size=2),
        10 ** random.uniform(-4, -1),
    )
    basis = skfem.Basis(
        skfem.MeshTri.init_tensor(*2 * [np.linspace(0, 1, cells + 1)]), skfem.ElementTriP1()
    )
    free = basis.complement_dofs(basis.get_dofs())
    stiffness, mass, seen, drift = (
        _assembled(form, basis)[free][:, free]
        for form in (
            lambda u, v, _: dot(grad(u), grad(v)),
            lambda u, v, _: u * v,
            lambda u, v, at: u * v * (at.x[0] > edge),
            lambda u, v, _: (wind[0] * grad(u)[0] + wind[1] * grad(u)[1]) * v,
        )
    )
    x, y = basis.doflocs[:, free]
    fixed = {("y", "y"): seen, ("u", "u"): alpha * mass, ("p", "u"): -mass, ("p", "y"): drift}
    return Blocks(
        {"nu": (0.05, 0.5), "a": (0, 2)},
        {"y": stiffness, "u": mass, "p": stiffness},
        {1: _mirrored(fixed), "nu": _mirrored({("p", "y"): stiffness})},
        {1: {"y": seen @ x}, "a": {"y": seen @ np.sin(5 * y)}},
    )


def stirring(seed, is_closed=False, cells=5):
    """Minimize ‖v − goal‖² on a strip, plus α‖f‖², where v and p are a Stokes flow that f drives."""
    random = np.random.default_rng(seed)
    edge, alpha = random.choice([0, 0.6]), 10 ** random.uniform(-3, -1)
    mesh = skfem.MeshTri.init_tensor(*2 * [np.linspace(0, 1, cells + 1)])
    flow = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()))
    pressure = flow.with_element(skfem.ElementTriP1())
    walls = mesh.facets_satisfying(lambda x: is_closed | (x[1] < 1), boundaries_only=True)
    free = flow.complement_dofs(flow.get_dofs(walls))
    stiffness, mass, seen = (
        _assembled(form, flow)[free][:, free]
        for form in (
            lambda u, v, _: ddot(grad(u), grad(v)),
            lambda u, v, _: dot(u, v),
            lambda u, v, at: dot(u, v) * (at.x[0] > edge),
        )
    )
    divergence = _assembled(lambda u, q, _: -div(u) * q, flow, pressure)[:, free]
    areas = _assembled(lambda p, q, _: p * q, pressure)
    x, y = flow.doflocs[:, free]
    fixed = {
        ("v", "v"): seen,
        ("f", "f"): alpha * mass,
        ("w", "f"): -mass,
        ("p", "w"): divergence,
        ("q", "v"): divergence,
    }
    return Blocks(
        {"nu": (0.02, 0.5), "g": (0.5, 2)},
        {"v": stiffness, "p": areas, "f": mass, "w": stiffness, "q": areas},
        {1: _mirrored(fixed), "nu": _mirrored({("w", "v"): stiffness})},
        {1: {"v": seen @ np.cos(3 * y)}, "g": {"w": mass @ (x * y)}},
    )
