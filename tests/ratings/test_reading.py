"""New rows are read as the old ones were: the answer is that of the same options, given again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import dist_escape as de
from dist_escape.cli.main import main

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RNG = np.random.default_rng(0)


def log(first_user):
    """With repeated pairs, whose order in time is not their order in the table."""
    frame = pd.DataFrame({"user": first_user + RNG.integers(0, 20, 150), "item": RNG.integers(1, 16, 150)})
    return frame.assign(rating=RNG.integers(1, 6, 150), timestamp=RNG.permutation(150) + 10**9)


OLD, NEW = log(1), log(101)


def csv(**options):
    return lambda frame: frame.to_csv(index=False, **options).encode(options.get("encoding", "utf-8"))


def renamed(*names):
    return lambda frame: csv()(frame.set_axis(names, axis=1))


def wide(frame):
    return frame.pivot_table("rating", "user", "item", "last").fillna(99).to_csv().encode()


# How a table is written, and the options that it needs.
KINDS = {
    "names": (renamed("a", "b", "c", "d"), {"user": "a", "item": "b", "rating": "c", "timestamp": "d"}),
    "another rating": (lambda frame: csv()(frame.assign(plot=6 - frame.rating)), {"rating": "plot"}),
    "another user": (lambda frame: csv()(frame.assign(visit=frame.user, user=7)), {"user": "visit"}),
    "positions": (
        lambda frame: csv(header=False)(frame[["item", "rating", "user"]]),
        {"user": 2, "item": 0, "rating": 1},
    ),
    "no time": (csv(), {"timestamp": False}),
    "mean": (csv(), {"duplicates": "mean"}),
    "missing": (csv(), {"missing": 3}),
    "missing item": (csv(), {"missing_item": 5}),
    "wide": (wide, {"wide": True, "missing": 99}),
    "delimiter": (csv(sep="~"), {"delimiter": "~"}),
    "skipped line": (
        lambda frame: b"20,15,150\n" + csv(header=False)(frame.iloc[:, :3]),
        {"skip_rows": 1, "user": 0, "item": 1, "rating": 2},
    ),
    "encoding": (
        lambda frame: csv(encoding="cp1250")(frame.assign(item="Dvořák " + frame.item.astype(str))),
        {"encoding": "cp1250"},
    ),
    "decimal": (
        lambda frame: csv(sep=";", decimal=",")(frame.assign(rating=frame.rating + 0.125)),
        {"decimal": ","},
    ),
    "events": (csv(), {"implicit": True}),
    "counted once": (renamed("user", "item", "quantity", "time"), {"implicit": True, "rating": False}),
    "counted once, of ratings": (lambda frame: csv()(frame.iloc[:, :3]), {"implicit": True, "rating": False}),
    "last event": (csv(), {"implicit": True, "duplicates": "last"}),
}


@pytest.fixture(params=KINDS)
def files(request, tmp_path):
    write, options = KINDS[request.param]
    for name, frame in (("old", OLD), ("new", NEW)):
        (tmp_path / f"{name}.csv").write_bytes(write(frame))
    return tmp_path / "old.csv", tmp_path / "new.csv", options


def same(first, second):
    return first.to_frame().equals(second.to_frame())


def test_a_union_needs_no_option_again(files, tmp_path):
    old, new, options = files
    expected = de.ingest([old, new], **options)
    store = de.ingest(old, tmp_path / "store", **options)
    assert same(de.ingest([tmp_path / "store", new]), expected)
    # Nor does a union of a union, or of the parts of a split.
    assert same(de.ingest([de.ingest(store.split(0.2)), new]), expected)
    assert same(de.ingest([store.dense_subset(1, 1).save(tmp_path / "copy"), new]), expected)


def test_a_model_reads_new_rows_as_its_own(files, tmp_path):
    old, new, options = files
    kind = de.ImplicitFactorization if options.get("implicit") else de.MatrixFactorization
    train, read = de.ingest(old, **options).split(0.1)[0], de.ingest(new, **options)
    histories = [
        kind(2, max_sweeps=2).fit(train, validation=rows).history_.filter(like="validation")
        for rows in (new, read)
    ]
    assert histories[0].equals(histories[1])
    kind(2, max_sweeps=2).fit(train).save(tmp_path / "model")
    model = de.load(tmp_path / "model").fold_in(new)
    np.testing.assert_array_equal(
        model.user_factors_, de.load(tmp_path / "model").fold_in(read).user_factors_
    )
    assert model.evaluate(new) == model.evaluate(read)
    assert model.recommend(read.user_ids, exclude=new).equals(model.recommend(read.user_ids, exclude=read))


@pytest.mark.parametrize(
    "kind", ["wide", "delimiter", "skipped line", "encoding", "decimal", "names", "positions"]
)
def test_new_rows_may_still_come_in_the_usual_form(kind, tmp_path):
    write, options = KINDS[kind]
    (tmp_path / "old.csv").write_bytes(write(OLD))
    store, new = (
        de.ingest(tmp_path / "old.csv", **options),
        NEW.assign(item="Café " + NEW.item.astype(str), rating=2.5),
    )
    new.to_csv(tmp_path / "new.csv", index=False)
    for source in (new, tmp_path / "new.csv", new.iloc[:, :3].to_numpy()):
        assert same(de.ingest([store, source]), de.ingest([store, de.ingest(source)]))


def test_a_wide_frame_follows_a_wide_frame():
    old, new = (frame.pivot_table("rating", "user", "item") for frame in (OLD, NEW))
    assert same(de.ingest([de.ingest(old, wide=True), new]), de.ingest([old, new], wide=True))


def test_a_given_option_wins():
    store = de.ingest(OLD, implicit=True, rating=False)
    with pytest.warns(UserWarning, match="Each row of ingested ratings counts once, but.*'rating'"):
        union = de.ingest([store, NEW], rating="rating")
    assert same(union, de.ingest([OLD.assign(rating=1), NEW], implicit=True))
    assert same(
        de.ingest([de.ingest(OLD, missing=3), NEW], missing=[]), de.ingest([OLD[OLD.rating != 3], NEW])
    )
    assert de.ingest(de.ingest(OLD), implicit=True, rating=False).describe()["range"] == [1, 1]


def test_columns_that_are_named_for_a_union_hold_from_then_on():
    first, second = (each.rename(columns={"user": "who", "item": "what"}) for each in (NEW[:70], NEW[70:]))
    union = de.ingest([de.ingest(OLD), first], user="who", item="what")
    assert same(de.ingest([union, second]), de.ingest([OLD, NEW]))


def test_a_sum_that_equals_a_missing_value_stays():
    store = de.ingest([(1, 7, 50), (1, 7, 49), (2, 7, 99)], implicit=True, missing=99)
    assert de.ingest([store, np.array([[3, 7, 99], [4, 7, 1]])]).to_frame()["rating"].tolist() == [99, 1]


def test_strengths_on_one_side_only_are_a_warning():
    pairs = [frame[["user", "item"]] for frame in (OLD, NEW)]
    with pytest.warns(UserWarning, match="earlier rows had no strengths.*'quantity' is not used"):
        union = de.ingest([de.ingest(pairs[0], implicit=True), pairs[1].assign(quantity=50)])
    assert same(union, de.ingest(pairs, implicit=True))
    with pytest.warns(UserWarning, match="counts once, but.*'quantity'"):
        de.ingest([de.ingest(pairs[0].assign(quantity=50), implicit=True), pairs[1]])
    with pytest.warns(UserWarning, match="Some of these stores hold events"):
        de.ingest([de.ingest(OLD), de.ingest(NEW, implicit=True)])


def test_what_a_marker_was_taken_for_is_kept():
    films = np.array(["None", "Alien", "Up", "300"])
    old = pd.DataFrame(
        {"user": OLD.user.astype(str).mask(OLD.rating == 1, "NULL"), "item": films[OLD.item % 4]}
    )
    with pytest.warns(UserWarning, match="user 'NULL'"):
        store = de.ingest(old, implicit=True)
    # By themselves, these rows would be judged the other way round.
    new = pd.DataFrame({"user": ["ann", "ann", "NULL"], "item": ["None", "300", "300"]})
    assert de.ingest([store, new]).n_ratings == store.n_ratings + 2
    model = de.ImplicitFactorization(2, max_sweeps=2).fit(store)
    folded = model.fold_in(new)
    assert "NULL" not in folded.user_ids_
    expected = model.fold_in(de.ingest(new[:2], implicit=True, missing_item=""))
    np.testing.assert_array_equal(folded.user_factors_, expected.user_factors_)


def test_what_was_not_clicked_is_not_excluded():
    shown = OLD[["user", "item"]].drop_duplicates().assign(clicked=lambda frame: frame.index % 2)
    model = de.ImplicitFactorization(2, max_sweeps=2).fit(shown)
    assert model.recommend(exclude=shown).equals(
        model.recommend(exclude=shown[shown.clicked == 1].iloc[:, :2])
    )
    assert len(model.predict(shown)) == len(shown)


def test_a_threshold_sees_ratings_that_the_fit_ignored():
    model = de.ImplicitFactorization(2, max_sweeps=2).fit(de.ingest(OLD, implicit=True, rating=False))
    test = NEW.assign(user=NEW.user - 100).drop_duplicates(["user", "item"])
    assert model.evaluate_ranking(test, threshold=4) == model.evaluate_ranking(test[test.rating >= 4])


def test_the_command_adds_a_day_without_its_flags(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    OLD.to_csv("old.csv", index=False)
    NEW.to_csv("new.csv", index=False)
    CliRunner().invoke(main, ["ingest", "old.csv", "store", "--implicit", "--no-rating"])
    said = json.loads(
        CliRunner().invoke(main, ["ingest", "store", "new.csv", "store", "--overwrite", "--json"]).stdout
    )
    assert said["options"] == {"implicit": True, "rating": False}
    assert same(de.open_ratings("store"), de.ingest([OLD, NEW], implicit=True, rating=False))


def test_the_stores_and_models_of_a_release_tell_as_much_as_they_kept(tmp_path):
    archive = Path(__file__).parents[1] / "stored" / "version-2-every-kind.tar.xz"
    shutil.unpack_archive(archive, tmp_path, filter="data")
    new = pd.DataFrame(
        {"name": "newcomer", "item": de.open_ratings(tmp_path / "store-clicks").item_ids[[0, 0, 1]]}
    )
    new = new.assign(quantity=50, timestamp=2 * 10**9)
    with pytest.warns(UserWarning, match="'quantity' is not used"):
        union = de.ingest([tmp_path / "store-clicks", new]).to_frame()
    assert union.loc[union["user"] == "newcomer", "rating"].tolist() == [2, 1]
    model = de.load(tmp_path / "model-clicks")
    with pytest.warns(UserWarning, match="'quantity' is not used"):
        folded = model.fold_in(new)
    np.testing.assert_array_equal(folded.user_factors_, model.fold_in(new[["name", "item"]]).user_factors_)
    plays = pd.DataFrame({"user": 10**6, "item": new["item"], "plays": 3})
    assert de.ingest([tmp_path / "store-plays", plays]).to_frame()["rating"].tolist()[-2:] == [6, 3]
