"""What large residuals add to the Hessian beyond J'J, learned from successive Jacobians.

This is the structured secant idea of Dennis, Gay and Welsch, "An adaptive nonlinear least-squares algorithm", with
symmetric updates of rank one. As there, the term is used only while it predicts the steps better than its absence.
"""

from dataclasses import replace

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.local.linearization import Jacobian, Linearization
from rtrdfo.search.local.state import norm

MAX_SECANTS = 8  # each keeps a full Jacobian in memory
MIN_COSINE = 1e-2  # between a step and what its update corrects: the usual safeguard of SR1
# Residuals are large if a step reduces their cost by less, as in Fletcher and Xu's hybrid.
LARGE_RESIDUAL_REDUCTION = 0.2


class SecondOrderTerm:
    """Learns the sum of each residual times its Hessian, and decides whether to use it."""

    def __init__(self, n: int) -> None:
        self._past: list[tuple[Array, Jacobian]] = []
        self._factors = np.empty((0, n))
        self._signs = np.empty(0)
        self._is_used = False

    def correct(self, fit: Linearization) -> Linearization:
        return replace(fit, factors=self._factors, signs=self._signs) if self._is_used else fit

    def learn(self, z: Array, jacobian: Jacobian, weights: Array) -> None:
        """From a new Jacobian. All past steps are weighed with the present residuals, so the term fades with them."""
        self._factors = self._factors[:0]
        self._signs = self._signs[:0]
        if jacobian.matrix is None or len(jacobian.right):
            self._past = []
            return
        self._past = [*self._past[-MAX_SECANTS:], (z, jacobian)]
        gradients = [each.rmatvec(weights) for _, each in self._past]
        for i in range(1, len(gradients)):
            step = self._past[i][0] - self._past[i - 1][0]
            miss = gradients[i] - gradients[i - 1] - (self._signs * (self._factors @ step)) @ self._factors
            if abs(along := miss @ step) > MIN_COSINE * norm(miss) * norm(step):
                self._factors = np.concatenate([self._factors, miss[None] / np.sqrt(abs(along))])
                self._signs = np.append(self._signs, np.sign(along))

    def judge(self, fit: Linearization, step: Array, reduction: float) -> None:
        term = float(self._signs @ (self._factors @ step) ** 2) / 2
        plain = fit.reduction(step) + float(step @ fit.second_order_term(step)) / 2
        self._is_used = abs(plain - term - reduction) < abs(
            plain - reduction
        ) and reduction < LARGE_RESIDUAL_REDUCTION * fit.objective.loss.cost(fit.residuals)
