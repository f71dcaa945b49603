"""Every method, on every kind of problem: results, flags and notes follow each change of wording.

With ROMKIT_ALL_SEEDS set, the costly methods take as many seeds as the others.
"""

import logging
import os

import numpy as np
import pytest
from invariance.bank import SEEDS, Method, Numbers, faults
from invariance.cases import case_of
from invariance.changes import Change
from invariance.families import KINDS, family_of
from invariance.methods import METHODS

import romkit
from romkit.linear import range_finder


def plain_case(kind, seed):
    return case_of(family_of(kind, seed), kind, seed, frozenset())


@pytest.mark.parametrize(
    ("name", "kind"), [(name, kind) for name, method in METHODS.items() for kind in method.kinds]
)
def test_a_method_follows_every_change(name, kind):
    method = METHODS[name]
    seeds = [seed for seed in range(SEEDS) if method.applies(plain_case(kind, seed))]
    assert seeds, "No problem of this kind suits the method."
    for seed in seeds if os.environ.get("ROMKIT_ALL_SEEDS") else seeds[: method.seeds]:
        found = faults(method, kind, seed)
        assert not found, "\n".join([f"Seed {seed}:", *found])


def as_written(case):
    """What the case hands to romkit, with nothing mapped back."""
    problem = case.problem
    arrays = [term.toarray() for term in problem.equation.operator.terms] + [
        problem.geometry.coordinates,
        problem.parameters.low,
        case.train.take(),
        case.train.parameters,
        case.sensors.functionals,
    ]
    return {"all": (problem.parameters.names, [each.tobytes() for each in arrays])}


@pytest.mark.parametrize("change", Change, ids=lambda change: change.name)
def test_each_change_changes_some_problem(change):
    def is_changed(kind, seed):
        changed = case_of(family_of(kind, seed), kind, seed, frozenset({change}))
        return as_written(changed) != as_written(plain_case(kind, seed))

    assert is_changed("mixed", 1) or is_changed("transient", 2)


def culprits(method, kind, seeds):
    return {text.partition(":")[0] for seed in seeds for text in faults(method, kind, seed)}


def test_a_threshold_with_a_unit_is_found_and_traced_to_the_units(monkeypatch):
    """POD's numerical rank is made to count the singular values above 10⁻⁶."""
    rank = property(lambda spectrum: max(np.count_nonzero(spectrum.sigma > 1e-6), 1))
    monkeypatch.setattr(range_finder.Spectrum, "numerical_rank", rank)
    found = culprits(METHODS["centred POD"], "steady", range(0, 8, 2))
    assert found == {"SOLUTION_UNIT"}


def test_a_number_a_flag_and_a_note_are_each_compared():
    def number(case):
        return {"first": Numbers(case.plain_thetas(case.train_thetas)[0])}

    def flag(case):
        return {"is sorted": list(case.name.values()) == list(case.name)}

    def note(case):
        states = case.train.take()
        if states.std(axis=0).max() < 0.1 * np.abs(states).max():
            logging.getLogger(romkit.__name__).warning("The states hardly vary.")
        return {}

    assert culprits(Method(number), "steady", [1]) == {"SNAPSHOT_ORDER"}
    assert culprits(Method(flag), "steady", [1]) == {"NAMES"}
    assert culprits(Method(note), "steady", [1]) == {"SOLUTION_OFFSET"}
    assert not culprits(Method(note, {Change.SOLUTION_OFFSET: "As planted."}), "steady", [1])


@pytest.mark.parametrize("kind", KINDS)
def test_no_tolerance_comes_near_what_the_solutions_vary_by(kind):
    for seed in range(SEEDS):
        case = case_of(family_of(kind, seed), kind, seed, frozenset(Change))
        variation = case.truth.std(axis=0).max()
        assert 1e-2 < variation < 1e2
        assert case.rounding * case.mode_condition < 1e-3 * variation
