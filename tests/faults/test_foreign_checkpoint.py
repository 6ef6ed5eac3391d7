"""A checkpoint resumes the call that wrote it, and no other."""

import numpy as np
import pytest

import dist_escape as de
from tests.faults.helpers import RANK, estimator, ratings_frame, undisturbed


@pytest.fixture(scope="module")
def checkpoint(store, tmp_path_factory):
    path = tmp_path_factory.mktemp("foreign") / "checkpoint"
    undisturbed(store, 3, checkpoint=path)
    manifest = (path / "zarr.json").read_bytes()
    yield path
    assert (path / "zarr.json").read_bytes() == manifest, "a refused fit changed the checkpoint"


def differing_only_in(name):
    return pytest.raises(de.StoreError, match=rf"another fit\. It differs in {name} \([^()]*\)\. Repeat")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("rank", RANK + 1),
        ("lam", 2.0),
        ("lam_bias", 1.0),
        ("penalty", "count"),
        ("biases", False),
        ("escape", None),
        ("tol", 1e-3),
        ("dtype", "float64"),
        ("random_state", 1),
    ],
)
def test_another_setting_is_refused_by_name(store, checkpoint, name, value):
    with differing_only_in(name):
        estimator(5, checkpoint=checkpoint, **{name: value}).fit(store)


def test_one_changed_rating_is_other_data(checkpoint):
    frame = ratings_frame()
    frame.loc[0, "rating"] += 1
    with differing_only_in("ratings"):
        estimator(5, checkpoint=checkpoint).fit(frame)


def test_two_swapped_ratings_are_other_data(checkpoint):
    frame = ratings_frame()
    pair = [frame.rating.idxmin(), frame.rating.idxmax()]
    frame.loc[pair, "rating"] = frame.rating[pair[::-1]].to_numpy()
    with differing_only_in("ratings"):
        estimator(5, checkpoint=checkpoint).fit(frame)


def test_another_start_or_validation_set_is_refused_by_name(store, checkpoint):
    ratings, model = de.open_ratings(store), estimator(5, checkpoint=checkpoint)
    with differing_only_in("init"):
        model.fit(ratings, init=(np.ones((ratings.n_users, RANK)), np.ones((ratings.n_items, RANK))))
    with differing_only_in("validation"):
        model.fit(ratings, validation=ratings_frame(1))


def test_fewer_sweeps_than_were_done_are_refused(store, checkpoint):
    with pytest.raises(de.StoreError, match="at sweep 3, past max_sweeps=2"):
        estimator(2, checkpoint=checkpoint).fit(store)


def test_a_store_or_a_folder_of_the_users_is_never_taken_for_a_checkpoint(store, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    for path, message in ((store, "holds 'ratings'"), (tmp_path, "not written by dist-escape")):
        with pytest.raises(de.StoreError, match=message):
            estimator(1, checkpoint=path).fit(store)


def test_the_same_ratings_in_other_shards_resume(store, tmp_path):
    undisturbed(store, 3, checkpoint=tmp_path / "checkpoint")
    steps, resharded = [], de.ingest(ratings_frame().iloc[::-1], shards=2)
    model = estimator(6, checkpoint=tmp_path / "checkpoint").fit(resharded, callback=steps.append)
    assert steps[0].sweep == 4
    assert model.objective_ == pytest.approx(undisturbed(store, 6).objective_, rel=1e-5)
