"""Learning codes whose parts have different units, such as a position and an amplitude."""

from dataclasses import replace

import numpy as np

from romkit.inputs.arrays import Array, Indices, root_mean_square
from romkit.learning.regression import Regression
from romkit.manifolds.training import Training

_FAINT = 1e-12  # of a part's size: less variation than this is round-off, and is not magnified


def regress_by_parts(
    training: Training, key: str, codes: Array, first: int, rows: Indices | None = None
) -> Regression | None:
    """As `Training.regress`. The `first` columns count as much as the others in the choice of learner."""
    units = np.ones(codes.shape[1])
    for part, own in zip(np.hsplit(codes, [first]), np.split(units, [first]), strict=True):
        if part.any():
            variation = np.linalg.norm(part.std(axis=0))
            own[:] = max(variation, _FAINT * np.linalg.norm(root_mean_square(part, axis=0)))
    found = training.regress(key, codes / units, rows)
    return None if found is None else replace(found, targets=found.targets * units)
