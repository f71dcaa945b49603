"""A set leaves out the solves that failed, so its rows are numbered otherwise than its store's."""

from collections.abc import Sequence

import numpy as np

from romkit.inputs.arrays import Indices
from romkit.snapshots.store import Failure


def rows_in_store(rows: Indices, failures: Sequence[Failure]) -> Indices:
    """The store's numbers of these rows of the set."""
    failed = [row for failure in failures for row in failure.rows]
    return np.setdiff1d(np.arange(rows.max() + len(failed) + 1), failed)[rows]
