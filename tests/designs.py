"""Ways in which people sample parameters, and fields to sample. The benchmarks use them too."""

from itertools import product

import numpy as np
from scipy.interpolate import RBFInterpolator

import romkit

X = np.linspace(0, 1, 40)
DESIGNS = "random", "grid", "one at a time", "two levels", "repeated", "trajectories"


def field(kind, random):
    """The number of parameters, each from 1 to 10, and the map from rows of them to states."""
    a, b, c = random.uniform(0.5, 1.5, 3)
    if kind == "block":
        return 4, romkit.thermal_block(resolution=6, backend="skfem").solver(1000)
    if kind == "wave":
        return (
            3,
            lambda p: (
                np.exp(-a * p[:, :1] / 10 * X) * np.sin(b * p[:, 1:2] / 3 * X + c * p[:, 2:] / 5)
            ),
        )
    return 2, lambda p: np.exp(-((X - p[:, :1] / 14 - 0.1) ** 2) / (a * (0.02 + 0.005 * p[:, 1:])))


def design(kind, dim, random):
    """Rows of parameters, and their names."""
    names, steps = [f"p{index}" for index in range(dim)], np.linspace(1, 10, 12)
    points = random.uniform(1, 10, (100, dim))
    rows = {
        "random": points,
        "grid": list(product(np.linspace(1, 10, {2: 7, 3: 5, 4: 3}[dim]), repeat=dim)),
        "one at a time": [np.where(np.arange(dim) == i, v, 5) for i in range(dim) for v in steps],
        "two levels": np.column_stack([points[:, 1:], random.choice([1, 10], 100)]),
        "repeated": points[:40].repeat(3, axis=0),
        "trajectories": [[*run, t] for run in points[:15, 1:] for t in steps],
    }[kind]
    return np.array(rows, dtype=float), [*names[:-1], "t"] if kind == "trajectories" else names


def fitted(thetas, states, names=()):
    train = romkit.Snapshots.of(states, parameters=thetas, names=names)
    return romkit.regress(romkit.pod(train, tolerance=1e-10), train), train


def trial(field_kind, design_kind, seed):
    """Unflagged new runs' error over that reported; all new runs' over SciPy's; the share unflagged."""
    random = np.random.default_rng(seed)
    dim, solve = field(field_kind, random)
    thetas, names = design(design_kind, dim, random)
    model, train = fitted(thetas, solve(thetas), names)
    new = anywhere = model.parameters.sample(1000, seed=seed)
    covered = 1 - model.evaluate(anywhere).far_from_samples.mean()
    if covered < 0.01:  # so the new runs are like the design's own
        new = design(design_kind, dim, random)[0]
        new = np.where(np.isin(new, [1, 5, 10]), new, random.uniform(1, 10, new.shape))

    errors = np.linalg.norm(model.predict(new) - solve(new), axis=1)
    is_trusted = ~model.evaluate(new).far_from_samples
    reported = model.cross_validation(train).average[-1]
    distinct = np.unique(thetas, axis=0)
    peer = RBFInterpolator(np.log(distinct), solve(distinct), kernel="cubic")(np.log(anywhere))
    over_peer = np.linalg.norm(model.predict(anywhere) - solve(anywhere)) / np.linalg.norm(
        peer - solve(anywhere)
    )
    return np.sqrt(np.mean(errors[is_trusted] ** 2)) / reported, over_peer, covered
