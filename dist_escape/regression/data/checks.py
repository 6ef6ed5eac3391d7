"""Find the first value that cannot be used, and name it."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from dist_escape.errors import InputError

Matrix: TypeAlias = "np.ndarray | sparse.csr_array"


def unmasked(values: Matrix) -> Matrix:
    """Masked values as NaN, so that they are refused and not silently used."""
    return np.ma.filled(values.astype(float), np.nan) if isinstance(values, np.ma.MaskedArray) else values


def require_finite(X: Any, names: Sequence[str] | None, first_row: int = 0) -> None:
    """Refuse a dense or sparse X with a NaN or an infinity. Rows are counted from `first_row`."""
    values = X.data if sparse.issparse(X) else X
    with np.errstate(over="ignore", invalid="ignore"):
        # A sum needs no array of flags as large as X.
        if np.isfinite(values.sum()) or np.isfinite(values).all():
            return
    if sparse.issparse(X):
        entries = X.tocoo()
        at = np.isfinite(entries.data).argmin()
        row, column, value = entries.row[at], entries.col[at], entries.data[at]
    else:
        row, column = np.unravel_index(np.isfinite(X).argmin(), X.shape)
        value = X[row, column]
    remedy = "Fill it in, or fit a frame, whose gaps are imputed." if np.isnan(value) else "Correct it."
    raise InputError(
        f"X has {_spelled(value)} in row {first_row + row}, column {names[column] if names else int(column)!r} "
        f"(counting from 0). {remedy}"
    )


def require_some_weight(count: int | np.integer) -> None:
    if count == 0:
        raise InputError("Every sample_weight is zero. Give at least one row a positive weight.")


def _spelled(value: float) -> str:
    return "NaN" if np.isnan(value) else f"{value:g}"
