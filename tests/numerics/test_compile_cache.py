"""Each test compiles one small kernel of the package in processes of its own."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import numpy as np
from dist_escape.ratings.kernels import _count_kept, kept_per_row
{prepare}
assert kept_per_row(np.array([0, 2, 3]), np.array([True, True, False])).tolist() == [2, 0]
print("hit" if _count_kept.stats.cache_hits else "miss")
"""
FULL_DISK = (
    "import resource, signal; signal.signal(signal.SIGXFSZ, signal.SIG_IGN); "
    "resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
)


def run(cache, prepare="", **environment):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)} | environment
    command = [sys.executable, "-c", SCRIPT.format(prepare=prepare)]
    return subprocess.check_output(command, env=environment, text=True).strip()


def files(cache):
    return [path for path in cache.rglob("*") if path.is_file()]


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda content: content[:-200] + bytes(200)], ids=["empty", "zeros"]
)
def test_a_damaged_file_is_a_miss_and_is_mended(tmp_path, damage):
    assert run(tmp_path) == "miss"
    for path in files(tmp_path):
        path.write_bytes(damage(path.read_bytes()))
    assert [run(tmp_path), run(tmp_path)] == ["miss", "hit"]


def test_a_cache_that_takes_nothing_is_a_miss(tmp_path):
    assert run(tmp_path, FULL_DISK) == "miss"
    assert files(tmp_path) == []
    (tmp_path / "file").touch()
    assert run(tmp_path / "file" / "cache") == "miss"


def test_processors_share_no_file(tmp_path):
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    run(tmp_path)
    own = {path: path.read_bytes() for path in files(tmp_path)}
    assert [run(tmp_path, **generic), run(tmp_path, **generic), run(tmp_path)] == ["miss", "hit", "hit"]
    assert {path: path.read_bytes() for path in own} == own


@pytest.mark.slow
def test_the_process_that_compiles_rounds_as_the_next_one_does(tmp_path):
    fit = (
        "import dist_escape as de; X = np.random.default_rng(0).normal(size=(50, 80)); "
        "print(de.mcp_surface(X, X[:, :9].sum(axis=1)).objective.tobytes().hex())"
    )
    first, second = (run(tmp_path, fit).split() for _ in range(2))
    assert (first[0], first[1], second[1]) == (second[0], "miss", "hit")
