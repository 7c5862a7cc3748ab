"""Fit one model to many data sets of one size at once. Each is a view, with values of its own.

Every data set gets the same kinds of start and the same rule for its bounds. To keep the host's
share small, those are worked out for the whole stack together.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from rgpcm_jax.bounds.auto import TRIES, fading
from rgpcm_jax.constraints import Ratio
from rgpcm_jax.engine.data import Data, Views, join
from rgpcm_jax.engine.runs import Runs, begin, first_params, pool
from rgpcm_jax.models import Model
from rgpcm_jax.options.table import Options
from rgpcm_jax.search.moves import Search
from rgpcm_jax.starts import partitions
from rgpcm_jax.starts.moments import moments_of_partition

# Twice the gain in log L is compared with hundreds of others, and needs no more digits than this.
SLACK = 1e-3
STARTS = 4


def can_stack(options: Options) -> bool:
    """Whether the options leave nothing that needs each data set to be looked at alone."""
    plain = options.sample_weight is None and options.missing == "error" and not options.noise
    usual = options.init == "auto" and options.transform == (None,) and not options.fixed
    unscheduled = options.schedule is None or getattr(options.schedule, "regime", "") == "none"
    return plain and usual and unscheduled and options.bounds != "cv" and not options.batch_size


class Stack:
    """Data sets (sets, n, p) in their own units."""

    def __init__(self, x: np.ndarray, options: Options, room: int, least_floor: float) -> None:
        """`least_floor` is in fitted units, and there is `room` for that many sets in a wave."""
        self.options, (count, n, p) = options, x.shape
        centred, sd = x - x.mean(1, keepdims=True), x.std(1, ddof=1, keepdims=True)
        self.standardised = centred / sd
        self.size = 1.0 if options.scale else float(np.exp(np.log(sd).mean()))
        self.values = self.standardised if options.scale else centred / self.size
        self.weights, self._least_floor = np.ones(n), least_floor / self.size**2
        views = Views(np.ones((room, n)), np.resize(self.values, (room, n, p)))
        rows = Data(self.values[0], np.zeros(p), np.ones(p), options.dtype)
        self.data, self.count = replace(rows, views=views), count

    @cached_property
    def whitened(self) -> np.ndarray:
        return np.linalg.qr(self.standardised)[0]

    def runs(self, model: Model, g: int, n_starts: int, rng: np.random.Generator) -> Runs:
        """The starts are k-means on standardised and on whitened columns, and then random ones."""
        first = self._start(partitions.kmeans(self.standardised, self.weights, g, rng, TRIES), g)
        drawn = [first]
        for i in range(1, n_starts if g > 1 else 1):
            view = self.whitened if i % 4 < 2 else self.standardised
            if i % 2:
                labels = partitions.kmeans(view, self.weights, g, rng)
            else:
                rows = rng.random(view.shape[:2]).argsort(1)[:, :g, None]
                labels = partitions.nearest(view, np.take_along_axis(view, rows, axis=1))
            drawn.append(self._start(labels, g))
        moments = join(drawn)
        return begin(
            self.data,
            model,
            moments,
            np.tile(self._bounds(first, g), (len(drawn), 1))[:, None],
            view=np.tile(np.arange(self.count), len(drawn)),
            previous=first_params(model, moments, self.options.family[0]),
            momentum=self.options.n_starts is None and self.options.tolerance > 0,
        )

    def _start(self, labels: np.ndarray, g: int) -> Any:
        _, n, p = self.values.shape  # wider data are stacked only for diagonal models
        return moments_of_partition(self.values, self.weights, labels, g, diagonal=p >= n)

    def _bounds(self, kmeans: Any, g: int) -> np.ndarray:
        """(sets, 2). The automatic floor is taken from the first start's partition."""
        bounds, (count, n, p) = self.options.bounds, self.values.shape
        if isinstance(bounds, Ratio):
            return np.tile([0.0, bounds.c], (count, 1))
        if isinstance(bounds, tuple):
            return np.tile(bounds, (count, 1)) / self.size**2
        if bounds == "sample":
            return np.linalg.eigvalsh(self.values.mT @ self.values / (n - 1))[:, [0, -1]]
        within = pool(kmeans.scatter, kmeans.counts)[:, 0]
        least = (within if within.ndim == 2 else np.linalg.eigvalsh(within)).min(1)
        floor = np.maximum(least * fading(n, p, g), self._least_floor)
        ceiling = ((np.ptp(self.values, axis=1) / 2) ** 2).sum(1)
        return np.column_stack([floor, np.maximum(floor, ceiling)])


def best_runs(
    search: Search,
    stack: Stack,
    cells: list[tuple[Model, int]],
    n_starts: int,
    rng: np.random.Generator,
) -> list[Runs]:
    """For each model and number of components, each data set's best run."""
    stop = search.stop._replace(slack=SLACK if search.options.tol is None else 0.0)
    found = []
    for runs in search.engine.advance(
        [stack.runs(model, g, n_starts, rng) for model, g in cells], stop
    ):
        best = runs.loglik.reshape(-1, stack.count).argmax(0)
        found.append(runs[best * stack.count + np.arange(stack.count)])
    return found
