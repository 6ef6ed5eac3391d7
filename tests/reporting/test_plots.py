import sys

import numpy as np
import pytest

import dist_escape as de


def drawn(ax):
    """The data of each line in the legend, by its label."""
    ax.figure.canvas.draw()
    legend, found = ax.get_legend(), {}
    for handle, text in zip(legend.legend_handles, legend.get_texts(), strict=True):
        if hasattr(handle, "get_marker"):
            look = (handle.get_color(), handle.get_marker())
            lines = [line for axes in ax.figure.axes for line in axes.lines]
            same = [
                line.get_xydata()
                for line in lines
                if np.array_equal(line.get_color(), look[0]) and line.get_marker() == look[1]
            ]
            found[text.get_text()] = np.concatenate(same)
    return found


def test_history_marks_each_step_by_its_search(factorization):
    history, lines = factorization.history_, drawn(de.plot_history(factorization))
    assert history["search"].nunique() > 1
    for name, steps in history.groupby("search"):
        points = lines["plain sweep" if name == "ao" else name]
        assert sorted(map(tuple, points)) == list(zip(steps.index + 1, steps["objective"], strict=True))
    assert np.array_equal(lines["validation RMSE"][:, 1], history["validation_rmse"])


def test_cv_of_a_factorization_shows_fold_means_and_the_choice(tuned):
    lines = drawn(de.plot_cv(tuned))
    means = tuned.cv_results_.query("rank == 2")["rmse"].to_numpy().reshape(3, 2).mean(axis=1)
    assert np.allclose(lines["rank 2"], np.column_stack([[0.01, 0.1, 5], means]))
    assert np.allclose(lines["chosen"], [tuned.lam_, tuned.best_score_])


def test_cv_of_a_regression_has_a_curve_for_each_gamma(regressor):
    lines = drawn(de.plot_cv(regressor))
    for name, errors in zip(["inf (lasso)", "3", "1.1"], regressor.cv_error_, strict=True):
        assert np.array_equal(lines[f"gamma {name}"][:, 1], errors)
    assert np.allclose(lines["chosen"], [regressor.lam_, regressor.cv_error_.min()])


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize(("gamma", "row"), [(np.inf, 0), (2.9, 1), (1.01, 2)])
def test_paths_are_standardized_and_names_stay_text(regressor, table, gamma, row):
    X, y = table
    lines = drawn(de.plot_paths(regressor, gamma))
    for column, name in enumerate(X.columns[:5]):
        expected = regressor.surface_.coef[row, :, column] * np.std(X[name]) / np.std(y)
        assert np.allclose(lines[name][:, 1], expected)
    assert r"tab\tnul\x00" in lines


def test_the_map_shows_the_gain_in_percent(regressor, pyplot):
    surface, (_, own) = regressor.surface_, pyplot.subplots()
    assert de.plot_gain(surface, own) is own
    expected = 100 * (1 - surface.objective / surface.surfaces["A"].objective)
    assert expected.max() > 0.1
    assert np.allclose(own.collections[0].get_array().filled(0), expected, atol=1e-4)


def test_unsuitable_models_are_refused(factorization, regressor, table):
    for plot, model, message in [
        (de.plot_history, regressor, "got MCPRegressorCV"),
        (de.plot_history, de.MatrixFactorization(), "unfitted"),
        (de.plot_cv, factorization, "MatrixFactorizationCV"),
        (de.plot_paths, de.MCPRegressor(), "unfitted"),
        (de.plot_gain, de.mcp_surface(*table, gammas=[3], n_lambdas=2, escape=None), "escape="),
        (lambda model: de.plot_paths(model, gamma=0.5), regressor, "gamma"),
    ]:
        with pytest.raises(de.InputError, match=message):
            plot(model)


def test_missing_matplotlib_names_the_extra(factorization, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"dist-escape\[plot\]") as refusal:
        de.plot_history(factorization)
    assert isinstance(refusal.value, de.InputError)
