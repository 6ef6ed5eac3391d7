"""Linear predictions for any input that a fit accepts."""

from collections.abc import Sequence
from typing import Any

import dask.array
import numpy as np
from scipy import sparse

from dist_escape.errors import InputError
from dist_escape.regression.data.checks import Matrix, require_finite
from dist_escape.regression.data.inputs import TableLike, as_matrix


def linear_predictions(X: TableLike, coefficients: sparse.csr_array, intercepts: np.ndarray) -> Any:
    """Of shape (n, *intercepts.shape), with one row of `coefficients` for each intercept."""
    matrix, names = as_matrix(X)
    if matrix.shape[1] != coefficients.shape[1]:
        raise InputError(
            f"X has {matrix.shape[1]} features, but the fit is expecting {coefficients.shape[1]} features as input."
        )
    used = np.unique(coefficients.indices)
    model = _Model(used, coefficients[:, used].toarray().T, intercepts, names)
    if not isinstance(matrix, dask.array.Array):
        return model.predict(matrix)
    return matrix.map_blocks(
        model.predict,
        drop_axis=1,
        new_axis=range(1, 1 + intercepts.ndim),
        chunks=(matrix.chunks[0], *((size,) for size in intercepts.shape)),
        meta=np.empty((0,) * (1 + intercepts.ndim)),
    )


class _Model:
    def __init__(
        self, used: np.ndarray, slopes: np.ndarray, intercepts: np.ndarray, names: Sequence[str] | None
    ) -> None:
        self._used, self._slopes, self._intercepts, self._names = used, slopes, intercepts, names

    def predict(self, X: Matrix, block_info: dict | None = None) -> np.ndarray:
        require_finite(X, self._names, block_info[0]["array-location"][0][0] if block_info else 0)
        X = sparse.csr_array(X) if sparse.issparse(X) else X
        products = X[:, self._used] @ self._slopes
        return products.reshape(X.shape[0], *self._intercepts.shape) + self._intercepts
