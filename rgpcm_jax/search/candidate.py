"""A candidate: one specification and number of components, with what its starts have found."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rgpcm_jax.constraints import Pair, Ratio, Schedule
from rgpcm_jax.em.block import Specification
from rgpcm_jax.em.types import Status
from rgpcm_jax.engine.devices import local_device
from rgpcm_jax.engine.runs import Runs
from rgpcm_jax.engine.scoring import responsibilities
from rgpcm_jax.options.criteria import penalty
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.problem.ties import many_rows
from rgpcm_jax.starts.base import Recipe, Starts

# How many of its best runs a candidate keeps, so that they can go on.
LEADERS = 3
# Splitting readily finds a component on a row or two, which only the floor keeps finite. A borrowed
# start that ends with one has failed.
LONE_ROWS = 2.5


class Ending(NamedTuple):
    """Where a start stands."""

    loglik: float  # NaN if it failed or was dropped
    status: int
    trace: np.ndarray

    def dropped(self) -> "Ending":
        return self if np.isnan(self.loglik) else Ending(np.nan, Status.DROPPED, self.trace)


@dataclass(eq=False)
class Candidate:
    problem: Problem
    starts: Starts
    spec: Specification
    g: int
    bounds: Pair  # in working units
    cv: np.ndarray | None = None  # floors in fitted units, and their held-out log L
    endings: dict[int, Ending] = field(default_factory=dict)  # by the number of the start
    met: frozenset[bytes] = frozenset()  # marks of the partitions that it has reached or borrowed
    leaders: Runs | None = None  # the best first
    screened: Runs | None = None  # the leaders on a subsample, until they go on to all the rows
    restarted: bool = False  # whether the leaders' traces began again, without their schedule
    finished: bool = False  # whether it has had the full search
    strict_floor: float = 0.0  # only a component of many rows may go below it
    least_rows: float = 0.0  # a run with a smaller component counts as having lost it

    @cached_property
    def n_parameters(self) -> int:
        """With no column set aside."""
        power = self.problem.units.power
        return self.spec.n_parameters(self.g) + (0 if power is None else power.n_parameters)

    @property
    def n_drawn(self) -> int:
        """Its own starts are numbered from 0, and those that it has borrowed from −1 down."""
        return max(self.endings, default=-1) + 1

    @property
    def best(self) -> Runs:
        """Its best run on all the rows. It must have one."""
        assert self.leaders is not None
        return self.leaders if len(self.leaders) == 1 else self.leaders.first

    def score(self, criterion: str) -> float:
        """The criterion of its best run so far, and infinite if there is none."""
        runs = self.leaders or self.screened
        if runs is None:
            return np.inf
        cost = penalty(criterion, self.problem.data.total_weight)
        # Each row of a subsample counts many times, and so does its noise.
        if runs is self.screened:
            cost += 2 * (self.problem.sample.inflation - 1)
        entropy = float(runs.state.min_entropy[0]) if criterion == "icl" else 0.0
        return self._penalised(runs, cost) + 2 * entropy

    @property
    def misfit(self) -> float:
        """−2 log L of its best run, plus the 1 that each parameter gains from noise alone."""
        return self._penalised(self.best, 1.0)

    def memberships(self, rows: np.ndarray) -> np.ndarray:
        """(rows, G) responsibilities under its best run."""
        data, device = self.problem.data, local_device(self.problem.options.devices)
        subset = data.subset(rows, data.frequencies(rows))
        return responsibilities(self.best, subset, device)[:, : self.g]

    def recipe(self, i: int) -> Recipe:
        return self.starts.recipe(i) if i >= 0 else Recipe("borrowed")

    def regime(self, i: int) -> str:
        options = self.problem.options
        if options.schedule is not None:
            return getattr(options.schedule, "regime", "custom")
        # With few iterations, a schedule would use them all up.
        hurried = options.max_iter < 2 * Schedule.length
        if isinstance(options.bounds, Ratio) or hurried or not self.problem.data.p:
            return "none"
        return self.recipe(i).regime

    def record(self, runs: Runs, margin: float = 0.0) -> None:
        """Note how the runs stand, and keep the best whose likelihoods differ by over `margin`."""
        runs, screening = self._vetted(runs), runs.data is not self.problem.data
        logliks = np.where(runs.loglik > -np.inf, runs.loglik, np.nan).tolist()
        endings = map(Ending, logliks, runs.state.status, runs.arrays.traces)
        for i, ending in zip(runs.arrays.number.tolist(), endings, strict=True):
            unfinished = screening or ending.status == Status.RUNNING
            self.endings[i] = ending.dropped() if unfinished else ending
        if screening:
            self.screened = _best(self.screened, runs, margin)
        else:
            self.leaders = _best(self.leaders, runs, margin)

    def continued(self) -> "Candidate":
        """A copy for the best start to go on in. The other starts count as dropped."""
        endings = {i: ending.dropped() for i, ending in self.endings.items()}
        return replace(self, endings=endings, leaders=None, screened=None, restarted=True)

    def _penalised(self, runs: Runs, cost: float) -> float:
        """−2 log L of the first run, plus `cost` for each parameter that it uses."""
        bonus, n_spared = runs.bonus[:, 0].tolist()
        return float(-2 * (runs.loglik[0] - bonus) + cost * (self.n_parameters - n_spared))

    def _vetted(self, runs: Runs) -> Runs:
        """Count as failed the runs that have ended with a component that is not allowed."""
        ended = (runs.loglik > -np.inf) & (runs.state.status != Status.RUNNING)
        if (borrowed := runs.arrays.number < 0).any():
            runs = runs.marked(ended & borrowed & (runs.counts < LONE_ROWS).any(1), Status.EMPTY)
        if self.strict_floor:
            few = runs.counts < many_rows(self.problem.data.p)
            thin = few & (_spreads(runs) < self.strict_floor).any(2)
            runs = runs.marked(ended & thin.any(1), Status.DEGENERATE)
        if self.least_rows and self.g > 1:
            runs = runs.marked(ended & has_outlier_cluster(runs, self.least_rows), Status.EMPTY)
        return runs


def leading(candidates: list[Candidate], criterion: str, count: int = 1) -> list[Candidate]:
    """Those with the best `count` scores, in order.

    Models that coincide differ only by rounding. They share a place, and keep their order.
    """
    scores = {c: float(f"{c.score(criterion):.9e}") for c in candidates}
    places = sorted(set(scores.values()) - {np.inf})[:count]
    return sorted(
        (c for c in candidates if places and scores[c] <= places[-1]), key=scores.__getitem__
    )


def winners(candidates: list[Candidate]) -> list[Candidate]:
    """Those that lead by the caller's criterion, by ICL and by BIC."""
    criteria = dict.fromkeys([candidates[0].problem.options.criterion, "icl", "bic"])
    return list(dict.fromkeys(c for name in criteria for c in leading(candidates, name)))


def has_outlier_cluster(runs: Runs, least_rows: float) -> np.ndarray:
    pairs = zip(runs.spec.blocks, runs.state.params.blocks, strict=True)
    strays = [block.strays(params, runs.counts) for block, params in pairs]
    return np.any([runs.counts < least_rows, *strays], (0, 2))


def _spreads(runs: Runs) -> np.ndarray:
    pairs = zip(runs.spec.blocks, runs.state.params.blocks, strict=True)
    found = [own for block, params in pairs if (own := block.spreads(params)) is not None]
    return np.concatenate(found, 2) if found else np.ones((*runs.counts.shape, 1))


def _best(kept: Runs | None, new: Runs, margin: float) -> Runs | None:
    runs, renewed = new, new.arrays.number.tolist()
    if kept and (others := [k for k, i in enumerate(kept.arrays.number) if i not in renewed]):
        runs = (kept if len(others) == len(kept) else kept[others]) + new
    loglik = runs.loglik
    chosen: list[int] = []
    for i in np.argsort(-loglik, kind="stable"):
        if len(chosen) == LEADERS or loglik[i] == -np.inf:
            break
        if not chosen or loglik[chosen[-1]] - loglik[i] > margin:
            chosen.append(i)
    if chosen == list(range(len(runs))):
        return runs
    return runs[chosen] if chosen else None
