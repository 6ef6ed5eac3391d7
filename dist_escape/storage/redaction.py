"""Keeps an estimator's `storage_options` out of what it prints and pickles."""

import copy
from typing import Any

from sklearn.base import BaseEstimator


class RedactingEstimator(BaseEstimator):
    storage_options: dict[str, Any] | None

    # Scikit-learn's notebook view lists every parameter.
    _repr_html_ = None

    def _repr_mimebundle_(self, **_: object) -> dict[str, str]:
        return {"text/plain": repr(self)}

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        # A copy goes through __getstate__.
        return BaseEstimator.__repr__(copy.copy(self), N_CHAR_MAX)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "storage_options": None}
