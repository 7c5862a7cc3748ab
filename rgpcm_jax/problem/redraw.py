"""Smooth stand-ins for tied rows: each tied cell is drawn anew from its interval.

The draws come from a Gaussian copula with the columns' own margins, so they keep whatever humps and
skew a column has, and add none. The search of `discover` runs on them, since intervals cost many
times as much as exact cells. They only find the starts: what it reports is fitted to the real rows.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtr, ndtri

from rgpcm_jax.engine import memory
from rgpcm_jax.engine.data import take
from rgpcm_jax.problem.pose import Problem, pose
from rgpcm_jax.problem.ties import Levels, Ties, tally

SWEEPS, MOST_KNOTS = 8, 200
MOST_COPIES = 4096


def stand_in(tied: Problem) -> Problem:
    """A row of frequency 3 is drawn three times, or it would be a tie of its own."""
    data, options, ties = tied.data, tied.options, tied.units.ties
    assert ties is not None
    memory.require(64 * data.n * data.p, "Redrawing the tied cells", "Pass kinds=None.")
    weights = data.frequencies()
    copies = np.sign(weights) if options.survey_weight is not None else weights
    copies = np.ceil(copies * min(1, max(data.n, MOST_COPIES) / copies.sum())).astype(int)
    rows, shares = np.repeat(np.arange(data.n), copies), np.repeat(weights / copies.clip(1), copies)
    x = redrawn(np.asarray(data.x[rows], float), ties, shares, np.random.default_rng(options.seed))
    options = replace(
        options,
        kinds=None,
        known_labels=None if data.known is None else data.known[rows],
        sample_weight=None if options.survey_weight is not None or (shares == 1).all() else shares,
        survey_weight=None if options.survey_weight is None else shares,
    )
    return pose(tied.matrix._replace(values=x, codes=take(data.codes, rows)), options)


def redrawn(x: np.ndarray, ties: Ties, weights: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Gaps stay gaps."""
    (n, p), levels = x.shape, dict(ties)
    lower, upper = (end.T.copy() for end in ties.intervals(x))
    hidden, scores = lower < upper, np.empty((p, n))
    margins = [_margin(x[:, j], weights, levels.get(j)) for j in range(p)]
    for j, (values, knots) in enumerate(margins):
        lower[j], upper[j], scores[j] = (
            _line(a, values, knots) for a in (lower[j], upper[j], x[:, j])
        )
    scores[hidden], precision = 0, np.eye(p)
    for _ in range(SWEEPS):  # of Gibbs sampling, with the correlations estimated between them
        for j in np.flatnonzero(hidden.any(1)).tolist():
            mine, sd = hidden[j], precision[j, j] ** -0.5
            mean = (scores[j] - precision[j] @ scores / precision[j, j])[mine]
            ends = (lower[j, mine] - mean) / sd, (upper[j, mine] - mean) / sd
            scores[j, mine] = mean + sd * _truncated_normal(*ends, rng)
        # p imaginary rows keep the matrix regular.
        precision = np.linalg.inv(
            (scores * weights @ scores.T + p * np.eye(p)) / (weights.sum() + p)
        )
    smooth = x.copy()
    for j in levels:
        values, knots = margins[j]
        np.copyto(
            smooth[:, j], _line(scores[j], knots, values), where=hidden[j] & ~np.isnan(x[:, j])
        )
    return smooth


def _margin(
    column: np.ndarray, weights: np.ndarray, levels: Levels | None
) -> tuple[np.ndarray, np.ndarray]:
    """Some values, and the normal scores of the shares of the rows that lie below them."""
    values, counts = tally(column[weights > 0], weights[weights > 0])
    for k in np.flatnonzero(levels.heaping) if levels else ():
        assert levels is not None
        within, heap = (
            (levels.lower[k] < values) & (values <= levels.upper[k]),
            values == levels.value[k],
        )
        total = counts[within].sum()
        counts[heap] = np.maximum(counts[heap] - levels.heaping[k] * total, 0)
        if np.isinf(levels.lower[k]) and np.isinf(levels.upper[k]):
            values, counts = values[~heap], counts[~heap]
        elif counts[within].any():
            counts[within] *= total / counts[within].sum()
    if len(values) < 2:
        return np.append(values, 0)[0] + np.array([-1e-9, 1e-9]), np.array([-1.0, 1.0])
    cuts = (values[1:] + values[:-1]) / 2
    knots = ndtri(np.clip(counts.cumsum()[:-1] / counts.sum(), 1e-9, 1 - 1e-9))
    kept = np.unique(np.linspace(0, len(cuts) - 1, MOST_KNOTS).astype(int))
    cuts, knots = cuts[kept], knots[kept] + 1e-9 * kept
    # Each end goes on at the slope that it has over its last half of a standard deviation.
    slopes = np.full(2, values[-1] - values[0]) / 2
    if (reach := min(0.5, np.ptp(knots))) > 0:
        inner = np.interp([knots[0] + reach, knots[-1] - reach], knots, cuts)
        slopes = np.abs(inner - cuts[[0, -1]]) / reach
    return np.r_[cuts[0] - slopes[0], cuts, cuts[-1] + slopes[1]], np.r_[
        knots[0] - 1, knots, knots[-1] + 1
    ]


def _line(x: np.ndarray, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """Interpolate, and go on straight beyond the ends."""
    k = np.clip(np.searchsorted(xs, x), 1, len(xs) - 1)
    return ys[k - 1] + (x - xs[k - 1]) * (np.diff(ys) / np.diff(xs))[k - 1]


def _truncated_normal(lower: np.ndarray, upper: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """SciPy's takes ten times as long. The upper tail is mirrored, to keep its digits."""
    sign = np.where(lower > -upper, -1.0, 1.0)
    first, last = ndtr(sign * lower), ndtr(sign * upper)
    shares = np.clip(first + (last - first) * rng.random(len(sign)), 1e-300, 1 - 1e-16)
    return np.clip(sign * ndtri(shares), lower, upper)
