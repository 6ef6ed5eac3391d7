"""The factorization models, as serving sees them. The vector of a history is the row that a half-step would give it."""

import weakref
from dataclasses import dataclass

import numpy as np

from dist_escape.factorization.engine.fitted import Fitted, FittedBayesian
from dist_escape.factorization.kernels.factors import FactorBlock, FactorTable
from dist_escape.factorization.kernels.half_step import RowProblem, solve_rows
from dist_escape.factorization.models.base import RowModel
from dist_escape.factorization.models.bayesian import BayesianModel, SidePrior, pattern_product, row_features
from dist_escape.factorization.models.explicit import ExplicitModel
from dist_escape.factorization.models.single_row import RowEquations
from dist_escape.factorization.serving.embedding import Embedding, Encoder
from dist_escape.ratings.shard import USERS, Shard

# Beside the models and not in them, so that what an embedding has worked out is never pickled or compared.
_embeddings: "weakref.WeakKeyDictionary[Fitted, Embedding]" = weakref.WeakKeyDictionary()


def embedding_of(fitted: Fitted) -> Embedding:
    if (embedding := _embeddings.get(fitted)) is None:
        users, items = fitted.sides
        encoder, tables = RowEncoder(fitted.model), [items]
        if isinstance(fitted, FittedBayesian):
            learned = fitted.posterior.sides[USERS]
            encoder = PosteriorEncoder(fitted.model, learned.prior, len(learned.scale.centres))
            tables.append(fitted.posterior.pattern)
        embedding = Embedding(items, users, encoder, tables, fitted.item_counts, len(users.ids))
        _embeddings[fitted] = embedding
    return embedding


@dataclass
class RowEncoder(Encoder):
    model: RowModel

    def __post_init__(self) -> None:
        model = self.model
        self.mean, self.has_biases = model.mean, model.lam_bias is not None
        self.needs_gram = bool(model.unobserved_weight)
        if isinstance(model, ExplicitModel):
            self.bare_value = float(model.rating_range[1])  # an item in a basket is one that is liked

    def vectors(self, histories: Shard, *tables: FactorTable) -> FactorBlock:
        problem, items = self._problem(histories, *tables), tables[0]
        is_single = histories.n_rows == 1 and not problem.nonnegative
        if is_single and (x := RowEquations.of(problem, items).solution()) is not None:
            padded = np.zeros((1, items.blocks[0].padded.shape[1]), items.bias.dtype)
            padded[0, : items.rank] = x[: items.rank]
            return FactorBlock(
                padded, np.array([x[-1] if self.has_biases else 0.0], padded.dtype), items.rank
            )
        return solve_rows(problem, items, with_loss=False)[0]

    def shares(self, history: Shard, item: FactorBlock, *tables: FactorTable) -> tuple[np.ndarray, float]:
        is_free = self.vectors(history, *tables).factors[0] > 0 if self.model.nonnegative else None
        shares, of_prior = RowEquations.of(self._problem(history, *tables), tables[0]).shares(item, is_free)
        return shares, self.mean + float(item.bias[0]) + of_prior

    def fallback_scores(self, items: FactorBlock, popularity: np.ndarray | None) -> np.ndarray:
        return self.model.stranger_scores(items, popularity)

    def _problem(self, histories: Shard, *tables: FactorTable) -> RowProblem:
        return self.model.row_problem(histories, tables[0], USERS)[0]


@dataclass
class PosteriorEncoder(RowEncoder):
    """Its second table is the items' pattern. A history's own features count as average."""

    model: BayesianModel
    prior: SidePrior
    n_features: int

    def _problem(self, histories: Shard, *tables: FactorTable) -> RowProblem:
        (items, pattern), own = tables, np.zeros((histories.n_rows, self.n_features))
        features = row_features(histories.counts, pattern_product(histories, pattern).factors, own)
        return self.model.posterior_problem(histories, features, self.prior, items.bias.dtype)
