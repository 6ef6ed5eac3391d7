import base64
import logging
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from click.testing import CliRunner

import dist_escape as de
from dist_escape.cli.main import main
from dist_escape.reporting.report import report_html


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.links = set(), [], []
        self.feed(html)
        self.text = " ".join(self.texts)
        self.plots = [ElementTree.fromstring(base64.b64decode(link.partition(",")[2])) for link in self.links]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)

    def after(self, label):
        return self.texts[self.texts.index(label) + 1]


@pytest.fixture(autouse=True)
def keep_logging(monkeypatch):
    """The command sets up logging for its whole process."""
    logger = logging.getLogger("dist_escape")
    for name in ("handlers", "propagate"):
        monkeypatch.setattr(logger, name, getattr(logger, name))
    level = logger.level
    yield
    logger.setLevel(level)


def report(*arguments):
    return CliRunner().invoke(main, ["report", *map(str, arguments)], catch_exceptions=False)


@pytest.mark.parametrize(("kind", "plots"), [("factorization", 1), ("tuned", 2), ("regressor", 3)])
def test_a_saved_model_gives_one_page_in_which_names_stay_text(request, tmp_path, kind, plots, pyplot):
    request.getfixturevalue(kind).save(tmp_path / "a&lt;b")
    assert report(tmp_path / "a&lt;b", "--out", tmp_path / "page.html").exit_code == 0
    page = Page((tmp_path / "page.html").read_text("utf-8"))
    assert {"a&lt;b", "<script>alert(1)</script>", "=1+1", r"$\bad{$", "年齢"} <= set(page.texts)
    assert "script" not in page.tags
    assert len(page.plots) == plots and all(link.startswith("data:") for link in page.links)
    assert not any("script" in element.tag for plot in page.plots for element in plot.iter())
    assert not pyplot.get_fignums()


def test_the_figures_are_the_models(regressor, factorization):
    page = Page(report_html(regressor, "model"))
    assert float(page.after("=1+1")) == pytest.approx(regressor.coef_[1], rel=1e-3)
    assert float(page.after("CV RMSE")) == pytest.approx(regressor.cv_error_.min() ** 0.5, rel=1e-3)
    page = Page(report_html(factorization, "model"))
    assert float(page.after("objective")) == pytest.approx(factorization.objective_, rel=1e-3)


def test_a_fit_that_ran_out_of_sweeps_is_flagged(ratings):
    for max_sweeps, flagged in [(1, True), (500, False)]:
        model = de.MatrixFactorization(rank=2, max_sweeps=max_sweeps).fit(ratings)
        assert ("had not converged" in report_html(model, "model")) == flagged


def test_early_stopping_reports_the_error_of_the_model_that_was_kept(ratings):
    train, test = ratings.split(test_fraction=0.5, random_state=0)
    model = de.MatrixFactorization(rank=6, lam=1e-3, patience=10, escape=None, tol=0).fit(
        train, validation=test
    )
    rmse = model.evaluate(test)["rmse"]
    assert model.history_["validation_rmse"].iloc[-1] != pytest.approx(rmse, rel=1e-3)
    assert float(Page(report_html(model, "model")).after("validation RMSE")) == pytest.approx(rmse, rel=1e-3)


def test_credentials_stay_out(table):
    model = de.MCPRegressor(storage_options={"secret": "hunter2"}).fit(*table)
    assert "hunter2" not in report_html(model, "model")


@pytest.mark.filterwarnings("error", "ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("fit", "phrase"),
    [
        (lambda X, y: de.mcp_surface(X, y, gammas=[3], lambdas=[0.1], escape=None), "MC+ surface"),
        (lambda X, y: de.mcp_surface(X, y, gammas=[3], lambdas=[0.1, 0]), "MC+ surface"),
        (lambda X, y: de.mcp_surface(X, y, gammas=[3], n_lambdas=3, max_sweeps=1), "did not converge"),
        (lambda X, y: de.MCPRegressorCV(gammas=[3], n_lambdas=3).fit(X, np.ones(len(y))), "is zero"),
        (lambda X, y: de.MCPRegressorCV(gammas=[3], n_lambdas=3, criterion="ebic").fit(X, y), "extended BIC"),
        (lambda X, y: de.MatrixFactorization(rank=1, max_sweeps=1).fit([(1, 1234, 5)]), "1234"),
    ],
)
def test_degenerate_models_have_reports_too(table, fit, phrase):
    assert phrase in Page(report_html(fit(*table), "model")).text


def test_the_default_file_is_never_overwritten_unasked(factorization, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    factorization.save("runs/model.zarr")
    (tmp_path / "model.html").write_text("mine")
    refused = report("runs/model.zarr")
    assert refused.exit_code == 2 and "--overwrite" in refused.output
    assert (tmp_path / "model.html").read_text() == "mine"
    assert report("runs/model.zarr", "--overwrite").stdout.strip() == str(tmp_path / "model.html")
    assert (tmp_path / "model.html").read_text("utf-8").startswith("<!doctype html>")
    assert report("absent").exit_code == 2 and not (tmp_path / "absent.html").exists()
