"""A problem in one wording, with all that a method needs, and the maps back to the plain wording."""

import logging
from abc import ABC, abstractmethod
from contextlib import contextmanager
from functools import cache, cached_property
from logging.handlers import BufferingHandler

import numpy as np
from invariance.changes import Change, Wording

import romkit
from references import rms

MODES = 4
SENSORS = 7
NOISE = 0.01  # of what a sensor's readings vary by
_RUNS, _TEST_RUNS = 24, 4
_CONDITION = 1e3  # of the plain matrices: about 30 for so few cells, times a contrast of 30


@contextmanager
def notes_taken():
    """romkit's warnings in the block go to this list of records, and nowhere else."""
    logger, handler = logging.getLogger("romkit"), BufferingHandler(capacity=10**6)
    handler.setLevel(logging.WARNING)
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [handler], False
    try:
        yield handler.buffer
    finally:
        logger.handlers, logger.propagate = before


@cache
def case_of(family, kind, seed, changes=frozenset()):
    return family(kind, seed, changes)


class Case(ABC):
    """In the plain wording, the domain, the time span and the solutions are all of size one.

    A family writes `build`. It draws from `self.random` alone, so that every wording of a seed is
    the same problem.
    """

    labels = ()  # the plain names of its fields, regions and boundaries

    def __init__(self, kind, seed, changes):
        self.kind, self.seed = kind, seed
        self.wording = wording = Wording(seed, changes)
        self.random = np.random.default_rng([seed, *kind.encode()])
        self.plain_box = romkit.ParameterSpace.of(
            {"pa": (0.3, 6, "log") if seed % 3 else (0.5, 3), "pb": (0.5, 2), "pc": (-1, 1)}
        )
        self.name = wording.names([*self.plain_box.names, *self.labels, "mean"])
        self.time_unit = float(wording.units(Change.TIME_UNIT))
        self.length_unit = float(wording.units(Change.LENGTH_UNIT))
        self.equation_unit = float(wording.units(Change.EQUATION_UNIT, decades=10))
        self.solution_unit = float(wording.units(Change.SOLUTION_UNIT, decades=10))
        self._origin = wording.offsets(Change.FAR_MESH, 2, decades=(3, 7))
        self._parameter_units = wording.units(Change.PARAMETER_UNITS, 3, decades=10)
        # A logarithmic scale declares that the parameter's zero has a meaning.
        self._parameter_offsets = (
            wording.offsets(Change.PARAMETER_OFFSETS, 3) * ~self.plain_box.is_log
        )
        self.parameter_order = wording.order(Change.PARAMETER_ORDER, 3)
        with notes_taken() as self.notes:
            self.problem = self.build()

    @abstractmethod
    def build(self):
        """The problem. Also sets `entries`, `units` and `offsets`, such that

            state = units * (plain state + offsets)[entries].

        A plain state holds every node, even those that are held at zero.
        """

    @abstractmethod
    def sensor_sites(self, random):
        """The plain positions (SENSORS, d) of some sensors, and the field that each reads."""

    @property
    def plain(self):
        return case_of(type(self), self.kind, self.seed, frozenset())

    @property
    def rounding(self):
        """The relative error of a solution that comes from storing this wording in floats."""
        amplified = _CONDITION * (1 + np.abs(self.offsets).max())
        # Moving a node or a parameter changes the coefficients alone, which the solve does not amplify.
        shifted = 10 * (np.abs(self._origin).max() + np.abs(self._parameter_offsets).max())
        return np.finfo(float).eps * (amplified + shifted)

    # From the plain wording to this one.

    @property
    def ranges(self):
        box, order = self.plain_box, self.parameter_order
        low, high = self.thetas(np.array([box.low, box.high]))
        scales = np.where(box.is_log, "log", "linear")[order].tolist()
        names = [self.name[box.names[column]] for column in order]
        return dict(zip(names, zip(low, high, scales, strict=True), strict=True))

    @property
    def symbols(self):
        """For each plain parameter and the plain time, a formula in those of this wording."""
        triples = zip(
            self.plain_box.names, self._parameter_units, self._parameter_offsets, strict=True
        )
        found = {name: plain_formula(self.name[name], unit, shift) for name, unit, shift in triples}
        return found | {"t": plain_formula("t", self.time_unit, 0)}

    def coordinate_symbols(self):
        pairs = zip("xy", self._origin, strict=True)
        return {axis: plain_formula(axis, self.length_unit, shift) for axis, shift in pairs}

    def time(self):
        if self.kind != "transient":
            return None
        scheme = ["implicit_euler", "bdf2", "crank_nicolson"][self.seed % 3]
        return {"end": self.time_unit, "steps": 3, "scheme": scheme}

    def thetas(self, plain):
        return ((plain + self._parameter_offsets) * self._parameter_units)[:, self.parameter_order]

    def positions(self, plain):
        return (plain + self._origin[: np.shape(plain)[-1]]) * self.length_unit

    def in_term_order(self, pairs):
        return [pairs[at] for at in self.wording.order(Change.TERM_ORDER, len(pairs))]

    # And back.

    def plain_states(self, states):
        found = np.zeros((*np.shape(states)[:-1], len(self.offsets)))
        found[..., self.entries] = states / self.units - self.offsets[self.entries]
        return found

    def plain_thetas(self, thetas):
        """Any column of instants is left out."""
        ordered = thetas[:, np.argsort(self.parameter_order)]
        return ordered / self._parameter_units - self._parameter_offsets

    def plain_positions(self, positions):
        return positions / self.length_unit - self._origin[: positions.shape[-1]]

    def plain_rows(self, rows):
        """The numbers that these rows of `train` have in the plain wording."""
        run, step = np.divmod(rows, self.steps)
        return (self.run_order[run] * self.steps + step).tolist()

    # What the methods work on. The states are the plain ones, reworded, so that a fault of the
    # solver fails the full solves alone.

    @cached_property
    def steps(self):
        return 1 if self.problem.times is None else len(self.problem.times)

    @cached_property
    def run_order(self):
        return self.wording.order(Change.SNAPSHOT_ORDER, _RUNS)

    @cached_property
    def train_thetas(self):
        return self.thetas(self._plain_runs[0][self.run_order])

    @cached_property
    def test_thetas(self):
        return self.thetas(self._plain_runs[0][_RUNS:])

    @cached_property
    def queries(self):
        """The test parameters, and then one far outside the box."""
        return np.vstack([self.test_thetas, self.thetas(np.array([[12.0, 5.0, 4.0]]))])

    @cached_property
    def train(self):
        """With balanced fields."""
        with notes_taken():
            return romkit.weigh_fields(self.snapshots(self.run_order))

    @cached_property
    def test(self):
        return self.snapshots(np.arange(_RUNS, _RUNS + _TEST_RUNS))

    @cached_property
    def truth(self):
        """The plain test states, as rows."""
        return np.vstack(self._plain_runs[1][_RUNS:])

    @cached_property
    def spread(self):
        """The root mean square distance of `train` from its mean: a unit for norms and bounds."""
        states = self.train.take()
        return rms(self.train.product.norms(states - states.mean(axis=0)))

    @cached_property
    def basis(self):
        """A centred POD, from a sketch that is wide enough to be exact."""
        with notes_taken():
            return romkit.pod(self.train, MODES, centre=True, oversampling=self.problem.dim)

    @cached_property
    def mode_condition(self):
        """How much the spaces of the leading modes amplify a change of the states: σ₁ / least gap."""
        states = self.plain.train.take()
        centred = states - states.mean(axis=0)
        squares = np.linalg.eigvalsh(self.plain.train.product.inner(centred, centred))
        sigma = np.sqrt(squares[::-1][: MODES + 1])
        return sigma[0] / -np.diff(sigma).max()

    @cached_property
    def sensor_order(self):
        return self.wording.order(Change.SENSOR_ORDER, SENSORS)

    @cached_property
    def sites(self):
        """The positions of the sensors, in their plain order, and the field that each reads."""
        points, fields = self.sensor_sites(np.random.default_rng(self.seed))
        return self.positions(points), [self.name.get(each) for each in fields]

    @cached_property
    def sensors(self):
        (points, fields), order = self.sites, self.sensor_order
        fields = [fields[at] for at in order]
        placed = romkit.Sensors.at(self.problem.geometry, points[order], "point", field=fields)
        units = self.wording.units(Change.SENSOR_UNITS, SENSORS)[order]
        names = [f"{self.name['mean']}{at}" for at in order]
        return romkit.Sensors(units[:, None] * placed.functionals, tuple(names), placed.positions)

    @cached_property
    def noise(self):
        return NOISE * self.sensors.read(self.train).std(axis=0)

    @cached_property
    def readings(self):
        """Noisy readings of `test`. In the first row a sensor is down, and in the last one is wild."""
        draws = np.random.default_rng(self.seed).normal(size=(len(self.test), SENSORS))
        draws[0, 1], draws[-1, 2] = np.nan, 1e5
        return self.sensors.read(self.test) + self.noise * draws[:, self.sensor_order]

    def snapshots(self, runs):
        problem = self.problem
        thetas, states = (each[runs] for each in self._plain_runs)
        thetas, names = self.thetas(thetas), problem.parameters.names
        if problem.times is not None:
            instants = np.tile(problem.times, len(runs))
            thetas, names = np.column_stack([thetas.repeat(self.steps, 0), instants]), (*names, "t")
        states = self.units * (np.vstack(states) + self.offsets)[:, self.entries]
        return romkit.Snapshots.of(
            states, problem.product, parameters=thetas, names=names, geometry=problem.geometry
        )

    @cached_property
    def _plain_runs(self):
        """The parameters and the states (runs, steps, nodes) of the training and the test runs."""
        if self.wording.changes:
            return self.plain._plain_runs
        box = self.plain_box
        inner = np.random.default_rng(self.seed).uniform(0.2, 0.8, (_TEST_RUNS, box.dim))
        thetas = np.vstack([box.sample(_RUNS, "lhs", self.seed), box.from_unit(inner)])
        with notes_taken():
            states = self.plain_states(self.problem.solve(thetas))
        return thetas, states.reshape(len(thetas), self.steps, -1)


def plain_formula(name, unit, offset):
    """The plain value of a variable whose own value is unit * (plain + offset)."""
    scaled = name if unit == 1 else f"{name} / {float(unit)!r}"
    return f"({scaled} - {float(offset)!r})" if offset else f"({scaled})"
