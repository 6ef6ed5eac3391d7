"""The model of rating values with a prior that is learned, fitted by Gibbs sampling.

With x = (p, bias) a row and f its features, and one W and Lambda for each side,

    r_ui ~ N(mean + a_u + b_i + p_u . q_i, noise_variance)        x ~ N(W' f, Lambda^-1).

A row's draw is the solve of a half-step, plus noise (Salakhutdinov and Mnih 2008; Simm et al. 2017).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.kernels.half_step import RowProblem, solve_rows
from dist_escape.factorization.kernels.products import row_normals, sparse_product
from dist_escape.factorization.kernels.summary import Summary
from dist_escape.factorization.models.explicit import ExplicitModel
from dist_escape.ratings.shard import ITEMS, USERS, Shard

# Lambda is pulled towards a multiple of I as if by this share of the rows. Left free, it overfits sparse data.
_PULL = 0.1
_ROWS_AT_ONCE = 4096


class SidePrior(NamedTuple):
    weights: np.ndarray  # W
    precision: np.ndarray  # Lambda
    ridges: np.ndarray  # each row of W has the precision ridge x Lambda


class Drawn(NamedTuple):
    rows: FactorBlock  # its summary has the squared error, and [F, X]' X as its gram
    means: FactorBlock  # averaged over the sweeps so far
    variances: FactorBlock


@dataclass(frozen=True, kw_only=True)
class BayesianModel(ExplicitModel):
    """`lam` and `lam_bias` take no part in the sampling."""

    noise_variance: float = 1.0
    typical_rows: Sequence[Sequence[float]] = ()  # a stranger's x on each side, once it is known

    def posterior_problem(
        self, shard: Shard, features: np.ndarray, prior: SidePrior, dtype: np.dtype
    ) -> RowProblem:
        """Its minimum is each row's conditional mean."""
        shared = self.noise_variance * prior.precision
        linear = features @ (prior.weights @ shared).astype(dtype)
        return RowProblem(shard, np.zeros(shard.n_rows), 0.0, self.mean, None, shared, linear)

    def draw_shard(
        self,
        shard: Shard,
        opposite: FactorTable,
        side: int,
        features: np.ndarray,
        prior: SidePrior,
        seed: int | None,
        share: float = 1.0,
        *earlier: FactorBlock,
    ) -> Drawn:
        """One task of a half-step. Its results get the weight `share` beside the `earlier` means and variances.

        Without a seed, the rows are their conditional means.
        """
        dtype, shared = opposite.bias.dtype, self.noise_variance * prior.precision
        pull, problem = prior.weights @ shared, self.posterior_problem(shard, features, prior, dtype)
        moves = np.zeros((shard.n_rows, opposite.rank + 1), dtype)
        if seed is not None:
            moves = row_normals(seed, shard.first_row, len(moves), len(shared), dtype) * dtype.type(
                self.noise_variance**0.5
            )
        best, value = solve_rows(problem, opposite, noise=moves)
        means = best.with_bias()
        rows = means + moves
        sums = cross_products(features, rows)
        # The value also holds the prior's terms, which the sums give.
        error = value - (shared * sums[len(pull) :]).sum() + 2 * (pull * sums[: len(pull)]).sum()
        if earlier:  # the conditional mean wanders too, as the opposite side is drawn
            moves = rows - earlier[0].with_bias()
        averages = [means, np.square(moves, out=moves)]
        for new, old in zip(averages, earlier, strict=False):
            new *= share
            new[:, :-1] += (1 - share) * old.factors
            new[:, -1] += (1 - share) * old.bias
        summary = Summary(float(error), 0.0, 0.0, None, sums)
        return Drawn(
            FactorBlock.of_rows(rows, dtype, summary),
            *(FactorBlock.of_rows(each, dtype) for each in averages),
        )

    def predict(self, pairs: Sequence[np.ndarray], users: FactorTable, items: FactorTable) -> np.ndarray:
        """A stranger is the typical row of its side."""
        predictions, odd = super().predict(pairs, users, items), (pairs[USERS] < 0) | (pairs[ITEMS] < 0)
        if odd.any() and len(self.typical_rows):
            p, q = (
                rows_or(each, pairs[side][odd], self.typical_rows[side])
                for side, each in enumerate((users, items))
            )
            products = np.einsum("ij,ij->i", p[:, :-1], q[:, :-1]) + p[:, -1] + q[:, -1]
            predictions[odd] = np.clip(self.mean + products, self.rating_range[0], self.rating_range[1])
        return predictions

    def stranger_scores(self, items: FactorBlock, popularity: np.ndarray | None) -> np.ndarray:
        typical = np.asarray(self.typical_rows[USERS])
        return self.mean + typical[-1] + items.bias + items.factors @ typical[:-1]

    def rating_variance(self, means: Sequence[np.ndarray], variances: Sequence[np.ndarray]) -> np.ndarray:
        """Of new ratings, from each one's two rows x. All their entries count as independent."""
        (p, q), (of_p, of_q) = means, variances
        of_product = (of_p * (q**2 + of_q) + of_q * p**2)[:, :-1].sum(axis=1)
        return self.noise_variance + of_product + of_p[:, -1] + of_q[:, -1]


def rows_or(table: FactorTable, rows: np.ndarray, otherwise: Sequence[float] | np.ndarray) -> np.ndarray:
    """x of these rows, with `otherwise` for -1."""
    return np.where(rows[:, None] < 0, np.asarray(otherwise), table.take(rows).with_bias())


def cross_products(features: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """[F, X]' X, in float64."""
    sums = np.zeros((features.shape[1] + rows.shape[1], rows.shape[1]))
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        part = rows[start : start + _ROWS_AT_ONCE].astype(np.float64)
        sums[: features.shape[1]] += features[start : start + _ROWS_AT_ONCE].T @ part
        sums[features.shape[1] :] += part.T @ part
    return sums


def pattern_product(shard: Shard, vectors: FactorTable) -> FactorBlock:
    """These rows of A V, where A is 1 for each rating."""
    return sparse_product(shard, np.ones(len(shard.columns), np.float32), vectors)


def pattern_weights(counts: np.ndarray, _: np.ndarray, side: int) -> np.ndarray:
    return counts.astype(np.float64) if side == USERS else np.sqrt(counts)


def row_features(counts: np.ndarray, pattern: np.ndarray, own: np.ndarray) -> np.ndarray:
    """f: 1, log(1 + count), the coordinates of who rated what at unit length, and the user's own features."""
    lengths = np.linalg.norm(pattern, axis=1, keepdims=True)
    directions = np.divide(pattern, lengths, out=np.zeros_like(pattern), where=lengths > 0)
    return np.column_stack([np.ones(len(counts)), np.log1p(counts), directions, own]).astype(pattern.dtype)


def draw_prior(
    last: SidePrior,
    first: SidePrior,
    feature_gram: np.ndarray,
    sums: np.ndarray,
    groups: np.ndarray,
    rng: np.random.Generator,
) -> SidePrior:
    """Lambda, W and the ridges given a side's rows, from F'F and [F, X]' X. The features of a group share a ridge.

    The `first` prior counts as a few rows, which keeps the draws bounded however little data there is.
    """
    cross, gram, n_rows, size = sums[: len(groups)], sums[len(groups) :], feature_gram[0, 0], sums.shape[1]
    root, _ = cho_factor(feature_gram + np.diag(last.ridges), lower=True)
    fitted = cho_solve((root, True), cross)
    scatter = gram - cross.T @ fitted
    spreads = np.append(np.full(size - 1, np.diag(scatter)[:-1].mean()), scatter[-1, -1])
    scatter += _PULL * np.diag(spreads) + (size + 1) * np.diag(1 / np.diag(first.precision))
    # Bartlett's decomposition of a Wishart draw.
    bartlett = np.tril(rng.standard_normal((size, size)), -1)
    bartlett += np.diag(np.sqrt(rng.chisquare((1 + _PULL) * n_rows + size + 1 - np.arange(size))))
    half = solve_triangular(np.linalg.cholesky(scatter), bartlett, lower=True, trans="T")
    noise = solve_triangular(root, rng.standard_normal(cross.shape), lower=True, trans="T")
    weights = fitted + np.linalg.solve(half.T, noise.T).T
    energies = np.bincount(groups, np.square(weights @ half).sum(axis=1))
    ridges = rng.gamma(1 + size * np.bincount(groups) / 2, 1 / (1e-3 + energies / 2))
    return SidePrior(weights, half @ half.T, ridges[groups])
