import json
import os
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
