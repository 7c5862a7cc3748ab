"""The nonparametric bootstrap. A resample is a view of the rows, with its counts for weights."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import linear_sum_assignment

from rgpcm_jax.constraints import Pair
from rgpcm_jax.covariances import compose, diagonals
from rgpcm_jax.engine.data import Views, join
from rgpcm_jax.engine.devices import local_device
from rgpcm_jax.engine.layout import round_up
from rgpcm_jax.engine.runs import Runs, Stop, Workload, begin
from rgpcm_jax.engine.scoring import labels_of
from rgpcm_jax.inference.partitions import overlap
from rgpcm_jax.kernels.types import Moments
from rgpcm_jax.models import Model
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.search.launch import WAVE_BYTES, run_bytes
from rgpcm_jax.search.moves import Search

MOST_VIEWS = 512
# A refit stops at this gain in log L, which leaves it far within a standard error of its optimum.
SLACK = 1e-4


class Refits(NamedTuple):
    """The refits that succeeded, in working units, with their components matched to the fit's."""

    weights: np.ndarray  # (refits, G)
    means: np.ndarray  # (refits, G, p)
    variances: np.ndarray  # (refits, G, p)
    jaccard: np.ndarray  # (refits, G): rows in both the cluster and its match, over rows in either


def wave_size(cells_each: int, model: Model, g: int, p: int) -> int:
    """How many views to hold at once: a power of two, for which they are padded anyway."""
    room = WAVE_BYTES // (32 * cells_each + run_bytes(model, g, p))
    return min(MOST_VIEWS, 1 << max(0, room.bit_length() - 1))


def resample(
    problem: Problem, model: Model, params: Any, bounds: Pair, n_samples: int, seed: int
) -> Refits:
    """Refit `params`, which are in working units, to resamples of the problem's rows."""
    data, options, (g, p) = problem.data, problem.options, params.means.shape
    rng, device = np.random.default_rng(seed), local_device(options.devices)
    frequencies, total = data.frequencies(), data.total_weight
    draws = max(2, round(total))  # a row of weight 3 is three rows, each drawn or not
    one = jax.tree.map(lambda array: np.asarray(array, data.dtype)[None], params)
    labels = labels_of(one, data, device)[0]
    size = min(wave_size(data.n, model, g, p), round_up(n_samples, 0))
    stop = Stop(options.tolerance, options.max_iter, SLACK if options.tol is None else 0.0)
    named = data.known is not None or bool({"means", "covariances"} & set(options.fixed))

    def matched(runs: Runs) -> Refits:
        found = runs.params(slice(None))
        orders, jaccard = np.empty((len(runs), g), int), np.empty((len(runs), g))
        for i, theirs in enumerate(labels_of(runs.state.params, data, device)):
            both = overlap(labels, theirs, frequencies, g + 1)
            either = both.sum(1)[:, None] + both.sum(0) - both
            share = np.divide(both, either, out=np.zeros_like(both), where=either > 0)[:g, :g]
            # Where the overlaps do not decide, a component keeps its number.
            gains = np.eye(g) if named else share + 1e-6 * np.eye(g)
            orders[i] = linear_sum_assignment(gains, maximize=True)[1]
            jaccard[i] = share[np.arange(g), orders[i]]
        arrays = found.weights, found.means, diagonals(found.eigenvalues, found.eigenvectors)
        weights, means, variances = (a[np.arange(len(runs))[:, None], orders] for a in arrays)
        return Refits(weights, means, variances, jaccard)

    parts = [Refits(np.empty((0, g)), np.empty((0, g, p)), np.empty((0, g, p)), np.empty((0, g)))]
    with Search(problem, Workload((g,), 1, 2 * n_samples)) as search:
        watch = search.progress.stage("Refitting resamples", n_samples)
        for first in range(0, n_samples, size):
            count = min(size, n_samples - first)
            weights = rng.multinomial(draws, frequencies / total, count) * (total / draws)
            viewed = replace(data, views=Views(np.resize(weights, (size, data.n))))
            previous = jax.tree.map(lambda array, count=count: np.repeat(array, count, 0), one)
            runs = begin(
                viewed,
                model,
                _as_moments(previous, total),
                np.tile(bounds, (count, 1, 1)),
                view=np.arange(count),
                previous=previous,
                momentum=options.tolerance > 0,
            )
            (runs,) = search.engine.advance([runs], stop, watch)
            if len(sound := np.flatnonzero(runs.loglik > -np.inf)):
                parts.append(matched(runs[sound]))
    return join(parts)


def _as_moments(params: Any, total: float) -> Any:
    """Moments whose M-step gives these parameters back."""
    values, axes = params.eigenvalues, params.eigenvectors
    scatter: Any = values if axes is None else compose(values, axes)
    noise_count = None if params.noise_weight is None else params.noise_weight * total
    return Moments(params.weights * total, params.means, scatter, noise_count)
