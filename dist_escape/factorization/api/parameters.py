"""The estimators' parameters, checked."""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from dist_escape.checks import check_choice, check_integer, check_number, check_seed
from dist_escape.core.protocols import ScheduledSearch, resolve_searches
from dist_escape.errors import InputError
from dist_escape.factorization.engine.settings import FitSettings
from dist_escape.factorization.models.explicit import PENALTY_EXPONENTS
from dist_escape.factorization.searches import named_searches
from dist_escape.storage.location import Location

# The work per row grows with the cube of the rank, and the driver's joint problem with the cube of the sample.
MAX_RANK = 1024
MAX_SAMPLE_SIZE = 1000


def checked_settings(given: dict[str, Any]) -> FitSettings:
    lam, patience, checkpoint = given["lam"], given["patience"], given["checkpoint"]
    if isinstance(lam, str) and lam != "auto":
        raise InputError(f'lam must be "auto" or a number above 0, not {lam!r}.')
    sample_size = check_integer("sample_size", given["sample_size"], 1, MAX_SAMPLE_SIZE)
    if not isinstance(given["biases"], bool | np.bool_):
        raise InputError(f"biases must be True or False, not {given['biases']!r}.")

    def new_searches() -> list[ScheduledSearch]:
        return resolve_searches(given["escape"], named_searches(sample_size))

    new_searches()  # refuses a wrong name before any data is read
    return FitSettings(
        rank=check_integer("rank", given["rank"], 1, MAX_RANK),
        lam=None if isinstance(lam, str) else check_number("lam", lam, above=0),
        penalty=check_choice("penalty", given["penalty"], PENALTY_EXPONENTS),
        biases=bool(given["biases"]),
        lam_bias=check_number("lam_bias", given["lam_bias"], above=0),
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


def _dtype_name(dtype: DTypeLike) -> object:
    try:
        return np.dtype(dtype).name
    except TypeError:
        return dtype
