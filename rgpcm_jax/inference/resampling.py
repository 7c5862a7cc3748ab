"""The nonparametric bootstrap. A resample is a view of the rows, with its counts for weights."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from rgpcm_jax.constraints import Pair, Ratio
from rgpcm_jax.em.block import Fitted, Specification
from rgpcm_jax.em.types import Components, Statistics
from rgpcm_jax.engine import standard
from rgpcm_jax.engine.data import Data, Views, join, take
from rgpcm_jax.engine.devices import local_device, named_devices
from rgpcm_jax.engine.memory import run_bytes
from rgpcm_jax.engine.plans import Workload, round_up, usual_cost
from rgpcm_jax.engine.runs import Runs, Start, begin, start_from
from rgpcm_jax.engine.scoring import MANY_MIXTURES, labels_of
from rgpcm_jax.errors import FitError, warn
from rgpcm_jax.inference.partitions import overlap
from rgpcm_jax.options.table import Options
from rgpcm_jax.problem.matrix import Matrix
from rgpcm_jax.problem.pose import pose
from rgpcm_jax.problem.units import Units
from rgpcm_jax.search.launch import WAVE_BYTES
from rgpcm_jax.search.moves import Search

Estimate = tuple[np.ndarray, float | None, tuple[Fitted, ...]]  # weights, the noise's, and blocks

MOST_VIEWS = 512
MANY_FAILURES = 0.05
# A refit stops at this gain in log L, which leaves it far within a standard error of its optimum.
REFIT_SLACK = 1e-4


class Refits(NamedTuple):
    """The refits that succeeded, in fitted units, with their components matched to the fit's."""

    weights: np.ndarray  # (refits, G)
    estimates: dict[str, np.ndarray]  # each (refits, G, columns)
    jaccard: np.ndarray  # (refits, G): rows in both the cluster and its match, over rows in either


def wave_size(cells_each: int, runs_each: list[tuple[Specification, int]], data: Data) -> int:
    """How many views to hold at once: a power of two, for which they are padded anyway."""
    each = 32 * cells_each + sum(run_bytes(usual_cost(spec, data), g) for spec, g in runs_each)
    return min(MOST_VIEWS, 1 << max(0, (WAVE_BYTES // each).bit_length() - 1))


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
    spec = Specification(tuple(b.block for b in blocks), options.noise, "weights" in options.fixed)
    one = _as_start(spec, (weights, noise_weight, blocks), total)
    interval = units.working_variances(np.array(bounds))
    if isinstance(options.bounds, Ratio):
        interval = np.array([0.0, options.bounds.c])
    named = data.known is not None or bool({"means", "covariances"} & set(options.fixed))

    def launch(rows: Data, count: int) -> Runs:
        return begin(
            rows,
            spec,
            take(one, np.zeros(count, int)),
            interval,
            tol=options.tolerance,
            max_iter=options.max_iter,
            view=np.arange(count),
            momentum=options.tolerance > 0,
        )

    def matched(runs: Runs) -> Refits:
        orders, jaccard = np.empty((len(runs), g), int), np.empty((len(runs), g))
        for i, theirs in enumerate(
            labels_of(spec, runs.state.params, data, device) if runs else ()
        ):
            both = overlap(labels, theirs, frequencies, g + 1)
            either = both.sum(1)[:, None] + both.sum(0) - both
            share = np.divide(both, either, out=np.zeros_like(both), where=either > 0)[:g, :g]
            # Where the overlaps do not decide, a component keeps its number.
            gains = np.eye(g) if named else share + 1e-6 * np.eye(g)
            orders[i] = linear_sum_assignment(gains, maximize=True)[1]
            jaccard[i] = share[np.arange(g), orders[i]]
        fitted, place = (
            map(units.fitted_block, runs.fitted(slice(None))),
            (np.c_[: len(runs)], orders),
        )
        estimates = {kind: a[place] for block in fitted for kind, a in block.estimates().items()}
        return Refits(runs.state.params.weights[place].astype(float), estimates, jaccard)

    labels = labels_of(spec, launch(data, 1).state.params, data, device)[0]
    size, parts = min(wave_size(data.n, [(spec, g)], data), round_up(n_samples, 0)), []
    each = standard.VIEWS if n_samples < MANY_MIXTURES and standard.serves(data) else size
    # A row of frequency 3 is three rows, each drawn or not. A survey's row keeps its weight.
    sampled = frequencies if options.survey_weight is None else np.sign(frequencies)
    draws = max(2, round(sampled.sum()))
    worth = frequencies / np.where(sampled > 0, sampled, 1)
    with Search(problem, Workload((g,), 1, 2 * n_samples)) as search:
        watch = search.progress.stage("Refitting resamples", n_samples)
        for first in range(0, n_samples, size):
            count = min(size, n_samples - first)
            drawn = rng.multinomial(draws, sampled / sampled.sum(), count) * worth
            drawn *= total / drawn.sum(1, keepdims=True)
            groups = (drawn[k : k + each] for k in range(0, count, each))
            views = ((Views(np.resize(group, (each, data.n))), len(group)) for group in groups)
            sets = [launch(replace(data, views=own), k) for own, k in views]
            sets = search.engine.advance(sets, REFIT_SLACK * (options.tol is None), watch=watch)
            sound = (runs[np.flatnonzero(runs.loglik > -np.inf)] for runs in sets)
            parts += [matched(runs) for runs in sound]
    return join(parts)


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
    return start_from(spec, take(statistics, None), take(params, None))
