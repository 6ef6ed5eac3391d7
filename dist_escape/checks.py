"""Checks of scalar arguments, with one wording for the whole package."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, TypeAlias

from dist_escape.errors import InputError

if TYPE_CHECKING:
    import numpy as np

Seed: TypeAlias = "int | np.random.Generator | np.random.RandomState | None"


def check_integer(name: str, value: object, least: int = 0, most: int | None = None) -> int:
    """`value` as an int in [least, most]."""
    number = int(value) if isinstance(value, Integral) and not isinstance(value, bool) else None
    if number is None or number < least or (most is not None and number > most):
        allowed = f"of at least {least}" if most is None else f"from {least} to {most}"
        raise InputError(f"{name} must be a whole number {allowed}, not {value!r}.")
    return number


def check_number(
    name: str,
    value: object,
    *,
    least: float | None = None,
    above: float | None = None,
    below: float = math.inf,
) -> float:
    """`value` as a finite float with least <= value, above < value and value < below."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    too_low = (least is not None and number < least) or (above is not None and number <= above)
    if not math.isfinite(number) or too_low or number >= below:
        bounds = {"of at least": least, "above": above, "below": below if below < math.inf else None}
        allowed = " and".join(f" {word} {bound:g}" for word, bound in bounds.items() if bound is not None)
        raise InputError(f"{name} must be a finite number{allowed}, not {value!r}.")
    return number


def check_choice(name: str, value: object, choices: Collection[Any]) -> Any:
    """`value`, which must be one of `choices`."""
    if not (value is None or isinstance(value, str | Integral)) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def check_seed(random_state: Seed) -> int:
    """The seed for `random_state`: itself, one drawn from a NumPy generator, or a fresh one for None."""
    import numpy as np

    if random_state is None or isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes((random_state or np.random.default_rng()).bytes(4), "little")
    return check_integer("random_state", random_state, 0, 2**63 - 1)
