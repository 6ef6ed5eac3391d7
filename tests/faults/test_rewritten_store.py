"""Dask names blocks after their path by default, and would then serve those of a store that is gone."""

import shutil

import pytest

import dist_escape as de
from tests.faults.helpers import assert_same_model, estimator, ratings_frame, undisturbed


@pytest.fixture(params=["threads", "cluster"])
def anywhere(request):
    if request.param == "cluster":
        request.getfixturevalue("cluster")


@pytest.mark.usefixtures("anywhere")
@pytest.mark.parametrize("deleted_first", [False, True], ids=["overwritten", "deleted"])
def test_a_rewritten_store_serves_the_new_ratings(tmp_path, deleted_first):
    path, frame = tmp_path / "store", ratings_frame()
    # Only the values differ, so every array keeps its name and its shape.
    mirrored, models = frame.assign(rating=6 - frame.rating), []

    def rewrite_and_fit(_step):
        if deleted_first:
            shutil.rmtree(path)
        de.ingest(mirrored, path, shards=2, overwrite=True)
        models.append(estimator(2).fit(path))
        return True

    # From inside a fit, while the workers still hold the old shards.
    estimator(2).fit(de.ingest(frame, path, shards=2), callback=rewrite_and_fit)
    assert_same_model(models[0], undisturbed(de.ingest(mirrored, shards=2), 2))


@pytest.mark.usefixtures("anywhere")
def test_a_handle_on_the_old_store_says_that_it_was_replaced(tmp_path):
    old = de.ingest(ratings_frame(0), tmp_path / "store")
    de.ingest(ratings_frame(1), tmp_path / "store", overwrite=True)
    with pytest.raises(de.StoreError, match="replaced while in use, open it again"):
        estimator(1).fit(old)
