"""The nonparametric bootstrap. A resample is a view of the rows, with its counts for weights."""

from contextlib import closing
from dataclasses import replace
from math import ceil
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from rgpcm_jax.constraints import Pair, Ratio
from rgpcm_jax.em.block import Fitted, Specification, Start, Work
from rgpcm_jax.em.types import Components, Statistics
from rgpcm_jax.engine import plans
from rgpcm_jax.engine.advance import Engine
from rgpcm_jax.engine.data import Views, join, take
from rgpcm_jax.engine.devices import local_device, named_devices
from rgpcm_jax.engine.memory import run_bytes
from rgpcm_jax.engine.runs import Runs
from rgpcm_jax.engine.scoring import labels_of
from rgpcm_jax.errors import FitError, warn
from rgpcm_jax.inference.partitions import overlap
from rgpcm_jax.options.table import Options
from rgpcm_jax.problem.matrix import Matrix
from rgpcm_jax.problem.pose import pose
from rgpcm_jax.problem.units import Units
from rgpcm_jax.search.progress import Progress
from rgpcm_jax.search.schedules import INTERVALS
from rgpcm_jax.search.search import WAVE_BYTES

Estimate = tuple[np.ndarray, float | None, tuple[Fitted, ...]]  # weights, the noise's, and blocks

MOST_VIEWS = 512
# Fewer resamples than this go through the standard programs, a few at a time.
MANY_SAMPLES = 100
MANY_FAILURES = 0.05
# A refit stops at this gain in log L, which leaves it far within a standard error of its optimum.
REFIT_TOLERANCE = 1e-4
# For refits that nobody asked for: seconds of one core by the engine's rough model, the iterations
# of each, and the least that is of use, in resamples and in rows for each cluster.
BUDGET_SECONDS, BUDGET_ITERATIONS, FEWEST_SAMPLES, FEWEST_ROWS = 1.0, 30, 8, 50


class Refits(NamedTuple):
    """The refits that succeeded, in fitted units, with their components matched to the fit's."""

    weights: np.ndarray  # (refits, G)
    estimates: list[dict[str, np.ndarray]]  # for each block, arrays of (refits, G, …)
    jaccard: np.ndarray  # (refits, G): rows in both the cluster and its match, over rows in either


def refit(
    matrix: Matrix,
    units: Units,
    options: Options,
    fit: Estimate,
    bounds: Pair,
    n_samples: int,
    seed: int,
) -> Refits:
    """Refit a mixture to resamples of the rows that it was fitted on, with any powers held."""
    options = replace(options, devices=named_devices(options.devices), batch_size=None)
    # The blocks have their own ties.
    matrix = matrix._replace(values=units.transformed(matrix.values))
    problem = pose(matrix, options, replace(units, ties=None))
    (weights, noise_weight, blocks), data, units = fit, problem.data, problem.units
    g = len(weights)
    rng, device = np.random.default_rng(seed), local_device(options.devices)
    frequencies, total = data.frequencies(), data.total_weight
    blocks = tuple(map(units.working_block, blocks))
    spec = Specification(
        tuple(b.block.under(options) for b in blocks), options.noise, "weights" in options.fixed
    )
    one = _as_start(spec, (weights, noise_weight, blocks), total)
    interval = units.working_variances(np.array(bounds))
    if isinstance(options.bounds, Ratio):
        interval = np.array([0.0, options.bounds.c])
    labels = np.empty(0)  # under the fit itself
    named = data.known is not None or bool({"means", "covariances"} & set(options.fixed))

    def begin(engine: Engine, weights: np.ndarray) -> list[Runs]:
        rows = replace(data, views=Views(weights))
        each, mode = np.arange(len(weights)), plans.Mode(momentum=options.tolerance > 0)
        start, intervals = take(one, 0 * each), np.tile(interval, (len(each), INTERVALS, 1))
        limits = {"tol": options.tolerance, "max_iter": options.max_iter}
        limits["atol"] = REFIT_TOLERANCE * (options.tol is None)
        return engine.begin(
            rows, spec, mode, g + 0 * each, start, intervals, id=each, view=each, **limits
        )

    def matched(runs: Runs) -> Refits:
        orders, jaccard = np.empty((len(runs), g), int), np.empty((len(runs), g))
        for i, theirs in enumerate(labels_of(runs, data, device)):
            both = overlap(labels, theirs, frequencies, g + 1)
            either = both.sum(1)[:, None] + both.sum(0) - both
            share = np.divide(both, either, out=np.zeros_like(both), where=either > 0)[:g, :g]
            # Where the overlaps do not decide, a component keeps its number.
            gains = np.eye(g) if named else share + 1e-6 * np.eye(g)
            orders[i] = linear_sum_assignment(gains, maximize=True)[1]
            jaccard[i] = share[np.arange(g), orders[i]]
        params, place = runs.states(np.arange(len(runs))).params, (np.c_[: len(runs)], orders)
        pairs = zip(spec.blocks, params.blocks, strict=True)
        fitted = (units.fitted_block(block.fitted(own)) for block, own in pairs)
        estimates = [take(block.estimates(), place) for block in fitted]
        return Refits(params.weights[place], estimates, jaccard)

    room = WAVE_BYTES // (32 * data.n + run_bytes(plans.usual_cost(spec, data), g))
    size = min(MOST_VIEWS, 1 << max(0, room.bit_length() - 1), plans.round_up(n_samples, 0))
    each = plans.VIEWS if n_samples < MANY_SAMPLES and plans.is_small(data) else size
    workload, parts = plans.Workload((g,), 1, ceil(2 * n_samples / each), 0, each), list[Refits]()
    # A row of frequency 3 is three rows, each drawn or not. A survey's row keeps its weight.
    sampled = frequencies if options.survey_weight is None else np.sign(frequencies)
    draws = max(2, round(sampled.sum()))
    worth = frequencies / np.where(sampled > 0, sampled, 1)
    with closing(Progress(options.progress)) as progress:
        watch = progress.stage("Refitting resamples", n_samples)
        for first in range(0, n_samples, size):
            drawn = (
                rng.multinomial(draws, sampled / sampled.sum(), min(size, n_samples - first))
                * worth
            )
            drawn *= total / drawn.sum(1, keepdims=True)
            with closing(Engine(options.devices, workload)) as engine:
                views = np.split(drawn, np.arange(each, len(drawn), each))
                runs = Runs.join([part for own in views for part in begin(engine, own)])
                labels = labels if parts else labels_of(runs[:1], data, device)[0]
                runs, _ = engine.advance(runs, watch=watch)
            sound = np.flatnonzero(runs.loglik > -np.inf)
            parts.append(matched(runs[sound]) if len(sound) else take(matched(runs[:1]), sound))
    return join(parts)


def affordable(spec: Specification, g: int, n: int, n_gaps: int, n_samples: int) -> tuple[int, int]:
    """The resamples and the rows that fit in the budget. Resamples are given up first."""
    work = Work(min(n, plans.MOST_ROWS), n_gaps)
    cost = plans.total_cost(tuple(block.arrange(work) for block in spec.blocks))
    rows = BUDGET_SECONDS / (BUDGET_ITERATIONS * g * cost.row_seconds)
    n_samples = int(
        np.clip(rows // n // FEWEST_SAMPLES * FEWEST_SAMPLES, FEWEST_SAMPLES, n_samples)
    )
    return n_samples, min(n, max(FEWEST_ROWS * g, int(round(rows / n_samples, -2))))


def check_refits(refits: Refits, n_samples: int) -> None:
    failed = n_samples - len(refits.weights)
    cause = f"{failed} of {n_samples} refits failed, because a cluster collapsed or lost its rows."
    if failed > n_samples - 2:
        raise FitError(f"{cause} Use bounds='auto', or fewer components.")
    if failed > MANY_FAILURES * n_samples:
        warn(
            f"{cause} The intervals leave them out, and may be too narrow. "
            "Use fewer components, or bounds."
        )


def _as_start(spec: Specification, fit: Estimate, total: float) -> Start:
    """A run whose first M-step gives these parameters back."""
    weights, noise_weight, blocks = fit
    noise = None if noise_weight is None else np.array(noise_weight)
    params = Components(weights, noise, tuple(block.params for block in blocks))
    found = tuple(block.statistics(weights * total) for block in blocks)
    statistics = Statistics(None if noise is None else noise * total, found)
    return spec.begin(take(statistics, None), take(params, None))
