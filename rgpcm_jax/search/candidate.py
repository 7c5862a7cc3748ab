"""A candidate: one model, number of components and family, with what its starts have found."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from rgpcm_jax.constraints import Pair, Parameters, Ratio, Schedule
from rgpcm_jax.engine.data import Data
from rgpcm_jax.engine.devices import local_device
from rgpcm_jax.engine.runs import Runs
from rgpcm_jax.engine.scoring import responsibilities
from rgpcm_jax.kernels.types import Status
from rgpcm_jax.models import Model, find_model, penalty
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.starts.base import Starts

# How many of its best runs a candidate keeps, so that they can go on.
LEADERS = 3
MANY_ROWS = 30
# A component holds stray outliers if it has under this share of the rows, and is this many times
# as wide as the typical row's component.
STRAY_SHARE, STRAY_WIDTH = 0.05, 3.0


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
    model: Model
    g: int
    family: str
    bounds: Pair  # in working units
    cv: np.ndarray | None = None  # floors in fitted units, and their held-out log L
    endings: dict[int, Ending] = field(default_factory=dict)  # by the number of the start
    leaders: Runs | None = None  # the best first
    screened: Runs | None = None  # the leaders on a subsample, until they go on to all the rows
    restarted: bool = False  # whether the leaders' traces began again, without their schedule
    finished: bool = False  # whether it has had the full search
    strict_floor: float = 0.0  # only a component of many rows may go below it
    least_rows: float = 0.0  # a run with a smaller component counts as having lost it

    @property
    def key(self) -> tuple[str, int, str, str | None]:
        return self.model.name, self.g, self.family, self.problem.power and "power"

    @property
    def running_model(self) -> Model:
        """Held covariances may have any form."""
        return find_model("VV") if "covariances" in self.problem.options.fixed else self.model

    @property
    def basis(self) -> np.ndarray | None:
        """That of the rows' span, if it is fitted there."""
        spanned = fits_in_span(self.problem, self.model, self.family)
        return self.problem.span.basis if spanned else None

    @property
    def data(self) -> Data:
        return self.problem.data if self.basis is None else self.problem.span.data

    @property
    def n_parameters(self) -> int:
        problem, options = self.problem, self.problem.options
        powers = 0 if problem.power is None else problem.power.n_parameters
        shape = self.g, problem.data.p
        return self.model.n_parameters(*shape, options.fixed, self.family, options.noise) + powers

    @property
    def many_rows(self) -> int:
        """So many rows are no chance alignment."""
        return max(MANY_ROWS, 5 * self.problem.data.p)

    def score(self, criterion: str) -> float:
        """The criterion of its best run so far, and infinite if there is none."""
        runs = self.leaders or self.screened
        if runs is None:
            return np.inf
        cost = penalty(criterion, self.problem.data.total_weight)
        # Each row of a subsample counts many times, and so does its noise.
        if runs is self.screened:
            cost += 2 * (self.problem.sample.inflation - 1)
        doubt = float(runs.state.doubt[0]) if criterion == "icl" else 0.0
        return float(-2 * runs.loglik[0] + cost * self.n_parameters + 2 * doubt)

    def memberships(self, rows: np.ndarray) -> np.ndarray:
        """(rows, G) responsibilities under its best run."""
        assert self.leaders is not None
        data, device = self.data, local_device(self.problem.options.devices)
        subset = data.subset(rows, data.frequencies(rows))
        return responsibilities(self.leaders.params(0), subset, device)[:, : self.g]

    def regime(self, i: int) -> str:
        options = self.problem.options
        if options.schedule is not None:
            return getattr(options.schedule, "regime", "custom")
        # With few iterations, a schedule would use them all up.
        if isinstance(options.bounds, Ratio) or options.max_iter < 2 * Schedule.length:
            return "none"
        return self.starts.recipe(i).regime

    def record(self, runs: Runs, apart: float = 0.0) -> None:
        """Note how the runs stand, and keep the best whose likelihoods differ by over `apart`."""
        state, screening = runs.state, runs.data is not self.data
        ended = (runs.loglik > -np.inf) & (state.status != Status.RUNNING)
        counts = state.moments.counts
        if self.strict_floor:
            thin = state.params.eigenvalues.min(2) < self.strict_floor
            state.status[ended & (thin & (counts < self.many_rows)).any(1)] = Status.DEGENERATE
        if self.least_rows and self.g > 1:
            state.status[ended & has_outlier_cluster(runs, self.least_rows)] = Status.EMPTY
        logliks = np.where(runs.loglik > -np.inf, runs.loglik, np.nan).tolist()
        for i, *fields in zip(runs.start.tolist(), logliks, state.status, runs.traces, strict=True):
            ending = Ending(*fields)
            unfinished = screening or ending.status == Status.RUNNING
            self.endings[i] = ending.dropped() if unfinished else ending
        if screening:
            self.screened = _best(self.screened, runs, apart)
        else:
            self.leaders = _best(self.leaders, runs, apart)

    def afresh(self, **changes: Any) -> "Candidate":
        """A copy with no runs."""
        blank = replace(
            self, endings={}, leaders=None, screened=None, restarted=False, finished=False
        )
        return replace(blank, **changes)

    def continued(self, **changes: Any) -> "Candidate":
        """A copy for the best start to go on in. The other starts count as dropped."""
        endings = {i: ending.dropped() for i, ending in self.endings.items()}
        return self.afresh(endings=endings, restarted=True, finished=self.finished, **changes)


def fits_in_span(problem: Problem, model: Model, family: str) -> bool:
    """With more columns than rows, a model that can turn its axes is fitted in their span.

    That is exact if every other direction simply gets the floor.
    """
    data, options, bounds = problem.data, problem.options, problem.options.bounds
    if data.n >= data.p or data.n_gaps or options.noise:
        return False
    floored = bounds[0] > 0 if isinstance(bounds, tuple) else bounds in ("auto", "cv")
    free = not (options.fixed or isinstance(options.init, Parameters))
    return floored and free and family == "gaussian" and model.closed_form and not model.diagonal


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
    counts = runs.state.moments.counts
    with np.errstate(all="ignore"):  # a failed run may hold anything
        shares = counts / counts.sum(1, keepdims=True)
        log_widths = np.log(runs.state.params.eigenvalues).mean(2) / 2
        wide = log_widths - (shares * log_widths).sum(1, keepdims=True) > np.log(STRAY_WIDTH)
    return ((counts < least_rows) | (wide & (shares < STRAY_SHARE))).any(1)


def _best(kept: Runs | None, new: Runs, apart: float) -> Runs | None:
    others = [] if kept is None else [k for k, i in enumerate(kept.start) if i not in new.start]
    runs = new
    if kept is not None and others:
        runs = (kept if len(others) == len(kept) else kept[others]) + new
    loglik, chosen = runs.loglik, []  # type: ignore[var-annotated]
    for i in np.argsort(-loglik, kind="stable"):
        if len(chosen) == LEADERS or loglik[i] == -np.inf:
            break
        if not chosen or loglik[chosen[-1]] - loglik[i] > apart:
            chosen.append(i)
    if chosen == list(range(len(runs))):
        return runs
    return runs[chosen] if chosen else None
