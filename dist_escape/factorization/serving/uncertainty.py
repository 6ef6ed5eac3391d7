"""How far a new rating may lie from its prediction."""

import numpy as np

from dist_escape.factorization.engine.fitted import FittedBayesian
from dist_escape.factorization.models.bayesian import rows_or
from dist_escape.ratings.ids import Ids

_PAIRS_AT_ONCE = 65_536


def rating_std(fitted: FittedBayesian, *pairs: Ids) -> np.ndarray:
    model, learned = fitted.model, fitted.posterior.sides
    rows = [table.find(ids) for table, ids in zip(fitted.ids, pairs, strict=True)]
    means = [
        (*side.table(own), typical)
        for side, own, typical in zip(fitted.sides, rows, model.typical_rows, strict=True)
    ]
    variances = [
        (*side.variances.table(own), side.stranger_variances) for side, own in zip(learned, rows, strict=True)
    ]
    result = np.empty(len(rows[0]))
    for start in range(0, len(result), _PAIRS_AT_ONCE):
        part = slice(start, start + _PAIRS_AT_ONCE)
        given = (
            [rows_or(table, places[part], other) for table, places, other in each]
            for each in (means, variances)
        )
        result[part] = model.rating_variance(*given)
    return np.sqrt(result)
