"""A table as people keep it gives the fit of the clean one, and the model tells how it was read."""

import unicodedata
import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import KFold

from dist_escape import (
    InputError,
    MCPClassifier,
    MCPRegressor,
    MCPRegressorCV,
    load,
    mcp_surface,
)
from dist_escape.regression.data import record, tables
from dist_escape.reporting.report import report_html

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
N = 90


def patients():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "year": rng.integers(2020, 2024, N),
            "town": rng.choice(["Bern", "Malmö", "São Paulo"], N),
            "smoker": rng.choice(["no", "yes"], N),
            "income": rng.normal(3000, 900, N).round(2),
        }
    )
    cost = table["income"] / 900 + 2 * (table["smoker"] == "yes") + 3 * (table["town"] == "Malmö")
    return table.assign(cost=(cost + rng.normal(size=N)).round(2))


CLEAN = patients()
SUMS = CLEAN[["income", "cost"]].sum().round(2).to_dict()


def fit(X, y="cost", cv=3, **given):
    return MCPRegressorCV(cv=cv, gammas=[10], n_lambdas=6, escape=None).fit(X, y, **given)


def assert_like_clean(model, expected=None):
    expected = expected or fit(CLEAN)
    assert model.surface_.feature_names == expected.surface_.feature_names
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-7)
    np.testing.assert_allclose(model.cv_error_, expected.cv_error_)


def with_total(label_in, place):
    total = pd.DataFrame([SUMS | {label_in: "Total"}])
    return pd.concat([CLEAN[:place].astype({"year": object}), total, CLEAN[place:]], ignore_index=True)


@pytest.fixture(params=["frame", "dask", "file", "large file"])
def form(request, tmp_path, monkeypatch):
    def convert(table):
        if request.param == "large file":
            monkeypatch.setattr(tables, "_MOST_CELLS_IN_MEMORY", 0)
        if "file" in request.param:
            table.to_csv(tmp_path / "table.csv", index=False, sep=";", decimal=",")
            return tmp_path / "table.csv"
        return dd.from_pandas(table, 3) if request.param == "dask" else table

    return convert


@pytest.mark.parametrize(("label_in", "place"), [("town", N), ("year", 0)])
def test_a_total_row_is_left_out(form, label_in, place):
    with pytest.warns(UserWarning, match=rf"Left out as totals.*row {place} \('Total'\)"):
        model = fit(form(with_total(label_in, place)))
    assert_like_clean(model)
    assert (model.describe()["rows"], model.describe()["summary_rows"]) == (N, [f"row {place} ('Total')"])


def test_a_total_row_leaves_the_scores_and_all_that_was_given_beside_it(form):
    table, weights = with_total("town", 40), np.arange(N + 1) % 3 + 1.0
    warnings.filterwarnings("ignore", "Left out as totals")
    kept = np.arange(N + 1) != 40
    splits = list(KFold(3).split(CLEAN))
    model = fit(
        form(table.drop(columns="cost")),
        table["cost"].to_numpy(),
        [[np.flatnonzero(kept)[rows] for rows in split] for split in splits],
        sample_weight=weights,
    )
    assert_like_clean(model, fit(CLEAN, cv=splits, sample_weight=weights[kept]))
    assert model.evaluate(form(table), "cost") == pytest.approx(model.evaluate(CLEAN, "cost"))


def test_a_total_row_on_a_cluster(cluster):
    with pytest.warns(UserWarning, match="Left out as totals"):
        assert_like_clean(fit(dd.from_pandas(with_total("town", 40), 3)))


def test_units_in_variables_and_in_the_target(form):
    written = CLEAN.assign(
        income=CLEAN["income"].map("${:,.2f}".format), cost=CLEAN["cost"].map("{} %".format)
    )
    model = fit(form(written))
    assert_like_clean(model)
    assert model.describe()["encoded"]["income"] == "number in $"
    assert model.evaluate(form(written)) == pytest.approx(model.evaluate(CLEAN))


def test_numbers_in_several_units_are_called_that():
    weights = [f"{k}.5 {'kg' if k % 3 else 'lb'}" for k in range(N)]
    with pytest.warns(UserWarning, match=r"'weight' \(numbers that are not written alike.* kg' and .* lb'"):
        fit(CLEAN.assign(weight=weights))


def retyped(cells):
    ways = [str, str.upper, str, lambda x: f" {x}\u00a0", str, lambda x: unicodedata.normalize("NFD", x), str]
    return [ways[k % len(ways)](text) for k, text in enumerate(cells)]


RETYPED = CLEAN.assign(town=retyped(CLEAN["town"]), smoker=retyped(CLEAN["smoker"]))


def test_spellings_are_one_level_in_the_fit(form, tmp_path):
    with pytest.warns(UserWarning, match=r"another spelling.*'BERN' as 'Bern' in 'town'"):
        model = fit(form(RETYPED))
    assert_like_clean(model)
    model.save(tmp_path / "model")
    assert load(tmp_path / "model").describe()["respelled"]["smoker"] == {"NO": "no", "YES": "yes"}


def test_spellings_are_known_at_prediction(form, tmp_path):
    fit(CLEAN).save(tmp_path / "model")
    model = load(tmp_path / "model")
    np.testing.assert_allclose(model.predict(form(RETYPED)), model.predict(CLEAN))


def test_columns_are_known_in_another_case(form):
    model = fit(CLEAN.rename(columns={"income": "net_income"}))
    rows = CLEAN.rename(columns={"income": "Net Income", "town": "TOWN ", "cost": "Cost"})
    assert model.evaluate(form(rows)) == pytest.approx(fit(CLEAN).evaluate(CLEAN))


def test_a_model_from_before_knows_only_its_own_spellings_and_says_so(tmp_path, monkeypatch):
    stored = record.Encoding.stored
    with monkeypatch.context() as patch:

        def older(self):
            return [{k: x for k, x in code.items() if k != "in_any_spelling"} for code in stored(self)]

        patch.setattr(record.Encoding, "stored", older)
        fit(CLEAN).save(tmp_path / "model")
    model = load(tmp_path / "model")
    with pytest.warns(UserWarning, match=r"'smoker' has .*'YES'.* where the fit knows 'no', 'yes'"):
        shouted = model.predict(CLEAN.assign(smoker=CLEAN["smoker"].str.upper()))
    np.testing.assert_allclose(shouted, model.predict(CLEAN.assign(smoker=None)))


def test_new_levels_are_named_unless_they_are_rare():
    model = fit(CLEAN)
    model.predict(CLEAN.assign(town=["Lima", *CLEAN["town"][1:]]))
    with pytest.warns(UserWarning, match="'smoker' has 'Y' in 1 of 90 rows"):
        model.predict(CLEAN.assign(smoker=["Y", *CLEAN["smoker"][1:]]))
    with pytest.warns(UserWarning, match="'town' has 'Lima' in 90 of 90 rows"):
        model.predict(CLEAN.assign(town="Lima"))


def test_the_case_of_a_genotype_is_kept():
    genes = pd.DataFrame({"gene": ["AA", "Aa", "aa"] * 9, "y": [1.0, 5, 9] * 9})
    assert MCPRegressor().fit(genes, "y").predict(genes[:3]) == pytest.approx([1, 5, 9])


def by_level(levels):
    return pd.DataFrame({"code": levels * 9, "y": [*range(len(levels))] * 9})


@pytest.mark.parametrize(
    "levels",
    [["AA", "Aa", "aa", "unknown"], ["AA", "Aa", "BB", "Bb", "bb"], ["1,000 km", "5,000 km", "2,000 km"]],
)
def test_levels_that_stay_as_they_are(levels):
    table = by_level(levels)
    np.testing.assert_allclose(MCPRegressor(lam=0.01).fit(table, "y").predict(table), table["y"], atol=1e-3)


@pytest.mark.parametrize("levels", [["H", "h", "S", "s"], ["Rh", "rh"], ["A", "a", "B"]])
def test_short_codes_keep_their_case_with_a_warning(levels):
    table = by_level(levels)
    with pytest.warns(UserWarning, match="kept apart as codes whose case matters"):
        model = MCPRegressor(lam=0.01).fit(table, "y")
    np.testing.assert_allclose(model.predict(table), table["y"], atol=1e-3)


@pytest.mark.parametrize(
    "levels", [["Y", "y", "N", "n"], ["M", "m", "F", "f"], [*"AAAABBBB", "a"], ["NY", "ny", "CA"]]
)
def test_initials_and_slips_are_merged(levels):
    with pytest.warns(UserWarning, match="another spelling.*rename those that do differ"):
        assert MCPRegressor().fit(by_level(levels), "y").describe()["encoded"] == {"code": "yes/no"}


def test_two_classes_may_differ_only_in_case():
    labels = CLEAN["smoker"].map({"yes": "Rh", "no": "rh"})
    assert MCPClassifier(escape=None).fit(CLEAN[["cost"]], labels).classes_.tolist() == ["Rh", "rh"]


@pytest.mark.parametrize("name", ["paid", "uric_acid", "idle"])
def test_a_word_that_ends_like_an_id_is_none(name):
    table = CLEAN.assign(**{name: np.random.default_rng(0).permutation(N)})
    with pytest.warns(UserWarning, match="is used as a variable"):
        assert "left_out" not in fit(table).describe()


def test_spellings_of_classes_and_the_class_that_is_modelled(form, tmp_path):
    expected = MCPClassifier(escape=None).fit(CLEAN, "smoker")
    # "YES" is the commonest spelling, and would sort before "no".
    labels = CLEAN["smoker"].where((CLEAN["smoker"] == "no") | (CLEAN.index % 4 == 0), "YES")
    with pytest.warns(UserWarning, match="'yes' as 'YES' in 'smoker'"):
        model = MCPClassifier(escape=None).fit(form(CLEAN.assign(smoker=labels)), "smoker")
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-6)
    assert (model.describe()["modelled_class"], expected.describe()["modelled_class"]) == ("YES", "yes")
    assert expected.score(form(RETYPED), "smoker") == expected.score(CLEAN, "smoker")


def test_every_binomial_result_names_its_class():
    regressor = MCPRegressor(family="binomial", escape=None).fit(CLEAN, "smoker")
    assert regressor.describe()["modelled_class"] == "yes"
    surface = mcp_surface(CLEAN, "smoker", family="binomial", lambdas=[0.1], gammas=[9], escape=None)
    assert "modelled class 'yes'" in repr(surface)
    assert "log odds of the class &#x27;yes&#x27;" in report_html(regressor, "smokers")


NUMBERS = np.sort(np.random.default_rng(0).choice(120, N, replace=False)) + 1001
BY_COST = CLEAN.sort_values("cost", ignore_index=True)


@pytest.mark.parametrize(
    "name", ["pid", "Patient", "PatientNo", "case_number", "MRN", "Kundennummer", "id_client"]
)
def test_numbers_under_a_name_for_ids_are_left_out(name):
    with pytest.warns(UserWarning, match=f"Left out of the fit: '{name}'"):
        assert (
            name not in fit(BY_COST.assign(**{name: NUMBERS}).sample(frac=1, random_state=0)).coefficients()
        )


def test_ids_under_any_other_name_are_doubted(form):
    with pytest.warns(UserWarning, match="'zq' has another whole number in each row"):
        model = fit(form(BY_COST.assign(zq=NUMBERS)))
    assert "'zq'" in model.describe()["doubts"][0]


def test_ids_that_recur_are_doubted():
    with pytest.warns(UserWarning, match="'patient_id' is named like an id"):
        fit(CLEAN.assign(patient_id=np.arange(N) // 3))


def test_measurements_and_times_that_are_distinct_draw_no_word():
    amounts = np.random.default_rng(0).choice(80_000, N, replace=False) + 10_000
    model = fit(CLEAN.assign(paid=amounts, cost_per_patient=amounts[::-1], founded_year=NUMBERS + 800))
    assert not {"left_out", "doubts"} & set(model.describe())


def survival():
    rng = np.random.default_rng(0)
    x = rng.normal(size=N)
    death, lost = rng.exponential(np.exp(-x)), rng.exponential(2, N)
    return pd.DataFrame({"x": x, "time": np.minimum(death, lost)}), pd.Series(death < lost)


LIVES, DIED = survival()


def cox(X, y):
    return MCPRegressor(family="cox", escape=None).fit(X, y)


@pytest.mark.parametrize(
    ("name", "cells", "event"),
    [
        ("censored", 1 - DIED, "0"),
        ("Is_Censored", ~DIED, "0"),
        ("CNSR", 1 - DIED, "0"),
        ("alive", DIED.map({True: "no", False: "Yes"}), "no"),
    ],
    ids=range(4),
)
def test_a_column_of_censoring_is_turned_round(name, cells, event, tmp_path):
    expected, table = cox(LIVES.assign(event=DIED), ("time", "event")), LIVES.assign(**{name: cells})
    for X in (dd.from_pandas(table, 2), table):
        with pytest.warns(UserWarning, match=f"'{name}' is read as its name says"):
            cox(X, ("time", name)).save(tmp_path / "model", overwrite=True)
        model = load(tmp_path / "model")
        np.testing.assert_allclose(model.coef_, expected.coef_)
    assert model.describe()["modelled_event"] == f"{name} = {event}"
    scores = expected.evaluate(LIVES, (LIVES["time"], DIED))
    assert model.evaluate(table) == model.evaluate(LIVES.assign(event=DIED), ("time", "event")) == scores


def test_names_that_may_mean_either_are_doubted_and_words_speak_for_themselves():
    expected = cox(LIVES[["x"]], (LIVES["time"], DIED)).coef_
    for X, y in [
        (LIVES.assign(cens=DIED), ("time", "cens")),
        (LIVES[["x"]], (LIVES["time"], DIED.rename("censored"))),
    ]:
        with pytest.warns(UserWarning, match="the rows with 1 are taken for the events"):
            np.testing.assert_allclose(cox(X, y).coef_, expected)
    for name, cells in {"uncensored": DIED, "censored": DIED.map({True: "Broke", False: "censored"})}.items():
        np.testing.assert_allclose(cox(LIVES.assign(**{name: cells}), ("time", name)).coef_, expected)
    with pytest.raises(InputError, match="The event has the labels 'a', 'b'"):
        cox(LIVES.assign(event=DIED.map({True: "a", False: "b"})), ("time", "event"))


@pytest.mark.parametrize("name", ["event_or_censored", "dead vs alive"])
def test_a_name_that_offers_both_outcomes_turns_nothing_round(name):
    rows = CLEAN[["income"]].assign(time=CLEAN["cost"].abs(), **{name: CLEAN["year"] % 2})
    model = MCPRegressor(family="cox", escape=None).fit(rows, ("time", name))
    assert model.describe()["modelled_event"] == f"{name} = 1"
