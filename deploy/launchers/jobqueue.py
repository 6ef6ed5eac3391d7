"""Run a command here, with Dask workers that dask-jobqueue submits to Slurm as one job each.

python jobqueue.py [OPTIONS] COMMAND...

Dask's `jobqueue.slurm` configuration supplies whatever has no option, such as the account.
"""

import argparse
import signal
import subprocess
import sys
import time
from contextlib import suppress

import dask
from dask.utils import parse_timedelta
from dask_jobqueue import SLURMCluster
from driver import HTTP_ADDRESS, compile_kernels, parse_with_command, quieten_dask, run_driver


def wait_for_jobs(cluster: SLURMCluster, needed: int, timeout: float) -> None:
    """A queue may take far longer than the command would wait, but jobs that have failed will never come."""
    print(f"waiting for {needed} job(s) to leave the queue", file=sys.stderr)
    deadline, pause = time.monotonic() + timeout, 2
    while time.monotonic() < deadline:
        with suppress(TimeoutError):
            cluster.wait_for_workers(needed, timeout=pause)
            return
        submitted = {job.job_id for job in list(cluster.workers.values()) if job.job_id}
        queue = subprocess.run(
            ["squeue", "--me", "--noheader", "--format=%i"], capture_output=True, text=True
        )
        if submitted and queue.returncode == 0 and submitted.isdisjoint(queue.stdout.split()):
            sys.exit("The jobs ended before their workers had joined. See slurm-*.out.")
        pause = min(2 * pause, 60)
    sys.exit(f"Too few workers came within {timeout:g} s. See squeue and slurm-*.out.")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=2, help="how many workers to keep")
    parser.add_argument("--min-jobs", type=int, help="start once so many run (default: all)")
    parser.add_argument("--cores", type=int, default=4, help="of each worker")
    parser.add_argument("--memory", default="8GiB", help="of each worker")
    parser.add_argument("--walltime", default="04:00:00", help="of each worker")
    parser.add_argument("--queue", help="the Slurm partition")
    parser.add_argument(
        "--queue-timeout", type=parse_timedelta, default="12h", help="how long to wait for the first jobs"
    )
    arguments = parse_with_command(parser)
    quieten_dask()
    needed = arguments.min_jobs or arguments.jobs
    if not 1 <= needed <= arguments.jobs:
        parser.error("--jobs must be at least 1, and at least --min-jobs")

    compile_kernels()
    # Until the command runs, SIGTERM must still cancel the jobs on its way out.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    cluster = SLURMCluster(
        cores=arguments.cores,
        processes=1,
        memory=arguments.memory,
        walltime=arguments.walltime,
        queue=arguments.queue,
        interface=arguments.interface,
        job_name="dist-escape-worker",
        # The jobs inherit Dask's configuration with the environment. `security=` would pass paths unquoted.
        protocol="tls://",
        scheduler_options={"dashboard": False, "dashboard_address": HTTP_ADDRESS},
        worker_extra_args=[
            *dask.config.get("jobqueue.slurm.worker-extra-args"),
            *("--no-dashboard", "--dashboard-address", HTTP_ADDRESS),
        ],
    )
    with cluster:
        # Unlike `scale`, this submits a new job for one that ends.
        cluster.adapt(minimum=arguments.jobs, maximum=arguments.jobs)
        wait_for_jobs(cluster, needed, arguments.queue_timeout)
        return run_driver(arguments.command, cluster.scheduler_address, needed)


if __name__ == "__main__":
    sys.exit(main())
