"""Workers that die, or join, while work goes on."""

import os
import signal
from pathlib import Path

import dask
import pandas as pd
import pytest
from sklearn.base import clone

import dist_escape as de
from dist_escape.cli.cluster import local_client
from dist_escape.factorization.engine import routes
from dist_escape.ratings.ingest import shuffle
from tests.factorization.ways import force
from tests.faults.helpers import assert_same_model, estimator, ratings_frame, undisturbed, wait_until

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def _own_client():
    # It is Dask's default by being the newest. Named in the configuration, it would keep new workers from starting.
    settings = {
        # Dask goes on dialling a dead worker for this long.
        "distributed.comm.timeouts.connect": "10s",
        # As on a busy machine, every replacement comes later than Dask would wait for it.
        "distributed.deploy.lost-worker-timeout": "1ms",
    }
    with dask.config.set(settings), local_client(2, threads=1) as client:
        yield client


@pytest.fixture
def client(_own_client):
    """A cluster whose workers may be killed. Their nannies replace them."""
    with dask.config.set(scheduler="dask.distributed"):
        yield _own_client
    _own_client.cluster.scale(2)
    wait_until(lambda: len(_own_client.nthreads()) == 2, "there are two workers again")


def kill_the_busiest_worker(client):
    address, keys = max(client.has_what().items(), key=lambda entry: len(entry[1]))
    assert keys
    os.kill(client.run(os.getpid, workers=[address])[address], signal.SIGKILL)
    return address


def dying_once(task_name, marker):
    """A plugin that kills the first worker to finish a task with this in its name."""
    from distributed import WorkerPlugin

    class DyingOnce(WorkerPlugin):
        name = "dying-once"

        def transition(self, key, start, finish, **_):
            if (start, finish) == ("executing", "memory") and task_name in str(key):
                try:
                    Path(marker).touch(exist_ok=False)
                except FileExistsError:
                    return
                os.kill(os.getpid(), signal.SIGKILL)

    return DyingOnce()


@pytest.fixture
def kill_during(client, tmp_path):
    marker = tmp_path / "a worker died"
    yield lambda task_name: client.register_plugin(dying_once(task_name, str(marker)))
    wait_until(lambda: len(client.nthreads()) == 2, "the worker is replaced")
    client.unregister_worker_plugin("dying-once")
    assert marker.exists()


def test_a_worker_killed_and_one_added_change_nothing(client, store):
    first, killed, joined = set(client.nthreads()), [], []

    def disturb(step):
        if step.sweep == 4 and not killed:
            killed.append(kill_the_busiest_worker(client))
        if step.sweep == 8 and not joined:
            client.cluster.scale(3)
            wait_until(lambda: len(set(client.nthreads()) - set(killed)) == 3, "a third worker has joined")
            joined.extend(set(client.nthreads()) - first)

    model = estimator(16).fit(store, callback=disturb)
    assert len(joined) == 2
    assert_same_model(model, undisturbed(store, 16))


@pytest.mark.parametrize(
    "model",
    [
        de.ImplicitFactorization(40, max_sweeps=8, tol=0, solver="block"),
        de.ImplicitFactorization(max_sweeps=8, tol=0),
        de.BayesianFactorization(4, 8),
    ],
    ids=["implicit blocks", "implicit", "bayesian"],
)
def test_a_killed_worker_changes_no_other_model(client, store, model):
    killed = []

    def disturb(step):
        if step.sweep == 5 and not killed:
            killed.append(kill_the_busiest_worker(client))

    with dask.config.set(scheduler="threads"):
        expected = clone(model).fit(store)
    assert_same_model(clone(model).fit(store, callback=disturb), expected)
    assert killed


@pytest.mark.parametrize(
    ("way", "task"), [("by name", "parcel"), ("summed items", "added"), ("long rows", "part")]
)
def test_a_worker_killed_amid_any_way_of_exchange_changes_nothing(
    client, store, kill_during, monkeypatch, way, task
):
    force(monkeypatch, way)
    monkeypatch.setattr(routes, "MANY_BLOCKS", 1)
    with dask.config.set(scheduler="threads"):
        expected = estimator(4).fit(store)

    def disturb(step):
        if step.sweep == 2:
            kill_during(task)

    assert_same_model(estimator(4).fit(store, callback=disturb), expected)


def test_a_fit_carries_on_after_a_time_without_any_worker(client, store):
    def disturb(step):
        if step.sweep == 3 and step.search != "rebalance":
            for pid in client.run(os.getpid).values():
                os.kill(pid, signal.SIGKILL)

    assert_same_model(estimator(6).fit(store, callback=disturb), undisturbed(store, 6))


def test_what_a_killed_worker_held_comes_back_from_the_newest_checkpoint(client, tmp_path):
    # These ratings have no store to be read from again, and the older checkpoints are deleted.
    ratings, killed = de.ingest(ratings_frame(), shards=3), []

    def disturb(step):
        if step.sweep == 8 and not killed:
            killed.append(kill_the_busiest_worker(client))

    model = estimator(11, checkpoint=tmp_path / "checkpoint", checkpoint_every=3).fit(
        ratings, callback=disturb
    )
    assert killed
    assert_same_model(model, undisturbed(ratings, 11))


def test_a_worker_killed_while_it_writes_a_checkpoint(client, store, tmp_path, kill_during):
    kill_during("write_block")
    checkpoint = tmp_path / "checkpoint"
    estimator(5, checkpoint=checkpoint).fit(store)
    assert_same_model(estimator(7, checkpoint=checkpoint).fit(store), undisturbed(store, 7))


@pytest.mark.parametrize("task_name", ["shuffle-transfer", "build"])
def test_a_worker_killed_during_a_shuffled_ingest(
    client, store, tmp_path, monkeypatch, kill_during, task_name
):
    monkeypatch.setattr(shuffle, "DIRECT_LIMIT", 0)
    frame = ratings_frame()
    for part in range(6):
        frame.iloc[part::6].to_parquet(tmp_path / f"part-{part}.parquet", index=False)
    kill_during(task_name)
    de.ingest(str(tmp_path / "*.parquet"), tmp_path / "store", shards=3)

    written, expected = de.open_ratings(tmp_path / "store"), de.open_ratings(store)
    pd.testing.assert_frame_equal(written.to_frame(), expected.to_frame())
    # A fit also reads the side by item.
    assert_same_model(undisturbed(written, 2), undisturbed(expected, 2))


def test_replaced_workers_too_leave_stop_signals_to_the_driver(client):
    client.restart_workers(list(client.nthreads())[:1])
    handlers = client.run(lambda: {signal.getsignal(signal.SIGINT), signal.getsignal(signal.SIGTERM)})
    assert list(handlers.values()) == [{signal.SIG_IGN}] * 2
