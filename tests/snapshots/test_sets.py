import numpy as np
import pytest

import romkit

STATES = np.arange(24.0).reshape(4, 6)
MASK = STATES[:, 0] > 7


@pytest.mark.parametrize(
    "index",
    np.s_[1, -1, 1:3, [3, 0], MASK, (0, 5), np.s_[:, 0], np.s_[0, :3], (..., 2), ([0, 2], [1, 4])],
    ids=str,
)
def test_a_set_is_indexed_like_its_array(index):
    assert np.array_equal(romkit.Snapshots.of(STATES)[index], STATES[index])
