"""Could fewer clusters, or one population, do as well if the columns were correlated?

Classes of independent items and one correlated population can imitate each other, so both are
fitted as Gaussian copulas and compared on the real cells. Each column has a latent normal score,
which is cut at thresholds that reproduce the shares of its levels, and the scores have common
factors. Each cluster has its own thresholds, and all clusters share the factors.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtri

from rgpcm_jax.arrays import one_hot
from rgpcm_jax.data.imputation import normal_scores
from rgpcm_jax.data.problem import Problem
from rgpcm_jax.search.standings import Standings

# Limits on rows and columns. A projected table gets fewer columns, as only its verdict needs them.
MOST_ROWS = 2000
MOST_COLUMNS = 40
WIDE_COLUMNS = 20
# A column with more values than this is treated as normal, after its power transform.
MOST_LEVELS = 12
SWEEPS = 20
FACTOR_STEPS = 100
MOST_FACTORS = 6
LEAST_UNIQUENESS = 0.02


class Copula(NamedTuple):
    deviance: float  # −2 log L
    n_parameters: float

    @property
    def aic(self) -> float:
        return self.deviance + 2 * self.n_parameters


class RealRows(NamedTuple):
    """The real rows behind the imputed data that are searched."""

    real: Problem
    rows: np.ndarray

    @property
    def tied(self) -> bool:
        return bool(self.real.ties)

    @property
    def coarse(self) -> bool:
        """True if some column is far from normal: it has few values, or no power transform."""
        ties = self.real.ties or ()
        categories = self.real.matrix.categories
        ordinal = (levels for j, levels in ties if self.real.units.kinds[j] == "ordinal")
        few = any(len(levels.value) <= MOST_LEVELS for levels in ordinal)
        return few or bool(self.real.source or (categories and categories.sizes))


def gains_over_one(standings: Standings, ids: np.ndarray, cells: RealRows) -> np.ndarray | None:
    """Return what the clusters of each fit gain in AIC over one population, both as copulas.

    A single column has no copula, and gives None.
    """
    problem = standings.candidates.problem[ids[0]]
    rows = problem.some_rows[:: 1 + len(problem.some_rows) // MOST_ROWS]
    z = standings.responsibilities(ids, rows)
    weights = problem.data.frequencies(rows)
    x = np.asarray(cells.real.original.matrix.values[cells.rows[rows]], float)
    x = _columns(x, problem, rows, z[0].argmax(0))
    if x.shape[1] < 2:
        return None
    if problem.source:
        _cut_at_quartiles(x)
    discrete = [_count_values(column) <= MOST_LEVELS for column in x.T]
    one = fit_copula(x, discrete, weights, np.ones((1, len(rows))))
    return np.array([one.aic - fit_copula(x, discrete, weights, own).aic for own in z])


def _columns(x: np.ndarray, problem: Problem, rows: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Choose the copula's columns, with any powers applied."""
    if not problem.source:
        many = np.array([_count_values(column) > MOST_LEVELS for column in x.T], bool)
        x = np.where(many & ~np.isnan(x), problem.data.values(rows), x)
    x = np.hstack([x, problem.data.cells(rows)[:, problem.data.p :]])
    return x[:, _most_separating(x, labels, WIDE_COLUMNS if problem.source else MOST_COLUMNS)]


def _cut_at_quartiles(x: np.ndarray) -> None:
    """Make the columns ordinal, in place, since a wide table has no powers to make them normal."""
    for column in (own for own in x.T if _count_values(own) > 4):
        quartiles = np.nanquantile(column, [0.25, 0.5, 0.75])
        column[:] = np.where(np.isnan(column), np.nan, np.searchsorted(quartiles, column))


def _count_values(column: np.ndarray) -> int:
    return len(np.unique(column[~np.isnan(column)]))


def _most_separating(x: np.ndarray, labels: np.ndarray, most: int) -> np.ndarray:
    """Select the columns that vary, or the `most` in which the clusters' means differ most."""
    varying = np.flatnonzero(np.fmax.reduce(x) > np.fmin.reduce(x))
    x = x[:, varying]
    members = one_hot(labels, labels.max() + 1)
    sums = members @ np.nan_to_num((x - np.nanmean(x, 0)) / np.nanstd(x, 0))
    between = (sums**2 / members.sum(1, keepdims=True).clip(1)).sum(0)
    return varying[np.sort(np.argsort(-between)[:most])]


def fit_copula(x: np.ndarray, discrete: list[bool], weights: np.ndarray, z: np.ndarray) -> Copula:
    """Fit a copula to clusters with responsibilities (G, n), with the factors that AIC prefers."""
    z = z[z @ weights > 1e-6]
    members = z * weights
    n, p = x.shape
    margins = (_margin(column, members, own) for column, own in zip(x.T, discrete, strict=True))
    lower, upper, log_scales, sizes = map(np.array, zip(*margins, strict=True))
    # A drawn cluster keeps the correlations within it, which the likeliest one would lower.
    rng = np.random.default_rng(0)
    drawn = (z.cumsum(0)[:-1] < rng.random(n)).sum(0)
    own = np.s_[:, drawn, np.arange(n)]
    correlations = normal_scores(lower[own], upper[own], weights, rng, SWEEPS)[1]
    constant = log_scales.sum(0) + np.log(members.sum(1) / weights.sum())[:, None]
    best = Copula(np.inf, 0)
    for k in range(min(MOST_FACTORS, p // 2) + 1):
        joint = _log_density(lower, upper, _loadings(correlations, k)) + constant
        n_loadings = min(p * k - k * (k - 1) / 2, p * (p - 1) / 2)
        copula = Copula(
            deviance=-2 * weights @ logsumexp(joint, 0),
            n_parameters=len(members) * (1 + sizes.sum()) + n_loadings,
        )
        if copula.aic > best.aic:
            break
        best = copula
    return best


def _margin(column: np.ndarray, members: np.ndarray, discrete: bool) -> tuple:
    """Return the scores' interval ends and log |dz/dx|, each (G, n), and a parameter count."""
    seen = ~np.isnan(column)
    members = members * seen
    members += members.sum(0) / members.sum()  # one more row keeps every level possible
    shares = members / members.sum(1, keepdims=True)
    column = np.where(seen, column, column[seen][0])
    if discrete:
        values, codes = np.unique(column, return_inverse=True)
        below = (shares @ one_hot(codes, len(values)).T).cumsum(1)[:, :-1]
        cuts = ndtri(np.pad(below.clip(1e-12, 1 - 1e-12), [(0, 0), (1, 1)], constant_values=(0, 1)))
        lower = cuts[:, codes]
        upper = cuts[:, codes + 1]
        scale = 0 * shares
        size = len(values) - 1
    else:
        centred = column - (shares @ column)[:, None]
        sd = np.sqrt((shares * centred**2).sum(1, keepdims=True))
        lower = centred / sd
        upper = centred / sd
        scale = -np.log(sd) * seen
        size = 2
    return np.where(seen, lower, -np.inf), np.where(seen, upper, np.inf), scale, size


def _loadings(correlations: np.ndarray, k: int) -> np.ndarray:
    """Estimate factor loadings (p, k) by EM."""
    values, vectors = (part[..., ::-1][..., :k] for part in np.linalg.eigh(correlations))
    loadings = 0.9 * vectors * np.sqrt(values)
    if k == 0:
        return loadings
    for _ in range(FACTOR_STEPS):
        scaled = loadings / np.maximum(1 - (loadings**2).sum(1), LEAST_UNIQUENESS)[:, None]
        spread = np.linalg.inv(np.eye(k) + scaled.T @ loadings)
        cross = correlations @ scaled @ spread
        loadings = cross @ np.linalg.inv(spread + spread @ scaled.T @ cross)
    return loadings / np.sqrt(np.maximum((loadings**2).sum(1) / (1 - LEAST_UNIQUENESS), 1))[:, None]


def _log_density(lower: np.ndarray, upper: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """Return the log-density of scores (p, …), taking factors as normal after each column."""
    shape = lower.shape[1:]
    k = loadings.shape[1]
    mean = np.zeros((*shape, k))
    spread = np.tile(np.eye(k), (*shape, 1, 1))
    total = np.zeros(shape)
    for low, high, loading in zip(lower, upper, loadings, strict=True):
        gain = np.tensordot(spread, loading, 1)
        sd = np.sqrt(1 + (gain - loading) @ loading)
        middle = mean @ loading
        log_mass, shift, variance = _truncated((low - middle) / sd, (high - middle) / sd)
        total += log_mass - np.log(sd) * (low == high)
        gain /= sd[..., None]
        mean += gain * shift[..., None]
        spread -= ((1 - variance)[..., None] * gain)[..., None] * gain[..., None, :]
    return total


def _truncated(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a truncated normal's log-mass (at a point, log-density), mean and variance."""
    exact = lower == upper
    sign = np.where(lower > -upper, -1, 1)  # the lower tail is more precise
    ends = np.sort([sign * lower, sign * upper], axis=0).clip(-1e4, 1e4)
    low, high = ends
    logs = log_ndtr(ends)
    heights = -(ends**2 + np.log(2 * np.pi)) / 2
    log_mass = logs[1] + np.log1p(-np.exp(np.minimum(logs[0] - logs[1], -1e-12)))
    a, b = np.exp(heights - log_mass)
    variance = (1 + low * a - high * b - (a - b) ** 2).clip(0, 1) * ~exact
    return np.where(exact, heights[0], log_mass), np.where(exact, lower, sign * (a - b)), variance
