"""Refit a mixture from its own estimates, to resamples of its rows or to simulated rows.

A resample is a view of the rows, whose weights count how often each row was drawn.
"""

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import replace
from math import ceil
from typing import NamedTuple

import jax
import numpy as np
from scipy.optimize import linear_sum_assignment

from rgpcm_jax.arrays import greatest, groups, row_blocks, stack, stream, take
from rgpcm_jax.blocks.fitted import fitted_block, working_block
from rgpcm_jax.data.options import Pair
from rgpcm_jax.data.problem import Problem
from rgpcm_jax.engine import plans
from rgpcm_jax.engine.advance import Engine
from rgpcm_jax.engine.block import Context, Fitted, MStepInput, Specification, Workload, run_bytes
from rgpcm_jax.engine.data import Data, Views
from rgpcm_jax.engine.hardware import local_device
from rgpcm_jax.engine.memberships import statistics_of
from rgpcm_jax.engine.plans import SCHEDULE_ROOM
from rgpcm_jax.engine.runs import Runs
from rgpcm_jax.engine.scoring import score_runs
from rgpcm_jax.errors import FitError, spelled, warn
from rgpcm_jax.inference.agreement import jaccard
from rgpcm_jax.kernels.em import Limits
from rgpcm_jax.kernels.mixture import Components, Statistics
from rgpcm_jax.kernels.ratio import Ratio
from rgpcm_jax.progress import Progress
from rgpcm_jax.search.search import WAVE_BYTES
from rgpcm_jax.search.small import LEAST_ROWS
from rgpcm_jax.search.starts import Drawn

MOST_VIEWS = 512
# Fewer resamples than this go through the standard programs, a few at a time.
MANY_SAMPLES = 256
MANY_FAILURES = 0.05
# A refit stops at this gain in log L, which leaves it far within a standard error of its optimum.
REFIT_TOLERANCE = 1e-4
# The budget for automatic refits: estimated seconds on one core, the iterations assumed for each
# refit, and the smallest useful numbers of resamples and of rows per cluster.
BUDGET_SECONDS = 1.0
BUDGET_ITERATIONS = 30
FEWEST_SAMPLES = 8
FEWEST_ROWS = 50


class Estimate(NamedTuple):
    """The mixture that refits start from, in fitted units."""

    weights: np.ndarray
    noise_weight: float | None
    blocks: tuple[Fitted, ...]
    bounds: Pair


class Refit(NamedTuple):
    """One refit, in fitted units. Any noise component is last in weights and responsibilities."""

    weights: np.ndarray  # (G,)
    responsibilities: np.ndarray  # (G, n), of the rows that it was fitted to
    estimates: list[dict[str, np.ndarray]]  # for each block, arrays of (G, …)

    def reordered(self, order: np.ndarray) -> "Refit":
        every = np.append(order, np.arange(len(order), len(self.weights)))
        return Refit(self.weights[every], self.responsibilities[every], take(self.estimates, order))


class Refits(NamedTuple):
    """The refits to resamples that succeeded, with their components matched to the fit's."""

    weights: np.ndarray  # (refits, G), and any noise
    estimates: list[dict[str, np.ndarray]]


def refits(
    problem: Problem, fit: Estimate, draw: Callable[[int], Data], n_samples: int, n_fresh: int = 0
) -> Iterator[tuple[Refit, Data, int]]:
    """Yield each successful refit, its data and its view's index. `draw(k)` gives k views.

    Each view is fitted from `fit`, and from `n_fresh` drawn starts. The best of these is its refit.
    """
    data = problem.data
    units = problem.units
    options = problem.options
    g = len(fit.weights)
    blocks = tuple(working_block(block, units) for block in fit.blocks)
    configured = tuple(fitted.block.with_options(options) for fitted in blocks)
    spec = Specification(configured, options.noise, "weights" in options.fixed)
    one = _as_start(spec, fit._replace(blocks=blocks), data.total_weight)
    bounds = units.working_variances(np.array(fit.bounds))
    if isinstance(options.bounds, Ratio):
        bounds = np.array([0, np.inf])

    mode = plans.Mode(momentum=options.tolerance > 0)
    limits = Limits(
        min_iter=0,
        max_iter=options.max_iter,
        tol=options.tolerance,
        atol=REFIT_TOLERANCE if options.tol is None else 0.0,
        offset=0.0,
    )

    def begin(engine: Engine, numbers: np.ndarray) -> Runs:
        """Begin the runs of these samples. A run's id is the number of its sample."""
        count = len(numbers)
        samples = draw(count)
        starts = [take(one, np.zeros(count, int))]
        starts += [_drawn(problem, spec, g, k + n_fresh * numbers) for k in range(n_fresh)]
        step_bounds = np.tile(bounds, (count, SCHEDULE_ROOM, 1))
        shared = {"ids": numbers, "g": np.full(count, g), "view": np.arange(count)}
        each = [
            engine.begin(samples, spec, mode, own, step_bounds, limits, **shared) for own in starts
        ]
        return Runs.join(each)

    room = WAVE_BYTES // (32 * data.n + run_bytes(plans.usual_cost(spec, data), g))
    size = min(MOST_VIEWS, 1 << max(0, room.bit_length() - 1), plans.round_up(n_samples, 0))
    each = plans.VIEWS if n_samples < MANY_SAMPLES and plans.is_small(data) else size
    workload = Workload((g,), 1, ceil((2 + n_fresh) * n_samples / each), 0, each)
    with closing(Progress(options.progress)) as progress:
        watch = progress.stage("Refitting samples", n_samples * (1 + n_fresh))
        for first in range(0, n_samples, size):
            last = min(first + size, n_samples)
            parts = [np.arange(k, min(k + each, last)) for k in range(first, last, each)]
            with Engine(options.devices, workload) as engine:
                runs = Runs.join([begin(engine, numbers) for numbers in parts])
                runs, _ = engine.advance(runs, watch=watch)
            runs = runs[np.flatnonzero(runs.loglik > -np.inf)]
            yield from _scored(_best_of_each(runs) if n_fresh else runs, problem, spec, g)


def _drawn(problem: Problem, spec: Specification, g: int, numbers: np.ndarray) -> MStepInput:
    sample = problem.sample
    sets = np.zeros(len(numbers), int)
    source = Drawn("quick", problem.options.seed, raced=True)
    labels = source.labels(sample, sets, np.full(len(numbers), g), numbers)
    return spec.begin(statistics_of(spec, sample.data, labels, g, sets, problem.options.devices))


def _best_of_each(runs: Runs) -> Runs:
    """Keep each sample's first run, or a later one that is better and has no tiny cluster."""
    best = []
    for index in groups(runs.id):
        sizes = runs.states(index).statistics.counts.min(1)
        sound = sizes >= min(LEAST_ROWS, sizes[0])
        best.append(index[np.where(sound, runs.loglik[index], -np.inf).argmax()])
    return runs[best]


def _scored(
    runs: Runs, problem: Problem, spec: Specification, g: int
) -> Iterator[tuple[Refit, Data, int]]:
    device = local_device(problem.options.devices)
    real = spec.places(g)
    # Resamples share their rows, but a stack of simulated sets has its own.
    rows = np.fromiter((problem.data if d.views.values is None else d for d in runs.data), object)
    for group in (runs[own] for own in groups(rows)):
        data = problem.data if group.data[0].views.values is None else group.data[0]
        for batch in (group[own] for own in row_blocks(len(group), data.n * g // 4)):
            z = np.empty((len(batch), len(real), data.n))
            for index, part, block, _ in score_runs(batch, data, device):
                z[index, :, part] = block[:, real]
            params = batch.states(np.arange(len(batch))).params
            pairs = zip(spec.blocks, params.blocks, strict=True)
            fitted = [fitted_block(b.fitted(own), problem.units).estimates() for b, own in pairs]
            weights = np.column_stack(jax.tree.leaves((params.weights, params.noise_weight)))
            for k in range(len(batch)):
                yield Refit(weights[k], z[k], take(fitted, k)), batch.data[k], int(batch.view[k])


def resample(
    problem: Problem, fit: Estimate, labels: np.ndarray, n_samples: int, seed: int, n_fresh: int
) -> Iterator[Refit]:
    """Yield refits to resamples, with their components matched to `labels`."""
    data = problem.data
    options = problem.options
    g = len(fit.weights)
    frequencies = data.frequencies()
    rng = stream(seed, "resampling")
    named = data.known is not None or bool({"means", "covariances"} & set(options.fixed))
    # A row of frequency 3 is three rows, each drawn or not. A survey's row keeps its weight.
    sampled = np.sign(frequencies) if problem.matrix.surveyed else frequencies
    worth = frequencies / np.where(sampled > 0, sampled, 1)

    def draw(count: int) -> Data:
        n = max(2, round(sampled.sum()))
        drawn = worth * rng.multinomial(n, sampled / sampled.sum(), count)
        return replace(data, views=Views(drawn * data.total_weight / drawn.sum(1, keepdims=True)))

    for refit, *_ in refits(problem, fit, draw, n_samples, 0 if named else n_fresh):
        share = jaccard(labels, greatest(refit.responsibilities), frequencies, g)
        # Where the overlaps do not decide, a component keeps its number.
        gains = np.eye(g) if named else share + 1e-6 * np.eye(g)
        order = linear_sum_assignment(gains, maximize=True)[1]
        yield refit.reordered(order)


def collect(found: Iterator[Refit], n_samples: int) -> Refits:
    each = [Refits(refit.weights, refit.estimates) for refit in found]
    check_refits(len(each), n_samples)
    return stack(each)


def affordable_rows(spec: Specification, g: int, max_missing: int) -> float:
    """Return the total number of rows, over all refits, that the budget allows."""
    context = Context(max_missing)
    cost = plans.total_cost(tuple(block.implement(context) for block in spec.blocks))
    return BUDGET_SECONDS / (BUDGET_ITERATIONS * g * cost.row_seconds)


def affordable(rows: float, g: int, n: int, n_samples: int) -> tuple[int, int]:
    """Split a budget of `rows` into resamples and rows for each. Resamples are cut first."""
    most = rows // n // FEWEST_SAMPLES * FEWEST_SAMPLES
    n_samples = int(np.clip(most, FEWEST_SAMPLES, n_samples))
    return n_samples, min(n, max(FEWEST_ROWS * g, int(round(rows / n_samples, -2))))


def check_refits(n_sound: int, n_samples: int) -> None:
    failed = n_samples - n_sound
    cause = f"{failed} of {n_samples} refits failed, because a cluster collapsed or lost its rows."
    if n_sound < min(2, n_samples):
        raise FitError(f"{cause} Use {spelled('bounds', 'auto')}, or fewer components.")
    if failed > MANY_FAILURES * n_samples:
        warn(
            f"{cause} They are left out, so the result may look more certain than it is. "
            "Use fewer components, or set bounds."
        )


def _as_start(spec: Specification, fit: Estimate, total: float) -> MStepInput:
    """Return a start whose first M-step reproduces the parameters of `fit`."""
    noise = None if fit.noise_weight is None else np.array(fit.noise_weight)
    params = Components(fit.weights, noise, tuple(block.params for block in fit.blocks))
    blocks = tuple(block.statistics(fit.weights * total) for block in fit.blocks)
    statistics = Statistics(None if noise is None else noise * total, blocks)
    return spec.begin(take(statistics, None), take(params, None))
