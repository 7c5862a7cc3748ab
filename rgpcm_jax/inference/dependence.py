"""Bivariate residuals: how far two columns are from independent within the classes.

For two categorical columns, the residual is Pearson's χ² of their table against the fitted one,
over its degrees of freedom. For two numeric columns it is their correlation within the classes,
and for one of each it is the correlation ratio.

The rows that have both columns need not be typical, if cells are missing at random. So a table is
first completed as in an E-step, which gives a missing cell the probabilities of each class.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import chdtrc, rel_entr

# Two columns are far from independent if their correlation, or Cramér's V, is over NOTABLE, and
# their Bonferroni-adjusted p-value is below LEVEL.
NOTABLE = 0.1
LEVEL = 0.01


class Residuals(NamedTuple):
    """Arrays (columns, columns), with numeric columns first. Only the upper triangle is used."""

    residual: np.ndarray
    statistic: np.ndarray  # a χ² statistic, which does not grow with n under independence
    deviance: np.ndarray  # the likelihood-ratio form of `statistic`, safe in a sparse table
    n: np.ndarray  # the number of rows in which both columns are observed
    sizes: np.ndarray  # (columns,): 1 for a numeric column, and otherwise the levels less one

    def notable(self, pairs: np.ndarray) -> np.ndarray:
        """Return the pairs that are far from independent, the most dependent first.

        Fitting absorbs some of each residual, so the χ² test is conservative.
        """
        sizes = self.sizes[pairs]
        deviance = self.deviance[*pairs.T]
        effect = np.sqrt(deviance.clip(0) / self.n[*pairs.T].clip(1e-300) / sizes.min(1))
        far = (effect > NOTABLE) & (chdtrc(sizes.prod(1), deviance.clip(0)) * len(pairs) < LEVEL)
        return pairs[far][np.argsort(-effect[far].round(6), kind="stable")]


def residuals(
    cells: np.ndarray, weights: np.ndarray, z: np.ndarray, shares: np.ndarray, levels: list
) -> Residuals:
    """Compute the residuals of `cells`: numbers and then codes, with NaN where missing.

    `z` is (G, n), and `levels` has the (G, levels) probabilities of each categorical column.
    """
    p = cells.shape[1] - len(levels)
    seen = ~np.isnan(cells)
    counts = np.array([own.shape[1] for own in levels], int)
    theta = np.hstack([shares[:, None][:, :0], *levels])
    owner = np.repeat(np.r_[: len(levels)], counts)
    y = cells[:, p + owner] == np.arange(len(owner)) - (counts.cumsum() - counts)[owner]
    n = seen.T * weights @ seen
    by_column = np.eye(len(levels))[owner]
    products = np.zeros((p, p))
    squares = np.zeros((p, p))
    mixed = np.zeros((p, len(owner)))
    for own, fitted in zip(z * weights, theta, strict=True):
        scores = _standardised(cells[:, :p], own)
        products += scores.T * own @ scores
        squares += scores.T**2 * own @ seen[:, :p]
        mixed += scores.T * own @ (y - fitted * seen[:, p + owner])
    correlation = products / np.sqrt(squares * squares.T).clip(1e-300)

    joint = theta.T * shares @ theta
    within = (np.diag(shares @ theta) - joint) * (owner[:, None] == owner)
    inverse = block_diag(*map(_inverse, (within[own][:, own] for own in by_column.T > 0)), [[]])
    ratio = np.sqrt((mixed @ inverse[: len(owner)] * mixed @ by_column).clip(0))
    ratio /= n[:p, p:].clip(1e-300)

    observed, expected = _tables(y, seen[:, p + owner], z * weights, shares, theta)
    pearson = by_column.T @ ((observed - expected) ** 2 / expected) @ by_column
    sizes = np.append(np.ones(p, int), counts - 1)
    residual = np.block([[correlation, ratio], [ratio.T, pearson / np.outer(*[sizes[p:]] * 2)]])
    statistic = n * residual**2
    deviance = n * residual**2
    statistic[p:, p:] = pearson
    deviance[p:, p:] = 2 * by_column.T @ rel_entr(observed, expected) @ by_column
    return Residuals(residual, statistic, deviance, n, sizes)


def _tables(
    y: np.ndarray, seen: np.ndarray, members: np.ndarray, shares: np.ndarray, theta: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the observed and the expected counts of each pair of levels.

    The expected ones are for the rows with both cells. The observed ones differ from them by as
    much as the completed table differs from the model's.
    """
    weights = members.sum(0)
    expected = weights.sum() * (theta.T * shares @ theta)
    if seen[weights > 0].all():
        return y.T * weights @ y, expected.clip(1e-300)
    excess = -expected
    expected = np.zeros_like(expected)
    for own, share, fitted in zip(members, shares, theta, strict=True):
        completed = np.where(seen, y, fitted)
        excess += completed.T * own @ completed
        both = seen.T * own @ seen / own.sum().clip(1e-300)
        expected += weights.sum() * share * both * np.outer(fitted, fitted)
    return (expected + excess).clip(0) * (expected > 0), expected.clip(1e-300)


def _standardised(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Standardise within one class. Missing cells and constant columns become 0."""
    seen = ~np.isnan(x)
    x = np.nan_to_num(x)
    total = (weights @ seen).clip(1e-300)
    centred = (x - weights @ x / total) * seen
    sd = np.sqrt(weights @ centred**2 / total)
    return centred / np.where(sd > 1e-9 * np.abs(x).max(0, initial=0), sd, np.inf)


def _inverse(covariance: np.ndarray) -> np.ndarray:
    return np.linalg.pinv(covariance, 1e-9, hermitian=True)
