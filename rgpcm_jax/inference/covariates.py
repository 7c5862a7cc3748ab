"""Covariates that predict the class: the two-step estimator of Bakk and Kuha (2018).

With the fitted densities f_g fixed, the second step maximises Σ_i w_i log Σ_g π_g(c_i; β) f_g(x_i),
where π is a multinomial logit. With q_ig ∝ π_ig f_ig, its score and its information are

    U = Σ w (q − π) ⊗ c        H = Σ w (diag π − ππ′ − diag q + qq′) ⊗ cc′

The variance of β is H⁻¹, plus that of β over refits of the first step to resampled rows.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import softmax

# Newton's step is 0 at a maximum, but stays near 1 where a coefficient diverges to infinity.
DIVERGENT_STEP = 0.05
NEWTON_STEPS = 3


class SecondStep(NamedTuple):
    """The logit of class on covariates. β stacks all classes but the first, the reference."""

    densities: np.ndarray  # (G, n): each row's f_g, up to a factor
    design: np.ndarray  # (n, d): a column of ones, and standardised covariates
    weights: np.ndarray

    def solve(self) -> np.ndarray:
        total = self.weights.sum()
        size = (len(self.densities) - 1) * self.design.shape[1]
        return minimize(
            lambda beta: -self.weights @ np.log(self._shares(beta)[2]) / total,
            np.zeros(size),
            method="trust-exact",
            jac=lambda beta: -self.derivatives(beta)[0] / total,
            hess=lambda beta: self.derivatives(beta)[1] / total,
            options={"gtol": 1e-10, "max_trust_radius": 5, "maxiter": 300},
        ).x

    def near(self, beta: np.ndarray) -> np.ndarray:
        """Maximise from a close guess. Short steps stop one refit from dominating a variance."""
        for _ in range(NEWTON_STEPS):
            score, information = self.derivatives(beta)
            step = inverse(information) @ score
            beta = beta + step / max(1, np.abs(step).max())
        return beta

    def diverges(self, beta: np.ndarray, contrasts: np.ndarray) -> np.ndarray:
        """Mark the contrasts of β, each a change in log odds, that have no finite estimate."""
        score, information = self.derivatives(beta)
        reach = contrasts @ inverse(information)
        flat = (reach * contrasts).sum(1) * self.weights.sum() > 1e9
        return flat | (np.abs(reach @ score) > DIVERGENT_STEP)

    def variance(self, beta: np.ndarray, surveyed: bool) -> np.ndarray:
        """Return β's variance with the densities fixed: a sandwich under survey weights."""
        prior, posterior, _ = self._shares(beta)
        bread = inverse(self.derivatives(beta)[1])
        errors = self.weights * (posterior - prior)
        return bread @ self._outer(errors[:, None] * errors) @ bread if surveyed else bread

    def derivatives(self, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the score U and the information H."""
        prior, posterior, _ = self._shares(beta)
        eye = np.eye(len(self.densities) - 1)[..., None]
        spread = prior[:, None] * (eye - prior) - posterior[:, None] * (eye - posterior)
        score = self.weights * (posterior - prior) @ self.design
        return score.ravel(), self._outer(self.weights * spread)

    def _shares(self, beta: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return π and q for all classes but the reference, and each row's likelihood."""
        d = self.design.shape[1]
        prior = softmax(np.append(np.zeros(d), beta).reshape(-1, d) @ self.design.T, axis=0)
        likelihood = (prior * self.densities).sum(0).clip(1e-300)
        return prior[1:], prior[1:] * self.densities[1:] / likelihood, likelihood

    def _outer(self, factors: np.ndarray) -> np.ndarray:
        """Return Σ a ⊗ cc′ over the rows, for factors a of shape (G − 1, G − 1, n)."""
        return np.block([[self.design.T * a @ self.design for a in row] for row in factors])


def inverse(information: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(information)
    return vectors / np.abs(values).clip(1e-13 * np.abs(values).max() + 1e-100) @ vectors.T
