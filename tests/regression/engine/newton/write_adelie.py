"""Writes adelie.csv: the lasso fits of adelie 1.1.52, on standardized columns.

adelie asks for NumPy 1, so it is no dependency of the tests. `make benchmark` sets up an environment that has it.
"""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.family_peers import adelie_path
from benchmarks.mcp_problems import OUTCOME_FILES, real_outcomes

LAMBDAS = {"colon": [0.2, 0.08], "chop": [0.15, 0.1], "bikeshare": [20, 2, 0.2], "insurance": [3, 0.3]}

if __name__ == "__main__":
    rows = []
    for name in OUTCOME_FILES:
        (family, X, y, offset), lambdas = (
            real_outcomes(name),
            np.array(LAMBDAS.get(name, [0.1, 0.03, 0.003]), float),
        )
        betas = adelie_path(family, (X - X.mean(axis=0)) / X.std(axis=0), y, lambdas, 1e-18, offset)
        rows += [(name, lambdas[k], j, betas[k, j]) for k, j in np.argwhere(betas)]
    table = pd.DataFrame(rows, columns=["data", "lambda", "variable", "coefficient"])
    table.to_csv(Path(__file__).with_name("adelie.csv"), index=False, float_format="%.7g")
