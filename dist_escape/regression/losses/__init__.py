"""The families of outcomes. Least squares needs no `Loss`, because its kernels work from X'X alone."""

from dist_escape.regression.losses.base import Loss
from dist_escape.regression.losses.binomial import BinomialLoss
from dist_escape.regression.losses.cox import CoxLoss
from dist_escape.regression.losses.poisson import PoissonLoss

FAMILIES: dict[str, type[Loss] | None] = {
    "gaussian": None,
    "binomial": BinomialLoss,
    "poisson": PoissonLoss,
    "cox": CoxLoss,
}
