"""Processes that meet at one path: writers, readers, and the twin of a task."""

import gc
import shutil

import dask
import numpy as np
import psutil
import pytest
from click.testing import CliRunner

import dist_escape as de
from benchmarks import racing_writers
from benchmarks.racing_writers import Order
from dist_escape.cli.main import main
from dist_escape.errors import StorageError
from dist_escape.factorization.engine import routes
from dist_escape.ratings.ingest.parcels import Destinations
from dist_escape.regression.engine.checkpoint import SavedColumns
from dist_escape.storage.archive import Archive, Stage
from dist_escape.storage.location import Location
from tests.faults import bucket
from tests.faults.helpers import (
    assert_same_model,
    estimator,
    ratings_frame,
    saved_sweeps,
    undisturbed,
    wait_until,
)

X = np.random.default_rng(0).normal(size=(40, 5))
GRID = {"gammas": [3, 9], "n_lambdas": 3, "escape": None}


@pytest.fixture(params=["disk", "object store"])
def folder(request, tmp_path):
    return str(tmp_path) if request.param == "disk" else bucket.bucket_in(tmp_path)


def before_next(monkeypatch, kind, method, action):
    """Has `action` happen once, just before the next call of a method."""
    original = getattr(kind, method)

    def interrupted(*arguments, **keywords):
        monkeypatch.setattr(kind, method, original)
        action()
        return original(*arguments, **keywords)

    monkeypatch.setattr(kind, method, interrupted)


@pytest.mark.slow
def test_racing_writers_that_are_killed_and_frozen(folder):
    tally, faults = racing_writers.race(folder, 6, seed=1, prepare=bucket.register)
    assert tally["killed"] and tally["frozen"] and tally["saved"]
    assert faults == []


@pytest.mark.slow
def test_loads_beside_a_writer(folder):
    assert racing_writers.load_beside_a_writer(folder, 20, prepare=bucket.register)[1] == []


@pytest.mark.slow
@pytest.mark.parametrize("overwrite", [True, False])
def test_a_writer_that_thaws_after_another_has_saved(folder, overwrite):
    models = racing_writers.fitted_models()
    with racing_writers.writers_of(models, None, bucket.register, 1) as (writer,):
        steps = writer.do(Order(f"{folder}/count", 0))[1]
        process = psutil.Process(writer.pid)
        # The commit and the tidying up.
        for step in range(steps - 16, steps):
            path = f"{folder}/{step}"
            writer.connection.send(Order(path, 1, overwrite, "freeze", step))
            wait_until(lambda: process.status() == psutil.STATUS_STOPPED, "it is frozen", pause=0.005)
            try:
                racing_writers.save(models, 2, path, None, overwrite)
                winner = 2
            except de.StoreError as error:
                assert "already exists" in str(error) and not overwrite
                winner = 1
            writer.thaw()
            said = writer.answer()[0]
            assert racing_writers.label_at(models, path, None) == winner
            assert said in ("saved", "lost") if overwrite else said == ("saved" if winner == 1 else "lost")
            assert len(Location.of(path).children()) == 2


@pytest.mark.parametrize("overwrite", [True, False])
def test_an_ingest_that_another_overtakes_says_so(folder, monkeypatch, overwrite):
    path, winners = f"{folder}/store", []
    before_next(monkeypatch, Stage, "commit", lambda: winners.append(de.ingest(ratings_frame(1), path)))
    with pytest.raises(de.StoreError, match="Another process wrote"):
        de.ingest(ratings_frame(0), path, overwrite=overwrite)
    assert de.open_ratings(path).to_frame().equals(de.ingest(ratings_frame(1)).to_frame())
    assert len(Location.of(path).children()) == 2


def test_a_second_call_with_bad_input_does_not_cost_the_first(folder, monkeypatch):
    def fail():
        with pytest.raises(de.InputError, match="repeat a pair"):
            de.ingest([[1, 1, 4.0], [1, 1, 5.0]], f"{folder}/store", duplicates="error")

    # Between the two passes, while the parsed rows wait in the store's folder.
    before_next(monkeypatch, Destinations, "of", fail)
    assert len(de.ingest(ratings_frame(), f"{folder}/store").to_frame()) == 6000


def test_every_reader_goes_on_with_what_replaces_its_archive(folder, monkeypatch, store):
    path, (old, new) = f"{folder}/model", (undisturbed(store, sweeps) for sweeps in (1, 2))
    old.save(path)
    before_next(monkeypatch, Archive, "read", lambda: new.save(path, overwrite=True))
    assert_same_model(de.load(path), new)
    before_next(monkeypatch, Archive, "read", lambda: old.save(path, overwrite=True))
    assert CliRunner().invoke(main, ["info", path, "--verify"]).exit_code == 0

    de.ingest(ratings_frame(), path := f"{folder}/store")
    before_next(monkeypatch, Archive, "read", lambda: de.ingest([[1, 1, 4.0]], path, overwrite=True))
    assert de.open_ratings(path).n_ratings == 1


def test_a_model_that_is_replaced_during_every_load_is_transient(tmp_path, monkeypatch):
    model, read = de.MCPRegressor(escape=None).fit(X, X[:, 0]), Archive.read
    model.save(tmp_path / "model")
    monkeypatch.setenv("DIST_ESCAPE_RETRY_SECONDS", "0")
    monkeypatch.setattr(
        Archive, "read", lambda *a: model.save(tmp_path / "model", overwrite=True) or read(*a)
    )
    with pytest.raises(de.TransientError, match="replaced faster"):
        de.load(tmp_path / "model")


def test_a_model_that_stays_in_its_files_outlasts_their_replacement(folder, monkeypatch, store):
    path, (old, new) = f"{folder}/model", (undisturbed(store, sweeps) for sweeps in (1, 2))
    old.save(path)
    monkeypatch.setattr(routes, "LARGE_SIDE", 0)
    served = de.load(path, lazy=True)
    for _ in range(2):
        new.save(path, overwrite=True)
    assert_same_model(served, old)
    assert_same_model(de.load(path), new)
    del served
    gc.collect()
    assert len(Location.of(path).children()) == 2


def test_without_the_right_to_write_such_a_model_says_what_happened(tmp_path, monkeypatch, store):
    def refuse(*_):
        raise StorageError("read-only")

    (model := undisturbed(store, 1)).save(tmp_path / "model")
    monkeypatch.setattr(routes, "LARGE_SIDE", 0)
    monkeypatch.setattr("dist_escape.storage.archive.Lease", refuse)
    served, saving = (de.load(tmp_path / "model", lazy=True) for _ in range(2))
    saving.save(tmp_path / "model", overwrite=True)
    assert_same_model(saving, model)
    with pytest.raises(de.StoreError, match="holds a newer version"):
        served.predict(ratings_frame())


def test_the_twin_of_a_task_changes_nothing_and_draws_no_warning(folder, monkeypatch, caplog):
    saves, save = [], SavedColumns._save
    monkeypatch.setattr(SavedColumns, "_save", lambda *arguments: saves.append(arguments) or save(*arguments))
    expected = de.mcp_surface(X, X[:, 0], **GRID, checkpoint=f"{folder}/checkpoint")
    files = Location.of(folder).file_sizes()
    for arguments in saves:
        save(*arguments)
    assert Location.of(folder).file_sizes() == files and not caplog.text
    resumed = de.mcp_surface(X, X[:, 0], **GRID, checkpoint=f"{folder}/checkpoint")
    np.testing.assert_array_equal(resumed.objective, expected.objective)


def test_a_stalled_task_stays_out_of_the_next_fits_checkpoint(tmp_path, monkeypatch):
    checkpoint = tmp_path / "checkpoint"

    def begin_another():
        shutil.rmtree(checkpoint)
        de.mcp_surface(X, X[:, 1], **GRID, checkpoint=checkpoint)
        for column in checkpoint.glob("all.*"):
            shutil.rmtree(column)

    before_next(monkeypatch, SavedColumns, "_save", begin_another)
    with dask.config.set(scheduler="synchronous"):
        de.mcp_surface(X, X[:, 0], **GRID, checkpoint=checkpoint)
    assert not list(checkpoint.glob("all.*"))


@pytest.mark.parametrize("other", [0, 1], ids=["the same call", "another call"])
def test_two_surfaces_that_begin_one_checkpoint_together(folder, monkeypatch, other):
    def fit(column):
        return de.mcp_surface(X, X[:, column], **GRID, checkpoint=f"{folder}/checkpoint")

    before_next(monkeypatch, Stage, "commit", lambda: fit(other))
    if other:
        with pytest.raises(de.StoreError, match="belongs to another fit"):
            fit(0)
    np.testing.assert_allclose(fit(other).objective, de.mcp_surface(X, X[:, other], **GRID).objective)


def test_a_factorization_leaves_alone_a_checkpoint_that_another_began_meanwhile(store, tmp_path, caplog):
    def begin_another(step):
        if step.sweep == 1:
            estimator(1, checkpoint=tmp_path / "checkpoint", random_state=1).fit(store)

    model = estimator(3, checkpoint=tmp_path / "checkpoint").fit(store, callback=begin_another)
    assert_same_model(model, undisturbed(store, 3))
    assert saved_sweeps(tmp_path / "checkpoint") == 1 and "belongs to another fit" in caplog.text
