import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.reference import planted

ROOT = Path(__file__).parent.parent
PIP = [sys.executable, "-m", "pip", "--quiet"]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_fits_outside_the_checkout(source, tmp_path):
    if source == "wheel":
        subprocess.run([*PIP, "wheel", "--no-deps", "--wheel-dir", tmp_path, ROOT], check=True)
        (requirement,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        requirement = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("this copy of the source is not a git checkout")
    site = tmp_path / "site"
    subprocess.run([*PIP, "install", "--no-deps", "--target", site, requirement], check=True)
    planted().to_csv(tmp_path / "ratings.csv", index=False)

    def run(*command):
        environment = os.environ | {"PYTHONPATH": str(site)}
        return subprocess.run(
            command, cwd=tmp_path, env=environment, check=True, stdout=subprocess.PIPE
        ).stdout

    assert str(site).encode() in run(sys.executable, "-c", "import dist_escape; print(dist_escape.__file__)")
    result = json.loads(
        run(site / "bin" / "dist-escape", "fit", "ratings.csv", "--test-fraction", "0.1", "--json")
    )
    assert result["rmse"] < planted()["rating"].std()


@pytest.mark.slow
def test_an_upgrade_that_changes_only_a_callee_runs_the_new_code(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT / "dist_escape", source / "dist_escape", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    kernels = source / "dist_escape" / "factorization" / "kernels"
    (jit,) = [".".join(path.relative_to(source).with_suffix("").parts) for path in source.rglob("jit.py")]
    start = f"from {jit} import kernel\n"
    (kernels / "caller.py").write_text(
        f"{start}from .callee import callee\n@kernel\ndef caller(): return callee()\n"
    )
    show = "from dist_escape.factorization.kernels.caller import caller; print(caller(), len(caller.stats.cache_hits))"
    # A cache outside the package, and files whose times do not change, as with a reproducible build.
    environment = os.environ | {"PYTHONPATH": str(site), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def result():
        return subprocess.check_output(
            [sys.executable, "-c", show], cwd=site, env=environment, text=True
        ).split()

    for version in (1, 2):
        (kernels / "callee.py").write_text(f"{start}@kernel\ndef callee(): return {version}\n")
        wheels = tmp_path / f"wheels-{version}"
        subprocess.run([*PIP, "wheel", "--no-deps", "--wheel-dir", wheels, source], check=True)
        subprocess.run(
            [*PIP, "install", "--no-deps", "--upgrade", "--target", site, *wheels.glob("*.whl")], check=True
        )
        os.utime(site / kernels.relative_to(source) / "caller.py", (1e9, 1e9))
        assert result() == [str(version), "0"]
        assert result() == [str(version), "1"]
