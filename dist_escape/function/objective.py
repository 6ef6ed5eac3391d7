"""A user's function with its extra arguments, its gradient and its bounds, in SciPy's conventions."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from dist_escape.errors import InputError

_DIFFERENCES = ("2-point", "3-point", "cs")


@dataclass
class UserFunction:
    """Counts its calls. It is never called outside `low` and `high`."""

    f: Callable[..., Any]
    args: tuple
    jac: Callable[..., Any] | bool
    low: np.ndarray
    high: np.ndarray
    calls: int = 0
    gradient_calls: int = 0

    @staticmethod
    def of(f: object, args: object, jac: Any, bounds: Any, size: int) -> "UserFunction":
        if not callable(f):
            raise InputError(
                f"f must be a function, or a Problem with objective and sweep methods, not {f!r}."
            )
        if not (
            callable(jac)
            or jac is None
            or isinstance(jac, bool)
            or (isinstance(jac, str) and jac in _DIFFERENCES)
        ):
            raise InputError(
                f"jac must be a function, True if f returns (value, gradient), or None, not {jac!r}."
            )
        gradient = jac if callable(jac) else jac is True
        return UserFunction(f, args if isinstance(args, tuple) else (args,), gradient, *_box(bounds, size))

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite(self.low).any() or np.isfinite(self.high).any())

    def value(self, x: np.ndarray) -> tuple[float, np.ndarray | None]:
        """Infinity where f is not defined. The gradient comes too if f returns it."""
        self.calls += 1
        try:
            with np.errstate(all="ignore"):
                returned = self.f(x.copy(), *self.args)
        except (ArithmeticError, ValueError) as error:
            # The first call is at the user's own start, where an error is a mistake in f.
            if self.calls == 1 and not isinstance(error, OverflowError):
                raise
            return math.inf, None
        gradient = None
        if self.jac is True:
            if not (isinstance(returned, tuple | list) and len(returned) == 2):
                raise InputError(
                    f"With jac=True, f must return (value, gradient), but it returned {returned!r}."
                )
            returned, gradient = returned[0], self._checked(returned[1])
        value = np.asarray(
            returned, dtype=object if isinstance(returned, tuple) and len(returned) > 1 else None
        )
        if value.size != 1 or value.dtype.kind not in "fiu":
            raise InputError(f"f must return one real number, but it returned {returned!r}.")
        return math.inf if np.isnan(value) else float(value.item()), gradient

    def gradient(self, x: np.ndarray) -> np.ndarray:
        assert callable(self.jac)
        with np.errstate(all="ignore"):
            return self._checked(self.jac(x.copy(), *self.args))

    def _checked(self, gradient: object) -> np.ndarray:
        self.gradient_calls += 1
        values = np.array(gradient, dtype=np.float64).ravel()
        if len(values) != len(self.low):
            raise InputError(
                f"The gradient has {len(values)} values. It must have one for each of {len(self.low)}."
            )
        return values


def _box(bounds: Any, size: int) -> tuple[np.ndarray, np.ndarray]:
    try:
        if isinstance(bounds, Bounds):
            ends: Any = bounds.lb, bounds.ub
        else:
            pairs = [(None, None)] if bounds is None else list(bounds)
            ends = (
                [-np.inf if a is None else a for a, _ in pairs],
                [np.inf if b is None else b for _, b in pairs],
            )
        low, high = (np.broadcast_to(np.asarray(end, dtype=np.float64), size) for end in ends)
    except (TypeError, ValueError):
        raise InputError(
            f"bounds must be a scipy.optimize.Bounds, or {size} pairs (lowest, highest) with None for no limit."
        ) from None
    if not (low <= high).all():
        raise InputError(
            f"The lower bound of variable {np.argmin(low <= high)} is above its upper bound. Swap them."
        )
    return low, high
