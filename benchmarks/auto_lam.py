"""The test RMSE of `lam="auto"` beside that of the best lam on a grid, on every ratings file in DIST_ESCAPE_DATA.

python -m benchmarks.auto_lam
"""

import numpy as np

import dist_escape as de
from benchmarks.common import movielens_path, print_table

MULTIPLES = (0.05, 0.1, 0.2, 0.4, 0.7, 0.9, 1.1, 1.3, 1.8, 3.0)  # of the ratings' standard deviation
# A test set of a few hundred ratings has a best lam of its own, so small files are split many times.
SMALL, SPLITS_OF_SMALL = 10_000, 10


def main() -> None:
    rows = []
    for path in sorted(movielens_path().parents[1].glob("*/r[ae]*")):
        ratings = de.ingest(path)
        lams = ["auto", *np.multiply(MULTIPLES, ratings.to_frame()["rating"].std())]
        splits = [
            ratings.split(0.1, seed) for seed in range(SPLITS_OF_SMALL if ratings.n_ratings < SMALL else 1)
        ]
        errors = np.array(
            [
                [de.MatrixFactorization(lam=lam).fit(train).evaluate(test)["rmse"] for lam in lams]
                for train, test in splits
            ]
        )
        auto, *grid = errors.mean(axis=0)
        worst = (errors[:, 0] / errors[:, 1:].min(axis=1)).max() - 1
        rows.append(
            [
                path.parent.name,
                len(splits),
                f"{auto:.4f}",
                f"{min(grid):.4f}",
                f"{auto / min(grid) - 1:+.2%}",
                f"{worst:+.2%}",
            ]
        )
    print_table(
        "Mean test RMSE", ["data", "splits", "auto", "best on the grid", "excess", "in the worst split"], rows
    )


if __name__ == "__main__":
    main()
