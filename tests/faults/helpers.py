"""Processes that a test starts and ends, conditions to wait on, and what "the same model" means."""

import json
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import psutil

import dist_escape as de
from dist_escape.storage.archive import find_archive
from dist_escape.storage.location import Location

# Only a failure waits this long. A first run also compiles the kernels, on a machine that may be busy.
PATIENCE = 300
COMMAND = [sys.executable, "-m", "dist_escape"]
RANK = 4
# With these a fit goes on until --max-sweeps, which may change between a run and the one that resumes it.
FIT_FLAGS = ["--rank", RANK, "--tol", 0, "--json"]
ENDLESS = 1_000_000


def ratings_frame(seed=0, n_users=300, n_items=120, n_ratings=6000):
    rng = np.random.default_rng(seed)
    user, item = np.divmod(rng.choice(n_users * n_items, n_ratings, replace=False), n_items)
    planted = rng.normal(size=(n_users, 6)) @ rng.normal(size=(6, n_items))
    stars = np.clip(np.rint(3 + 0.5 * planted[user, item] + rng.normal(0, 0.5, n_ratings)), 1, 5)
    return pd.DataFrame({"user": user, "item": item, "rating": stars})


def estimator(max_sweeps, **settings):
    return de.MatrixFactorization(**{"rank": RANK, "tol": 0, "max_sweeps": max_sweeps, **settings})


def undisturbed(ratings, max_sweeps, **settings):
    with dask.config.set(scheduler="threads"):
        return estimator(max_sweeps, **settings).fit(ratings)


def assert_same_model(model, expected):
    """To the last bit, and by the same steps."""
    for name in ("user_ids_", "item_ids_", "user_factors_", "item_factors_", "user_biases_", "item_biases_"):
        np.testing.assert_array_equal(getattr(model, name), getattr(expected, name), err_msg=name)
    pd.testing.assert_frame_equal(
        model.history_.drop(columns="seconds"), expected.history_.drop(columns="seconds"), check_exact=True
    )


def saved_sweeps(checkpoint, storage_options=None):
    archive = find_archive(Location.of(checkpoint, storage_options))
    return archive.metadata["sweeps"] if archive else 0


def generations(folder):
    return sorted(path.name for path in Path(folder).glob("g-*"))


def wait_until(condition, what, explain=str, pause=0.05):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}\n{explain()}"
        time.sleep(pause)
    return result


class Job:
    """A process in a group of its own, as a shell or a batch system would start it."""

    def __init__(self, command, folder, env=None):
        name = f"job-{len(list(folder.glob('job-*.log')))}"
        self._output, self._log = folder / f"{name}.out", folder / f"{name}.log"
        with self._output.open("w") as output, self._log.open("w") as log:
            self.process = subprocess.Popen(
                [str(word) for word in command],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=log,
                cwd=folder,
                env=os.environ | {name: str(value) for name, value in (env or {}).items()},
                start_new_session=True,
                # The tests themselves may run in the background, where Ctrl-C is ignored.
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )

    @property
    def output(self):
        return self._output.read_text()

    @property
    def log(self):
        return self._log.read_text()

    def results(self):
        return [json.loads(line) for line in self.output.splitlines()]

    def wait_until(self, condition, what):
        """Fails at once if the job ends first."""

        def holds():
            ended = self.process.poll() is not None
            result = condition()
            assert result or not ended, f"ended with {self.process.returncode} before {what}\n{self.log}"
            return result

        return wait_until(holds, what, lambda: self.log)

    def finish(self, *statuses):
        wait_until(lambda: self.process.poll() is not None, "the job ends", lambda: self.log)
        assert self.process.returncode in (statuses or [0]), f"status {self.process.returncode}\n{self.log}"
        return self

    def signal_group(self, number):
        os.killpg(self.process.pid, number)

    def family(self):
        with suppress(psutil.NoSuchProcess):
            return psutil.Process(self.process.pid).children(recursive=True)
        return []

    def end(self):
        if self.process.poll() is None:
            # Launchers put their children in other groups.
            for child in self.family():
                with suppress(psutil.NoSuchProcess):
                    child.kill()
            self.signal_group(signal.SIGKILL)
            self.process.wait()


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@contextmanager
def jobs_in(folder):
    """A function that starts a `Job`. None of them outlives the block."""
    started = []

    def start(*command, env=None):
        started.append(Job(command, folder, env))
        return started[-1]

    try:
        yield start
    finally:
        for job in reversed(started):
            job.end()


@contextmanager
def own_cluster(workers):
    """A client of worker processes that the test may add to, or kill. It is Dask's choice inside the block."""
    from distributed import Client, LocalCluster

    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **loopback) as cluster,
        Client(cluster, set_as_default=False) as client,
        client.as_current(),
    ):
        yield client
