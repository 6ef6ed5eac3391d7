"""Zarr reads a missing chunk as zeros. Here every loss is an error that names the file."""

import re
import shutil

import pytest
from click.testing import CliRunner

import dist_escape as de
from dist_escape.cli.main import main
from tests.faults.helpers import estimator


def delete(file):
    file.unlink()


def flip_a_bit(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)


def truncate(file):
    file.write_bytes(file.read_bytes()[:-9])


def empty(file):
    file.write_bytes(b"")


def fill_with_zeros(file):
    file.write_bytes(bytes(file.stat().st_size))


HARMS = [delete, flip_a_bit, truncate, empty, fill_with_zeros]


def naming(file):
    return pytest.raises(
        de.StoreError, match=re.escape(f"{file} is {'damaged' if file.exists() else 'missing'}")
    )


def one(folder, pattern):
    (file,) = folder.glob(pattern)
    return file


@pytest.fixture
def copy(store, tmp_path):
    return shutil.copytree(store, tmp_path / "store")


@pytest.mark.parametrize(
    ("array", "harm"),
    [
        *(("by_user.0.values", harm) for harm in HARMS),
        *((array, delete) for array in ("by_item.2.columns", "by_item.1.indptr", "user_counts")),
    ],
)
def test_a_harmed_chunk_of_a_store_stops_the_fit(copy, array, harm):
    chunk = one(copy, f"g-*/{array}/c/0")
    harm(chunk)
    with naming(chunk):
        estimator(1).fit(copy)


def test_a_sound_chunk_in_the_wrong_place_is_damage(copy, tmp_path):
    frame = de.open_ratings(copy).to_frame()
    de.ingest(frame.assign(rating=6 - frame.rating), tmp_path / "other", shards=3)
    chunk = one(copy, "g-*/by_user.1.values/c/0")
    shutil.copy(one(tmp_path / "other", "g-*/by_user.1.values/c/0"), chunk)
    with naming(chunk):
        de.open_ratings(copy).to_frame()


@pytest.mark.parametrize("harm", [delete, truncate, empty])
def test_harmed_metadata_of_an_array(copy, harm):
    file = one(copy, "g-*/by_user.0.values/zarr.json")
    harm(file)
    with naming(file):
        estimator(1).fit(copy)


@pytest.mark.parametrize("harm", [flip_a_bit, truncate, empty])
def test_a_harmed_manifest(copy, harm):
    harm(copy / "zarr.json")
    with naming(copy / "zarr.json"):
        de.open_ratings(copy)


def test_a_worker_reports_the_chunk_too(cluster, copy):
    chunk = one(copy, "g-*/by_item.0.values/c/0")
    delete(chunk)
    with naming(chunk):
        estimator(1).fit(copy)


@pytest.mark.parametrize("harm", [delete, flip_a_bit])
def test_a_harmed_checkpoint_is_not_resumed_and_a_harmed_model_not_loaded(store, tmp_path, harm):
    estimator(2, checkpoint=tmp_path / "checkpoint").fit(store).save(tmp_path / "model")
    chunk = one(tmp_path, "checkpoint/g-*/items.1/c/0/0")
    harm(chunk)
    with naming(chunk):
        estimator(4, checkpoint=tmp_path / "checkpoint").fit(store)
    chunk = one(tmp_path, "model/g-*/users.2/c/0/0")
    harm(chunk)
    with naming(chunk):
        de.load(tmp_path / "model")


def test_the_command_finds_damage_without_a_fit(copy):
    assert CliRunner().invoke(main, ["info", str(copy), "--verify"]).exit_code == 0
    chunk = one(copy, "g-*/by_item.2.values/c/0")
    flip_a_bit(chunk)
    result = CliRunner().invoke(main, ["info", str(copy), "--verify"])
    assert result.exit_code == 2
    assert f"{chunk} is damaged" in result.stderr
