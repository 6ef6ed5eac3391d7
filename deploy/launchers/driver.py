"""What the launchers share: the check for TLS, and running the user's command against their cluster."""

import argparse
import logging
import os
import signal
import subprocess
import sys
from collections.abc import Sequence

import dask
from distributed import Security

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
# TLS does not cover Dask's HTTP ports, so they stay on loopback.
HTTP_ADDRESS = "127.0.0.1:0"


def parse_with_command(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """The launcher's own options, and the rest of the line as `command`."""
    parser.add_argument("--interface", help="the network to use, such as ib0")
    parser.add_argument("command", nargs=argparse.REMAINDER, help="what to run on the cluster")
    arguments = parser.parse_args()
    if arguments.command[:1] == ["--"]:
        del arguments.command[0]
    if not arguments.command:
        parser.error("name the command to run")
    if not Security().require_encryption:
        parser.error(
            "without TLS, other users of these machines could run code in your name. "
            "First run: export DASK_CONFIG=$(deploy/make-tls.sh SHARED_FOLDER)"
        )
    return arguments


def quieten_dask() -> None:
    """Dask reports every connection, which buries the job's own lines."""
    if not dask.config.get("logging", None):
        logging.getLogger("distributed").setLevel(logging.WARNING)


def compile_kernels() -> None:
    """Once, and not in every worker. If it fails, they compile for themselves."""
    subprocess.run([sys.executable, "-m", "dist_escape", "compile"], stdout=sys.stderr)


def run_driver(command: Sequence[str], scheduler_address: str, workers: int) -> int:
    """The exit status of `command`. A stop signal is passed on, and the cluster stays for the last checkpoint."""
    cluster = {"DASK_SCHEDULER_ADDRESS": scheduler_address, "DIST_ESCAPE_WAIT_FOR_WORKERS": str(workers)}
    try:
        driver = subprocess.Popen(command, env=os.environ | cluster)
    except OSError as error:
        print(f"Cannot run {command[0]}: {error.strerror}.", file=sys.stderr)
        return 127
    for number in STOP_SIGNALS:
        # Always SIGTERM: the driver may have had the same Ctrl-C, and a second one skips the checkpoint.
        signal.signal(number, lambda *_: driver.terminate())
    status = driver.wait()
    return status if status >= 0 else 128 - status
