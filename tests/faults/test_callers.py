"""The library, from wherever Python users call it. A hang would fail at a time limit."""

import csv
import gc
import multiprocessing
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.array
import joblib
import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV

import dist_escape as de
from tests.faults.helpers import (
    PATIENCE,
    assert_same_model,
    estimator,
    own_cluster,
    ratings_frame,
    undisturbed,
    wait_until,
)

X = np.random.default_rng(0).normal(size=(60, 5))
Y = 3 * X[:, 1]


def tuned(ratings):
    return de.MatrixFactorizationCV(2, [0.5, 2], cv=2, max_sweeps=3).fit(ratings)


def test_fits_in_tasks_that_fill_every_slot(cluster, store):
    def job(kind):
        import dist_escape as de

        if kind == "regression":
            return de.MCPRegressor(escape=None).fit(X, Y).coef_
        if kind == "tuned":
            return de.MatrixFactorizationCV(2, [0.5, 2], cv=2, max_sweeps=3).fit(store)
        return de.MatrixFactorization(4, tol=0, max_sweeps=3).fit(store)

    futures = cluster.map(job, ["fit", "tuned", "regression"], pure=False)
    fitted, chosen, coefficients = (future.result(PATIENCE) for future in futures)
    assert_same_model(fitted, undisturbed(store, 3))
    with dask.config.set(scheduler="threads"):
        assert_same_model(chosen, tuned(store))
    np.testing.assert_allclose(coefficients, [0, 3, 0, 0, 0], atol=1e-8)


@pytest.mark.parametrize("way", ["worker_client", "data on the cluster"])
def test_a_task_that_gives_up_its_slot_uses_the_cluster(cluster, way):
    def job(_):
        from distributed import get_client, get_task_stream, worker_client

        import dist_escape as de

        with get_task_stream(get_client()) as stream:
            if way == "worker_client":
                with worker_client():
                    model = de.MCPRegressor(escape=None).fit(X, Y)
            else:
                model = de.MCPRegressor(escape=None).fit(
                    get_client().persist(dask.array.from_array(X, 20)), Y
                )
        return model.coef_, {task["key"][0].partition("-")[0] for task in stream.data}

    for future in cluster.map(job, range(2), pure=False):
        coefficients, tasks = future.result(PATIENCE)
        np.testing.assert_allclose(coefficients, [0, 3, 0, 0, 0], atol=1e-8)
        assert "mcp_A" in tasks


def test_a_grid_search_under_joblib(cluster):
    frame = ratings_frame()
    search = GridSearchCV(estimator(2), {"lam": [0.5, 2]}, cv=2, n_jobs=2, refit=False, error_score="raise")
    with cluster.as_current(), joblib.parallel_config("dask", client=cluster):
        scores = search.fit(frame[["user", "item"]], frame.rating).cv_results_["mean_test_score"]
    with dask.config.set(scheduler="threads"):
        expected = search.set_params(n_jobs=1).fit(frame[["user", "item"]], frame.rating).cv_results_
    np.testing.assert_array_equal(scores, expected["mean_test_score"])


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("where", ["threads", "cluster"])
def test_a_forked_child(store, request, where):
    if where == "cluster":
        request.getfixturevalue("cluster")
    model = estimator(2).fit(store)
    expected, fork = model.recommend([1, 2], exclude=store), multiprocessing.get_context("fork")
    results = fork.Queue()
    child = fork.Process(target=lambda: results.put(model.recommend([1, 2], exclude=store)))
    child.start()
    try:
        assert results.get(timeout=60).equals(expected)
    finally:
        child.kill()


def test_cross_validation_under_as_current_with_a_client_that_is_not_the_default(store):
    with own_cluster(1) as client:
        model = tuned(store)
        assert client.cluster.scheduler.n_tasks > 0
    assert_same_model(model, tuned(store))


def test_the_synchronous_scheduler_keeps_all_work_in_the_calling_thread(store):
    threads = set()
    threading.setprofile(lambda frame, *_: "kernels" in frame.f_code.co_filename and threads.add(1))
    try:
        # A new caller gets a new pool, whose threads are profiled. The caller itself is not.
        def work():
            sys.setprofile(None)
            return tuned(store), de.MCPRegressor(escape=None).fit(X, Y)

        with dask.config.set(scheduler="synchronous"), ThreadPoolExecutor(1) as caller:
            model, _ = caller.submit(work).result()
    finally:
        threading.setprofile(None)
    assert not threads
    assert_same_model(model, tuned(store))


def test_threads_keep_each_other_s_settings(cluster, tmp_path, monkeypatch):
    (tmp_path / "long.csv").write_text(f"user,item,rating,text\n1,1,5,{'x' * 200_000}\n\n,,,\n2,1,3,y\n")
    get, arrived = cluster.get.__func__, threading.Barrier(2, timeout=PATIENCE)

    def get_while_another_thread_adds_a_filter(client, *arguments, **keywords):
        with ThreadPoolExecutor(1) as other:
            other.submit(warnings.filterwarnings, "ignore", "from another thread").result()
        return get(client, *arguments, **keywords)

    def work(_):
        arrived.wait()
        return de.ingest(tmp_path / "long.csv").n_ratings

    monkeypatch.setattr(type(cluster), "get", get_while_another_thread_adds_a_filter)
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(work, range(2))) == [2, 2]
    patterns = [getattr(message, "pattern", "") for _, message, *_ in warnings.filters]
    assert "from another thread" in patterns and "Sending large graph" not in patterns
    assert csv.field_size_limit() == 131_072


def test_a_shared_cluster_is_left_as_it_was(cluster, store):
    def state(dask_scheduler):
        plugins = {name for name in dask_scheduler.plugins if "escape" in name.lower()}
        return plugins, {str(key): task.worker_restrictions for key, task in dask_scheduler.tasks.items()}

    gc.collect()
    # Someone else's task, which waits for a resource.
    theirs = cluster.submit(int, resources={"GPU": 1}, pure=False)
    wait_until(lambda: theirs.key in cluster.run_on_scheduler(state)[1], "their task has arrived")
    before = cluster.run_on_scheduler(state)[1]
    estimator(2).fit(store)
    with pytest.raises(de.InputError) as kept_traceback:
        de.ingest(ratings_frame().assign(rating=np.inf))
    gc.collect()
    wait_until(
        lambda: cluster.run_on_scheduler(state)[1].items() <= before.items(), "our tasks are forgotten"
    )
    assert kept_traceback.value and cluster.run_on_scheduler(state)[0] == set()


@pytest.mark.slow
def test_after_a_time_without_workers_only_our_own_tasks_have_lost_their_preference(store):
    with own_cluster(1) as client:
        tasks, theirs = client.cluster.scheduler.tasks, []

        def come_back():
            wait_until(lambda: len(client.cluster.scheduler.unrunnable) > 1, "our tasks find no worker")
            time.sleep(3)
            client.cluster.scale(1)

        def lose_the_worker(_step):
            if not theirs:
                (address,) = client.nthreads()
                client.cluster.scale(0)
                wait_until(lambda: not client.nthreads(), "the worker is gone")
                theirs.append(client.submit(int, workers=[address], allow_other_workers=True, pure=False))
                threading.Thread(target=come_back).start()

        model = estimator(3).fit(store, callback=lose_the_worker)
        assert tasks[theirs[0].key].worker_restrictions
    assert_same_model(model, undisturbed(store, 3))
