"""HTTP and FTP on loopback, and the other schemes that need no server. S3 is in tests/deploy."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import dist_escape as de
from dist_escape.cli.main import main
from tests.faults.helpers import assert_same_model, estimator, ratings_frame, undisturbed
from tests.servers import ftp_server, web_server

FRAME = ratings_frame(n_users=1000, n_items=300, n_ratings=60_000)


@pytest.fixture
def web(tmp_path, monkeypatch):
    monkeypatch.setenv("DIST_ESCAPE_RETRY_SECONDS", "3")
    FRAME.to_csv(tmp_path / "ratings.csv", index=False)
    FRAME.to_parquet(tmp_path / "ratings.parquet")
    with web_server(tmp_path) as server:
        yield server


def assert_all_read(ratings):
    assert ratings.to_frame().equals(de.ingest(FRAME).to_frame())


def test_a_download_may_take_longer_than_aiohttp_allows(web, monkeypatch):
    import aiohttp
    import fsspec

    monkeypatch.setattr(aiohttp.client, "DEFAULT_TIMEOUT", aiohttp.ClientTimeout(total=0.5))
    fsspec.get_filesystem_class("http").clear_instance_cache()
    web.seconds = 1
    try:
        assert_all_read(de.ingest(f"{web.url}/ratings.csv"))
    finally:
        fsspec.get_filesystem_class("http").clear_instance_cache()


@pytest.mark.parametrize("name", ["ratings.csv", "ratings.parquet"])
@pytest.mark.parametrize("first", [0, 3, 6])
def test_a_short_outage_at_any_point_is_waited_out(web, name, first):
    web.statuses = [None] * first + [503, 429, 502]
    assert_all_read(de.ingest(f"{web.url}/{name}"))
    assert not web.statuses


def test_a_broken_download_carries_on(web):
    web.breaks = [300_000] * 4 + [400_000]
    assert_all_read(de.ingest(f"{web.url}/ratings.csv"))
    assert not web.breaks


@pytest.mark.parametrize(
    ("status", "exit_status", "message"),
    [(401, 2, "401"), (403, 2, "403"), (404, 2, "does not exist"), (429, 1, "429"), (503, 1, "503")],
)
@pytest.mark.parametrize("command", ["fit", "info"])
def test_each_answer_has_its_own_message_and_status(web, monkeypatch, command, status, exit_status, message):
    monkeypatch.setenv("DIST_ESCAPE_RETRY_SECONDS", "0")
    web.statuses = [status] * 1000
    result = CliRunner().invoke(main, [command, f"{web.url}/ratings.csv?signature=dummy-secret"])
    assert result.exit_code == exit_status
    assert message in result.stderr and "dummy-secret" not in result.stderr
    assert ("does not exist" in result.stderr) == (status == 404)


def test_a_lasting_outage_is_a_transient_error(web, monkeypatch):
    monkeypatch.setenv("DIST_ESCAPE_RETRY_SECONDS", "0.3")
    web.statuses = [503] * 1000
    with pytest.raises(de.InputError, match="503") as caught:
        de.ingest(f"{web.url}/ratings.csv")
    assert isinstance(caught.value, de.TransientError)


def test_the_options_of_a_store_do_not_reach_the_web_server(web, tmp_path):
    options = {"key": "dummy", "secret": "dummy", "client_kwargs": {"endpoint_url": "http://127.0.0.1:1"}}
    assert_all_read(de.ingest(f"{web.url}/ratings.csv", tmp_path / "store", storage_options=options))


def test_models_and_stores_behind_a_signed_url(web, tmp_path):
    model = estimator(2).fit(de.ingest(FRAME, tmp_path / "store"))
    model.save(tmp_path / "model")
    web.query = "signature=a"
    assert_same_model(de.load(f"{web.url}/model?signature=a"), model)
    assert_same_model(estimator(2).fit(f"{web.url}/store/?signature=a"), model)
    with pytest.raises(de.InputError, match="nothing can be written"):
        model.save(f"{web.url}/other?signature=a")


@pytest.fixture(params=["ftp", "local", "memory", "simplecache"])
def folder(request, tmp_path):
    if request.param == "ftp":
        with ftp_server(tmp_path) as url:
            yield url
    else:
        memory = f"memory://{tmp_path.name}"
        yield {"local": f"local://{tmp_path}", "memory": memory, "simplecache": f"simplecache::{memory}"}[
            request.param
        ]


def test_a_store_a_checkpoint_a_model_and_a_table_in_new_folders(folder):
    folder, frame = f"{folder}/new/run [1]", ratings_frame()
    de.ingest(frame.assign(rating=1), f"{folder}/store")
    ratings = de.ingest(frame, f"{folder}/store", overwrite=True)
    for sweeps in (1, 2):
        model = estimator(sweeps, checkpoint=f"{folder}/checkpoint").fit(f"{folder}/store")
        model.save(f"{folder}/model", overwrite=True)
    assert_same_model(de.load(f"{folder}/model"), undisturbed(de.ingest(frame), 2))
    model.write_recommendations(f"{folder}/out/top.csv", [1], exclude=ratings)
    listed = model.recommend([1], exclude=ratings)
    np.testing.assert_array_equal(model.predict(f"{folder}/out/top.csv"), model.predict(listed))


def test_a_delta_table_is_read_as_its_log_says(tmp_path):
    deltalake = pytest.importorskip("deltalake")
    path, frame = (
        tmp_path / "table",
        ratings_frame().assign(day=lambda frame: np.where(frame.item % 2, "a b", "c")),
    )

    def assert_current():
        expected = deltalake.DeltaTable(path).to_pandas()
        assert len(expected) < sum(len(pd.read_parquet(file)) for file in path.glob("day=*/*.parquet"))
        for source in (path, tmp_path):
            read = de.ingest(source, duplicates="error").to_frame()
            assert read.equals(de.ingest(expected).to_frame())

    deltalake.write_deltalake(path, frame[:2000], partition_by=["day"])
    deltalake.write_deltalake(path, frame[2000:4000], mode="overwrite")
    assert_current()
    deltalake.DeltaTable(path).create_checkpoint()
    (path / "_delta_log" / f"{0:020d}.json").unlink()
    deltalake.write_deltalake(path, frame[4000:], mode="append")
    deltalake.DeltaTable(path).delete("user < 20")
    assert_current()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        (".hoodie/hoodie.properties", "", "Hudi"),
        ("metadata/v1.metadata.json", "", "Iceberg"),
        (
            f"_delta_log/{0:020d}.json",
            '{"add": {"path": "a.parquet", "deletionVector": {"cardinality": 1}}}',
            "deletion",
        ),
        (f"_delta_log/{1:020d}.json", '{"add": {"path": "a.parquet"}}', "a commit is missing"),
    ],
)
def test_a_log_that_cannot_be_followed_is_refused(tmp_path, name, content, message):
    FRAME.to_parquet(tmp_path / "a.parquet")
    (tmp_path / name).parent.mkdir()
    (tmp_path / name).write_text(content)
    with pytest.raises(de.InputError, match=message):
        de.ingest(tmp_path)
