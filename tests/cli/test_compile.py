import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import dist_escape as de
from dist_escape.numerics.compile_notice import NOTICE


def run(cache, *arguments):
    command = [sys.executable, "-m", "dist_escape", *map(str, arguments)]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    return subprocess.run(command, env=environment, capture_output=True, text=True)


@pytest.mark.slow
def test_after_it_the_usual_jobs_compile_nothing_on_threads_or_on_workers(tmp_path):
    cache = tmp_path / "cache"
    assert run(cache, "compile", "explicit", "regression").stderr.count(NOTICE) == 1
    assert "compiling" not in run(cache, "compile", "regression").stderr
    compiled = set(cache.rglob("*"))
    de.synthetic_ratings(tmp_path / "parts", 60_000, 900, 500)
    pd.DataFrame(np.random.default_rng(0).normal(size=(50, 9))).add_prefix("x").to_csv(tmp_path / "table.csv")
    for job in (["fit", tmp_path / "parts"], ["regress", tmp_path / "table.csv", "--target", "x0"]):
        for where in ([], ["--workers", 2]):
            assert run(cache, *job, *where).returncode == 0
    assert set(cache.rglob("*")) == compiled


def test_it_is_refused_where_nothing_could_be_kept(tmp_path):
    (tmp_path / "file").touch()
    refused = run(tmp_path / "file" / "cache", "compile")
    assert (refused.returncode, "NUMBA_CACHE_DIR" in refused.stderr) == (2, True)
