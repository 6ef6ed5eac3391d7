"""`lam="auto"`."""

from dist_escape.factorization.problem import Factorization


def automatic_lam(problem: Factorization, noise: float) -> float:
    return 1.4 * noise
