"""Stores, models and checkpoints on a moto server."""

import json
import logging
import math
import os
import pickle
import socket
import time
import traceback
import uuid
from datetime import timedelta

import dask
import fsspec
import numpy as np
import pytest
from click.testing import CliRunner

import dist_escape as de
from benchmarks import racing_writers
from dist_escape.cli.main import main
from tests.deploy.recipes import DEPLOY, SHARDS, SWEEPS, regression_table, start_cluster
from tests.faults.helpers import FIT_FLAGS, assert_same_model, estimator, ratings_frame, undisturbed

pytestmark = pytest.mark.deploy
SECRETS = {"key": "dummy-key-7f3a", "secret": "dummy-secret-91c4", "token": "dummy-token-5be2"}


@pytest.fixture(scope="module", autouse=True)
def _nothing_but_the_options():
    """No login of this machine is read, and a request that has lost its options meets a closed local port."""
    with pytest.MonkeyPatch.context() as patch, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        patch.setenv("no_proxy", "127.0.0.1")
        for name in ("AWS_SHARED_CREDENTIALS_FILE", "AWS_CONFIG_FILE", "BOTO_CONFIG"):
            patch.setenv(name, os.devnull)
        yield


@pytest.fixture(scope="module")
def options(_nothing_but_the_options):
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    yield {**SECRETS, "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}"}
    server.stop()


@pytest.fixture
def s3(options):
    return fsspec.filesystem("s3", use_listings_cache=False, **options)


@pytest.fixture
def bucket(s3):
    """A bucket that holds ratings.csv. Whatever else a test puts there must be free of credentials."""
    url = f"s3://test-{uuid.uuid4().hex}"
    s3.mkdir(url)
    s3.pipe_file(f"{url}/ratings.csv", ratings_frame().to_csv(index=False).encode())
    yield url
    files = [name for name, details in s3.find(url, detail=True).items() if details["size"]]
    for name in files:
        assert_no_secret(name, s3.cat_file(name))


@pytest.fixture(autouse=True)
def _nothing_is_logged(caplog, capfd):
    caplog.set_level(logging.INFO)
    caplog.set_level(logging.DEBUG, "dist_escape")
    yield
    assert_no_secret(*(record.getMessage() for record in caplog.get_records("call")), *capfd.readouterr())


def assert_no_secret(*texts):
    for text in texts:
        assert not [secret for secret in SECRETS.values() if secret in str(text)]


def refusal(error_type, call, *arguments, **keywords):
    with pytest.raises(error_type) as caught:
        call(*arguments, **keywords)
    assert_no_secret(*traceback.format_exception(caught.value))
    return str(caught.value)


def expected(sweeps):
    with dask.config.set(scheduler="threads"):
        return undisturbed(de.ingest(ratings_frame(), shards=SHARDS), sweeps)


def test_store_checkpoint_and_model_through_a_worker(start, tmp_path, s3, bucket, options):
    from distributed import Client

    scheduler, worker, address = start_cluster(start, tmp_path)
    with Client(address):
        ratings = de.ingest(f"{bucket}/*.csv", f"{bucket}/store", shards=SHARDS, storage_options=options)
        settings, steps = {"checkpoint": f"{bucket}/checkpoint", "storage_options": options}, []
        estimator(2, **settings).fit(ratings)
        model = estimator(4, **settings).fit(f"{bucket}/store", callback=steps.append)
        model.save(f"{bucket}/model")

        # A task that fails is logged together with its arguments.
        (chunk,) = s3.glob(f"{bucket}/store/g-*/by_item.1.values/c/0")
        s3.rm_file(chunk)
        assert f"s3://{chunk} is missing" in refusal(de.StoreError, estimator(1).fit, ratings)

    assert steps[0].sweep == 3
    assert len(s3.glob(f"{bucket}/checkpoint/g-*/zarr.json")) == 1
    assert_same_model(de.load(f"{bucket}/model", storage_options=options), expected(4))
    assert "is missing" in worker.log
    assert_no_secret(scheduler.log, worker.log, model, ratings, ratings.describe(), pickle.dumps(model))


def test_a_regression_with_its_checkpoint_and_model(s3, bucket, options):
    table = regression_table()
    X, settings = table.drop(columns="y"), {"checkpoint": f"{bucket}/checkpoint", "storage_options": options}
    de.MCPRegressor(0.1, 3.0, **settings).fit(X, table.y)
    saved = s3.find(f"{bucket}/checkpoint")
    de.MCPRegressor(0.1, 3.0, **settings).fit(X, table.y).save(f"{bucket}/model")

    assert len(saved) > 2 and s3.find(f"{bucket}/checkpoint") == saved
    loaded = de.load(f"{bucket}/model", storage_options=options)
    np.testing.assert_allclose(loaded.coef_, de.MCPRegressor(0.1, 3.0).fit(X, table.y).coef_)


@pytest.mark.parametrize(
    "name", ["MatrixFactorization", "MatrixFactorizationCV", "MCPRegressor", "MCPRegressorCV"]
)
def test_no_estimator_shows_or_pickles_its_credentials(name):
    model = getattr(de, name)(storage_options=SECRETS)
    assert_no_secret(model, model._repr_mimebundle_(), pickle.dumps(model))


def test_a_job_takes_its_credentials_from_the_environment(start, bucket, options):
    env = {
        "AWS_ENDPOINT_URL": options["endpoint_url"],
        "AWS_ACCESS_KEY_ID": SECRETS["key"],
        "AWS_SECRET_ACCESS_KEY": SECRETS["secret"],
    }
    command = [
        DEPLOY / "jobs" / "factorize.sh",
        f"{bucket}/work",
        f"{bucket}/ratings.csv",
        "--shards",
        SHARDS,
    ]
    job = start(*command, "--", *FIT_FLAGS, "--max-sweeps", SWEEPS, env=env).finish()
    assert json.loads(job.output)["sweeps"] == SWEEPS
    assert_same_model(de.load(f"{bucket}/work/model", storage_options=options), expected(SWEEPS))
    assert_no_secret(job.output, job.log)


def test_a_store_is_replaced_whole_or_not_at_all(s3, bucket, options):
    url, flags = f"{bucket}/store", {"shards": 1, "storage_options": options}
    old = de.ingest(ratings_frame(0), url, **flags)
    assert "already exists" in refusal(de.StoreError, de.ingest, ratings_frame(1), url, **flags)
    de.ingest(ratings_frame(1), url, overwrite=True, **flags)
    assert (
        de.open_ratings(url, storage_options=options)
        .to_frame()
        .equals(de.ingest(ratings_frame(1)).to_frame())
    )
    assert "open it again" in refusal(de.StoreError, old.to_frame)

    s3.rm_file(f"{url}/zarr.json")
    assert "is incomplete" in refusal(de.StoreError, de.open_ratings, url, storage_options=options)


def test_a_worker_without_credentials_is_refused(start, tmp_path, monkeypatch, bucket, options):
    from distributed import Client

    address = start_cluster(start, tmp_path)[2]
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", SECRETS["key"])
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", SECRETS["secret"])
    keyless = {"endpoint_url": options["endpoint_url"]}
    with Client(address):
        message = refusal(
            de.StoreError, de.ingest, ratings_frame(), f"{bucket}/store", storage_options=keyless
        )
    assert "Give every worker the credentials" in message


def test_mistakes_are_one_message_without_the_credentials(bucket, options):
    with_login = bucket.replace("s3://", f"s3://{SECRETS['key']}:{SECRETS['secret']}@")
    for url, given in [
        ("s3://no-such-bucket", options),
        (with_login, options),
        (bucket, options | {"no_such_option": 1}),
    ]:
        refusal(de.InputError, de.open_ratings, f"{url}/store", storage_options=given)
        refusal(de.InputError, de.ingest, ratings_frame(), f"{url}/store", storage_options=given)
        refusal(de.InputError, de.ingest, f"{url}/ratings.csv", storage_options=given)


@pytest.mark.parametrize("command", ["info", "fit", "ingest"])
def test_the_command_without_credentials(tmp_path, bucket, command):
    store = [str(tmp_path / "store")] if command == "ingest" else []
    result = CliRunner().invoke(main, [command, f"{bucket}/ratings.csv", *store])
    assert result.exit_code == 2, result.exception
    assert "credentials" in result.stderr.lower()


@pytest.fixture
def outage(options):
    """`outage(seconds, after)` has the server answer 503 for so long, from its request number `after` on."""
    from moto.moto_server.werkzeug_app import DomainDispatcherApplication

    answer, plan = DomainDispatcherApplication.__call__, {"after": math.inf, "until": None}

    def unreliable(application, environ, respond):
        plan["after"] -= 1
        if plan["after"] < 0 and plan["until"] is None:
            plan["until"] = time.monotonic() + plan["seconds"]
        if plan["until"] is None or time.monotonic() > plan["until"]:
            return answer(application, environ, respond)
        environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
        respond("503 Service Unavailable", [("Content-Type", "application/xml")])
        return [b"<Error><Code>ServiceUnavailable</Code><Message>Down</Message></Error>"]

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(DomainDispatcherApplication, "__call__", unreliable)
        # Without the client's own retries, which take a quarter of a minute.
        patch.setattr("s3fs.S3FileSystem.retries", 1)
        patch.setenv("AWS_MAX_ATTEMPTS", "1")
        fsspec.get_filesystem_class("s3").clear_instance_cache()
        yield lambda seconds, after=0: plan.update(seconds=seconds, after=after, until=None)


@pytest.mark.parametrize("after", [0, 4, 12, 25, 40])
def test_an_outage_at_any_point_of_an_ingest_is_waited_out(bucket, options, outage, after, caplog):
    outage(1, after)
    ratings = de.ingest(f"{bucket}/ratings.csv", f"{bucket}/store", storage_options=options)
    assert ratings.to_frame().equals(de.ingest(ratings_frame()).to_frame())
    assert "Trying again" in caplog.text


def test_a_lasting_outage_is_status_1_and_loses_nothing(start, bucket, options, outage):
    env = {
        "AWS_ENDPOINT_URL": options["endpoint_url"],
        "AWS_ACCESS_KEY_ID": SECRETS["key"],
        "AWS_SECRET_ACCESS_KEY": SECRETS["secret"],
        "DIST_ESCAPE_RETRY_SECONDS": 0,
    }
    command = [DEPLOY / "jobs" / "factorize.sh", f"{bucket}/work", f"{bucket}/ratings.csv", "--", *FIT_FLAGS]
    start(*command, "--max-sweeps", 2, env=env).finish()
    outage(600)
    assert "try again later" in start(*command, "--max-sweeps", 3, env=env).finish(1).log
    outage(0)
    assert "resuming from sweep 2" in start(*command, "--max-sweeps", 3, env=env).finish().log


def test_a_folder_made_in_a_console_is_empty(s3, bucket, options):
    s3.call_s3("put_object", Bucket=bucket.removeprefix("s3://"), Key="store/", Body=b"")
    assert de.ingest(ratings_frame(), f"{bucket}/store", storage_options=options).n_ratings == 6000


def test_brackets_in_a_path_are_no_pattern(s3, bucket, options):
    for name, seed in [("run1", 0), ("run[1]", 0), ("run[1]", 1)]:
        de.ingest(ratings_frame(seed), f"{bucket}/{name}/store", overwrite=True, storage_options=options)
    generations = {name.split("/")[3] for name in s3.find(f"{bucket}/run[1]/store") if "/g-" in name}
    assert len(generations) == 1
    assert len(de.open_ratings(f"{bucket}/run1/store", storage_options=options).to_frame()) == 6000
    estimator(1).fit(ratings_frame()).write_recommendations(
        f"{bucket}/run[1]/top.csv", [1], storage_options=options
    )
    assert [name for name in s3.find(bucket) if "top.csv" in name] == [f"{bucket[5:]}/run[1]/top.csv"]


@pytest.mark.parametrize("nested", [False, True])
def test_a_cache_prefix_never_serves_an_old_store(bucket, options, nested):
    url, options = f"simplecache::{bucket}/store", {"s3": options} if nested else options
    de.ingest(ratings_frame(1), url, storage_options=options)
    de.open_ratings(url, storage_options=options).to_frame()
    de.ingest(f"simplecache::{bucket}/ratings.csv", url, overwrite=True, storage_options=options)
    assert (
        de.open_ratings(url, storage_options=options).to_frame().equals(de.ingest(ratings_frame()).to_frame())
    )


def test_racing_writers_and_loads_beside_a_writer(bucket, options):
    tally, faults = racing_writers.race(bucket, 4, options=options)
    assert tally["killed"] and tally["saved"] and faults == []
    assert racing_writers.load_beside_a_writer(bucket, 10, options)[1] == []


def test_a_lease_of_another_host_ends_by_the_clock_of_the_store(s3, bucket, options, monkeypatch):
    url = f"{bucket}/store"
    de.ingest(ratings_frame(), url, shards=1, storage_options=options)
    scratch = f"scratch-{'a' * 32}"
    s3.pipe({f"{url}/{scratch}/users": b"1", f"{url}/.lease.{scratch}.00000000_1_1.0": b""})
    for term, left in ((timedelta(hours=1), 4), (timedelta(seconds=-1), 2)):
        monkeypatch.setattr("dist_escape.storage.leases._TERM", term)
        estimator(1, storage_options=options).fit(url)
        assert len(s3.ls(url)) == left
