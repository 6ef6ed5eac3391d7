"""Compiled code, in the paper's units: arrays in, arrays out.

With y and each column of X centred and of unit norm,

    L(beta) = 0.5 |y - X beta|^2 + 0.5 ridge |beta|^2 + sum_j J(beta_j; lambda_j, gamma).

Kernels work from X'y and from rows of G = X'X + ridge I. Beside beta they keep `neg_grad` = X'y - G beta up to
date: the negative gradient of the loss, and each column's correlation with the residual.
"""
