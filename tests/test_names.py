import numpy as np
import pandas as pd
import pytest

import romkit

BOX = romkit.ParameterSpace.of({"k": (0, 2), "h": (2, 5)})
COLUMNS = {"h": [3.0, 4.0], "k": [1.0, 2.0]}
STATES = np.arange(12.0).reshape(2, 6)


@pytest.mark.parametrize("table", [dict, pd.DataFrame])
def test_columns_are_found_in_any_order_letter_case_and_unit(table):
    given = table({"run": ["a", "b"], "H [m]": [3, 4], "K": [1, 2]})
    assert BOX.rows(given).tolist() == [[1, 3], [2, 4]]
    assert BOX.contains(given).all()
    with pytest.raises(romkit.InputError, match="no column 'h'"):
        BOX.rows(table({"k": [1], "c": [3]}))


def test_other_titles_go_in_order_with_a_note(caplog):
    assert BOX.rows(pd.DataFrame({"b": [1], "a": [3]})).tolist() == [[1, 3]]
    assert "(b, a) are taken in order, as k, h" in caplog.text


@pytest.mark.parametrize("table", [dict, pd.DataFrame])
def test_snapshots_keep_the_names_of_their_parameters(table, tmp_path):
    np.save(tmp_path / "u.npy", STATES)
    imported = romkit.import_data(tmp_path / "u.npy", tmp_path, parameters=table(COLUMNS))[0]
    for each in imported, romkit.Snapshots.of(STATES, parameters=table(COLUMNS)):
        assert (each.names, each.parameters.tolist()) == (("h", "k"), [[3, 1], [4, 2]])
    ordered = romkit.Snapshots.of(STATES, parameters=table(COLUMNS), names=BOX.names)
    assert (ordered.names, ordered.parameters.tolist()) == (("k", "h"), [[1, 3], [2, 4]])


def test_noise_levels_go_by_their_sensors(block):
    sensors = romkit.Sensors.at(block.problem.geometry, 4)
    noise = pd.Series([4e-9, 3e-9, 2e-9, 1e-9], index=sensors.names[::-1])
    estimator = romkit.pbdw(block.basis, sensors, block.train, noise=noise)
    assert estimator.noise.tolist() == [1e-9, 2e-9, 3e-9, 4e-9]


def test_a_sets_parameters_meet_a_problems_by_name(block):
    problem, names = block.problem, block.problem.parameters.names
    sensors = romkit.Sensors.at(problem.geometry, 9)

    def errors(order):
        table = pd.DataFrame(block.thetas, columns=names)[list(names[::order])]
        train = romkit.Snapshots.of(block.train, problem.product, parameters=table)
        basis = block.basis.truncated(6)
        curved = romkit.fit_nonlinear("quadratic", train, 3, problem=problem)
        cells = romkit.pbdw(basis, sensors, train, variant="piecewise", cells=4, problem=problem)
        return np.hstack(
            [
                romkit.regress(basis, train, problem=problem).errors(train).worst,
                romkit.galerkin_errors(romkit.galerkin(problem, basis), train).error.worst,
                romkit.nonlinear_errors(curved, train).prediction,
                problem.product.norms(cells.estimate(sensors.read(block.test)) - block.test),
            ]
        )

    assert errors(-1) == pytest.approx(errors(1))
