from distributed.system import MEMORY_LIMIT

from dist_escape.runtime.workers import local_memory


def test_the_memory_of_this_process_is_what_dask_would_give_a_worker():
    assert local_memory() == MEMORY_LIMIT
