"""Orthonormal bases in the inner product of V."""

import numpy as np

from romkit.arrays import Array, Indices
from romkit.product import InnerProduct

_NOISE = 2e-15  # what is left of a vector, relatively, after removing a space that holds it
_RESOLVED = 1e-12  # the smallest eigenvalue of a Gramian, relatively, that has sure digits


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
            before, norm = norm, np.sqrt(max(vector @ dual, 0.0))
            if norm > 0.5 * before:
                basis[len(earlier)] = vector / norm
                kept.append(index)
                break
    return basis[start : start + len(kept)], np.array(kept, dtype=np.intp)


def span(product: InnerProduct, vectors: Array, against: Array | None = None) -> Array:
    """Orthonormal rows that complete `against` to a basis that also spans `vectors`.

    Much faster than `gram_schmidt`, where order is free. A Gramian resolves six digits of
    the spectrum, so each round peels those off and goes on with the explicit remainder.
    """
    known = [] if against is None or not len(against) else [against]
    start, floor = len(known), 0.0
    if known and len(vectors):
        floor = _NOISE * float(product.norms(vectors).max())

    def remainder(rows: Array) -> Array:
        dual = product.apply(rows) if known else rows
        for part in known:
            rows = rows - (dual @ part.T) @ part
        return rows

    while len(vectors) and sum(map(len, known)) < product.dim:
        for _ in range(2):  # a second sweep, where the first leaves little but its own rounding
            vectors = remainder(vectors)
            squares, directions = np.linalg.eigh(product.inner(vectors, vectors))
            if squares[-1] > (1e9 * floor) ** 2:
                break
        floor = floor or _NOISE * np.sqrt(max(squares[-1], 0.0))
        sure = squares > max(_RESOLVED * squares[-1], floor**2)
        if not sure.any():
            break
        rough = remainder((directions[:, sure] / np.sqrt(squares[sure])).T @ vectors)
        try:
            known.append(np.linalg.inv(np.linalg.cholesky(product.inner(rough, rough))) @ rough)
        except np.linalg.LinAlgError:  # the product is too ill-conditioned for six digits
            known.append(gram_schmidt(product, vectors, np.vstack([vectors[:0], *known]))[0])
            break
        if _RESOLVED * squares[-1] < floor**2:  # what is left is resolved, and it is noise
            break
        vectors = directions[:, ~sure].T @ vectors
    return np.vstack([np.empty((0, product.dim)), *known[start:]])
