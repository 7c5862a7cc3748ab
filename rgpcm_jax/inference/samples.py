"""Fit one model to many data sets of one size at once. Each is a view, with values of its own.

Every data set gets the same kinds of start and the same rule for its bounds. To keep the host's
share small, those are worked out for the whole stack together.
"""

from functools import cached_property
from typing import Any

import numpy as np

from rgpcm_jax.bounds.auto import fading
from rgpcm_jax.constraints import Ratio
from rgpcm_jax.covariances import pool
from rgpcm_jax.engine.data import Data, Views, join
from rgpcm_jax.engine.runs import Runs, begin, first_params
from rgpcm_jax.models import Model
from rgpcm_jax.options.table import Options
from rgpcm_jax.search.candidate import has_outlier_cluster
from rgpcm_jax.search.moves import Search
from rgpcm_jax.starts import partitions
from rgpcm_jax.starts.moments import moments_of_partition


def can_stack(options: Options) -> bool:
    """Whether the options leave nothing that needs each data set to be looked at alone."""
    plain = options.sample_weight is None and options.missing == "error" and not options.noise
    usual = options.init == "auto" and options.transform == (None,) and not options.fixed
    return (
        plain and usual and not (options.scheduled or options.batch_size or options.bounds == "cv")
    )


class Stack:
    """Data sets (sets, n, p) in their own units.

    `least_floor` is in fitted units, and a wave has `room` for that many sets.
    """

    def __init__(
        self,
        x: np.ndarray,
        options: Options,
        room: int,
        least_floor: float,
        n_starts: int,
        rng: np.random.Generator,
    ) -> None:
        self.options, self.n_starts, self.rng, (self.count, n, p) = options, n_starts, rng, x.shape
        centred, sd = x - x.mean(1, keepdims=True), x.std(1, ddof=1, keepdims=True)
        self.standardised = centred / sd
        self.size = 1.0 if options.scale else float(np.exp(np.log(sd).mean()))
        self.values = self.standardised if options.scale else centred / self.size
        self.weights, self._least_floor = np.ones(n), least_floor / self.size**2
        views = Views(np.ones((room, n)), np.resize(self.values, (room, n, p)))
        self.data = Data(self.values[0], np.zeros(p), np.ones(p), options.dtype, views=views)

    def best_logliks(
        self, search: Search, cells: list[tuple[Model, int]], slack: float, least_rows: float = 0
    ) -> np.ndarray:
        """(cells, sets): the best start's log-likelihood, less a constant, or −∞ if all failed.

        The cells share the loosest of their bounds, so that more components can do no worse. With
        `least_rows`, a run fails if it makes a cluster of outliers.
        """
        starts = {g: self._starts(g) for g in dict.fromkeys(g for _, g in cells)}
        each = np.array([self._bounds(drawn, g) for g, drawn in starts.items()])
        bounds = np.column_stack([each[..., 0].min(0), each[..., 1].max(0)])
        sets, best = [self._runs(model, starts[g], bounds) for model, g in cells], []
        for runs in search.engine.advance(sets, search.stop._replace(slack=slack)):
            refused = has_outlier_cluster(runs, least_rows) if least_rows else False
            best.append(np.where(refused, -np.inf, runs.loglik).reshape(-1, self.count).max(0))
        return np.array(best)

    @cached_property
    def _whitened(self) -> np.ndarray:
        return np.linalg.qr(self.standardised)[0]

    def _starts(self, g: int) -> list:
        """k-means on standardised and on whitened columns, in turn with random rows as centres."""
        if g == 1:
            return [self._start(np.zeros(self.values.shape[:2], int), g)]
        rng, drawn = self.rng, []
        for i in range(self.n_starts):
            view = self._whitened if i % 4 in (1, 2) else self.standardised
            if i % 4 < 2:
                labels = partitions.kmeans(view, self.weights, g, rng)
            else:
                rows = rng.random(view.shape[:2]).argsort(1)[:, :g, None]
                labels = partitions.nearest(view, np.take_along_axis(view, rows, axis=1))
            drawn.append(self._start(labels, g))
        return drawn

    def _runs(self, model: Model, starts: list, bounds: np.ndarray) -> Runs:
        moments = join(starts)
        return begin(
            self.data,
            model,
            moments,
            np.tile(bounds, (len(starts), 1))[:, None],
            view=np.tile(np.arange(self.count), len(starts)),
            previous=first_params(model, moments, self.options.family[0]),
            momentum=self.options.n_starts is None and self.options.tolerance > 0,
        )

    def _start(self, labels: np.ndarray, g: int) -> Any:
        _, n, p = self.values.shape  # wider data are stacked only for diagonal models
        return moments_of_partition(self.values, self.weights, labels, g, diagonal=p >= n)

    def _bounds(self, starts: list, g: int) -> np.ndarray:
        """(sets, 2). The automatic floor is taken from the tightest of the starts' partitions."""
        bounds, (count, n, p) = self.options.bounds, self.values.shape
        if isinstance(bounds, Ratio):
            return np.tile([0.0, bounds.c], (count, 1))
        if isinstance(bounds, tuple):
            return np.tile(bounds, (count, 1)) / self.size**2
        if bounds == "sample":
            return np.linalg.eigvalsh(self.values.mT @ self.values / (n - 1))[:, [0, -1]]
        within = np.array([pool(start.scatter, start.counts)[:, 0] for start in starts])
        spectra = within if within.ndim == 3 else np.linalg.eigvalsh(within)
        tightest = np.log(np.maximum(spectra, self._least_floor)).sum(2).argmin(0)
        spectra = spectra[tightest, np.arange(count)]
        # A partition along a 0/1 column leaves no spread there.
        least = np.where(spectra > self._least_floor, spectra, spectra.max(1)[:, None]).min(1)
        floor = np.maximum(least * fading(n, p, g), self._least_floor)
        ceiling = ((np.ptp(self.values, axis=1) / 2) ** 2).sum(1)
        return np.column_stack([floor, np.maximum(floor, ceiling)])
