"""The estimators' parameters, checked."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dist_escape.checks import check_choice, check_integer, check_number, check_seed
from dist_escape.core.protocols import ScheduledSearch, resolve_searches
from dist_escape.errors import InputError
from dist_escape.factorization.engine.settings import FitSettings, Recipe
from dist_escape.factorization.searches import UNCONSTRAINED, named_searches
from dist_escape.storage.location import Location

# The exact solver's work per row grows with the cube of the rank.
MAX_RANK = 1024


def checked_settings(given: dict[str, Any], recipe: Recipe) -> FitSettings:
    """From the parameters that all models share."""
    patience, checkpoint, nonnegative = (
        given["patience"],
        given["checkpoint"],
        check_flag("nonnegative", given["nonnegative"]),
    )
    sample_size = check_integer("sample_size", given["sample_size"], 1, recipe.largest_sample)

    def new_searches() -> list[ScheduledSearch]:
        return resolve_searches(given["escape"], named_searches(sample_size, nonnegative))

    for search in new_searches():
        if nonnegative and isinstance(search, UNCONSTRAINED):
            raise InputError(
                f'The search "{search.name}" would make factors negative. With nonnegative=True, choose among '
                '"auto", "extrapolate", "rebalance" and "scaling".'
            )
    solver = check_choice("solver", given["solver"], recipe.solvers)
    if nonnegative and solver not in ("auto", "exact"):
        raise InputError(f'Non-negative factors are always solved exactly. Leave solver="{solver}" out.')
    return FitSettings(
        recipe=recipe,
        rank=check_integer("rank", given["rank"], 1, MAX_RANK),
        nonnegative=nonnegative,
        solver=solver,
        new_searches=new_searches,
        max_sweeps=check_integer("max_sweeps", given["max_sweeps"], 1),
        tol=check_number("tol", given["tol"], least=0),
        patience=None if patience is None else check_integer("patience", patience, 1),
        dtype=np.dtype(check_choice("dtype", _dtype_name(given["dtype"]), ("float32", "float64"))),
        seed=check_seed(given["random_state"]),
        seed_is_given=isinstance(given["random_state"], int | np.integer),
        checkpoint=None if checkpoint is None else Location.of(checkpoint, given["storage_options"]),
        checkpoint_every=check_integer("checkpoint_every", given["checkpoint_every"], 1),
    )


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_weight(name: str, value: object) -> float | None:
    """None for "auto"."""
    if isinstance(value, str) and value != "auto":
        raise InputError(f'{name} must be "auto" or a number above 0, not {value!r}.')
    return None if isinstance(value, str) else check_number(name, value, above=0)


def _dtype_name(dtype: DTypeLike) -> object:
    try:
        return np.dtype(dtype).name
    except TypeError:
        return dtype
