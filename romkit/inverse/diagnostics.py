"""What sensors reveal: how well they tell the parameters, and which part of a state they see."""

from dataclasses import replace

import numpy as np

from romkit.inputs.arrays import Array, Mask, row_norms
from romkit.inverse.estimator import Estimator
from romkit.inverse.functionals import SensorModel
from romkit.inverse.sensors import Sensors
from romkit.space.orthonormal import span
from romkit.space.product import InnerProduct

_WIDER = 2.5  # the second sensor's width over the first's, for a picture that compares them


def parameter_errors(
    estimator: Estimator, coordinates: Array, thetas: Array, seed: int
) -> tuple[Array, Mask]:
    """Estimate θ from the noisy readings of states with these coordinates in the estimator's frame.

    Returns each state's largest error as a share of the range, and whether its θ is determined.
    """
    box = estimator.parameters
    assert box is not None
    exact = coordinates @ estimator.observation.T
    found = estimator.estimate_parameters(
        np.random.default_rng(seed).normal(exact, estimator.noise)
    )
    errors = np.abs(box.to_unit(found.parameters) - box.to_unit(thetas)).max(axis=1)
    return errors, found.determined


def central_sensor(positions: Array) -> int:
    """The one nearest to the mean of them all."""
    return int(row_norms(positions - positions.mean(axis=0)).argmin())


def at_two_widths(model: SensorModel, position: Array) -> dict[float, Array]:
    """By their widths, the functionals of such a sensor and of a wider one."""
    models = model, replace(model, width=_WIDER * model.width)
    return {each.width: each.functionals(position[None])[0] for each in models}


def observed_part(sensors: Sensors, product: InnerProduct, state: Array) -> Array:
    """P_W u, the projection of the state on the span of the sensors' Riesz representers."""
    observed = span(product, np.asarray(sensors.representers(product)))
    return np.asarray(product.inner(state, observed) @ observed)
