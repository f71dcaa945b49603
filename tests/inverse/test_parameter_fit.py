"""Parameter estimates, their flags, and their freedom from units."""

import numpy as np
import pytest

import romkit
from references import rms


def estimator_of(problem, sensors, /, size=25, count=200, sampler="uniform", **options):
    train = problem.snapshots(problem.parameters.sample(count, sampler))
    return romkit.pbdw(romkit.pod(train, size), sensors, train, **{"problem": problem} | options)


@pytest.mark.parametrize("scale", ["linear", "log"])
def test_parameters_over_decades_come_back(scale):
    problem = romkit.thermal_block(resolution=12, range=(0.01, 100, scale), backend="skfem")
    sensors = romkit.Sensors.at(problem.geometry, 16, "point")
    thetas = problem.parameters.sample(100, "loguniform", seed=7)
    estimator = estimator_of(problem, sensors, 22, sampler="loguniform")
    found = estimator.estimate_parameters(sensors.read(problem.solve(thetas)))
    assert found.parameters == pytest.approx(thetas, rel=1e-3)
    assert found.explained.all()
    assert estimator.fit.accuracy < 1e-7


@pytest.mark.parametrize(
    ("blocks", "size", "count", "noise", "least"),
    [
        ((4, 4), 25, 200, 0, 0),  # the model's error hides θ
        ((3, 3), 40, 200, 0, 0.05),
        ((3, 2), 24, 24, 0, 0.05),  # a basis that fits its own states exactly
        ((2, 2), 4, 100, 0, 0),
        ((2, 2), 20, 100, 1e-5, 0.3),
        (None, 25, 200, 0, 0.02),  # a regression
    ],
)
def test_determined_rows_are_within_a_tenth_of_a_range(blocks, size, count, noise, least):
    problem = romkit.thermal_block(blocks, 12, backend="skfem") if blocks else romkit.bump(24)
    sensors = romkit.Sensors.at(problem.geometry, *((25, "gaussian") if blocks else (9, "point")))
    box, thetas = problem.parameters, problem.parameters.sample(150, seed=7)
    readings = np.random.default_rng(0).normal(sensors.read(problem.solve(thetas)), noise)
    found = estimator_of(problem, sensors, size, count, noise=noise).estimate_parameters(readings)
    misses = np.abs(box.to_unit(found.parameters) - box.to_unit(thetas)).max(axis=1)
    assert (misses[found.determined] > 0.1).sum() <= 0.05 * found.determined.sum()
    assert found.determined.mean() >= least
    assert found.explained.mean() > 0.95


def test_determined_turns_false_where_the_noise_reaches_a_tenth_of_the_range():
    """u = (a, b), read directly, so each parameter's standard deviation is its sensor's noise."""
    loads = [("a", np.array([1.0, 0])), ("b", np.array([0, 1.0]))]
    problem = romkit.matrix_problem({"a": (1, 2), "b": (1, 2)}, [(1, np.eye(2))], loads)
    estimator = estimator_of(problem, romkit.Sensors.of(np.eye(2)), 2, 20)
    flags = [
        estimator.with_noise([0.001, noise]).estimate_parameters([1.5, 1.5]).determined[0]
        for noise in (0.02, 0.045)
    ]
    assert flags == [True, False]


def scaled_block(units):
    block = romkit.thermal_block(resolution=8, backend="skfem")
    names = block.parameters.names
    box = {name: (unit, 10 * unit) for name, unit in zip(names, units, strict=True)}
    terms = [
        (name, term / unit)
        for name, term, unit in zip(names, block.operator.terms, units, strict=True)
    ]
    loads = [(1, block.load.terms[0])]
    problem = romkit.matrix_problem(box, terms, loads, inner_product=block.product.matrix)
    return problem, romkit.Sensors.at(block.geometry, 9, "point").functionals


@pytest.mark.parametrize(
    "options",
    [{}, {"problem": None}, {"variant": "affine"}, {"variant": "piecewise", "cells": 4}],
    ids=["galerkin", "regression", "affine", "piecewise"],
)
@pytest.mark.parametrize("noise", [0, 1e-4])
def test_the_units_of_a_sensor_or_a_parameter_change_nothing(options, noise):
    def outcome(of_sensors, of_parameters):
        problem, functionals = scaled_block(of_parameters)
        sensors = romkit.Sensors.of(functionals * of_sensors[:, None])
        levels = noise * of_sensors * np.linspace(0.5, 2, 9)
        estimator = estimator_of(problem, sensors, 12, 120, noise=levels, **options)
        readings = sensors.read(problem.solve(problem.parameters.sample(30, seed=7)))
        readings += levels * np.random.default_rng(0).normal(size=readings.shape)
        readings[:5, 8], readings[5:10, 2] = 0, np.nan
        found, surprise = estimator.estimate_parameters(readings), estimator.surprise(readings)
        assert (~found.explained | (surprise > 1))[:5].all()
        flags = [*found.determined, *found.explained, estimator.n, estimator.penalty]
        thetas = (found.parameters / of_parameters)[found.determined]
        return flags, estimator.estimate(readings), surprise, thetas

    flags, *numbers = outcome(np.ones(9), np.ones(4))
    other_flags, *others = outcome(np.array([1e6, 1, 1e-6, *[1] * 6]), np.array([1e-6, 1, 1e6, 1]))
    assert other_flags == flags
    for ours, theirs, digits in zip(numbers, others, (1e-8, 1e-6, 1e-4), strict=True):
        assert np.abs(ours - theirs).max(initial=0) <= digits * np.abs(ours).max(initial=0)


def test_a_noisy_sensor_does_not_excuse_the_others():
    problem = romkit.thermal_block(resolution=8, backend="skfem")
    sensors, noise = romkit.Sensors.at(problem.geometry, 9, "point"), np.r_[1e-2, np.full(8, 1e-6)]
    exact = sensors.read(problem.solve(problem.parameters.sample(40, seed=7)))
    readings = np.random.default_rng(0).normal(exact, noise)
    readings[20:, 8] += 0.1 * rms(exact[:, 8])
    found = estimator_of(problem, sensors, 15, noise=noise).estimate_parameters(readings)
    assert found.explained.tolist() == [True] * 20 + [False] * 20


def test_a_small_basis_does_not_spoil_the_parameters():
    problem = romkit.thermal_block(resolution=8, backend="skfem")
    sensors, thetas = romkit.Sensors.at(problem.geometry, 9), problem.parameters.sample(60, seed=7)
    found = estimator_of(problem, sensors, 2).estimate_parameters(
        sensors.read(problem.solve(thetas))
    )
    assert np.median(np.abs(found.parameters - thetas).max(axis=1)) < 0.2


def test_the_models_errors_are_those_at_new_parameters_even_if_the_basis_holds_every_snapshot():
    problem = romkit.thermal_block(resolution=12, backend="skfem")
    sensors, thetas = romkit.Sensors.at(problem.geometry, 9), problem.parameters.sample(200, seed=7)
    fit = estimator_of(problem, sensors, 12, 12).fit
    true = fit.forward.predict(thetas) - sensors.read(problem.solve(thetas))
    assert 0.3 < np.linalg.norm(rms(fit.errors)) / np.linalg.norm(rms(true)) < 30


def test_the_search_goes_by_decades_even_on_a_linear_scale():
    terms = [("a", np.diag([1.0, 0])), ("b", np.diag([0, 1.0]))]
    problem = romkit.matrix_problem(dict.fromkeys("ab", (1e-5, 1e7)), terms, [(1, np.ones(2))])
    thetas = problem.parameters.sample(50, "loguniform", seed=7).clip(max=1)
    found = estimator_of(problem, romkit.Sensors.of(np.eye(2)), 2, 20).estimate_parameters(
        1 / thetas
    )
    assert found.parameters == pytest.approx(thetas, rel=1e-4, abs=0)
