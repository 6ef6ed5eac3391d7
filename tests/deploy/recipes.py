"""The two jobs as every recipe is asked to run them, and the check of what they leave."""

import json
import shlex
from dataclasses import dataclass
from pathlib import Path

import dask
import numpy as np
import pandas as pd

import dist_escape as de
from tests.faults.helpers import FIT_FLAGS, assert_same_model, ratings_frame, undisturbed

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
SWEEPS = 7
SHARDS = 3


def regression_table():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(60, 6))).add_prefix("x")
    return X.assign(y=X.x0 - 2 * X.x3 + rng.normal(size=len(X))).round(4)


def assert_plain_lines(log):
    assert "\x1b" not in log and "\r" not in log


def start_cluster(start, folder, env=None):
    """A scheduler and one worker from Dask's own commands, and the scheduler's address."""
    file = folder / "scheduler.json"
    flags = [
        "--host=127.0.0.1",
        "--no-dashboard",
        "--dashboard-address=127.0.0.1:0",
        "--scheduler-file",
        file,
    ]
    scheduler = start("dask", "scheduler", "--port=0", *flags, env=env)
    worker = start("dask", "worker", "--no-nanny", "--nthreads=2", *flags, env=env)
    worker.wait_until(lambda: "Registered to" in worker.log, "the worker has joined")
    return scheduler, worker, json.loads(file.read_text())["address"]


@dataclass(frozen=True)
class Work:
    """A folder with the input of both jobs, which also receives their output."""

    folder: Path

    @staticmethod
    def prepared_in(folder):
        (folder / "ratings").mkdir()
        ratings_frame().to_csv(folder / "ratings" / "all.csv", index=False)
        regression_table().to_csv(folder / "table.csv", index=False)
        return Work(folder)

    @property
    def checkpoint(self):
        return self.folder / "factorize" / "checkpoint"

    def factorize(self, *flags, source="ratings"):
        script, folder = DEPLOY / "jobs" / "factorize.sh", self.folder
        return [script, folder / "factorize", folder / source, "--shards", SHARDS, "--", *FIT_FLAGS, *flags]

    def regress(self, *flags):
        script, folder = DEPLOY / "jobs" / "regress.sh", self.folder
        grid = ["--gamma", "inf,3", "--n-lambdas", 6, "--folds", 2]
        return [script, folder / "regress", folder / "table.csv", "--target", "y", *grid, "--json", *flags]

    def both(self):
        """One command, so that one cluster serves both jobs."""
        jobs = self.factorize("--max-sweeps", SWEEPS), self.regress()
        return ["bash", "-c", " && ".join(shlex.join(map(str, job)) for job in jobs)]

    def check_factorization(self, result, sweeps=SWEEPS):
        with dask.config.set(scheduler="threads"):
            expected = undisturbed(de.ingest(ratings_frame(), shards=SHARDS), sweeps)
        assert_same_model(de.load(self.folder / "factorize" / "model"), expected)
        assert (result["objective"], result["sweeps"]) == (expected.objective_, sweeps)

    def check_regression(self, result, expected=None):
        table = regression_table()
        expected = expected or de.MCPRegressorCV(gammas=[np.inf, 3], n_lambdas=6, cv=2, random_state=0)
        with dask.config.set(scheduler="threads"):
            expected.fit(table.drop(columns="y"), table.y)
        model = de.load(self.folder / "regress" / "model")
        np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-7)
        np.testing.assert_allclose(result["objective"], expected.objective_)
        assert {"x0", "x3"} <= set(result["coefficients"])
