"""Tests and intervals for an outcome where the normal approximation fails.

That is so for a rare level, a small class or a skewed number. The BCH estimates are μ = A ȳ, where
ȳ has the outcome's mean under each label. So a null hypothesis can be simulated from those means
alone: levels from multinomials, and numbers from the pooled residuals.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from rgpcm_jax.arrays import one_hot, stream

DRAWS = 1999
# The normal approximation needs each label to expect this many rows of each level. For a number it
# needs this many rows, and as many again for each unit of squared skewness.
AMPLE = 50
# The mean of more residuals than this is simulated from this many.
MOST_RESIDUALS = 200
Z_95 = ndtri(0.975)
TINY = 1e-300


@dataclass(frozen=True, eq=False)
class ByLabel:
    y: np.ndarray  # (n, 1) numbers, or (n, k) indicators of levels
    labels: np.ndarray
    weights: np.ndarray
    unmixing: np.ndarray  # D⁻¹
    surveyed: bool

    @cached_property
    def members(self) -> np.ndarray:
        return one_hot(self.labels, len(self.unmixing)) * self.weights

    @cached_property
    def sizes(self) -> np.ndarray:
        """The rows with each label, or under survey weights their effective number."""
        totals = self.members.sum(1)
        return totals**2 / (self.members**2).sum(1).clip(TINY) if self.surveyed else totals

    @cached_property
    def averages(self) -> np.ndarray:
        return self.members @ self.y / self.members.sum(1, keepdims=True).clip(TINY)

    @cached_property
    def class_sizes(self) -> np.ndarray:
        return self.members.sum(1) @ self.unmixing

    @cached_property
    def to_classes(self) -> np.ndarray:
        """The matrix A."""
        return self.unmixing.T * self.members.sum(1) / self.class_sizes[:, None]

    @property
    def estimable(self) -> bool:
        return bool(self.sizes.min() > 0 and self.class_sizes.min() > 0)


class Levels(ByLabel):
    @property
    def ample(self) -> bool:
        return bool(self.sizes.min() * np.average(self.y, 0, self.weights).min() >= AMPLE)

    def test(self, contrast: np.ndarray) -> tuple[float, float]:
        """Return Pearson's statistic for a contrast of the classes, and its simulated p-value."""
        of_labels = contrast @ self.to_classes
        tested = np.abs(contrast).sum(0) > 0
        sizes = np.rint(self.sizes).clip(1).astype(int)

        def under_the_null(means: np.ndarray) -> np.ndarray:
            classes = self.to_classes @ means
            pooled = np.average(
                classes[..., tested, :], -2, self.class_sizes[tested], keepdims=True
            )
            null = np.linalg.inv(self.to_classes) @ np.where(tested[:, None], pooled, classes)
            null = null.clip(1e-9)
            return null / null.sum(-1, keepdims=True)

        def statistic(means: np.ndarray) -> np.ndarray:
            return _wald(of_labels, means.mT, under_the_null(means).mT / self.sizes).sum(-1)

        shape = DRAWS, len(sizes)
        counts = stream(0, "levels").multinomial(sizes, under_the_null(self.averages), shape)
        return _against(statistic(self.averages), statistic(counts / sizes[:, None]))

    def interval(self) -> np.ndarray:
        """Combine the labels' Wilson intervals by the rule of Zou and Donner: (2, G, k).

        It is NaN for a level of which every label has ample rows.
        """
        n = self.sizes[:, None]
        shares = self.averages
        a = self.to_classes
        middle = (n * shares + Z_95**2 / 2) / (n + Z_95**2)
        reach = Z_95 * np.sqrt(n * shares * (1 - shares).clip(0) + Z_95**2 / 4) / (n + Z_95**2)
        down = (shares - middle + reach) ** 2
        up = (middle + reach - shares) ** 2
        adds = a.clip(0) ** 2
        takes = (-a).clip(0) ** 2
        widths = [-np.sqrt(adds @ down + takes @ up), np.sqrt(adds @ up + takes @ down)]
        scarce = (n * np.minimum(shares, 1 - shares)).min(0) < AMPLE
        return np.where(scarce, a @ shares + np.array(widths), np.nan)


class Numbers(ByLabel):
    @cached_property
    def residuals(self) -> np.ndarray:
        return self.y[:, 0] - self.averages[self.labels, 0]

    @cached_property
    def variances(self) -> np.ndarray:
        """Those of the labels' means."""
        squares = self.members @ self.residuals**2 / self.members.sum(1).clip(TINY)
        return squares / self.sizes + self._rounding

    @property
    def ample(self) -> bool:
        second, third = (np.average(self.residuals**k, weights=self.weights) for k in (2, 3))
        return bool(self.sizes.min() >= AMPLE * (1 + third**2 / max(second**3, TINY)))

    def test(self, contrast: np.ndarray) -> tuple[float, float]:
        """Return Wald's statistic for a contrast of the classes, and its bootstrap p-value."""
        of_labels = contrast @ self.to_classes
        observed = _wald(of_labels, self.averages[:, 0], self.variances)
        return _against(observed, _wald(of_labels, *self._simulated))

    def interval(self) -> np.ndarray:
        """Return the bootstrap-t interval (2, G, 1), or NaN where the rows are ample."""
        a = self.to_classes
        if self.ample:
            return np.full((2, len(a), 1), np.nan)
        means, variances = self._simulated
        t = np.quantile(means @ a.T / np.sqrt(variances @ a.T**2), [0.975, 0.025], axis=0)
        return (a @ self.averages[:, 0] - t * np.sqrt(a**2 @ self.variances))[..., None]

    @cached_property
    def _rounding(self) -> np.ndarray:
        """A least variance, for a label whose rows all have one value: that of one average row."""
        return max(np.average(self.residuals**2, weights=self.weights), 1e-100) / self.sizes**2

    @cached_property
    def _simulated(self) -> tuple[np.ndarray, np.ndarray]:
        """The labels' means and their variances, each (DRAWS, G), where all classes are alike."""
        rng = stream(0, "numbers")
        means = []
        variances = []
        chances = self.weights / self.weights.sum() if np.ptp(self.weights) else None
        for size in self.sizes:
            count = int(np.clip(round(size), 1, MOST_RESIDUALS))
            drawn = rng.choice(self.residuals, (DRAWS, count), p=chances)
            means.append(drawn.mean(1) * np.sqrt(count / size))
            variances.append(drawn.var(1) / size)
        return np.transpose(means), np.transpose(variances) + self._rounding


def _wald(contrast: np.ndarray, means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return d′V⁻¹d for d = contrast · means, where the means (…, G) are independent."""
    d = (means @ contrast.T)[..., None]
    return (d * np.linalg.solve(contrast * variances[..., None, :] @ contrast.T, d)).sum((-2, -1))


def _against(observed: np.ndarray, simulated: np.ndarray) -> tuple[float, float]:
    return float(observed), (1 + np.sum(simulated >= observed * (1 - 1e-9))) / (1 + DRAWS)
