"""The tutorial's pictures of fields."""

from typing import TYPE_CHECKING, cast

import numpy as np

import romkit
from romkit.inputs.arrays import Array
from romkit.inverse.diagnostics import at_two_widths, central_sensor, observed_part
from romkit.inverse.functionals import SensorModel
from romkit.problems.thermal_block import block_indicators
from romkit.slices.sliced import Kind, Rows, Sliced
from romkit.snapshots.by_slices import states_at

from ..plots import FieldPlot
from ..session import Session
from .canvas import picture

if TYPE_CHECKING:
    from romkit import Basis, Estimator, NonlinearModel, Snapshots, Training

SHOWN = 3
"""The latent dimension at which the nonlinear methods are pictured."""


def snapshots(session: Session) -> None:
    """The first few solutions and, for the thermal block, their coefficients."""
    train, problem, figures = session.sets.train, session.config.problem, session.result.figures
    titles = [f"snapshot {row}" for row in range(min(len(train), 3))]
    box = romkit.ParameterSpace.around(train.parameters, train.names)
    where = "; ".join(box.describe(theta, digits=3) for theta in train.parameters[:3])
    states = states_at(train, range(len(titles)), session.executor)
    picture(
        session,
        "snapshots",
        f"The first training states, at {where}." if box.dim else "The first training states.",
        dict(zip(titles, states, strict=True)),
    )
    if problem.name == "thermal_block" and train.geometry and train.geometry.mesh:
        cells = romkit.Geometry.lagrange(train.geometry.mesh, 0)
        values = train.parameters[:3] @ block_indicators(
            cells.nodes, problem.model_dump()["blocks"]
        )
        panels = dict(zip(titles, values, strict=True))
        figures["coefficient"] = FieldPlot("Their conductivities a(θ).", cells, panels)


def estimate(
    session: Session, basis: "Basis", estimator: "Estimator", state: Rows, role: str
) -> None:
    """A state beside its projection and its PBDW estimate."""
    sensors, n, random = session.sensors, estimator.n, np.random.default_rng(session.config.seed)
    readings = random.normal(sensors.read(state), estimator.noise)
    projection = _projected(basis, n, state)
    estimate = estimator.combination(estimator.encode(readings))
    picture(
        session,
        "pbdw_fields",
        f"A {role} state, its projection on Vₙ, and its estimate from the sensors (dots), at n = {n}.",
        {
            "state u": state,
            "projection on Vₙ": projection,
            "PBDW estimate": estimate,
            "u − projection": state - projection,
            "u − estimate": state - estimate,
        },
        points=sensors.positions,
        point_fields=sensors.fields,
    )


def representers(session: Session, state: Rows) -> None:
    """The tutorial's pictures of a representer at two widths and of P_W u, in L² and in V."""
    sensors, geometry, given = session.sensors, session.sets.geometry, session.config.sensors
    if sensors.positions is None or geometry is None or given.name == "matrix":
        return
    if isinstance(sensors.functionals, Sliced):  # this process would have to hold all of Wₘ
        return
    state = np.asarray(state)
    names = {"l2": "L²", "h1": "H¹", "h1_scaled": "H¹", "h1_semi": "H¹"}
    products = {names.get(session.sets.product.name, "V"): session.sets.product}
    if geometry.mesh is not None and "L²" not in products and geometry.mass.diagonal().all():
        products = {"L²": romkit.InnerProduct(geometry.mass)} | products
    middle = central_sensor(sensors.positions)
    field, component = sensors.fields[middle], sensors.components[middle]
    shown = {"": sensors.functionals[middle]}
    if given.name != "point":
        own = SensorModel.of(geometry, given.name, given.width, component, field)
        functionals = at_two_widths(own, sensors.positions[middle])
        shown = {f", width {width:.2g}": each for width, each in functionals.items()}
    panels: dict[str, Array] = {}
    for name, product in products.items():
        panels |= {f"ω in {name}{text}": product.riesz(each) for text, each in shown.items()}
        panels[f"u projected on Wₘ in {name}"] = observed_part(sensors, product, state)
    session.result.figures["representers"] = FieldPlot(
        "The Riesz representer ω of the central sensor, and all that the sensors see of the state u.",
        geometry.of_field(field),
        panels,
        columns=len(shown) + 1,
    )


def reconstructions(
    session: Session, training: "Training", models: "dict[str, NonlinearModel]", unseen: "Snapshots"
) -> None:
    """One state as each method renders it: for the transport problem, the tutorial's step at 0.45."""
    problem, geometry = session.sets.problem, session.sets.canvas
    subject = "A training state" if session.sets.test is None else "An unseen state"
    theta, state = unseen.parameters[0], unseen[0]
    if problem is not None and problem.name == "transport":
        subject, theta, state = "The step at θ = 0.45", np.array([0.45]), problem.solve([0.45])
        _linear_steps(session, training.basis, state)
    n = min((model.size for model in models.values()), default=SHOWN)
    renderings = {f"POD, n = {n}": _projected(training.basis, n, state)}
    for method, model in models.items():
        known = theta if 0 < theta.size == model.parameters.dim else None
        renderings[f"{method}, n = {model.size}"] = model.decode(model.encode(state, known))
    overlaid = {name: {"state": state, "reconstruction": each} for name, each in renderings.items()}
    session.result.figures["nonlinear_fields"] = FieldPlot(
        f"{subject}, as each method reconstructs it.",
        geometry,
        overlaid if geometry is None or geometry.dim == 1 else {"state": state} | renderings,
        columns=4 if len(renderings) > 5 else 3,
    )


def _linear_steps(session: Session, pod: "Basis", step: Array) -> None:
    greedy = romkit.greedy(session.sets.train, 30, guide=pod, executor=session.executor)
    panels = {
        f"n = {n}": {
            "state": step,
            "POD": _projected(pod, n, step),
            "greedy": _projected(greedy, n, step),
        }
        for n in (3, 15, 30)
    }
    caption = "The step at θ = 0.45, projected on the POD and greedy spaces. Both converge slowly."
    session.result.figures["linear_fields"] = FieldPlot(caption, session.sets.geometry, panels)


def _projected(basis: "Basis", n: int, state: Kind) -> Kind:
    """Sliced, if the state and the basis are."""
    projection = basis.combination(basis.encode(state)[:n])
    return cast(Kind, projection if isinstance(state, Sliced) else np.asarray(projection))
