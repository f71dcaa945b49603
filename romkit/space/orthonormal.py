"""Orthonormal bases in the inner product of V."""

from typing import Any, cast

import numpy as np

from romkit.inputs.arrays import Array, Indices
from romkit.slices.sliced import Kind, Sliced, materialized, stacked
from romkit.space.product import InnerProduct

_NOISE = 2e-15  # what is left of a vector, relatively, after removing a space that holds it
_RESOLVED = 1e-12  # the smallest eigenvalue of a Gramian, relatively, that has sure digits
_MOST_POLISHES = 4  # rounds of Cholesky orthonormalization, after which rows count as dependent
_LITTLE_CANCELLED = 0.5  # a sweep that leaves more than this share of the norm is the last
_ONE_SWEEP = 1e9  # a remainder this many times the rounding floor needs no second sweep


def gram_schmidt(
    product: InnerProduct, vectors: Array, against: Array | None = None, tolerance: float = _NOISE
) -> tuple[Array, Indices]:
    """Orthonormalize in order, also against the orthonormal rows `against`.

    Returns the new rows, and which vectors gave them: one that keeps less than `tolerance`
    of its norm is dependent, and is left out.
    """
    start = 0 if against is None else len(against)
    basis = np.empty((start + len(vectors), product.dim))
    if against is not None:
        basis[:start] = against
    kept: list[int] = []
    for index, vector in enumerate(vectors):
        earlier = basis[: start + len(kept)]
        dual = product.matrix @ vector
        norm = original = np.sqrt(max(vector @ dual, 0.0))
        while norm > tolerance * original:  # sweep until one no longer cancels much
            vector = vector - (earlier @ dual) @ earlier
            dual = product.matrix @ vector
            before = norm
            norm = np.sqrt(max(vector @ dual, 0.0))
            if norm > _LITTLE_CANCELLED * before:
                basis[len(earlier)] = vector / norm
                kept.append(index)
                break
    return basis[start : start + len(kept)], np.array(kept, dtype=np.intp)


def in_order(product: InnerProduct, vectors: Kind, tolerance: float) -> tuple[Kind, Indices]:
    """`gram_schmidt` for sliced rows too. Those take a few passes in all, and not a few for each."""
    if not isinstance(vectors, Sliced):
        return cast(tuple[Kind, Indices], gram_schmidt(product, vectors, tolerance=tolerance))
    norms = product.norms(vectors)
    units = vectors / np.where(norms > 0, norms, 1.0)[:, None]
    frame = span(product, units)
    if not len(frame):
        return frame, np.arange(0)
    coordinates = product.inner(units, frame)
    # The product may cancel, and these must hold what little tells the rows apart.
    if not product.is_diagonal:
        coordinates += product.inner(materialized(units - coordinates @ frame), frame)
    rotation, kept = gram_schmidt(
        InnerProduct.euclidean(len(frame)), coordinates, tolerance=tolerance
    )
    return rotation @ frame, kept


def span(product: InnerProduct, vectors: Kind, against: Kind | None = None) -> Kind:
    """Orthonormal rows that complete `against` to a basis that also spans `vectors`.

    Much faster than `gram_schmidt`, where order is free. A Gramian resolves six digits of
    the spectrum, so each round peels those off and goes on with the explicit remainder.
    """
    rows: Any = vectors
    known: list[Any] = [] if against is None or not len(against) else [against]
    start = len(known)
    floor = 0.0  # the norm below which a remainder is rounding noise
    resolved = _RESOLVED
    if known and len(rows):
        floor = _NOISE * float(product.norms(rows).max())

    while len(rows) and sum(map(len, known)) < product.dim:
        for _ in range(2):  # a second sweep, where the first leaves little but its own rounding
            rows = _remainders(product, rows, known)
            squares, directions = np.linalg.eigh(product.inner(rows, rows))
            if squares[-1] > (_ONE_SWEEP * floor) ** 2:
                break
        floor = floor or _NOISE * np.sqrt(max(squares[-1], 0.0))
        sure = squares > max(resolved * squares[-1], floor**2)
        if not sure.any():
            break
        rough = materialized((directions[:, sure] / np.sqrt(squares[sure])).T @ rows)
        try:
            known.append(_polished(product, rough, known))
        except np.linalg.LinAlgError:  # the product is too ill-conditioned for six digits
            if not isinstance(rows, Sliced):
                known.append(gram_schmidt(product, rows, np.vstack([rows[:0], *known]))[0])
                break
            if (resolved := np.sqrt(resolved)) > 0.5:
                raise
            continue
        if resolved * squares[-1] < floor**2:  # what is left is resolved, and it is noise
            break
        rows = directions[:, ~sure].T @ rows
    return cast(Kind, stacked([rows[:0], *known[start:]]))


def _polished(product: InnerProduct, rows: Any, known: list[Any]) -> Any:
    """Rows that are about orthonormal, made so to round-off; LinAlgError if they are dependent.

    Once is enough, unless the product cancels, as H¹ does on a large offset.
    """
    for _ in range(_MOST_POLISHES):
        rows = _remainders(product, rows, known)
        factor = np.linalg.cholesky(product.inner(rows, rows))
        rows = np.linalg.inv(factor) @ rows
        if np.abs(factor - np.eye(len(factor))).sum(axis=0).max() < 0.5:
            return rows
        rows = materialized(rows)
    raise np.linalg.LinAlgError("the vectors are dependent")


def _remainders(product: InnerProduct, rows: Any, known: list[Any]) -> Any:
    """The rows less their projections on these orthonormal sets."""
    if not known:
        return rows
    if isinstance(rows, Sliced):
        basis = stacked([rows[:0], *known])
        return (rows - product.inner(rows, basis) @ basis).materialized()
    dual = product.apply(rows)
    for part in known:
        rows = rows - (dual @ part.T) @ part
    return rows
