"""Lower bounds on the coercivity constant α(θ) = min vᵀA(θ)v / ‖v‖².

All rest on the min-theta rule. With S(θ) = Σ c_q(θ) A_q, over terms whose symmetric parts are
positive semidefinite and whose coefficients are positive, and any positive reference weights w,

    vᵀS(θ)v ≥ min_q (c_q(θ) / w_q) · vᵀ(Σ w_q A_q)v.

The last form's constant is computed once, and proved by a Cholesky factorization.
"""

import logging
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.linalg import LinAlgError
from scipy import sparse

from romkit.inputs.arrays import Array, Sparse
from romkit.parametric.affine import AffineSum
from romkit.parametric.expressions import Expression, evaluate
from romkit.parametric.parameters import ParameterSpace
from romkit.solvers.factorization import as_sparse, cholesky, is_positive_definite

log = logging.getLogger(__name__)

_SKEW = 1e-14  # the symmetric share of a term that is only rounding
_ROUNDING = 1e-15  # of a diagonal entry
_SHARES = (1 - 1e-6, 0.998, 0.9, 0.5, 0.1)  # of an estimate, tried in turn for a proof
_DENSE_BELOW = 50  # unknowns under which a dense eigensolver replaces Lanczos
_SHARP = 0.99  # the share of a formula from which it counts as proved in full
_SEMIDEFINITE = 1e-12  # of a row's absolute sum: how far below zero round-off may reach


@dataclass(frozen=True, eq=False)
class Coercivity:
    """α(θ) ≥ min_q scales[q] · c_q(θ), wherever that is positive and none of the `signs` is negative.

    losses, rates: Σⱼ rates[j] · max(losses[j](θ), 0) is subtracted from that bound.
    is_proved: false for a formula that romkit could neither prove nor refute.
    """

    coefficients: tuple[Expression, ...]
    scales: Array
    signs: tuple[Expression, ...] = ()
    losses: tuple[Expression, ...] = ()
    rates: Array = field(default_factory=lambda: np.empty(0))
    is_proved: bool = True

    @classmethod
    def unproved(cls, formula: Expression) -> Self:
        """A formula as it stands, for an indicator."""
        return cls((formula,), np.ones(1), is_proved=False)

    def __call__(self, parameters: Array) -> Array:
        alpha = (evaluate(self.coefficients, parameters) * self.scales).min(axis=1)
        if self.losses:
            alpha -= np.maximum(evaluate(self.losses, parameters), 0) @ self.rates
        return np.where((evaluate(self.signs, parameters) >= 0).all(axis=1), alpha, 0.0)


@dataclass(frozen=True, eq=False)
class ProvedFormula:
    """The user's formula, as far as the best of the `proofs` bears it out."""

    formula: Expression
    proofs: tuple[Coercivity, ...]

    is_proved = True

    def __call__(self, parameters: Array) -> Array:
        proved = np.max([proof(parameters) for proof in self.proofs], axis=0)
        return np.asarray(np.minimum(self.formula(parameters), proved))


class _Terms:
    """The operator's symmetric parts, sorted by what they can do to vᵀAv.

    positive: those that are semidefinite, with a coefficient that stays positive.
    signs: the coefficients of such terms that reach zero, and can only help.
    harmful: the others, with `reasons`. A skew term, such as advection, is in none of these.
    """

    def __init__(self, operator: AffineSum, box: ParameterSpace) -> None:
        self.signs: list[Expression] = []
        self.harmful: list[tuple[Expression, Sparse]] = []
        self.reasons: list[str] = []
        probes = box.probes()
        positive = []
        for given, term in operator.pairs():
            coefficient = given
            symmetric = as_sparse(term + term.T) / 2
            if abs(symmetric).max() <= _SKEW * abs(term).max():
                continue
            if coefficient(box.centre[None])[0] < 0:
                coefficient = -coefficient
                symmetric = -symmetric
            if not (least := coefficient(probes).min()) >= 0:
                self.harmful += [(coefficient, symmetric), (-coefficient, -symmetric)]
                self.reasons.append(f"the coefficient '{given.text}' changes sign")
            elif not is_semidefinite(symmetric):
                self.harmful.append((coefficient, symmetric))
                self.signs.append(coefficient)
                self.reasons.append(f"the term of '{given.text}' is not positive semidefinite")
            elif least > 0:
                positive.append((coefficient, symmetric))
            else:
                self.signs.append(coefficient)
        self.positive = AffineSum.of(positive, box.names)

    def rule(self, weights: Array, product: Sparse) -> Coercivity | None:
        """The min-theta rule at these reference weights; None if those terms are singular.

        A harmful term H with H ⪰ −μ Σ w_q A_q takes μ times its coefficient off the minimum.
        """
        reference = self.positive.combine(weights)
        if not len(weights) or not (constant := smallest_eigenvalue(reference, product)):
            return None
        losses = tuple(coefficient for coefficient, _ in self.harmful)
        rates = np.array([_greatest_harm(term, reference) for _, term in self.harmful])
        if not np.isfinite(rates).all():
            return None
        scales = constant / weights
        signs = tuple(self.signs)
        return Coercivity(self.positive.coefficients, scales, signs, losses, constant * rates)


def min_theta(operator: AffineSum, product: Sparse, box: ParameterSpace) -> Coercivity | None:
    """The rule with the weights at the centre of the box; None, with a note, where it fails."""
    terms = _Terms(operator, box)
    centre = terms.positive.weights(box.centre[None])[0]
    if not terms.harmful and (rule := terms.rule(centre, product)):
        return rule
    reasons = [*terms.reasons, "the terms whose coefficients stay positive are singular together"]
    log.warning(
        f"The min-theta rule does not apply, as {reasons[0]}. The residual is reported as an "
        "indicator: it is not a bound. For a bound, give problem.coercivity."
    )
    return None


def proved(
    formula: Expression, operator: AffineSum, product: Sparse, box: ParameterSpace
) -> ProvedFormula | Coercivity:
    """A formula for α(θ), lowered to what can be proved. Trials at some θ would prove nothing."""
    terms = _Terms(operator, box)
    probes = box.probes()
    claimed = formula(probes)
    # The largest weights that the coefficients stay above, relative to the formula, suit it best.
    suited = (terms.positive.weights(probes) / claimed[:, None]).min(axis=0)
    found = ProvedFormula(formula, ())
    least = 0.0
    for weights in (suited, terms.positive.weights(box.centre[None])[0]):
        if least < _SHARP and (rule := terms.rule(weights, product)):
            found = ProvedFormula(formula, (*found.proofs, rule))
            least = float((found(probes) / claimed).min())
    if not least > 0:
        log.warning(
            f"The coercivity '{formula.text}' cannot be proved, so the model is not certified. Its "
            "indicator is the residual over that formula, which is a bound if the formula is right."
        )
        return Coercivity.unproved(formula)
    if least < _SHARP:
        log.warning(
            f"In places only {least:.2g} times the coercivity '{formula.text}' can be proved. The "
            "bound uses what is proved."
        )
    return found


def smallest_eigenvalue(matrix: Sparse, product: Sparse) -> float:
    """A lower bound on min vᵀAv / vᵀXv; zero unless A is positive definite.

    Lanczos estimates it, and a Cholesky factorization of A − αX then proves the bound.
    """
    try:
        estimate = 1 / _largest_eigenvalue(product, matrix)
    except LinAlgError:
        return 0.0
    # Without this margin, rounding alone could let a singular matrix pass as definite.
    definite = matrix - _ROUNDING * sparse.diags_array(matrix.diagonal())
    bounds = (share * estimate for share in _SHARES)
    return next((each for each in bounds if is_positive_definite(definite - each * product)), 0.0)


def _greatest_harm(term: Sparse, reference: Sparse) -> float:
    """An upper bound on max −vᵀHv / vᵀSv, or zero, proved in the same way."""
    if is_semidefinite(term):
        return 0.0
    bounds = abs(_largest_eigenvalue(-term, reference)) / np.array(_SHARES)
    return next((each for each in bounds if is_positive_definite(term + each * reference)), np.inf)


def _largest_eigenvalue(matrix: Sparse, definite: Sparse) -> float:
    """About max vᵀAv / vᵀBv; LinAlgError unless B is positive definite."""
    from scipy.linalg import eigvalsh
    from scipy.sparse.linalg import LinearOperator, eigsh

    solve = cholesky(definite)
    size = matrix.shape[0]
    if size < _DENSE_BELOW:
        return float(eigvalsh(matrix.toarray(), definite.toarray())[-1])
    inverse = LinearOperator(matrix.shape, lambda v: solve(v.reshape(1, -1))[0], dtype=float)
    start = np.random.default_rng(0).random(size)
    return float(
        eigsh(matrix, 1, definite, Minv=inverse, which="LA", v0=start, ncv=6, tol=1e-3)[0][0]
    )


def is_semidefinite(matrix: Sparse) -> bool:
    """Of a symmetric matrix, up to round-off."""
    diagonal = matrix.diagonal()
    sums = abs(matrix).sum(axis=1)
    if (2 * diagonal >= (1 - _SEMIDEFINITE) * sums).all():  # Gershgorin
        return True
    support = np.flatnonzero(sums)
    return is_positive_definite(
        (matrix + sparse.diags_array(_SEMIDEFINITE * sums))[support][:, support]
    )
