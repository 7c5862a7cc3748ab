"""Checks of a fit against its rows: dependence within classes, and the number of classes."""

from collections.abc import Iterator
from dataclasses import replace
from math import prod

import numpy as np
import pandas as pd

from rgpcm_jax.arrays import one_hot, stream
from rgpcm_jax.blocks.specify import gaussian_of
from rgpcm_jax.data.sample import stack_sets
from rgpcm_jax.engine.data import Data, is_missing
from rgpcm_jax.engine.plans import MOST_ROWS
from rgpcm_jax.errors import InputError, spelled, warn
from rgpcm_jax.inference.dependence import Residuals, residuals
from rgpcm_jax.inference.likelihood_ratio import against_one_more
from rgpcm_jax.inference.patterns import absolute_fit
from rgpcm_jax.inference.resampling import check_refits, refits
from rgpcm_jax.inference.simulation import as_observed, in_working_units, weights_follow_values
from rgpcm_jax.machine import require
from rgpcm_jax.results.record import Record
from rgpcm_jax.results.rows import FittedRows

# A summary looks for dependence only if there are at most this many columns, and levels in all.
MOST_COLUMNS = 500
MOST_LEVELS = 1000


def independent_pairs(record: Record) -> np.ndarray:
    """Return the (pairs, 2) positions in `labels` of columns modelled as locally independent."""
    block = np.arange(len(record.labels))
    p = len(record.units.center)
    if record.gaussian.axes is not None:
        block[:p] = 0
    for own in (fitted.block for fitted in record.distributions):
        if not own.assignment.independent:
            block[p : p + own.p] = p
        p = p + own.p
    return np.argwhere(np.triu(block[:, None] != block))


def observed_residuals(rows: FittedRows) -> Residuals:
    record = rows.record
    x = rows.training.x
    codes = rows.training.codes
    cells = np.asarray(record.units.transformed(x), float)
    if codes is not None:
        others = np.where(is_missing(codes) & (codes.dtype.kind != "f"), np.nan, codes)
        cells = np.hstack([cells, others])[:, : len(record.labels)]
    cells = np.where(rows.weights[:, None] > 0, cells, np.nan)
    z = rows.responsibilities.T[: len(record.weights)]
    return residuals(cells, rows.weights, z, record.weights, record.level_shares)


def dependent_pairs(rows: FittedRows) -> np.ndarray | None:
    """Find the pairs of columns that are far from independent within classes, by a χ² test."""
    record = rows.record
    if len(record.labels) > MOST_COLUMNS or _n_levels(record) > MOST_LEVELS:
        return None
    if not len(pairs := independent_pairs(record)):
        return None
    return observed_residuals(rows.at(rows.training.some(MOST_ROWS))).notable(pairs)


def _n_levels(record: Record) -> int:
    return sum(own.shape[1] for own in record.level_shares)


def dependence(rows: FittedRows, n_samples: int, seed: int) -> pd.DataFrame:
    labels = np.array(rows.record.labels, object)
    require(
        200 * (len(labels) + _n_levels(rows.record)) ** 2,
        "A residual for each pair of columns",
        "Use fewer columns.",
    )
    pairs = independent_pairs(rows.record)
    found = observed_residuals(rows)
    observed = found.statistic[*pairs.T]
    p_value = np.full(len(pairs), np.nan)
    if n_samples and len(pairs):
        n_beyond = np.zeros(len(pairs))
        n_sound = 0
        for simulated in _simulated_residuals(rows, n_samples, seed):
            n_beyond += simulated.statistic[*pairs.T] >= observed - 1e-8
            n_sound += 1
        check_refits(n_sound, n_samples)
        p_value = (1 + n_beyond) / (1 + n_sound)
    columns = dict(zip(("first", "second"), labels[pairs.T], strict=True))
    return pd.DataFrame(columns | {"residual": found.residual[*pairs.T], "p_value": p_value})


def _simulated_residuals(rows: FittedRows, n_samples: int, seed: int) -> Iterator[Residuals]:
    """Yield the residuals of refits to simulated data sets. Their statistics hardly depend on n."""
    record = rows.record
    rng = stream(seed, "dependence")
    rows = rows.at(rows.training.some(MOST_ROWS))
    problem = rows.problem()
    g = len(record.weights)
    width = len(record.labels)
    if weights_follow_values(problem):
        warn(
            f"{spelled('survey_weight')} depends on the values of x, so the simulated p-values may "
            "be too small."
        )
    data = problem.data
    like = np.flatnonzero(rows.weights)
    if not rows.surveyed and rows.training.weights is not None:
        n = min(MOST_ROWS, round(data.total_weight))
        like = rng.choice(data.n, n, p=rows.weights / data.total_weight)
    weights = rows.weights[like] if rows.surveyed else np.ones(len(like))
    known = None if data.known is None else data.known[like]

    def draw(count: int) -> Data:
        x = rows.draw(count * len(like), rng, None if known is None else np.tile(known, count))
        sets = np.split(in_working_units(as_observed(x, data, rng), problem.units), count)
        return replace(stack_sets(data, sets, [weights] * count).data, known=known)

    sized = replace(problem, data=data.subset(like, weights))
    for refit, stack, view in refits(sized, rows.estimate, draw, n_samples):
        z = refit.responsibilities[:g]
        cuts = np.cumsum([a.shape[1] for a in record.level_shares])
        z = z if known is None else np.where(known < 0, z, one_hot(known, g))
        levels = np.split(refit.estimates[-1]["probability"], cuts, 1)[:-1] if len(cuts) else []
        assert stack.views is not None and stack.views.values is not None
        yield residuals(stack.views.values[view, :, :width], weights, z, refit.weights[:g], levels)


def against_patterns(record: Record, rows: FittedRows) -> dict[str, float]:
    """Return `g2`, `chi2` and `df` of the response patterns, if all columns are categorical."""
    if len(record.level_shares) < len(record.labels) or rows.training.codes is None:
        return {}
    g2, chi2 = absolute_fit(rows.training.codes, rows.weights, record.weights, record.level_shares)
    df = min(prod(own.shape[1] for own in record.level_shares), 10**300) - 1 - record.n_parameters
    return {"g2": g2, "chi2": chi2, "df": df if df < 2**53 else float(df)}


def p_value_of_one_more(rows: FittedRows, n_samples: int) -> float:
    """Return the likelihood-ratio p-value against G + 1, with powers and principal axes fixed."""
    record = rows.record
    problem = rows.problem(progress=False)
    if rows.training.known is not None or set(record.fixed) - {"weights"}:
        raise InputError(
            f"The test cannot take {spelled('known_labels')} or fixed parameters of your own, "
            "because simulated rows would have none. Leave out n_samples."
        )
    block = gaussian_of(record.spec)
    cell = block.model, len(record.weights), block.family
    return against_one_more(problem, cell, rows.draw, n_samples, lambda _: None)[1]
