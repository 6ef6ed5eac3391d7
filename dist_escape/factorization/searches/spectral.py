"""The spectral escape: revive dead columns along the top singular pairs of the residual."""

import numpy as np

from dist_escape.core.protocols import ScheduledSearch
from dist_escape.factorization.engine.problem import Factorization, State
from dist_escape.factorization.engine.subspace import PowerIteration
from dist_escape.factorization.kernels.factors import FactorBlock
from dist_escape.ratings.shard import ITEMS, USERS
from dist_escape.runtime.blocks import evaluate

# A direction is dead below this share of the strongest one's penalty, or this share of the objective.
_DEAD_BESIDE_STRONGEST, _DEAD_BESIDE_OBJECTIVE = 1e-4, 1e-6
_POWER_STEPS = 8
_SPARE_VECTORS = 4
_WORTH_REVIVING = 1.001


class SpectralEscape(ScheduledSearch[State]):
    """With E the residual and S = diag(lam_u)^-1/2 E diag(lam_i)^-1/2, a new column along a singular
    pair of S lowers the objective exactly when its singular value exceeds 1. Sweeps cannot see this:
    a column that is zero on one side stays zero on both.
    """

    name = "spectral"

    def search(self, problem: Factorization, state: State, rng: np.random.Generator) -> State | None:
        moments = problem.moments(state)
        strength, directions = np.linalg.eigh(moments[USERS].gram + moments[ITEMS].gram)
        floor = max(_DEAD_BESIDE_STRONGEST * strength[-1], _DEAD_BESIDE_OBJECTIVE * state.objective)
        dead = directions[:, strength <= floor]
        if not dead.size or state.objective <= 0:
            return None
        evaluate(keep=state.sides, pinned=True)
        model = problem.model
        power = PowerIteration(
            problem.exchange,
            model.residual_product,
            model.residual_weights,
            state.sides,
            model.unobserved_weight,
        )
        right, _ = power.item_vectors(dead.shape[1] + _SPARE_VECTORS, _POWER_STEPS, int(rng.integers(2**63)))
        # Rotated, `right` and `left / singular` have unit penalty, and are the singular pairs.
        found = power.spectrum(left := power.through(USERS, right), right)
        singular, rotation = found.lengths, found.rotation
        count = min(int((singular > _WORTH_REVIVING).sum()), dead.shape[1])
        if not count:
            return None
        singular, rotation, dead = singular[:count], rotation[:, :count], dead[:, :count]
        excess = singular - 1
        living = np.eye(problem.rank) - dead @ dead.T

        def revived(size: float) -> State:
            to_items = rotation * np.sqrt(size * excess)
            users = state.sides[USERS].map(_merged, living, left, (to_items / singular) @ dead.T)
            items = state.sides[ITEMS].map(_merged, living, right, to_items @ dead.T)
            return problem.measure((users, items))

        # The objective is a parabola in `size` whose slope is known, so one trial gives its minimum.
        slope = 2 * float(excess @ excess)
        trial = state.objective / slope
        curvature = (revived(trial).objective - state.objective + slope * trial) / trial**2
        return revived(slope / (2 * curvature)) if curvature > 0 else None


def _merged(
    block: FactorBlock, living: np.ndarray, vectors: FactorBlock, placement: np.ndarray
) -> FactorBlock:
    return FactorBlock.of(block.factors @ living + vectors.factors @ placement, block.bias, block.dtype)
