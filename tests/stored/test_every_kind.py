"""Every kind of archive as release 0.2.0 wrote it, against that release's own answers. Never remake the archive."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import dist_escape as de
from dist_escape.factorization.engine import routes
from dist_escape.storage.archive import open_archive
from dist_escape.storage.location import Location
from tests.stored import every_kind
from tests.stored.every_kind import FACTORIZATIONS, REGRESSIONS, STORES, plain

VERSIONS = {
    **dict.fromkeys(("ratings", "factorization", "mcp-surface", "mcp-regressor", "mcp-regressor-cv"), 2),
    **dict.fromkeys(("mcp-classifier", "mcp-classifier-cv", "checkpoint-mcp", "checkpoint-mcp-column"), 2),
    **dict.fromkeys(("checkpoint-factorization", "checkpoint-implicit", "checkpoint-bayesian"), 2),
    **dict.fromkeys(("factorization-implicit", "factorization-bayesian"), 1),
}


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    shutil.unpack_archive(Path(__file__).with_name("version-2-every-kind.tar.xz"), folder, filter="data")
    return folder


@pytest.fixture(scope="module")
def answers(released):
    return json.loads((released / "answers.json").read_text())


def assert_answers(ours, theirs, tolerance=1e-5, where=""):
    """A later release may add keys and columns, but keeps those of this one."""
    if isinstance(theirs, dict):
        for key, expected in theirs.items():
            assert_answers(ours[key], expected, tolerance, f"{where}/{key}")
    elif np.asarray(theirs).dtype.kind == "f":
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance, err_msg=where)
    else:
        assert ours == theirs, where


def test_every_kind_is_there_and_every_array_reads(released):
    folders = [file.parent for file in released.rglob("zarr.json") if "dist_escape" in file.read_text()]
    archives = [open_archive(Location.of(folder)) for folder in folders]
    assert {(each.kind, each.version) for each in archives} == set(VERSIONS.items())
    for archive in (each for each in archives if each.kind != "checkpoint-mcp-column"):
        for name, record in archive.records.items():
            assert list(archive.read(name).shape) == record["shape"]
    assert "by_item.0.1.times" in open_archive(Location.of(released / "store-segments")).records


@pytest.mark.parametrize("name", [*STORES, "subset", "segments"])
def test_a_store_opens_whole_and_can_be_saved_again(released, answers, name, tmp_path):
    ratings = de.open_ratings(released / f"store-{name}")
    for each in (ratings, ratings.save(tmp_path / "again")):
        assert_answers(plain(every_kind.store_answers(each)), answers[f"store-{name}"], 1e-12)


@pytest.mark.parametrize("name", FACTORIZATIONS)
def test_a_factorization_answers_as_it_did_also_when_saved_again(released, answers, name, tmp_path):
    de.load(released / f"model-{name}").save(tmp_path / "again")
    for model in map(de.load, (released / f"model-{name}", tmp_path / "again")):
        ours = every_kind.factorization_answers(released, name, model)
        assert_answers(plain(ours), answers[f"model-{name}"], 1e-4)
        assert_answers(plain(every_kind.saved_answers(model)), answers[f"saved-model-{name}"])


@pytest.mark.parametrize("lazy", [False, True])
def test_a_model_whose_sides_stayed_in_parts(released, answers, lazy, monkeypatch):
    monkeypatch.setattr(routes, "LARGE_SIDE", 0)
    model = de.load(released / "model-in-parts", lazy=lazy)
    assert isinstance(model.user_factors_, np.ndarray) != lazy
    ours = every_kind.factorization_answers(released, "explicit", model)
    assert_answers(plain(ours), answers["model-in-parts"], 1e-4)


@pytest.mark.parametrize("name", [name for name in FACTORIZATIONS if not name.endswith("-cv")])
def test_a_factorization_checkpoint_resumes_to_the_released_model(released, answers, name, tmp_path):
    steps, checkpoint = [], shutil.copytree(released / f"checkpoint-{name}", tmp_path / "copy")
    model = every_kind.factorize(released, name, every_kind.LAST_SWEEP, checkpoint, steps.append)
    assert steps[0].sweep == every_kind.HALF_WAY + 1
    ours = every_kind.factorization_answers(released, name, model)
    assert_answers(plain(ours), answers[f"model-{name}"], 2e-3)


@pytest.mark.parametrize("name", REGRESSIONS)
def test_a_regression_answers_as_it_did_also_when_saved_again(released, answers, name, tmp_path):
    de.load(released / f"mcp-{name}").save(tmp_path / "again")
    for model in map(de.load, (released / f"mcp-{name}", tmp_path / "again")):
        assert_answers(
            plain(every_kind.regression_answers(released, name, model)), answers[f"mcp-{name}"], 1e-10
        )
        assert_answers(plain(every_kind.saved_answers(model)), answers[f"saved-mcp-{name}"])


def manifests(folder):
    return {file: file.read_bytes() for file in folder.rglob("zarr.json")}


@pytest.mark.parametrize("name", REGRESSIONS)
def test_a_regression_checkpoint_resumes_whole_or_in_part(released, answers, name, tmp_path):
    checkpoint = shutil.copytree(released / f"mcp-checkpoint-{name}", tmp_path / "copy")
    before = manifests(checkpoint)
    model = every_kind.regress(released, name, checkpoint)
    assert_answers(plain(every_kind.regression_answers(released, name, model)), answers[f"mcp-{name}"])
    assert manifests(checkpoint) == before, "a saved task was solved again"
    shutil.rmtree(max(checkpoint.rglob("all.*.*")))
    model = every_kind.regress(released, name, checkpoint)
    assert_answers(plain(every_kind.regression_answers(released, name, model)), answers[f"mcp-{name}"], 1e-4)
