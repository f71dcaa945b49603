"""Random snapshot sets with awkward spectra. The benchmarks use them too."""

import numpy as np

KINDS = "flat", "stepped", "1/n", "1/√n", "plateau", "float32", "gaussian"


def draw(seed):
    """States of up to 500 × 1,000, and a tolerance."""
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    count, dim = random.integers(1, 501 if seed % 2 else 120), random.integers(1, 1001)
    tolerance = 10 ** -(random.uniform(0.02, 2) if random.random() < 0.6 else random.uniform(2, 11))
    if kind == "gaussian":
        return random.normal(size=(count, dim)), tolerance
    rank = min(count, dim)
    n, decay = np.arange(1, rank + 1), random.uniform(0.05, 1)
    sigma = {
        "flat": 1.0 * (n <= random.integers(1, rank + 1)),
        "stepped": 10.0 ** (-3 * decay * ((n - 1) // random.integers(1, rank // 2 + 2))),
        "1/n": 1 / n,
        "1/√n": n**-0.5,
        "plateau": np.maximum(np.exp(-decay * n), 10 ** -random.uniform(1, 8)),
        "float32": np.exp(-decay * n),
    }[kind]
    left, right = (np.linalg.qr(random.normal(size=(side, rank)))[0] for side in (count, dim))
    states = (left * sigma) @ right.T
    return states.astype(np.float32 if kind == "float32" else float).astype(float), tolerance


def fewest_modes(states, tolerance):
    """Those that a dense SVD needs."""
    squares = np.linalg.svd(states, compute_uv=False) ** 2
    tails = np.append(np.cumsum(squares[::-1])[::-1], 0) / squares.sum()
    return int(np.argmax(tails <= tolerance**2))


def relative_errors(states, modes):
    """The average and the worst, as the POD and the greedy define them."""
    norms = np.linalg.norm(states, axis=1)
    errors = np.linalg.norm(states - states @ modes.T @ modes, axis=1)
    return np.linalg.norm(errors) / np.linalg.norm(norms), errors.max() / norms.max()
