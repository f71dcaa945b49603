"""Lower bounds on the coercivity constant α(θ) = min vᵀA(θ)v / ‖v‖²."""

import logging
from dataclasses import dataclass

import numpy as np
from numpy.linalg import LinAlgError
from scipy import sparse

from romkit.affine import AffineSum
from romkit.arrays import Array, Sparse
from romkit.expressions import Expression, evaluate
from romkit.parameters import ParameterSpace
from romkit.solvers.factorization import as_sparse, cholesky, is_positive_definite

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Coercivity:
    """α(θ) ≥ min_q scales[q] · c_q(θ), wherever that is positive and none of the `signs` is negative."""

    coefficients: tuple[Expression, ...]
    scales: Array
    signs: tuple[Expression, ...] = ()

    def __call__(self, parameters: Array) -> Array:
        alpha = (evaluate(self.coefficients, parameters) * self.scales).min(axis=1)
        return np.where((evaluate(self.signs, parameters) >= 0).all(axis=1), alpha, 0.0)


def min_theta(operator: AffineSum, product: Sparse, box: ParameterSpace) -> Coercivity | None:
    """α(θ) ≥ α(θ̄) min_q c_q(θ) / c_q(θ̄), with θ̄ the centre of the box; None where that fails.

    It holds if each term's symmetric part is positive semidefinite, with a positive coefficient.
    A term whose coefficient reaches zero is left out, since it can only help. A skew-symmetric
    term, such as advection, adds nothing to vᵀAv and may have any coefficient.
    """
    pairs, signs, probes = [], [], box.probes()
    for given, term in operator.pairs():
        coefficient, symmetric = given, as_sparse(term + term.T) / 2
        if abs(symmetric).max() <= 1e-14 * abs(term).max():
            continue
        if coefficient(box.centre[None])[0] < 0:
            coefficient, symmetric = Expression("-1", box.names) * coefficient, -symmetric
        if not (least := coefficient(probes).min()) >= 0:
            return _no_bound(f"the coefficient '{given.text}' changes sign")
        if not _is_semidefinite(symmetric):
            return _no_bound(f"the term of '{given.text}' is not positive semidefinite")
        if least > 0:
            pairs.append((coefficient, symmetric))
        else:
            signs.append(coefficient)
    parts = AffineSum.of(pairs, box.names)
    weights = parts.weights(box.centre[None])[0]
    if not pairs or not (constant := smallest_eigenvalue(parts.combine(weights), product)):
        return _no_bound("the terms whose coefficients stay positive are singular together")
    return Coercivity(parts.coefficients, constant / weights, tuple(signs))


def _no_bound(reason: str) -> Coercivity | None:
    log.warning(
        f"The min-theta rule does not apply, as {reason}. The residual is reported as an "
        "indicator: it is not a bound. For a bound, give problem.coercivity."
    )
    return None


def smallest_eigenvalue(matrix: Sparse, product: Sparse) -> float:
    """A lower bound on min vᵀAv / vᵀXv; zero unless A is positive definite.

    Lanczos estimates it, and a Cholesky factorization of A − αX then proves the bound.
    """
    from scipy.sparse.linalg import LinearOperator, eigsh

    try:
        solve = cholesky(matrix)
    except LinAlgError:
        return 0.0
    size = matrix.shape[0]
    if size < 50:
        from scipy.linalg import eigvalsh

        estimate = eigvalsh(matrix.toarray(), product.toarray())[0]
    else:
        inverse = LinearOperator(matrix.shape, lambda v: solve(v.reshape(1, -1))[0], dtype=float)
        start = np.random.default_rng(0).random(size)
        largest, _ = eigsh(product, 1, matrix, Minv=inverse, which="LA", v0=start, ncv=6, tol=1e-3)
        estimate = 1 / largest[0]
    for share in (1 - 1e-6, 0.998, 0.9, 0.5, 0.1):
        if is_positive_definite(matrix - share * estimate * product):
            return float(share * estimate)
    return 0.0


def _is_semidefinite(matrix: Sparse) -> bool:
    diagonal, sums = matrix.diagonal(), abs(matrix).sum(axis=1)
    if (2 * diagonal >= (1 - 1e-12) * sums).all():  # Gershgorin
        return True
    support = np.flatnonzero(sums)
    return is_positive_definite((matrix + sparse.diags_array(1e-12 * sums))[support][:, support])
