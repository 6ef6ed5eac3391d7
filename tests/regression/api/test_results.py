"""Reading, saving and loading what a fit returns."""

import json
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import KFold

from dist_escape import MCPRegressor, MCPRegressorCV, StoreError, load, mcp_surface
from tests.regression.reference import SMALL_GRID, correlated

X, y = correlated(0, 30, 40)
FRAME = pd.DataFrame(X).add_prefix("<é>")


@pytest.fixture(scope="module")
def surface():
    return mcp_surface(FRAME, y, gammas=[np.inf, 3, 1.2], n_lambdas=10)


@pytest.mark.parametrize(
    "key",
    [
        1,
        -1,
        (2, 7),
        (2, 7, 0),
        np.s_[:, 3],
        np.s_[..., 0],
        np.s_[::-1, 2:5, [3, 0]],
        ([0, 1], [4, 9]),
        np.s_[:0],
        None,
    ],
    ids=str,
)
def test_coefficients_index_like_an_array(surface, key):
    np.testing.assert_array_equal(surface.coef[key], np.asarray(surface.coef)[key], strict=True)


def test_coefficients_are_held_sparsely_and_compute_like_an_array(surface):
    assert surface.coef.sparse.nnz == np.count_nonzero(surface.coef) == surface.n_nonzero.sum()
    np.testing.assert_array_equal((surface.coef != 0).sum(axis=-1), surface.n_nonzero)
    np.testing.assert_allclose(surface.coef @ X[0] + surface.intercept, surface.predict(X[:1])[0])


def test_frame_and_repr(surface):
    row = surface.to_frame().iloc[17]
    assert (row["gamma"], row["lambda"], row["objective"]) == (3, surface.lambdas[7], surface.objective[1, 7])
    assert "3 gammas x 10 lambdas, 30 rows x 40 features" in repr(surface)


def assert_identical(loaded, saved):
    assert list(loaded.surfaces) == list(saved.surfaces)
    assert loaded._record.stored() == saved._record.stored()
    np.testing.assert_array_equal(loaded._record.fills, saved._record.fills)
    for field in fields(saved):
        if field.name not in ("surfaces", "_record"):
            np.testing.assert_array_equal(getattr(loaded, field.name), getattr(saved, field.name))
    for name, part in saved.surfaces.items():
        assert_identical(loaded.surfaces[name], part)


def test_a_surface_comes_back_whole(surface, tmp_path):
    surface.save(tmp_path / "surface")
    assert_identical(load(tmp_path / "surface"), surface)
    assert load(tmp_path / "surface").feature_names == list(FRAME)


def test_a_surface_of_zeros_comes_back_from_a_url():
    empty = mcp_surface(X, y, lambdas=[2.0], escape=None)
    empty.save("memory://regression/zeros", overwrite=True)
    assert_identical(load("memory://regression/zeros"), empty)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "model",
    [
        MCPRegressor(0.1, np.inf, escape=None, penalty_factors={"<é>3": 0}),
        MCPRegressorCV(
            cv=KFold(2), gammas=np.array([np.inf, 2]), n_lambdas=5, storage_options={"secret": "hunter2"}
        ),
        MCPRegressorCV(criterion="bic", penalty_factors=np.ones(40), **SMALL_GRID),
    ],
    ids=["point", "folds", "bic"],
)
def test_an_estimator_comes_back_whole(model, tmp_path):
    model = clone(model).fit(FRAME, y)
    model.save(tmp_path / "model")
    loaded = load(tmp_path / "model")
    assert type(loaded) is type(model)
    assert vars(loaded).keys() == vars(model).keys()
    for name in vars(model):
        if name.endswith("_") and name != "surface_":
            np.testing.assert_array_equal(getattr(loaded, name), getattr(model, name))
    np.testing.assert_array_equal(loaded.predict(FRAME), model.predict(FRAME))
    assert_identical(loaded.surface_, model.surface_)
    # A splitter is stored as its number of folds, and other folds may continue or search the grid otherwise.
    again, first = (
        each.surface_.surfaces["A"].objective[:, :5] for each in (clone(loaded).fit(FRAME, y), model)
    )
    np.testing.assert_allclose(again, first)
    manifest = (tmp_path / "model" / "zarr.json").read_text()
    assert "hunter2" not in manifest
    json.loads(manifest, parse_constant=pytest.fail)


def test_nothing_is_overwritten_unasked(surface, tmp_path):
    surface.save(tmp_path / "model")
    model = MCPRegressor().fit(X, y)
    with pytest.raises(StoreError, match="already exists"):
        model.save(tmp_path / "model")
    model.save(tmp_path / "model", overwrite=True)
    assert isinstance(load(tmp_path / "model"), MCPRegressor)
