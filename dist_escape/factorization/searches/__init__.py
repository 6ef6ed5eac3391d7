"""The searches for matrix factorization, by the names that `escape` takes."""

from dist_escape.core.protocols import ScheduledSearch
from dist_escape.factorization.searches.extrapolation import Extrapolation
from dist_escape.factorization.searches.joint import JointSearch
from dist_escape.factorization.searches.projection import Continuation, Projection
from dist_escape.factorization.searches.rebalancing import Rebalancing
from dist_escape.factorization.searches.scaling import Scaling
from dist_escape.factorization.searches.spectral import SpectralEscape
from dist_escape.ratings.shard import ITEMS, USERS

# These move factors in any direction, so they would leave the region where all are non-negative.
UNCONSTRAINED = (JointSearch, SpectralEscape, Projection)


def automatic_searches() -> list[ScheduledSearch]:
    joint = Continuation(is_optional=True), Projection(is_optional=True)
    return [Extrapolation(), Rebalancing(), SpectralEscape(), *joint]


def named_searches(sample_size: int, nonnegative: bool = False) -> dict[str, list[ScheduledSearch]]:
    return {
        "auto": [
            each for each in automatic_searches() if not (nonnegative and isinstance(each, UNCONSTRAINED))
        ],
        "scaling": [Scaling(USERS), Scaling(ITEMS)],
        "random": [JointSearch("random", sample_size)],
        "greedy": [JointSearch("greedy", sample_size)],
        "rebalance": [Rebalancing()],
        "extrapolate": [Extrapolation()],
        "spectral": [SpectralEscape()],
        "projection": [Projection()],
        "continuation": [Continuation()],
    }
