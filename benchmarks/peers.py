"""Every race against a peer, in one run. `make benchmark` installs the peers and starts this.

Spark needs Java 17 or later.
"""

import os
import subprocess
import sys

BENCHMARKS = (
    "minimize",
    "factorization_peers",
    "sweeps",
    "list_peers",
    "bayesian speed",
    "serving",
    "completion imputers",
    "spark",
    "mcp_peers",
    "family_peers",
)
# Where these are set, they hold the peers' BLAS back.
_UNSET = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")


def main() -> None:
    environment = {name: value for name, value in os.environ.items() if name not in _UNSET}
    # A process each, so that one peer's idle threads cannot slow the next.
    statuses = [
        subprocess.run([sys.executable, "-m", *f"benchmarks.{name}".split()], env=environment)
        for name in BENCHMARKS
    ]
    sys.exit(any(status.returncode for status in statuses))


if __name__ == "__main__":
    main()
