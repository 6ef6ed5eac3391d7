"""Penalty factors, by position or by name, for the columns of a table or for its variables."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from dist_escape.errors import InputError
from dist_escape.regression.data.arrays import as_floats
from dist_escape.regression.data.batches import RegressionData
from dist_escape.tables.cells import is_number
from dist_escape.tables.pairing import in_sequence

PenaltyFactors: TypeAlias = ArrayLike | Mapping[Any, float] | None


def by_name(penalty_factors: PenaltyFactors) -> dict[str, Any] | None:
    """None if they go by position."""
    if isinstance(penalty_factors, pd.Series) and not pd.api.types.is_numeric_dtype(penalty_factors.index):
        if penalty_factors.index.has_duplicates:
            raise InputError("penalty_factors names a column twice. Give each one factor.")
        penalty_factors = penalty_factors.to_dict()
    return (
        {str(name): x for name, x in penalty_factors.items()}
        if isinstance(penalty_factors, Mapping)
        else None
    )


def as_penalty_factors(penalty_factors: Any, table: RegressionData) -> np.ndarray:
    """One for each variable. A column's factor holds for all its levels, and infinity leaves it out."""
    d, encoding = table.shape[1], table.record.encoding
    if penalty_factors is None:
        return np.ones(d)
    names = table.rules.names or tuple(map(str, range(d)))
    columns = table.record.columns or names
    owners = np.repeat(
        np.arange(len(columns)), [len(code.names) for code in encoding.codes] if encoding else 1
    )
    if isinstance(penalty_factors, pd.Series) and set(map(str, penalty_factors.index)) == set(columns):
        penalty_factors = penalty_factors.to_dict()  # columns that are named by numbers
    if (named := by_name(penalty_factors)) is None:
        penalty_factors = _by_position(penalty_factors)
    else:
        # Models of arrays call their variables x0, x1, and so on.
        named = named if table.rules.names else {name.removeprefix("x"): x for name, x in named.items()}
        for name in sorted(set(named) - {*names, *columns}):
            if not (
                name.isdecimal() and int(name) < len(columns) and encoding and not columns[0].isdecimal()
            ):
                raise InputError(f"penalty_factors names {name!r}, which is not a column of X. Check it.")
            named[columns[int(name)]] = named.pop(name)
        penalty_factors = [
            named.get(name, named.get(columns[k], 1.0))
            for name, k in zip(names, owners.tolist(), strict=True)
        ]
    factors = as_floats("penalty_factors", np.atleast_1d(penalty_factors), ndim=1)
    factors = factors[owners] if factors.shape == (len(columns),) else factors.copy()
    if factors.shape != (d,):
        raise InputError(
            f"penalty_factors has the shape {factors.shape}. Give one for each of the {len(columns)} columns."
        )
    if not (usable := factors >= 0).all():
        at = int(usable.argmin())
        raise InputError(
            f"The penalty factor of column {names[at] if table.rules.names else at!r} is {factors[at]:g}. "
            "Factors must not be negative; 0 leaves a column unpenalized, and inf leaves it out."
        )
    return factors


def _by_position(factors: Any) -> Any:
    # A generator would be empty in the next fit of the same estimator.
    is_unordered = isinstance(factors, set | frozenset | Iterator)
    listed = np.atleast_1d(
        np.asarray([] if is_unordered else in_sequence("penalty_factors", factors), object)
    )
    if is_unordered or any(isinstance(each, str) and not is_number(each) for each in listed):
        raise InputError(
            f"penalty_factors cannot be a {type(factors).__name__}{' of names' * (not is_unordered)}. Give a list with "
            'a number for each column, or a mapping such as {"age": 0}.'
        )
    return listed.tolist()
