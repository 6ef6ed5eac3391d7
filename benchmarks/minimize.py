"""`minimize` beside SciPy's BFGS and basin hopping, with equal numbers of calls.

python -m benchmarks.minimize

No solver gets a gradient. Each runs from the same random starts, and may call the function as often as `minimize` did.
BFGS is shown once as it is, and once restarted at random for as long as calls are left.
"""

import statistics
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import optimize

import dist_escape as de
from benchmarks.common import print_table

STARTS, TOLERANCE = 10, 1e-6
Function = Callable[[np.ndarray], float]


def tensor_error() -> Function:
    """Of a rank-3 decomposition of a 3 x 3 x 3 tensor that has one, with nearly parallel columns."""
    rng = np.random.default_rng(0)
    tensor = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(3, 3, 1)) + 0.5 * rng.normal(size=(3, 3, 3))))
    return lambda z: ((tensor - np.einsum("ir,jr,kr->ijk", *z.reshape(3, 3, 3))) ** 2).sum()


def saddle(z: np.ndarray) -> float:
    return (z[0] - z[1]) ** 2 - z[0] ** 2 * z[1] ** 2 + 0.01 * (z**6).sum() + 10_000 / 27


# Each has the minimum 0. With it stand the number of variables, the range of the starts, and the blocks.
CASES: dict[str, tuple[Function, int, float, list[slice] | None]] = {
    "Rosenbrock, 2 variables": (optimize.rosen, 2, 2, None),
    "Rosenbrock, 8": (optimize.rosen, 8, 2, None),
    "Rastrigin, 4": (lambda z: (z**2 + 10 - 10 * np.cos(2 * np.pi * z)).sum(), 4, 5, None),
    "Styblinski-Tang, 4": (
        lambda z: (z**4 - 16 * z**2 + 5 * z).sum() / 2 + 4 * 39.16616570377142,
        4,
        5,
        None,
    ),
    "the paper's saddle, from 0": (saddle, 2, 0, None),
    "tensor decomposition, 27": (tensor_error(), 27, 1, [slice(k, k + 9) for k in (0, 9, 18)]),
}


class Spent(Exception):
    pass


def lowest_within(calls: int, f: Function, solve: Callable[[Function], object]) -> tuple[float, int]:
    values: list[float] = []

    def counted(z: np.ndarray) -> float:
        if len(values) == calls:
            raise Spent
        values.append(f(z))
        return values[-1]

    with suppress(Spent), np.errstate(all="ignore"):
        solve(counted)
    return float(np.nanmin(values)), len(values)


def one_start(seed: int, f: Function, size: int, reach: float, blocks: list[slice] | None) -> list[float]:
    rng = np.random.default_rng(seed)
    start, step = rng.uniform(-reach, reach, size), max(reach, 1)
    ours = de.minimize(f, start, blocks=blocks, random_state=seed)

    def restarts(counted: Function) -> None:
        optimize.minimize(counted, start, method="BFGS")
        while True:
            optimize.minimize(counted, rng.uniform(-step, step, size), method="BFGS")

    once, calls = lowest_within(
        ours.nfev, f, lambda counted: optimize.minimize(counted, start, method="BFGS")
    )
    hopping = lowest_within(
        ours.nfev, f, lambda counted: optimize.basinhopping(counted, start, 10**9, rng=seed)
    )
    return [ours.nfev, calls, ours.fun, once, lowest_within(ours.nfev, f, restarts)[0], hopping[0]]


def main() -> None:
    rows = []
    for name, case in CASES.items():
        ours, theirs, *values = zip(*(one_start(seed, *case) for seed in range(STARTS)), strict=True)
        calls = (f"{statistics.median(each):,.0f}" for each in (ours, theirs))
        rows.append([name, *calls, *(sum(value < TOLERANCE for value in each) for each in values)])
    header = [
        "function",
        "calls",
        "calls of one BFGS",
        "minimize",
        "one BFGS",
        "restarted BFGS",
        "basin hopping",
    ]
    print_table(
        f"Median calls, and the starts out of {STARTS} that end within {TOLERANCE} of the minimum",
        header,
        rows,
    )


if __name__ == "__main__":
    main()
