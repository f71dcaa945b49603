"""The tutorial's pictures of fields."""

import numpy as np

import romkit
from romkit.arrays import Array
from romkit.inverse.functionals import SensorModel
from romkit.problems.thermal_block import block_indicators

from .result import FieldPlot
from .session import Session

SHOWN = 3
"""The latent dimension at which the nonlinear methods are pictured."""


def snapshots(session: Session) -> None:
    """The first few solutions and, for the thermal block, their coefficients."""
    train, problem, figures = session.train, session.config.problem, session.result.figures
    titles = [f"snapshot {row}" for row in range(min(len(train), 3))]
    box = romkit.ParameterSpace.around(train.parameters, train.names)
    where = "; ".join(box.describe(theta, digits=3) for theta in train.parameters[:3])
    figures["snapshots"] = FieldPlot(
        "The first training states" + f", at {where}." * bool(box.dim),
        train.geometry,
        dict(zip(titles, train.take(range(len(titles))), strict=True)),
    )
    if problem.name == "thermal_block" and train.geometry and train.geometry.mesh:
        cells = romkit.Geometry.lagrange(train.geometry.mesh, 0)
        values = train.parameters[:3] @ block_indicators(cells.nodes, problem.blocks)
        figures["coefficient"] = FieldPlot(
            "Their conductivities a(θ).", cells, dict(zip(titles, values, strict=True))
        )


def estimate(
    session: Session, basis: "romkit.Basis", estimator: "romkit.Estimator", state: Array, role: str
) -> None:
    sensors, n = session.sensors, estimator.n
    readings = sensors.read(state) + np.random.default_rng(session.config.seed).normal(
        0, estimator.noise
    )
    projection, estimate = basis.decode(basis.encode(state)[:n]), estimator.estimate(readings)
    session.result.figures["pbdw_fields"] = FieldPlot(
        f"A {role} state, its projection on Vₙ, and its estimate from the sensors (dots), at n = {n}.",
        session.geometry,
        {
            "state u": state,
            "projection on Vₙ": projection,
            "PBDW estimate": estimate,
            "u − projection": state - projection,
            "u − estimate": state - estimate,
        },
        sensors.positions,
    )


def representers(session: Session, state: Array) -> None:
    """The tutorial's pictures of a representer at two widths and of P_W u, in L² and in V."""
    sensors, geometry, given = session.sensors, session.geometry, session.config.sensors
    if sensors.positions is None or geometry is None or given.name == "matrix":
        return
    names = {"l2": "L²", "h1": "H¹₀", "h1_semi": "H¹₀"}
    products = {names.get(session.product.name, "V"): session.product}
    if geometry.mesh is not None and geometry.mass.diagonal().all():
        products = {"L²": romkit.InnerProduct(geometry.mass)} | products
    middle = int(
        np.linalg.norm(sensors.positions - sensors.positions.mean(axis=0), axis=1).argmin()
    )
    shown = {"": sensors.functionals[middle]}
    width = SensorModel.of(geometry, given.name, given.width, given.component).width
    if given.name != "point":
        wider = romkit.Sensors.at(
            geometry,
            sensors.positions[[middle]],
            given.name,
            width=2.5 * width,
            component=given.component,
        )
        shown = {
            f", width {width:.2g}": shown[""],
            f", width {2.5 * width:.2g}": wider.functionals[0],
        }
    panels: dict[str, Array] = {}
    for name, product in products.items():
        panels |= {
            f"ω in {name}{text}": product.riesz(functional[None])[0]
            for text, functional in shown.items()
        }
        observed = product.span(sensors.representers(product))
        panels[f"u projected on Wₘ in {name}"] = product.inner(state[None], observed)[0] @ observed
    session.result.figures["representers"] = FieldPlot(
        "The Riesz representer ω of the central sensor, and all that the sensors see of the state u.",
        geometry,
        panels,
        columns=len(shown) + 1,
    )


def reconstructions(
    session: Session,
    training: "romkit.Training",
    models: "dict[str, romkit.NonlinearModel]",
    unseen: "romkit.Snapshots",
) -> None:
    """One state as each method renders it: for the transport problem, the tutorial's step at 0.45."""
    step, geometry = session.config.problem.name == "transport", session.geometry
    theta = np.array([[0.45]]) if step else unseen.parameters[:1]
    state = session.problem.solve(theta) if step else unseen.take([0])

    def projected(basis: "romkit.Basis", n: int) -> Array:
        return basis.decode(basis.encode(state[0])[:n])

    renderings = {f"POD, n = {SHOWN}": projected(training.basis, SHOWN)}
    for method, model in models.items():
        known = theta if 0 < theta.size == model.parameters.dim else None
        renderings[f"{method}, n = {model.latent}"] = model.decode(model.encode(state, known))[0]
    flat = geometry is None or geometry.dim == 1
    session.result.figures["nonlinear_fields"] = FieldPlot(
        f"{'The step at θ = 0.45' if step else 'An unseen state'}, as each method reconstructs it.",
        geometry,
        {title: {"state": state[0], "reconstruction": each} for title, each in renderings.items()}
        if flat
        else {"state": state[0]} | renderings,
        columns=4 if len(renderings) > 5 else 3,
    )
    if step:
        greedy = romkit.greedy(session.train, 30, guide=training.basis, executor=session.executor)
        session.result.figures["linear_fields"] = FieldPlot(
            "The step at θ = 0.45, projected on the POD and greedy spaces. Both converge slowly.",
            geometry,
            {
                f"n = {n}": {
                    "state": state[0],
                    "POD": projected(training.basis, n),
                    "greedy": projected(greedy, n),
                }
                for n in (3, 15, 30)
            },
        )
