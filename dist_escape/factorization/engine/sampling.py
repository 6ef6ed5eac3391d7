"""Gibbs sampling as a `Problem`. Its state's factors are the averages so far, which are an ordinary model.

Sweep t has the weight t in the averages, so the early ones fade without a cut that would depend on max_sweeps.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import itemgetter
from typing import Any, cast

import numpy as np

from dist_escape.factorization.engine.exchange import Sides
from dist_escape.factorization.engine.problem import Factorization, State
from dist_escape.factorization.engine.routes import Factors
from dist_escape.factorization.models.bayesian import BayesianModel, SidePrior, draw_prior
from dist_escape.ratings.shard import ITEMS, SIDE_NAMES, USERS
from dist_escape.runtime.blocks import Blocks

_WITHOUT_NOISE = 3  # first sweeps, which find the large structure sooner than draws would
_LEAST_NOISE = 1e-4  # of the first noise variance, which keeps the equations solvable


@dataclass(frozen=True, kw_only=True)
class Chain(State):
    """Its objective is the squared error of the last draw."""

    draws: Sides
    variances: Sides
    priors: Sequence[SidePrior]
    noise_variance: float
    mean_priors: Sequence[SidePrior]
    mean_noise_variance: float
    sweeps: int


@dataclass(frozen=True)
class SideFeatures:
    blocks: Blocks[np.ndarray]  # F, on the shards
    gram: np.ndarray  # F'F
    groups: np.ndarray
    first_prior: SidePrior


@dataclass(frozen=True, kw_only=True)
class Sampling(Factorization):
    model: BayesianModel
    features: Sequence[SideFeatures]
    pattern: Factors  # the items' vectors, from which the features were made
    seed: int
    is_sampler = True

    def start(self, sides: Sides) -> Chain:
        priors, noise = [side.first_prior for side in self.features], self.model.noise_variance
        return Chain(
            sides,
            np.inf,
            draws=sides,
            variances=sides,
            priors=priors,
            noise_variance=noise,
            mean_priors=priors,
            mean_noise_variance=noise,
            sweeps=0,
        )

    def sweep(self, state: State, start: Sides | None = None) -> Chain:
        last, exchange = cast(Chain, state), self.exchange
        sweep, model = last.sweeps + 1, replace(self.model, noise_variance=last.noise_variance)
        rng, is_noisy = np.random.default_rng([self.seed, sweep]), sweep > _WITHOUT_NOISE
        share = 2 / (sweep - _WITHOUT_NOISE + 1) if is_noisy else 1.0
        rows, means, variances = list(last.draws), [], []
        for side, seed in enumerate(rng.integers(2**63, size=2).tolist()):
            earlier = (last.sides[side], last.variances[side]) if share < 1 else ()
            given = self.features[side].blocks, last.priors[side], seed if is_noisy else None, share, *earlier
            drawn = exchange.half_step(model, model.draw_shard, side, rows[1 - side], *given)
            rows[side], mean, variance = (drawn.map(itemgetter(part)) for part in range(3))
            means.append(mean)
            variances.append(variance)
        summaries = exchange.totals(rows, keep=[*rows, *means, *variances])
        error, priors, noise = max(summaries[ITEMS].error, 0.0), last.priors, last.noise_variance
        if is_noisy:
            priors = [
                draw_prior(
                    prior, side.first_prior, side.gram, cast(np.ndarray, summary.gram), side.groups, rng
                )
                for prior, side, summary in zip(priors, self.features, summaries, strict=True)
            ]
            # The first variance counts as two ratings.
            first = self.model.noise_variance
            noise = max((error + 2 * first) / rng.chisquare(self.ratings.n_ratings + 2), _LEAST_NOISE * first)
        return Chain(
            (means[USERS], means[ITEMS]),
            error,
            draws=(rows[USERS], rows[ITEMS]),
            variances=(variances[USERS], variances[ITEMS]),
            priors=priors,
            noise_variance=noise,
            mean_priors=[
                SidePrior(*map(_mixed, [share] * 3, *pair))
                for pair in zip(priors, last.mean_priors, strict=True)
            ],
            mean_noise_variance=_mixed(share, noise, last.mean_noise_variance),
            sweeps=sweep,
        )

    def stored(self, state: State) -> tuple[dict[str, Factors], dict[str, np.ndarray]]:
        chain, (named, arrays) = cast(Chain, state), super().stored(state)
        arrays["chain"] = np.array([chain.noise_variance, chain.mean_noise_variance, chain.sweeps])
        for side, name in enumerate(SIDE_NAMES):
            named |= {f"drawn_{name}s": chain.draws[side], f"variance_{name}s": chain.variances[side]}
            arrays |= prior_arrays(f"{name}_prior", chain.priors[side]) | prior_arrays(
                f"{name}_mean_prior", chain.mean_priors[side]
            )
        return named, arrays

    def restored(
        self, read: Callable[[str], Factors], arrays: Mapping[str, np.ndarray], objective: float
    ) -> Chain:
        noise, mean_noise, sweeps = arrays["chain"].tolist()
        return Chain(
            (read("users"), read("items")),
            objective,
            draws=(read("drawn_users"), read("drawn_items")),
            variances=(read("variance_users"), read("variance_items")),
            priors=[read_prior(f"{name}_prior", arrays) for name in SIDE_NAMES],
            noise_variance=noise,
            mean_priors=[read_prior(f"{name}_mean_prior", arrays) for name in SIDE_NAMES],
            mean_noise_variance=mean_noise,
            sweeps=int(sweeps),
        )


def prior_arrays(name: str, prior: SidePrior) -> dict[str, np.ndarray]:
    return {
        f"{name}.weights": prior.weights,
        f"{name}.precision": prior.precision,
        f"{name}.ridges": prior.ridges,
    }


def read_prior(name: str, arrays: Mapping[str, np.ndarray]) -> SidePrior:
    return SidePrior(arrays[f"{name}.weights"], arrays[f"{name}.precision"], arrays[f"{name}.ridges"])


def _mixed(share: float, new: Any, old: Any) -> Any:
    return share * new + (1 - share) * old
