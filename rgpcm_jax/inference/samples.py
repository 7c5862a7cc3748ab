"""Fit mixtures to many data sets of one size at once. Each is a view, with values of its own.

Every data set gets the same kinds of start and the same rule for its bounds. To keep the host's
share small, those are worked out for the whole stack together.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import numpy as np

from rgpcm_jax.em.block import Specification
from rgpcm_jax.em.types import Statistics
from rgpcm_jax.engine.data import Data, Views, join, stack, take
from rgpcm_jax.engine.runs import Runs, begin, start_from
from rgpcm_jax.options.table import Options
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.problem.sample import indicators
from rgpcm_jax.search.candidate import has_outlier_cluster
from rgpcm_jax.search.moves import Search
from rgpcm_jax.starts import partitions
from rgpcm_jax.starts.base import Recipe, one_hot

Entrant = tuple[Specification, int]  # with its number of components
# From data sets, the same whitened, and some partitions of each, to their bounds as (sets, 2).
BoundsRule = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

# So few sets are not worth a program of their own. Each goes through the usual ones, as a table.
FEW_SETS = 20
RECIPES = (
    Recipe("kmeans", "standardised"),
    Recipe("kmeans", "whitened"),
    Recipe("points", "whitened"),
    Recipe("points", "standardised"),
)


def can_stack(options: Options) -> bool:
    """Whether the options leave nothing that needs each data set to be looked at alone."""
    plain = options.sample_weight is None and not options.noise
    usual = options.init == "auto" and options.transform == (None,) and not options.fixed
    return (
        plain and usual and not (options.scheduled or options.batch_size or options.bounds == "cv")
    )


class Stack:
    """Data sets (sets, n, p) in the problem's working units. A wave has `room` for so many.

    The codes of any categories follow the numbers.
    Under survey weights, row i of every set has the same one of `weights`.
    """

    def __init__(
        self,
        problem: Problem,
        x: np.ndarray,
        weights: np.ndarray,
        room: int,
        rule: BoundsRule,
        rng: np.random.Generator,
    ) -> None:
        self.options, self.rule, self.rng, (_, n, width) = problem.options, rule, rng, x.shape
        p = width - problem.data.width + problem.data.p
        x, codes = x[..., :p], x[..., p:].astype(np.int8)
        centred, sd = x - x.mean(1, keepdims=True), x.std(1, ddof=1, keepdims=True)
        self.standardised, self.weights = centred / np.where(sd > 0, sd, 1), weights
        self.whitened = np.linalg.qr(self.standardised)[0] * np.sqrt(n)
        # A tied value must stay where its interval is.
        self.values = x if problem.ties else self.standardised if self.options.scale else centred
        self.cells = np.concatenate([self.values, codes], axis=2)
        self.codes = codes if codes.size else None
        self.levels = indicators(codes) if codes.size else codes
        views = Views(np.tile(weights, (room, 1)), np.resize(self.cells, (room, n, width)))
        rows = self.values[0], np.zeros(p), np.ones(p), self.options.dtype
        self.data = replace(Data(*rows), weights=weights, views=views, codes=take(self.codes, 0))

    def best_logliks(
        self,
        search: Search,
        entrants: list[Entrant],
        n_starts: int,
        slack: float,
        least_rows: float = 0,
    ) -> np.ndarray:
        """(entrants, sets): the best start's log-likelihood, less a constant, or −∞ if all failed.

        They share the loosest of their bounds, so that more components can do no worse. With
        `least_rows`, a run fails if it makes a cluster of outliers. Parameters that a run leaves
        unused are credited at BIC's price.
        """
        labels = {g: self._labels(g, n_starts) for g in dict.fromkeys(g for _, g in entrants)}
        each = np.array([self.rule(self.values, self.whitened, tried) for tried in labels.values()])
        bounds = np.column_stack([each[..., 0].min(0), each[..., 1].max(0)])
        sets, best = [self._runs(spec, g, labels[g], bounds) for spec, g in entrants], []
        for runs in self._advance(search, sets, slack):
            refused = has_outlier_cluster(runs, least_rows) if least_rows else False
            bonus, n_spared = np.nan_to_num(runs.bonus)
            loglik = runs.loglik - bonus + n_spared * np.log(self.weights.sum()) / 2
            best.append(np.where(refused, -np.inf, loglik).reshape(-1, len(bounds)).max(0))
        return np.array(best)

    def _advance(self, search: Search, sets: list[Runs], slack: float) -> list[Runs]:
        count = len(self.values)
        if count > FEW_SETS:
            return search.engine.advance(sets, slack)
        tables = [
            replace(self.data, x=values, views=None, codes=take(self.codes, k))
            for k, values in enumerate(self.values)
        ]
        alone = [
            Runs(table, runs.spec, runs[k::count].arrays)
            for runs in sets
            for k, table in enumerate(tables)
        ]
        done = search.engine.advance(alone, slack)
        each = [
            stack([runs.arrays for runs in done[k : k + count]]) for k in range(0, len(done), count)
        ]
        whole = jax.tree.map(lambda a: a.swapaxes(0, 1).reshape(-1, *a.shape[2:]), each)
        return [replace(runs, arrays=arrays) for runs, arrays in zip(sets, whole, strict=True)]

    def _labels(self, g: int, n_starts: int) -> np.ndarray:
        """(starts, sets, n)."""
        count, n, _ = self.values.shape
        if g == 1:
            return np.zeros((1, count, n), int)
        recipes = (RECIPES[i % len(RECIPES)] for i in range(n_starts))
        draws = ((partitions.KINDS[kind], getattr(self, scaling)) for kind, scaling, _ in recipes)
        joint = ((draw, np.concatenate([x, self.levels], axis=2)) for draw, x in draws)
        return np.array([draw(x, self.weights, g, self.rng) for draw, x in joint])

    def _runs(self, spec: Specification, g: int, labels: np.ndarray, bounds: np.ndarray) -> Runs:
        pieces = [[(self.cells, one_hot(start, g) * self.weights)] for start in labels]
        found = join(
            [tuple(block.first_statistics(each) for block in spec.blocks) for each in pieces]
        )
        return begin(
            self.data,
            spec,
            start_from(spec, Statistics(None, found)),
            np.tile(bounds, (len(labels), 1))[:, None],
            tol=self.options.tolerance,
            max_iter=self.options.max_iter,
            view=np.tile(np.arange(len(bounds)), len(labels)) if len(bounds) > FEW_SETS else None,
            momentum=self.options.n_starts is None and self.options.tolerance > 0,
        )
