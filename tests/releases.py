"""A small run for each kind of problem, whose store and bases a release has left in the fixtures.

scripts/add-stores runs this module under that release, so it uses nothing newer.
"""

import shutil
import subprocess
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

import numpy as np

FIXTURES = Path(__file__).parent / "fixtures/stores"

_TIME = "{end:1,steps:3,scheme:%s}"
_MESH = "problem=mesh problem.file=slab.msh problem.parameters={k:[1,2]} problem.dirichlet={left:1}"
_SLAB = f"{_MESH} problem.source=1 problem.conductivity={{near:k,far:1}}"
_NONLINEAR = f"{_MESH} problem.source=1 problem.conductivity='k+u*u'"
_WARMING = f"problem.capacity=2 problem.time={_TIME}"
_PYTHON = "problem=python problem.factory="
_UFL = f"backend=firedrake {_PYTHON}ufl_problems.py:"
_DATA = "problem=data problem.parameters=rates.csv problem.snapshots="


def _terms(**coefficients):
    terms = (
        f"{{file:'matrices.npz:{name}',coefficient:'{c}'}}" for name, c in coefficients.items()
    )
    return f"[{','.join(terms)}]"


def _matrices(load, **operator):
    terms = f"problem.operator={_terms(**operator)} problem.load={_terms(**{load: 1})}"
    return f"problem=matrices problem.parameters={{k:[1,2]}} {terms}"


_FIELDS = "problem.fields={u:[0,7],p:[7,13]}"

RIGHT = {
    "thermal_block": "problem.resolution=4",
    "thermal_block_quadratic": "problem.resolution=2 problem.degree=2 product=h1_semi",
    "heat": "problem=heat problem.resolution=4 problem.steps=3",
    "smooth_modes": "problem=smooth_modes problem.resolution=4 problem.modes=3",
    "inclusion": "problem=inclusion problem.resolution=4",
    "transport": "problem=transport problem.resolution=8",
    "burgers": "problem=burgers problem.resolution=8",
    "bump": "problem=bump problem.resolution=4",
    "mesh": f"{_SLAB} problem.robin={{right:{{h:k,ambient:3}}}} problem.outputs={{mean:far}}",
    "mesh_formulas": f"{_MESH} problem.conductivity='1+k*x' problem.source='k*(1-y)+x*y'",
    "mesh_not_affine": f"{_MESH} problem.conductivity='1+1/(k+x)' problem.source=1",
    "mesh_transient": f"{_SLAB} {_WARMING % 'bdf2'} problem.initial=1",
    "mesh_table": f"{_SLAB} {_WARMING % 'crank_nicolson,table:power.csv'} problem.flux={{right:power}}",
    "mesh_nonlinear": _NONLINEAR,
    "mesh_nonlinear_transient": f"{_NONLINEAR} {_WARMING % 'implicit_euler'}",
    "matrices": _matrices("f", K="k", M=1),
    "matrices_transient": f"{_matrices('f', K='k')} problem.mass={_terms(M=1)} "
    f"problem.time={_TIME % 'implicit_euler'}",
    "matrices_saddle": f"{_matrices('push', flow=1, drag='k')} {_FIELDS}",
    "solver": f"{_PYTHON}solvers.py:Steady problem.arguments={{scale:2.5}} problem.files=[power.csv]",
    "solver_transient": f"{_PYTHON}solvers.py:Cooling",
    "data": f"{_DATA}states.npy",
    "data_fields": f"{_DATA}'flow*.vtu' problem.field=[p,T]",
    "firedrake_thermal_block": "backend=firedrake problem.resolution=4",
    "firedrake_mesh_nonlinear": f"backend=firedrake {_NONLINEAR}",
    "firedrake_forms": f"{_UFL}forms",
    "firedrake_forms_transient": f"{_UFL}forms problem.arguments={{time:{_TIME % 'bdf2'}}}",
    "firedrake_residual": f"{_UFL}residual",
    "firedrake_residual_nonlinear": f"{_UFL}residual problem.arguments={{power:3}}",
    "firedrake_residual_transient": f"{_UFL}residual "
    f"problem.arguments={{power:3,time:{_TIME % 'crank_nicolson'}}}",
    "firedrake_stokes": f"{_UFL}flow",
    "firedrake_navier_stokes": f"{_UFL}flow problem.arguments={{inertia:true}}",
    "firedrake_solver": f"{_UFL}Solver",
}
"""The settings of each kind that release 0.2.0 solved correctly."""

WRONG = {
    "newton_start": "problem=mesh problem.file=slab.msh problem.parameters={k:[1,2]} "
    "problem.conductivity=1 problem.initial=2e5 "
    "problem.source='k-(u-2e5)/sqrt(abs(u-2e5)+1e-10)'",
    "vent": f"{_matrices('push', flow=1, drag='k', vent='max(k-1.5,0)')} {_FIELDS} train.size=62",
    "one_array": f"{_PYTHON}solvers.py:OneArray",
    "cancelled": "problem=mesh problem.file=far.msh problem.parameters={k:[500020,500080]} "
    "problem.conductivity=1 problem.dirichlet={left:0} problem.source='((x-k)/100)**4'",
    "firedrake_lumped": f"{_UFL}residual problem.arguments={{scheme:KMV}}",
}
"""Those for which it stored wrong numbers."""

_BISTABLE = (
    "problem=mesh problem.file=slab.msh problem.parameters={k:[1,2]} problem.conductivity=1 "
    "problem.source='(k*(u-300+x/10)-(u-300)**3)/1000' train.size=20"
)

DOUBTFUL = {
    "bistable": f"{_BISTABLE} problem.initial=303",
    "bistable_below": f"{_BISTABLE} problem.initial=297",
    "bistable_transient": f"{_BISTABLE} {_WARMING % 'bdf2'} problem.initial=300.5",
    "solver_resting": f"{_PYTHON}resting.py:Ignition",
}
"""Those that it solved correctly, although the fingerprint differs or the solves look wrong."""

KINDS = RIGHT | WRONG | DOUBTFUL

_NO_EQUATION = ("transport", "burgers", "bump", "solver", "data", "firedrake_solver")


def methods(kind):
    has_equation = kind in RIGHT and not kind.startswith(_NO_EQUATION)
    return ["pod", "greedy", *["weak_greedy"] * has_equation]


def settings(kind, *changes):
    common = "task=widths train.size=4 test.size=0 basis.size=2 store.root=stores"
    words = [*common.split(), f"basis.methods=[{','.join(methods(kind))}]", *KINDS[kind].split()]
    return list({word.partition("=")[0]: word for word in [*words, *changes]}.values())


def depends_on_the_processor(kind):
    """Whether vector instructions or compiled kernels round its matrices."""
    return kind.startswith(("smooth_modes", "inclusion", "firedrake"))


def arithmetic():
    """What decides that rounding."""
    from numpy._core._multiarray_umath import __cpu_features__
    from threadpoolctl import threadpool_info

    compiler = shutil.which("cc") and subprocess.check_output(["cc", "-dumpversion"], text=True)
    kernels = {each["architecture"] for each in threadpool_info() if "architecture" in each}
    features = [name for name, is_on in __cpu_features__.items() if is_on]
    return " ".join([np.__version__, (compiler or "").strip(), *sorted(kernels), *features])


@contextmanager
def with_inputs():
    """Puts the inputs here. Their paths stay relative, as if each run were in the same folder."""
    shutil.copytree(FIXTURES / "inputs", ".", dirs_exist_ok=True)
    with patch("romkit.workflows.config.values._absolute", lambda path: path):
        yield


def hashing(change):
    """Within this block, fingerprints take `change(array)` for each array of floats."""
    from romkit.storage import fingerprint

    feed = fingerprint._feed_array

    def changed(digest, array, kind):
        feed(digest, change(array) if kind.kind == "f" else array, kind)

    return patch.object(fingerprint, "_feed_array", changed)
