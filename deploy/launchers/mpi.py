"""Run a command on a Dask cluster made of MPI ranks: the scheduler, the command, and a worker on each other rank.

mpirun -n 6 python mpi.py [OPTIONS] COMMAND...
"""

import argparse
import signal
import sys
import traceback

import dask_mpi
from distributed import Client, Scheduler
from distributed.system import MEMORY_LIMIT
from driver import HTTP_ADDRESS, STOP_SIGNALS, compile_kernels, parse_with_command, quieten_dask, run_driver
from mpi4py import MPI


def share_of_the_node() -> int:
    """Dask's own share goes by the cores that a process may use, so a rank bound to its own would claim everything."""
    ranks = MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED).Get_size()
    return MEMORY_LIMIT // ranks


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, default=1, help="of each worker")
    parser.add_argument(
        "--memory-limit", default="auto", help="of each worker, such as 4GB (default: its share)"
    )
    arguments = parse_with_command(parser)
    quieten_dask()
    workers = MPI.COMM_WORLD.Get_size() - 2
    if workers < 1:
        parser.error("at least 3 ranks are needed: the scheduler, the command and a worker")

    if MPI.COMM_WORLD.Get_rank() == 1:
        compile_kernels()
    MPI.COMM_WORLD.Barrier()
    # dask-mpi has no argument for the port, and two jobs on one node cannot both have the default.
    Scheduler.default_port = 0
    # mpirun signals every rank, but the last checkpoint needs the scheduler and the workers.
    if MPI.COMM_WORLD.Get_rank() != 1:
        for number in STOP_SIGNALS:
            signal.signal(number, signal.SIG_IGN)
    is_driver = dask_mpi.initialize(
        interface=arguments.interface,
        protocol="tls",
        nthreads=arguments.threads,
        memory_limit=share_of_the_node() if arguments.memory_limit == "auto" else arguments.memory_limit,
        dashboard=False,
        dashboard_address=HTTP_ADDRESS,
        worker_options={"dashboard_address": HTTP_ADDRESS},
        exit=False,
    )
    if not is_driver:
        return 0
    with Client() as client:
        # Also for a command that ends at once: a worker that came after the shutdown would wait for ever.
        client.wait_for_workers(workers, timeout=600)
        status = run_driver(arguments.command, client.scheduler.address, workers)
        client.shutdown()
    return status


if __name__ == "__main__":
    try:
        sys.exit(main())
    except Exception:
        traceback.print_exc()
        # Left alone, this rank and the others would wait for each other.
        MPI.COMM_WORLD.Abort(1)
