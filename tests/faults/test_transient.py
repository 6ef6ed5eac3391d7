"""What the command ends with status 1 for is a TransientError in Python, and still what it was before."""

import errno
import os
import pickle
import signal
import sys
from concurrent.futures import CancelledError

import dask
import dask.array
import dask.dataframe
import numpy as np
import pytest

import dist_escape as de
from dist_escape.errors import as_transient
from dist_escape.factorization.engine import routes
from tests.faults.helpers import estimator, own_cluster, ratings_frame, wait_until

X = np.random.default_rng(0).normal(size=(40, 5))
ON_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def failing(error):
    def read(block):
        raise error

    return dask.array.from_array(X, chunks=(20, 5)).map_blocks(read, meta=X[:0])


def error_of(call):
    try:
        call()
    except Exception as error:
        return error
    return None


def calls_that_use_a_cluster(store, model, folder):
    ratings, frame, lazy = de.open_ratings(store), ratings_frame(), dask.array.from_array(X, chunks=(20, 5))
    table = dask.dataframe.from_pandas(frame, 2)
    return {
        "ingest": lambda: de.ingest(frame, folder / "store"),
        "synthetic_ratings": lambda: de.synthetic_ratings(folder / "parts", 100, 50, 50),
        "split": ratings.split,
        "dense_subset": lambda: ratings.dense_subset(2, 2),
        "Ratings.save": lambda: ratings.save(folder / "copy"),
        "fit": lambda: estimator(1).fit(ratings),
        "implicit": lambda: de.ImplicitFactorization(2).fit(ratings),
        "bayesian": lambda: de.BayesianFactorization(2).fit(ratings),
        "cross-validation": lambda: de.MatrixFactorizationCV(2, [1.0]).fit(ratings),
        "predict": lambda: model.predict(frame),
        "recommend": lambda: model.recommend([1]),
        "recommend for a Dask series": lambda: model.recommend(table["user"]),
        "evaluate": lambda: model.evaluate(ratings),
        "save": lambda: model.save(folder / "model"),
        "mcp_surface": lambda: de.mcp_surface(X, X[:, 0]),
        "regressor": lambda: de.MCPRegressorCV().fit(lazy, lazy[:, 0]),
        "weights": lambda: de.MCPRegressor().fit(X, X[:, 0], sample_weight=abs(lazy[:, 0])),
        "a sorted frame": lambda: de.MCPRegressor().fit(table.sort_values("item"), "rating"),
        "a frame and its column": lambda: de.MCPRegressor().fit(table[["user"]], table["rating"]),
        "a frame and a Dask series": lambda: de.MCPRegressor().fit(frame[["user"]], table["rating"]),
        "ratings in a sorted frame": lambda: de.ingest(table.sort_values("item")),
        "classifier": lambda: de.MCPClassifier().fit(lazy, lazy[:, 0] > 0),
    }


@pytest.mark.slow
def test_a_lost_scheduler_from_every_entry_point(start, store, tmp_path, monkeypatch):
    from distributed import Client

    file = ["--scheduler-file", tmp_path / "scheduler.json"]
    scheduler = start(sys.executable, "-m", "dask", "scheduler", "--port", 0, *ON_LOOPBACK, *file)
    start(sys.executable, "-m", "dask", "worker", "--no-nanny", "--nthreads", 1, *ON_LOOPBACK, *file)
    monkeypatch.setattr(routes, "LARGE_SIDE", 0)
    client = Client(scheduler_file=str(file[1]), set_as_default=False)
    with client, dask.config.set({"scheduler": client.get, "distributed.comm.timeouts.connect": "1s"}):
        held, client._timeout = estimator(1).fit(store), 1  # how long it tries to reconnect
        with pytest.raises(de.TransientError, match="connection to the scheduler was lost"):
            estimator(9).fit(store, callback=lambda _: scheduler.end())
        wait_until(lambda: client.status == "closed", "the client gives up")
        errors = {
            name: error_of(call) for name, call in calls_that_use_a_cluster(store, held, tmp_path).items()
        }
        assert {
            name: error for name, error in errors.items() if not isinstance(error, de.TransientError)
        } == {}
    with pytest.raises(de.TransientError, match="connection to the scheduler was lost"):
        held.save(tmp_path / "model")


@pytest.mark.slow
def test_workers_that_die_or_never_come_back(store):
    from distributed.scheduler import KilledWorker, NoWorkerError

    def lose_the_workers(_):
        client.cluster.scale(0)
        wait_until(lambda: not client.nthreads(), "the workers are gone")

    deadly = dask.array.from_array(X).map_blocks(lambda _: os.kill(os.getpid(), signal.SIGKILL), meta=X[:0])
    impatient = {"allowed-failures": 0, "no-workers-timeout": "1 s"}
    with (
        dask.config.set({f"distributed.scheduler.{k}": v for k, v in impatient.items()}),
        own_cluster(1) as client,
    ):
        with pytest.raises(KilledWorker, match="too little memory") as caught:
            de.mcp_surface(deadly, X[:, 0])
        assert isinstance(caught.value, de.TransientError) and caught.value.allowed_failures == 0
        with pytest.raises(NoWorkerError, match="All workers are gone") as caught:
            estimator(3).fit(store, callback=lose_the_workers)
        assert isinstance(caught.value, de.TransientError)


@pytest.mark.parametrize("error", [ConnectionResetError(errno.ECONNRESET, "reset"), TimeoutError("slow")])
def test_a_failure_of_the_system_in_a_task(error):
    with pytest.raises(type(error)) as caught:
        de.mcp_surface(failing(error), X[:, 0])
    assert isinstance(caught.value, de.TransientError)
    assert (caught.value.errno, str(caught.value)) == (error.errno, str(error))


@pytest.mark.parametrize("error", [FileNotFoundError("x"), PermissionError("x"), ZeroDivisionError()])
def test_a_mistake_is_not_transient(error):
    with pytest.raises(type(error)) as caught:
        de.mcp_surface(failing(error), X[:, 0])
    assert not isinstance(caught.value, de.TransientError)


@pytest.mark.parametrize("error", [Exception("closed"), CancelledError("key"), OSError(errno.EIO, "bad")])
def test_such_an_error_can_pass_between_processes(error):
    copy = pickle.loads(pickle.dumps(as_transient(error, "Try again.")))
    assert isinstance(copy, de.TransientError) and isinstance(copy, type(error))
    assert (copy.args, str(copy)) == (error.args, "Try again.")
