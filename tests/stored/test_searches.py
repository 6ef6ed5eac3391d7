"""Checkpoints and models with every search, as release 0.1.0 wrote them. Never remake the archive."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dist_escape as de
from tests.reference import parts
from tests.stored import searches


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    shutil.unpack_archive(Path(__file__).with_name("version-1-searches.tar.xz"), folder, filter="data")
    return folder


def copy_of(checkpoint, tmp_path):
    return shutil.copytree(checkpoint, tmp_path / "copy")


def manifest(path):
    return json.loads((path / "zarr.json").read_text())["attributes"]["dist_escape"]


def keys_of(value, prefix=""):
    """The paths to all keys of a JSON document."""
    if isinstance(value, dict):
        return {f"{prefix}/{key}" for key in value}.union(
            *(keys_of(x, f"{prefix}/{key}") for key, x in value.items())
        )
    return keys_of(value[0], prefix) if isinstance(value, list) and value else set()


# What version 2 of each format has beyond version 1, as docs/formats.md lists it.
ADDED = {
    "factorization": "held_out|biases_only|item_counts|training/(columns|reading)|validation_ndcg|nonnegative|solver",
    "checkpoint-factorization": "validation_ndcg",
    "ratings": "times",
    "checkpoint-mcp-column": "^$",
    **dict.fromkeys(
        ("mcp-surface", "mcp-regressor-cv"),
        "input|fills|family|penalty|ridge|null_deviance|separated|scoring|selection_frequency",
    ),
}


def assert_same_format(ours, theirs):
    ours, theirs = manifest(ours), manifest(theirs)
    assert (ours["kind"], ours["version"]) == (theirs["kind"], 2 if theirs["kind"] in ADDED else 1)
    new, old = (
        keys_of(each["metadata"]) | {f"{n}: {r['dtype']}" for n, r in each["records"].items()}
        for each in (ours, theirs)
    )
    assert [key for key in new - old if not re.search(ADDED.get(ours["kind"], "^$"), key)] == []
    # The first release kept earlier items even where no search would read them.
    is_unread = "extrapolate" not in str(theirs["metadata"].get("identity"))
    assert [key for key in old - new if not (is_unread and key.startswith("previous_items"))] == []
    assert ours["metadata"].get("parameters", {}).items() >= theirs["metadata"].get("parameters", {}).items()


def assert_same_fit(model, expected):
    steps = [each.history_.drop(columns="seconds") for each in (model, expected)]
    pd.testing.assert_frame_equal(*steps, rtol=1e-7)
    for ours, theirs in zip(parts(model), parts(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


@pytest.mark.parametrize("name", searches.FACTORIZATIONS)
def test_a_released_checkpoint_resumes_to_the_released_model(released, name, tmp_path):
    steps, checkpoint = [], copy_of(released / f"checkpoint-{name}", tmp_path)
    model = searches.factorize(released, name, searches.LAST_SWEEP, checkpoint, steps.append)
    assert steps[0].sweep == searches.FACTORIZATIONS[name][1] + 1
    assert_same_fit(model, de.load(released / f"model-{name}"))


@pytest.mark.parametrize("name", searches.FACTORIZATIONS)
def test_a_factorization_gives_and_stores_what_the_release_did(released, name, tmp_path):
    searches.factorize(released, name, searches.FACTORIZATIONS[name][1], tmp_path / "checkpoint")
    assert_same_format(tmp_path / "checkpoint", released / f"checkpoint-{name}")
    searches.factorize(released, name, searches.LAST_SWEEP, tmp_path / "checkpoint").save(tmp_path / "model")
    assert_same_format(tmp_path / "model", released / f"model-{name}")
    assert_same_fit(de.load(tmp_path / "model"), de.load(released / f"model-{name}"))


def assert_same_surface(surface, expected):
    assert list(surface.surfaces) == list(expected.surfaces)
    for ours, theirs in zip(
        [surface, *surface.surfaces.values()], [expected, *expected.surfaces.values()], strict=True
    ):
        np.testing.assert_allclose(ours.objective, theirs.objective, atol=1e-10)
        np.testing.assert_allclose(ours.unexplained, theirs.unexplained, atol=1e-6)
        np.testing.assert_allclose(ours.coef, theirs.coef, atol=1e-5)
        np.testing.assert_array_equal(ours.source, theirs.source)
        assert ours.converged.all()


def files_in(folder):
    return sorted(path.relative_to(folder) for path in folder.rglob("*"))


@pytest.mark.parametrize("escape", searches.SURFACES)
def test_a_released_surface_resumes_whole_or_in_part(released, escape, tmp_path):
    expected = de.load(released / f"surface-{escape}")
    checkpoint = copy_of(released / f"mcp-checkpoint-{escape}", tmp_path)
    assert_same_surface(searches.surface(released, escape, checkpoint), expected)
    # A task that did not find its result would have written a new generation.
    assert files_in(checkpoint) == files_in(released / f"mcp-checkpoint-{escape}")
    for column in checkpoint.glob("all.*.2"):
        shutil.rmtree(column)
    assert_same_surface(searches.surface(released, escape, checkpoint), expected)
    for column in checkpoint.glob("all.*.2"):
        assert_same_format(column, released / f"mcp-checkpoint-{escape}" / column.name)


@pytest.mark.parametrize("escape", searches.SURFACES)
def test_a_surface_gives_and_stores_what_the_release_did(released, escape, tmp_path):
    searches.surface(released, escape).save(tmp_path / "surface")
    assert_same_format(tmp_path / "surface", released / f"surface-{escape}")
    assert_same_surface(de.load(tmp_path / "surface"), de.load(released / f"surface-{escape}"))


def test_released_folds_resume_and_are_dealt_as_they_were(released, tmp_path):
    expected, checkpoint = (
        de.load(released / "regressor-cv"),
        copy_of(released / "mcp-checkpoint-cv", tmp_path),
    )
    model = searches.regressor(released, checkpoint)
    np.testing.assert_allclose(model.fold_errors_, expected.fold_errors_, rtol=1e-4)
    assert model.index_ == expected.index_
    # A new fit searches only a part of the grid, so just the lasso's column must be the same.
    np.testing.assert_allclose(
        searches.regressor(released).fold_errors_[:, 0, :5], expected.fold_errors_[:, 0], rtol=1e-4
    )
    assert files_in(checkpoint) == files_in(released / "mcp-checkpoint-cv")


@pytest.mark.parametrize(("name", "parameters"), [("cv", {}), ("ebic", {"criterion": "ebic"})])
def test_a_regressor_stores_what_the_release_did(released, name, parameters, tmp_path):
    model, expected = searches.regressor(released, **parameters), de.load(released / f"regressor-{name}")
    model.save(tmp_path / "model")
    assert_same_format(tmp_path / "model", released / f"regressor-{name}")
    assert expected.get_params() == model.get_params()
    pd.testing.assert_series_equal(expected.coefficients(), model.coefficients(), atol=1e-5)


def test_a_store_is_written_as_the_release_did(released, tmp_path):
    de.open_ratings(released / "store").save(tmp_path / "store")
    assert_same_format(tmp_path / "store", released / "store")
