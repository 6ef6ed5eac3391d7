"""The coefficients of a surface: indexed like a dense array, held as sparse rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import sparse


@dataclass(frozen=True, eq=False, repr=False)
class Coefficients(NDArrayOperatorsMixin):
    """An (n_gamma, n_lambda, d) array. Indexing gives NumPy arrays, and fills in only what it selects.

    `sparse` has one row per point, gamma by gamma: point (g, k) is row `g * n_lambda + k`.
    """

    sparse: sparse.csr_array
    shape: tuple[int, int, int]
    ndim = 3
    dtype = np.dtype(float)

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"Coefficients(shape={self.shape}, nonzero={self.sparse.nnz:,})"

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        if copy is False:
            raise ValueError("Sparse coefficients cannot be viewed as a dense array without a copy.")
        return np.asarray(self.sparse.toarray().reshape(self.shape), dtype=dtype)

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(each, Coefficients) for each in options.get("out", ())):
            return NotImplemented
        dense = [np.asarray(each) if isinstance(each, Coefficients) else each for each in inputs]
        return getattr(ufunc, method)(*dense, **options)

    def __getitem__(self, key: Any) -> Any:
        # Indexing views that repeat the row and column numbers gives NumPy's own rules for any key.
        points = np.arange(self.sparse.shape[0]).reshape(*self.shape[:2], 1)
        rows = np.broadcast_to(points, self.shape)[key]
        columns = np.broadcast_to(np.arange(self.shape[2]), self.shape)[key]
        if not np.size(rows):
            return np.zeros(np.shape(rows))
        return np.asarray(self.sparse[np.ravel(rows), np.ravel(columns)]).reshape(np.shape(rows))[()]
