import resource

from dist_escape.numerics.call_stack import with_deep_stack


def descend(depth):
    return depth and 1 + descend(depth - 1)


def test_deep_calls_reuse_their_memory():
    def page_faults():
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        assert sum(descend(600) for _ in range(1000)) == 600_000
        return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

    # Chunks that are mapped anew cost about ten faults for each descent.
    assert with_deep_stack(page_faults) < 1000
