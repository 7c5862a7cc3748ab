"""Build the imputed data that `discover` searches: a subsample in which every cell is exact.

Censored and missing cells cost many times as much to fit as exact ones, so a tied value is drawn
from its interval. A censored value is drawn given the other columns, under a Gaussian copula with
empirical margins. A rating is drawn alone, since pooled correlations would blur the classes. A
missing cell is copied from the nearest row that has it. A share of small counts is blurred by half
a count. `discover` reports fits to the real rows.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from rgpcm_jax.arrays import stream, take
from rgpcm_jax.data.fractions import fraction_steps
from rgpcm_jax.data.neighbours import copy_filled
from rgpcm_jax.data.problem import Problem, preprocess
from rgpcm_jax.data.sample import SUBSAMPLE_ROWS, tally
from rgpcm_jax.data.ties import Levels, Ties
from rgpcm_jax.data.weights import n_copies, observations

SWEEPS = 8
MOST_KNOTS = 200


def imputed(real: Problem) -> tuple[Problem, np.ndarray]:
    """Return imputed data and each row's real index. Exact data stay, unless wide and long."""
    data = real.data
    matrix = real.matrix
    has_shares = any(fraction_steps(column).any() for column in data.x[real.some_rows].T)
    long = real.source and data.n > 2 * SUBSAMPLE_ROWS
    if not (real.ties or data.max_missing or has_shares or long):
        return real, np.arange(data.n)
    # A row of frequency 3 is imputed three times, or its copies would form a new tie.
    rng = stream(real.options.seed, "imputing")
    rows = observations(matrix, data.weights, SUBSAMPLE_ROWS, rng)
    if data.known is not None:
        rows = np.append(rows, np.setdiff1d(np.unique(data.known, return_index=True)[1], rows))
    weights = data.frequencies(rows)
    x = np.asarray(data.x[rows], float)
    shares = weights / n_copies(weights, matrix.surveyed).clip(1)
    if has_shares:
        x = x + np.apply_along_axis(fraction_steps, 0, x) * rng.uniform(-0.5, 0.5, x.shape)
    if real.ties or data.max_missing:
        x = impute(x, real.units.ties or Ties.none(data.p), shares, rng)
    given = shares if matrix.surveyed or (shares != 1).any() else None
    codes, known = take((data.codes, data.known), rows)
    problem = preprocess(matrix.with_rows(x, codes, given, known), real.options)
    return replace(problem, source=real.source, approximate=real.approximate), rows


def impute(x: np.ndarray, ties: Ties, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    levels = dict(ties)
    lower, upper = (end.T.copy() for end in ties.intervals(x))
    hidden = lower < upper
    missing = np.isinf(lower) & np.isinf(upper)
    margins = []
    # Below a positive floor lie only positive values, so such a column is drawn by its logarithm.
    logged = [kind == "censored" and np.nanmin(x[:, j]) > 0 for j, kind in enumerate(ties.kinds)]
    for j, column in enumerate(x.T):
        margins.append(
            _margin(column, weights, levels.get(j), logged[j], ties.kinds[j] == "ordinal")
        )
        for end in (lower, upper):
            limit = np.where(hidden[j], end[j], column)
            with np.errstate(divide="ignore"):
                end[j] = _line(np.log(limit.clip(0)) if logged[j] else limit, *margins[j])
    scores = normal_scores(lower, upper, weights, rng, SWEEPS)[0]
    for j in np.flatnonzero(np.array(ties.kinds) == "ordinal").tolist():
        scores[j] = _truncated_normal(lower[j], upper[j], rng)
    scores = copy_filled(scores.T, missing.T, rng).T
    drawn = np.array([_line(scores[j], knots, values) for j, (values, knots) in enumerate(margins)])
    drawn[logged] = np.exp(drawn[logged])
    return np.where(hidden.T, drawn.T, x)


def normal_scores(
    lower: np.ndarray, upper: np.ndarray, weights: np.ndarray, rng: np.random.Generator, sweeps: int
) -> tuple[np.ndarray, np.ndarray]:
    """Gibbs-sample normal scores (p, n) within intervals, and estimate their correlations."""
    hidden = lower < upper
    p = len(lower)
    scores = np.where(hidden, 0, lower)
    history = [np.eye(p)]
    for _ in range(sweeps):
        precision = np.linalg.inv(history[-1])
        for j in np.flatnonzero(hidden.any(1)).tolist():
            rows = hidden[j]
            sd = precision[j, j] ** -0.5
            mean = (scores[j] - precision[j] @ scores / precision[j, j])[rows]
            ends = (lower[j, rows] - mean) / sd, (upper[j, rows] - mean) / sd
            scores[j, rows] = mean + sd * _truncated_normal(*ends, rng)
        squares = scores * weights @ scores.T + p / 8 * np.eye(p)  # a ridge keeps it invertible
        history.append(squares / np.sqrt(np.outer(np.diag(squares), np.diag(squares))))
    return scores, np.mean(history[1 + sweeps // 2 :], 0)


def _margin(
    column: np.ndarray, weights: np.ndarray, levels: Levels | None, logged: bool, ordinal: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return knots of a column's margin: values, and normal quantiles of the shares below."""
    values, counts = tally(column, weights)
    for k in np.flatnonzero(levels.heaping) if levels else ():
        assert levels is not None
        within = (levels.lower[k] < values) & (values <= levels.upper[k])
        heap = values == levels.value[k]
        total = counts[within].sum()
        counts[heap] = np.maximum(counts[heap] - levels.heaping[k] * total, 0)
        if np.isinf(levels.lower[k]) and np.isinf(levels.upper[k]):
            values = values[~heap]
            counts = counts[~heap]
        elif counts[within].any():
            counts[within] *= total / counts[within].sum()
    values = np.log(values) if logged else values
    if len(values) < 2:
        return np.append(values, 0)[0] + np.array([-1e-9, 1e-9]), np.array([-1.0, 1.0])
    cuts = (values[1:] + values[:-1]) / 2
    if levels and ordinal:  # a subsample may lack the next level
        cuts = np.minimum(cuts, levels.stop[levels.find(values[:-1])[0]])
    knots = ndtri(np.clip(counts.cumsum()[:-1] / counts.sum(), 1e-9, 1 - 1e-9))
    kept = np.unique(np.linspace(0, len(cuts) - 1, MOST_KNOTS).astype(int))
    cuts = cuts[kept]
    knots = knots[kept] + 1e-9 * kept
    # Each tail is extrapolated at its slope over the last half of a standard deviation.
    slopes = np.full(2, values[-1] - values[0]) / 2
    if (reach := min(0.5, np.ptp(knots))) > 0:
        inner = np.interp([knots[0] + reach, knots[-1] - reach], knots, cuts)
        slopes = np.abs(inner - cuts[[0, -1]]) / reach
    cuts = np.r_[cuts[0] - slopes[0], cuts, cuts[-1] + slopes[1]]
    return cuts, np.r_[knots[0] - 1, knots, knots[-1] + 1]


def _line(x: np.ndarray, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """Interpolate linearly, and extrapolate beyond the ends."""
    k = np.clip(np.searchsorted(xs, x), 1, len(xs) - 1)
    return ys[k - 1] + (x - xs[k - 1]) * (np.diff(ys) / np.diff(xs))[k - 1]


def _truncated_normal(lower: np.ndarray, upper: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw ten times as fast as SciPy does. The upper tail is mirrored, for precision."""
    sign = np.where(lower > -upper, -1.0, 1.0)
    first = ndtr(sign * lower)
    last = ndtr(sign * upper)
    shares = np.clip(first + (last - first) * rng.random(len(sign)), 1e-300, 1 - 1e-16)
    return np.clip(sign * ndtri(shares), lower, upper)
