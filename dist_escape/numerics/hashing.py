"""The hash behind every random number that must depend on a seed and a row alone."""

import numpy as np

from dist_escape.numerics.jit import kernel

GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)


@kernel(forceinline=True, _nrt=False)
def splitmix64(value: np.uint64) -> np.uint64:
    """One step of SplitMix64: every input bit reaches every output bit. Its `py_func` takes arrays."""
    value = value + GOLDEN_GAMMA
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))
