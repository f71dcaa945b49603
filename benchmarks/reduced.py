"""The weak greedy, and queries of its model. The error is the model's largest bound on 200 parameters."""

import pickle
from typing import Any

import numpy as np

import romkit
from benchmarks.harness import CORES, Measure, scratch, stopwatch
from benchmarks.setting import cluster, in_processes, make_problem, pymor_model
from romkit.linear.coercivity import smallest_eigenvalue


def our_greedy(problem: list[Any], count: int, size: int) -> Measure:
    made = make_problem(problem)
    with cluster() as executor, stopwatch() as seconds:
        model = romkit.weak_greedy(
            made, made.parameters.sample(count), size, executor=executor
        ).model
    return Measure(
        seconds(), float(model.evaluate(made.parameters.sample(200, seed=1)).bound.max())
    )


def pymor_greedy(problem: list[Any], count: int, size: int) -> Measure:
    """Its coercivity constant is given to it, while ours is computed in the time."""
    from pymor.algorithms.greedy import rb_greedy
    from pymor.parameters.functionals import ExpressionParameterFunctional
    from pymor.reductors.coercive import CoerciveRBReductor

    made = make_problem(problem)
    model = pymor_model(made)
    constant = smallest_eigenvalue(sum(made.operator.terms), made.product.matrix)
    coercivity = ExpressionParameterFunctional(f"{constant} * min(theta)", model.parameters)
    candidates = [model.parameters.parse(theta) for theta in made.parameters.sample(count)]
    with stopwatch() as seconds:
        reductor = CoerciveRBReductor(
            model, product=model.v_product, coercivity_estimator=coercivity
        )
        reduced = rb_greedy(model, reductor, candidates, max_extensions=size)["rom"]
    (scratch() / "pymor.pickle").write_bytes(pickle.dumps(reduced))
    return Measure(
        seconds(),
        max(reduced.estimate_error(theta)[0] for theta in made.parameters.sample(200, seed=1)),
    )


def _our_model(problem: list[Any], size: int) -> Any:
    made = make_problem(problem)
    return romkit.weak_greedy(made, made.parameters.sample(200), size).model


def our_queries(problem: list[Any], count: int, size: int, batched: bool) -> Measure:
    _our_model(problem, size).save(scratch() / "model.zarr")
    return _per_query(in_processes(_our_loop, count if batched else 2000, batched), count)


def _our_loop(share: int, count: int, batched: bool) -> float:
    model = romkit.load(scratch() / "model.zarr")
    thetas = model.parameters.sample(count // CORES, seed=share)
    with stopwatch() as seconds:
        for rows in [thetas] if batched else thetas:
            model.evaluate(rows)
    return seconds() / len(thetas)


def pymor_queries(problem: list[Any], count: int, size: int) -> Measure:
    if not (scratch() / "pymor.pickle").exists():
        pymor_greedy(problem, 200, size)
    return _per_query(in_processes(_pymor_loop), count)


def _pymor_loop(share: int) -> float:
    model = pickle.loads((scratch() / "pymor.pickle").read_bytes())
    model.disable_logging()
    thetas = [
        model.parameters.parse(theta)
        for theta in np.random.default_rng(share).uniform(1, 10, (1000, 4))
    ]
    with stopwatch() as seconds:
        for theta in thetas:
            model.compute(solution=True, solution_error_estimate=True, mu=theta)
    return seconds() / len(thetas)


def _per_query(timings: list[float], count: int) -> Measure:
    return Measure(float(np.mean(timings)) * count / CORES)


def readings(problem: list[Any], count: int) -> Measure:
    """Noisy rows to reduced coordinates, with one sensor down in a tenth of them."""
    made, random = make_problem(problem), np.random.default_rng(0)
    states, sensors = made.solve(made.parameters.sample(200)), romkit.Sensors.at(made.geometry)
    estimator = romkit.pbdw(
        romkit.pod(states, 25, product=made.product), sensors, states, noise=1e-6
    )
    rows = random.choice(sensors.read(states), count) + random.normal(
        0, 1e-6, (count, len(sensors))
    )
    rows[np.arange(0, count, 10), random.integers(len(sensors), size=count // 10)] = np.nan
    with stopwatch() as seconds:
        estimator.encode(rows)
    return Measure(seconds())
