import os

import dask
import pytest
from threadpoolctl import threadpool_info

from dist_escape.runtime.blocks import Blocks, call


@pytest.fixture(params=["threads", "cluster"])
def where(request):
    if request.param == "cluster":
        request.getfixturevalue("cluster")
    return request.param


@pytest.mark.parametrize("mapping", [Blocks.map, Blocks.map_blocks])
def test_a_broadcast_is_whole_even_when_the_counts_match(where, mapping):
    left, right = Blocks.of([1, 2]), Blocks.of([10, 20])
    assert mapping(left, lambda a, paired, whole: (a, paired, whole), right, right.whole()).compute() == [
        (1, 10, [10, 20]),
        (2, 20, [10, 20]),
    ]


def test_constants_that_look_like_tasks_stay_constants(where):
    blocks = Blocks.of([(len, "abc")])
    assert blocks.map(lambda *arguments: arguments, blocks.keys[0]).compute() == [
        ((len, "abc"), blocks.keys[0])
    ]


def test_kept_blocks_are_computed_once_and_where_expected(where):
    blocks = Blocks.of(range(3)).map(lambda _: (os.getpid(), os.urandom(8)))
    first = call(list, blocks.whole()).result(keep=[blocks])
    assert blocks.compute() == first
    assert (first[0][0] == os.getpid()) == (where == "threads")


def test_data_in_a_graph_is_pickled_only_to_be_sent(cluster):
    class Data:
        def __reduce__(self):
            pickled.append(self)
            return int, (7,)

    pickled = []
    assert Blocks.of([Data()]).map(abs).compute() == [7]
    assert len(pickled) == 1


def test_blas_has_one_thread_inside_tasks_and_its_own_number_after():
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    before = blas_threads()
    with dask.config.set(scheduler="threads"):
        assert call(blas_threads).compute() == [{1}]
    assert blas_threads() == before


@pytest.mark.parametrize(("size", "expected"), [(1, [0]), (5, [[[0, 1], [2, 3]], [[4]]])])
def test_a_reduction_follows_a_fixed_tree(where, size, expected):
    assert Blocks.of(range(size)).reduce(list).result() == expected
