"""What is not affine: Σ_q w_q Σ_a F_a(θ, t, x_q, jets of u) · (the jet a of v), over points x_q."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from romkit.equations.graph import Node
from romkit.equations.program import Program, below
from romkit.inputs.arrays import Array, Indices, Sparse


@dataclass(frozen=True, eq=False)
class Integrand:
    """The `fluxes` F_a, and their `slopes` ∂F_a / ∂(jet b) for the `pairs` (a, b) that have one.

    Both take the `variables` (columns of θ and t), then the data, and then the jets.
    """

    variables: tuple[int, ...]
    fluxes: Program
    slopes: Program
    pairs: tuple[tuple[int, int], ...]

    def identity(self) -> object:
        return self.variables, self.fluxes, self.slopes, self.pairs

    def inputs(self, rows: Array, data: Array, jets: Array) -> list[Array]:
        """From rows (k, …), data (D, P) and jets (B, k, P)."""
        columns = rows[0] if len(rows) == 1 else rows.T[..., None]  # numbers are the quicker
        # Iterating over an array would take longer than all the arithmetic.
        others = [array[at] for array in (data, jets) for at in range(len(array))]
        return [columns[at] for at in self.variables] + others


@dataclass(frozen=True, eq=False)
class Integral:
    """An integrand at all P points of a mesh. Each of `trials` and `tests` takes a state to a jet."""

    integrand: Integrand
    weights: Array
    data: Array
    trials: tuple[Sparse, ...]
    tests: tuple[Sparse, ...]

    def identity(self) -> object:
        return self.integrand, self.weights, self.data, self.trials, self.tests

    @classmethod
    def of(cls, fluxes: Mapping[Any, Node], weights: Array, matrices: Any) -> Self:
        """fluxes: by the keys of the test function's jets. `matrices` gives that of any key."""
        outputs = list(fluxes.values())
        jets = [each for each in below(outputs) if each.operation == "jet"]
        slopes = {
            (a, b): slope
            for a, flux in enumerate(outputs)
            for b, jet in enumerate(jets)
            if not (slope := flux.derivative(jet)).equals(0)
        }
        nodes = below([*outputs, *slopes.values()])
        variables = [each for each in nodes if each.operation == "variable"]
        data = [each for each in nodes if each.operation == "data"]
        inputs = [*variables, *data, *jets]
        integrand = Integrand(
            tuple(each.value for each in variables),
            Program.of(outputs, inputs),
            Program.of(list(slopes.values()), inputs),
            tuple(slopes),
        )
        values = np.array([each.value for each in data]).reshape(len(data), len(weights))
        trials = tuple(matrices(each.value) for each in jets)
        return cls(integrand, weights, values, trials, tuple(map(matrices, fluxes)))

    def restricted(self, kept: Indices) -> Self:
        """For states of the entries `kept`; the others are held at zero."""
        trials, tests = (tuple(each[:, kept] for each in own) for own in (self.trials, self.tests))
        return replace(self, trials=trials, tests=tests)

    def fluxes(self, row: Array, state: Array) -> Array:
        """F_a at each point, (A, P)."""
        return self._at_points(self.integrand.fluxes(self._inputs(row, state)))

    def slopes(self, row: Array, state: Array) -> Array:
        """Their derivatives at each point, (pairs, P)."""
        return self._at_points(self.integrand.slopes(self._inputs(row, state)))

    def tested(self, fluxes: Array) -> Array:
        """Their integrals against each basis function."""
        pairs = zip(self.tests, fluxes * self.weights, strict=True)
        return np.asarray(sum(flux @ test for test, flux in pairs))

    def jacobian(self, row: Array, state: Array) -> Sparse:
        """The derivative of `tested(fluxes(state))`."""
        slopes = self.slopes(row, state)
        size = self.tests[0].shape[1]
        by_test: dict[int, Sparse] = {}
        for (a, b), slope in zip(self.integrand.pairs, slopes, strict=True):
            term = rows_scaled(self.trials[b], slope * self.weights)
            by_test[a] = by_test[a] + term if a in by_test else term
        products = (self.tests[a].T @ term for a, term in by_test.items())
        return sparse.csr_array(sum(products, sparse.csr_array((size, size))))

    def at(self, points: Indices, weights: Array, trials: Array, tests: Array) -> "ReducedIntegral":
        """On a few points with weights of their own, for combinations of these rows."""
        on_trials = np.array([(each[points] @ trials.T).T for each in self.trials])
        on_tests = np.array([each[points] @ tests.T * weights[:, None] for each in self.tests])
        shape = len(self.trials), len(trials), len(points)
        return ReducedIntegral(
            self.integrand, self.data[:, points], on_trials.reshape(shape), on_tests
        )

    def _at_points(self, found: Sequence[Array]) -> Array:
        return np.array([np.broadcast_to(each, (1, len(self.weights)))[0] for each in found])

    def _inputs(self, row: Array, state: Array) -> list[Array]:
        jets = np.array([each @ state for each in self.trials]).reshape(-1, 1, len(self.weights))
        return self.integrand.inputs(row[None], self.data, jets)


@dataclass(frozen=True, eq=False)
class ReducedIntegral:
    """An integrand at p points. `trials` is (B, vectors, p); `tests` (A, p, vectors) has the weights."""

    integrand: Integrand
    data: Array
    trials: Array
    tests: Array


def rows_scaled(matrix: Sparse, factors: Array) -> Sparse:
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((data, matrix.indices, matrix.indptr), matrix.shape)


def total_force(integrals: Sequence[Integral], row: Array, state: Array) -> Any:
    """N(u), or 0 if there are none."""
    return sum(each.tested(each.fluxes(row, state)) for each in integrals)
