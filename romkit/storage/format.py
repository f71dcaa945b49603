"""The file format of saved objects: the name that each class and field has on disk.

These names never change. The classes may move or be renamed, and so may their fields: only their
lines here change then. A new field needs a default, so that older files open without it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import Any


@dataclass(frozen=True)
class Kind:
    """One class as it is saved.

    home: its module within romkit, and its name, as "linear.basis:Basis".
    fields: their names on disk. One whose attribute is called otherwise is written saved=attribute.
    """

    home: str
    fields: str

    @property
    def attributes(self) -> dict[str, str]:
        """The attribute that each saved field stands for."""
        pairs = (word.partition("=") for word in self.fields.split())
        return {saved: attribute or saved for saved, _, attribute in pairs}


_OF_A_MANIFOLD = "parameters product geometry times output_names size regression"

KINDS = {
    "Geometry": Kind(
        "domain.geometry:Geometry",
        "nodes columns mesh cell_nodes name drawing expansion positions length others",
    ),
    "Mesh": Kind("domain.mesh:Mesh", "vertices cells measures"),
    "VtkMesh": Kind("domain.vtk_mesh:VtkMesh", "points types offsets connectivity faces homes"),
    "Clock": Kind("equations.clock:Clock", "end steps scheme signal_names signals"),
    "Integrand": Kind("equations.integrals:Integrand", "variables fluxes slopes pairs"),
    "ReducedIntegral": Kind("equations.integrals:ReducedIntegral", "integrand data trials tests"),
    "Program": Kind("equations.program:Program", "numbers operations operands results"),
    "Background": Kind("inverse.background:Background", "offset modes moments folds"),
    "Estimator": Kind(
        "inverse.estimator:Estimator",
        "frame product geometry names observation noise whole cells settings asked_n manifold fit "
        "penalty_is_per_sensor origin",
    ),
    "ManifoldDistance": Kind(
        "inverse.manifold_distance:ManifoldDistance", "box coefficients load_parts frame_parts"
    ),
    "ModelDistance": Kind(
        "inverse.manifold_distance:ModelDistance", "model observed samples states"
    ),
    "ParameterFit": Kind(
        "inverse.parameter_fit:ParameterFit", "forward samples readings accuracy errors"
    ),
    "Coverage": Kind(
        "learning.coverage:Coverage", "processes scaling points limits usual correction"
    ),
    "Forest": Kind("learning.forest:Forest", "roots children features thresholds rows targets"),
    "GaussianProcess": Kind("learning.gaussian_process:GaussianProcess", "kernel lengths nugget"),
    "Network": Kind("learning.network:Network", "weights biases"),
    "Partition": Kind("learning.partition:Partition", "parents axes cuts"),
    "Polynomial": Kind("learning.polynomial:Polynomial", "powers coefficients"),
    "RadialBasis": Kind("learning.radial:RadialBasis", "kernel smoothing"),
    "Regression": Kind("learning.regression:Regression", "inputs targets scaling learner coverage"),
    "Scaling": Kind("learning.scaling:Scaling", "low high knees vary"),
    "Basis": Kind(
        "linear.basis:Basis",
        "method modes product stop geometry training singular_values picks mean",
    ),
    "Coercivity": Kind(
        "linear.coercivity:Coercivity", "coefficients scales signs losses rates is_proved"
    ),
    "ProvedFormula": Kind("linear.coercivity:ProvedFormula", "formula proofs"),
    "GainTrend": Kind("linear.gain_trend:GainTrend", "box level slopes low high"),
    "GalerkinModel": Kind(
        "linear.galerkin_model:GalerkinModel",
        "parameters product geometry times output_names modes system lifting outputs "
        "interpolation_error output_norms warning",
    ),
    "HyperReducedSystem": Kind(
        "linear.hyper_reduced:HyperReducedSystem",
        "affine integrals offsets offset_roles box samples starts gain tolerance trend",
    ),
    "ReducedSystem": Kind(
        "linear.reduced:ReducedSystem",
        "coefficients matrices load_coefficients loads load_parts mode_parts coercivity clock "
        "mass_coefficients masses roles counts gain trend",
    ),
    "RegressionModel": Kind(
        "linear.regression:RegressionModel",
        "parameters product geometry times output_names modes regression usual_miss remainder mean",
    ),
    "Alignment": Kind("manifolds.alignment:Alignment", "grid frame reference monotone"),
    "CompressiveModel": Kind(
        "manifolds.compressive:CompressiveModel",
        f"{_OF_A_MANIFOLD} modes centre scale trailing system",
    ),
    "Grid": Kind("manifolds.grids:Grid", "axes entries"),
    "NeuralModel": Kind(
        "manifolds.neural:NeuralModel",
        f"{_OF_A_MANIFOLD} points fitted start scale",
    ),
    "PiecewiseModel": Kind(
        "manifolds.piecewise:PiecewiseModel",
        f"{_OF_A_MANIFOLD} modes partition offsets spaces system local",
    ),
    "QuadraticModel": Kind(
        "manifolds.quadratic:QuadraticModel",
        f"{_OF_A_MANIFOLD} encoder shift decoder",
    ),
    "RegistrationModel": Kind(
        "manifolds.registration:RegistrationModel",
        f"{_OF_A_MANIFOLD} alignment modes shift bias",
    ),
    "Quantiles": Kind("manifolds.wasserstein:Quantiles", "grid edges"),
    "WassersteinModel": Kind(
        "manifolds.wasserstein:WassersteinModel",
        f"{_OF_A_MANIFOLD} quantiles origin directions convex",
    ),
    "Expression": Kind("parametric.expressions:Expression", "text names"),
    "ParameterSpace": Kind("parametric.parameters:ParameterSpace", "names low high log_names"),
    "Projection": Kind("snapshots.projection:Projection", "basis coordinates remainders"),
    "Field": Kind("space.fields:Field", "name start stop weight kept"),
    "InnerProduct": Kind("space.product:InnerProduct", "matrix name fields"),
}
"""Each class that a file may hold, by its name on disk. Reading builds no others."""

MIGRATIONS = {
    "RadialRegression": "learning.regression:from_radial_regression",
    "Estimator": "inverse.estimator:from_saved_fields",
    "ReducedSystem": "linear.reduced:from_saved_system",
    "GalerkinModel": "linear.galerkin_model:from_saved_model",
}
"""The functions that build today's object from the fields that some release has written."""


def name_on_disk(value: object) -> str | None:
    """That of its class; None if it cannot be saved."""
    own = type(value)
    home = f"{own.__module__.removeprefix('romkit.')}:{own.__name__}"
    return next((name for name, kind in KINDS.items() if kind.home == home), None)


def rebuild(name: str, saved: dict[str, Any]) -> Any:
    """The object that was saved under this name, from its fields."""
    if name not in KINDS.keys() | MIGRATIONS.keys():
        raise ValueError(f"it holds a '{name}', which this romkit does not know.")
    attributes = KINDS[name].attributes if name in KINDS else {}
    build = located(MIGRATIONS.get(name) or KINDS[name].home)
    return build(**{attributes.get(key, key): value for key, value in saved.items()})


@cache
def located(home: str) -> Callable[..., Any]:
    """The class or function at "module:name"."""
    module, _, name = home.partition(":")
    found: Callable[..., Any] = getattr(import_module(f"romkit.{module}"), name)
    return found
