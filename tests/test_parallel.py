import numpy as np
import pytest

from romkit import ClusterError


def test_a_large_function_reaches_single_threaded_workers(dask):
    table = np.arange(3e6)  # inside the tasks, this would trip Dask's large-graph warning

    def look_up(index):
        from threadpoolctl import threadpool_info

        return table[index], {library["num_threads"] for library in threadpool_info()}

    assert list(dask.map(look_up, range(20))) == [(index, {1}) for index in range(20)]


def test_an_error_on_a_worker_reaches_the_caller(dask):
    def fail(item):
        raise ClusterError(f"item {item}")

    with pytest.raises(ClusterError, match="item 7"):
        list(dask.map(fail, [7]))
