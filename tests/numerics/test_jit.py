"""A numba whose private parts have changed must cost time only. Each test changes them in a process of its own."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import numba, numpy as np
from numba.core import codegen, compiler
{change}
from dist_escape.ratings.kernels import _count_kept, kept_per_row
assert kept_per_row(np.array([0, 2, 3]), np.array([True, True, False])).tolist() == [2, 0]
print(type(_count_kept).__name__)
"""
NEWER = "numba.version_info = numba.version_info._replace(short=(9, 0))\n"
CHANGES = {
    "a class has moved": "del codegen.JITCodeLibrary",
    "a method has another parameter": (
        "old = codegen.CPUCodeLibrary._optimize_functions\n"
        "codegen.CPUCodeLibrary._optimize_functions = lambda self, module, level=1: old(self, module)"
    ),
    "only a compile shows it": NEWER
    + "import llvmlite.binding as llvm; llvm.create_new_module_pass_manager = "
    "(lambda old: lambda: None if 'quick_compiler' in __import__('sys')._getframe(1).f_code.co_filename else old())"
    "(llvm.create_new_module_pass_manager)",
}


def run(change, cache, then=""):
    command = [sys.executable, "-c", SCRIPT.format(change=change) + then]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    return subprocess.run(command, env=environment, text=True, capture_output=True, check=True)


@pytest.mark.parametrize("change", CHANGES)
def test_changed_internals_fall_back_to_numbas_own_compiler(change, tmp_path):
    result = run(CHANGES[change], tmp_path)
    assert result.stdout.strip() == "CPUDispatcher"
    assert "install numba" in result.stderr


def test_a_newer_numba_that_passes_the_trial_keeps_the_quick_compiler(tmp_path):
    result = run(NEWER, tmp_path)
    assert result.stdout.strip() == "_Kernel"
    assert "install numba" not in result.stderr


@pytest.mark.slow
def test_numbas_own_compiler_gives_the_same_fits(tmp_path):
    fits = """
import dist_escape as de
X = np.random.default_rng(0).normal(size=(40, 30))
print(de.MatrixFactorization(3, lam=1, max_sweeps=5).fit(de.ingest(X, wide=True)).objective_)
print(de.MCPRegressor(lam=0.05, escape=None).fit(X, X[:, :3].sum(axis=1) + X[::-1, 0]).coef_.sum())
"""
    plain = run(CHANGES["a method has another parameter"], tmp_path, fits).stdout.split()
    quick = run("", os.environ.get("NUMBA_CACHE_DIR", ""), fits).stdout.split()
    assert (plain[0], quick[0]) == ("CPUDispatcher", "_Kernel")
    assert list(map(float, plain[1:])) == pytest.approx(list(map(float, quick[1:])), rel=1e-4)
