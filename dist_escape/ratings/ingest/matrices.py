"""Matrices of users by items. Row u and column i stand for the ids u and i."""

from collections.abc import Sequence

import pandas as pd
from scipy.sparse import sparray

from dist_escape.errors import InputError
from dist_escape.ratings.ids import IdTable
from dist_escape.warning import warn


def empty_lines(ids: Sequence[IdTable]) -> dict[str, int]:
    """How many rows and columns have no entry, up to the last that has one."""
    sides = zip(("rows", "columns"), ids, strict=True)
    counts = {name: int(own.array[-1]) + 1 - len(own) for name, own in sides if not own.is_text}
    return {name: count for name, count in counts.items() if count > 0}


def warn_of_shifted_factors(ids: Sequence[IdTable]) -> None:
    """For a matrix that is about to be fitted."""
    if not (empty := empty_lines(ids)):
        return
    sides = [side for side, name in (("user", "rows"), ("item", "columns")) if name in empty]
    counts = " and ".join(
        f"{count:,} empty {name[:-1] if count == 1 else name}" for name, count in empty.items()
    )
    warn(
        f"The matrix has {counts}. Only users and items that have a rating get factors, so the rows of "
        f"{' and '.join(f'{side}_factors_' for side in sides)} are not numbered as the matrix is: "
        f"{' and '.join(f'{side}_ids_' for side in sides)} give the number of each. "
        "Predictions and lists use the matrix's own numbers."
    )


def require_not_transposed(matrix: sparray, fitted: Sequence[IdTable]) -> None:
    whole = _whole_shape(fitted)
    if whole and matrix.ndim == 2 and not _covers(matrix.shape, whole) and _covers(matrix.shape[::-1], whole):
        raise InputError(
            f"The matrix has the shape {matrix.shape}, but the model's users and items need {whole}. "
            "Rows are users and columns are items: transpose it."
        )


def with_rows_for(
    matrix: sparray, users: IdTable | None, fitted: Sequence[IdTable]
) -> sparray | pd.DataFrame:
    """`matrix` if it is the whole; or its pairs, if it is the rows of `users`, as `matrix[users]` gives them."""
    matrix = matrix.reshape(1, -1) if matrix.ndim == 1 else matrix
    whole = _whole_shape(fitted)
    if not matrix.nnz or (whole and _covers(matrix.shape, whole)):
        return matrix
    require_not_transposed(matrix, fitted)
    n_users = whole[0] if whole else len(fitted[0])
    if users is not None and matrix.shape[0] == len(users) < n_users:
        entries = matrix.tocoo()
        return pd.DataFrame({"user": users.take(entries.row), "item": entries.col})
    problem = (
        f"The matrix has the shape {matrix.shape}, but "
        + (f"the model's users and items need {whole}" if whole else "the model's ids are text")
        + ". Row u is taken for the user with the id u, and column i for the item i. Give the whole matrix, "
        "one row for each user that is asked for, or a frame of pairs."
    )
    if (
        matrix.shape[0] == 1
        and users is not None
        and (users.values.cast("large_string").index("0").as_py() < 0)
    ):
        raise InputError(problem)
    warn(problem)
    return matrix


def _whole_shape(fitted: Sequence[IdTable]) -> tuple[int, int] | None:
    """Of the smallest matrix that has a place for every user and item."""
    users, items = fitted
    return None if users.is_text or items.is_text else (int(users.array[-1]) + 1, int(items.array[-1]) + 1)


def _covers(shape: Sequence[int], whole: Sequence[int]) -> bool:
    return shape[0] >= whole[0] and shape[1] >= whole[1]
