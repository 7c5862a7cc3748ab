"""The results of a search so far: a row for each start, and the best runs of each candidate."""

from dataclasses import dataclass, replace
from typing import Self

import jax
import numpy as np

from rgpcm_jax.arrays import Columnar, groups, ranks
from rgpcm_jax.data.options import Options
from rgpcm_jax.engine.block import Fitted
from rgpcm_jax.engine.data import Data
from rgpcm_jax.engine.hardware import local_device
from rgpcm_jax.engine.runs import Runs
from rgpcm_jax.engine.scoring import labels_of, score_runs
from rgpcm_jax.kernels.em import Status
from rgpcm_jax.kernels.mixture import penalty
from rgpcm_jax.search.candidates import Candidates, Schedules

# A candidate keeps this many of its best runs, so that they can be continued.
LEADERS = 3
# Splitting readily finds a component on a row or two, which only the floor keeps finite.
WARM_START_ROWS = 2.5
NEGLIGIBLE_GAIN = 0.01
# Runs that pause on the way to one optimum differ by up to this many of their last gains.
SAME_OPTIMUM = 10


@dataclass(frozen=True, eq=False)
class Starts(Columnar):
    """A table with a row for each start. A run's id is its row number here."""

    candidate: np.ndarray
    number: np.ndarray  # a candidate's own starts count up from 0, and its warm starts down from −1
    regime: np.ndarray  # its index among the search's schedules
    source: np.ndarray  # the `signature` of the partition that a warm start came from
    moved: np.ndarray  # True if it is a repair of its candidate's own best fit
    priced: np.ndarray  # True once a repair of it has been tried
    optimum: np.ndarray  # equal for the starts that have reached their candidate's best together
    resumed: np.ndarray  # True if its trace began again, without the schedule
    screened: np.ndarray  # True while it runs on a subsample
    gaining: np.ndarray  # True if the race stopped it while it was still gaining
    status: np.ndarray
    n_iter: np.ndarray
    objective: np.ndarray  # what EM maximises: log L with any log-prior, or −∞ after a failure
    loglik: np.ndarray
    entropy: np.ndarray  # the entropy that ICL penalises
    n_unused: np.ndarray  # the number of parameters that column selection leaves unused
    signature: (
        np.ndarray
    )  # equal for partitions whose components have nearly the same sizes and places

    @classmethod
    def new(
        cls,
        candidate: np.ndarray,
        number: np.ndarray,
        regime: np.ndarray,
        source: np.ndarray | int,
        screened: np.ndarray,
        first_id: int = 0,
    ) -> Self:
        count = len(candidate)
        return cls(
            candidate=candidate,
            number=number,
            regime=regime,
            source=np.full(count, source),
            moved=np.zeros(count, bool),
            priced=np.zeros(count, bool),
            optimum=first_id + np.arange(count),
            resumed=np.zeros(count, bool),
            screened=screened,
            gaining=np.zeros(count, bool),
            status=np.zeros(count, int),
            n_iter=np.zeros(count, int),
            objective=np.zeros(count),
            loglik=np.zeros(count),
            entropy=np.zeros(count),
            n_unused=np.zeros(count),
            signature=np.zeros(count, int),
        )

    def outcomes(self, winner: np.ndarray | bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return each start's log L (or NaN) and status. An unfinished start counts as dropped."""
        left = (self.screened & (self.status <= Status.MAX_ITER)) | (self.status == Status.RUNNING)
        left |= self.gaining & (self.status == Status.CONVERGED) & np.logical_not(winner)
        status = np.where(left, Status.DROPPED, self.status)
        return np.where(status <= Status.MAX_ITER, self.loglik, np.nan), status


@dataclass(frozen=True, eq=False)
class Standings:
    """A search at one moment. No method changes it. `ids` are row numbers of `candidates`."""

    candidates: Candidates
    schedules: Schedules
    starts: Starts
    leaders: Runs  # each candidate's best few runs
    best_leader: np.ndarray  # for each candidate, its best run's row in `leaders`, or −1
    traces: tuple[np.ndarray, ...]  # in the format of `Engine.advance`

    @classmethod
    def of(cls, candidates: Candidates, schedules: Schedules | None = None) -> Self:
        """Begin a search, in which no candidate has had a start."""
        none = np.empty(0, int)
        return cls(
            candidates=candidates,
            schedules=schedules or Schedules(candidates.problem[0].options),
            starts=Starts.new(none, none, none, 0, none > 0),
            leaders=Runs.none(),
            best_leader=np.full(len(candidates), -1),
            traces=(np.empty((0, 4)),),
        )

    @property
    def options(self) -> Options:
        return self.candidates.problem[0].options

    @property
    def device(self) -> jax.Device:
        return local_device(self.options.devices)

    def with_candidates(self, new: Candidates) -> tuple[Self, np.ndarray]:
        """Add candidates. Also return their ids."""
        ids = len(self.candidates) + np.arange(len(new))
        candidates = Candidates.join([self.candidates, new])
        best_leader = np.append(self.best_leader, np.full(len(new), -1))
        return replace(self, candidates=candidates, best_leader=best_leader), ids

    def with_successors(
        self, old_ids: np.ndarray, new: Candidates
    ) -> tuple[Self, np.ndarray, np.ndarray]:
        """Add a successor to each candidate, with copies of its starts that count as dropped.

        Also return the successors' ids, and the ids of the copies of the best starts.
        """
        standings, ids = self.with_candidates(new)
        pair, row = np.nonzero(old_ids[:, None] == self.starts.candidate)
        copies = replace(self.starts[row], candidate=ids[pair]).changed(priced=False)
        copies = copies.changed(copies.objective > -np.inf, status=Status.DROPPED)
        is_best = row == self.leaders.id[self.best_leader[old_ids[pair]]]
        standings = replace(standings, starts=Starts.join([self.starts, copies]))
        return standings, ids, len(self.starts) + np.flatnonzero(is_best)

    def with_starts(
        self,
        ids: np.ndarray,
        numbers: np.ndarray,
        regimes: np.ndarray,
        sources: np.ndarray | int = 0,
    ) -> tuple[Self, np.ndarray]:
        """Add a start for each of `ids`. Also return the starts' own ids."""
        new = Starts.new(
            ids, numbers, regimes, sources, self.candidates.screened[ids], len(self.starts)
        )
        standings = replace(self, starts=Starts.join([self.starts, new]))
        return standings, len(self.starts) + np.arange(len(new))

    def next_numbers(self, ids: np.ndarray) -> np.ndarray:
        """Number a new start for each of `ids`, in which a candidate may occur several times."""
        return self.count(ids, self.starts.number >= 0) + ranks(ids)

    def count(self, ids: np.ndarray, among: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Count the starts that each candidate has had."""
        return np.bincount(self.starts.candidate[among], minlength=len(self.candidates))[ids]

    def at_best(self) -> np.ndarray:
        """Mark the starts that have reached their candidate's best optimum."""
        return self.starts.optimum == self.of_best(self.starts.optimum, self.starts.candidate, -1)

    def count_at_best(self, ids: np.ndarray, among: np.ndarray) -> np.ndarray:
        return self.count(ids, among & self.at_best())

    def has_fit(self, ids: np.ndarray) -> np.ndarray:
        return self.best_leader[ids] >= 0

    def best(self, ids: np.ndarray | list[int]) -> Runs:
        """Return the best run of each candidate. Every candidate must have a fit."""
        return self.leaders[self.best_leader[ids]]

    def mixture(self, k: int) -> tuple[np.ndarray, list[Fitted]]:
        """Return the weights and the blocks of a candidate's best run, in working units."""
        params = self.leaders.state(self.best_leader[k]).params
        pairs = zip(self.candidates.spec[k].blocks, params.blocks, strict=True)
        return params.weights, [block.fitted(own) for block, own in pairs]

    def rows_of(self, k: int, rows: np.ndarray | None) -> Data:
        """Return a candidate's `rows`, reweighted to the full total, or by default its sample."""
        if rows is None:
            return self.candidates.sample[k].data
        data = self.candidates.problem[k].data
        weights = data.frequencies(rows)
        return data.subset(rows, weights * (data.total_weight / weights.sum()))

    def labels(self, ids: np.ndarray, rows: np.ndarray | None = None) -> np.ndarray:
        """Return the labels (ids, rows) under each candidate's best run."""
        parts = groups(self.candidates.sample[ids])
        pairs = ((self.best(ids[k]), self.rows_of(ids[k[0]], rows)) for k in parts)
        labels = np.concatenate([labels_of(runs, data, self.device) for runs, data in pairs])
        return labels[np.argsort(np.concatenate(parts))]

    def responsibilities(self, ids: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Return the responsibilities (ids, G, rows), zero beyond each candidate's components."""
        g = self.candidates.g[ids]
        result = np.zeros((len(ids), g.max(), len(rows)))
        for k in groups(self.candidates.sample[ids]):
            runs = self.best(ids[k])
            data = self.rows_of(ids[k[0]], rows)
            most = g[k].max()
            for index, chunk, z, _ in score_runs(runs, data, self.device):
                result[k[index], :most, chunk] = z[:, :most]
        return result

    def of_best(self, column: np.ndarray, ids: np.ndarray, otherwise: float) -> np.ndarray:
        """Look up a column of `starts` for each candidate's best run."""
        return np.append(column[self.leaders.id], otherwise)[self.best_leader[ids]]

    def penalised(self, ids: np.ndarray, price: np.ndarray | float) -> np.ndarray:
        """Return −2 log L plus `price` for each parameter in use, or infinity without a fit."""
        used = self.candidates.n_parameters[ids] - self.of_best(self.starts.n_unused, ids, 0)
        return price * used - 2 * self.of_best(self.starts.loglik, ids, -np.inf)

    def score(self, ids: np.ndarray, criterion: str) -> np.ndarray:
        price = np.full(np.shape(ids), penalty(criterion, self.candidates.n[ids], np.log))
        # Each row of a subsample counts many times, and so does its sampling error.
        if (screened := self.of_best(self.starts.screened, ids, False)).any():
            price += 2 * screened * [own.inflation - 1 for own in self.candidates.sample[ids]]
        entropy = self.of_best(self.starts.entropy, ids, 0) if criterion == "icl" else 0
        return self.penalised(ids, price) + 2 * entropy

    def leading(self, ids: np.ndarray, criterion: str, places: float = np.inf) -> np.ndarray:
        """Return the candidates in the first `places` for their data set, best first.

        Models that coincide differ only by rounding. They share a place, and keep their order.
        """
        ids = ids[self.has_fit(ids)]
        scores = self.score(ids, criterion)
        data_set = self.candidates.data_set[ids]
        order = np.lexsort((scores, data_set))
        ids = ids[order]
        scores = scores[order]
        data_set = data_set[order]
        place = np.cumsum(np.abs(np.diff(scores, prepend=np.inf)) > 1e-9 * np.abs(scores))
        place -= place[np.searchsorted(data_set, data_set)]
        order = np.lexsort((order, place, data_set))
        return ids[order[place[order] < places]]

    def best_of_each_size(self, ids: np.ndarray, criterion: str) -> np.ndarray:
        """Return the leading candidate for each data set and number of components."""
        ranked = self.leading(ids, criterion)
        sizes = groups(self.candidates.data_set[ranked], self.candidates.g[ranked])
        return ranked[[index[0] for index in sizes]]

    def after(self, runs: Runs, trace: np.ndarray, margin: np.ndarray) -> Self:
        """Record the runs, and keep each candidate's best few that differ by more than `margin`."""
        starts = self.starts
        parts = groups(runs.layout)
        each = [_outcomes(self.candidates, starts, runs[index]) for index in parts]
        order = np.concatenate(parts).argsort()
        outcomes = {name: np.concatenate([own[name] for own in each])[order] for name in each[0]}
        runs = runs.changed(status=outcomes["status"])
        size = np.where(np.isfinite(runs.loglik), np.abs(runs.loglik), 0)
        least_gain = np.maximum(self.options.tolerance * (1 + size), NEGLIGIBLE_GAIN)
        raced = (runs.atol > 0) | (runs.target > -np.inf)  # or else any last gain was noise
        gaining = raced & (_last_gains(trace, len(starts))[runs.id] > least_gain)
        starts = starts.changed(runs.id, gaining=gaining, **outcomes)

        rivals = Runs.join([self.leaders[~np.isin(self.leaders.id, runs.id)], runs])
        ranked = _best_few(starts[rivals.id], margin)
        starts = _joined(starts, rivals.id, np.maximum(SAME_OPTIMUM * margin, NEGLIGIBLE_GAIN))
        kept = np.sort(ranked)
        owners = starts.candidate[rivals.id[ranked]]
        first = ranks(owners) == 0
        best_leader = np.full(len(self.candidates), -1)
        best_leader[owners[first]] = np.searchsorted(kept, ranked[first])
        return replace(
            self,
            starts=starts,
            leaders=rivals[kept].compacted(),
            best_leader=best_leader,
            traces=(*self.traces, trace),
        )


def _outcomes(candidates: Candidates, starts: Starts, runs: Runs) -> dict[str, np.ndarray]:
    """Return the new columns of `Starts` for runs that share a layout."""
    state = runs.states(np.arange(len(runs)))
    counts = np.nan_to_num(state.statistics.counts)
    owners = starts.candidate[runs.id]
    # This is the only rule on small clusters: each needs the most rows that the candidate, the
    # kind of start or any block requires.
    least = candidates.least_rows[owners] * (runs.g > 1)
    needed = np.maximum(least, WARM_START_ROWS * (starts.number[runs.id] < 0))[:, None]
    log_prior = np.zeros(len(runs))
    n_unused = np.zeros(len(runs))
    centres = []
    for block, params in zip(runs.layout[0].spec.blocks, state.params.blocks, strict=True):
        own = block.assess(params, counts, candidates.strict_floor[owners], least > 0)
        log_prior += np.nan_to_num(own.log_prior)
        n_unused += np.nan_to_num(own.n_unused)
        needed = np.maximum(needed, own.rows_needed)
        centres.append(own.centres)
    too_small = ((counts < needed) & (np.arange(counts.shape[1]) < runs.g[:, None])).any(1)
    ended = (runs.status == Status.CONVERGED) | (runs.status == Status.MAX_ITER)
    runs = runs.changed(ended & too_small, status=Status.EMPTY)

    return {
        "status": runs.status,
        "n_iter": runs.n_iter,
        "objective": runs.loglik,
        "loglik": runs.loglik - log_prior,
        "entropy": runs.icl_entropy,
        "n_unused": n_unused,
        "signature": _signatures(counts, centres[0]),
    }


def _signatures(counts: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Hash each component's size in percent, with the direction in which it stands out most."""
    shares = counts / counts.sum(1, keepdims=True).clip(1)
    centres = np.nan_to_num(centres)
    with np.errstate(all="ignore"):
        away = centres - shares[:, None] @ centres
    direction = np.concatenate([away, -away], axis=2).argmax(2)
    direction *= (counts > 0) & (shares < 0.99)
    codes = np.rint(100 * shares).astype(int) + 101 * direction
    return -np.sort(-codes) @ 1_000_003 ** np.arange(counts.shape[1])


def _last_gains(trace: np.ndarray, n_starts: int) -> np.ndarray:
    """Return what each start gained in its last iteration of this trace, or 0."""
    ids, loglik = trace[np.argsort(trace[:, 0], kind="stable"), :2].T
    same_run = ids[1:] == ids[:-1]
    gains = np.zeros(n_starts)
    with np.errstate(invalid="ignore"):  # of repeated ids, the last is kept
        gains[ids[1:][same_run].astype(int)] = np.diff(loglik)[same_run]
    return gains


def _best_few(starts: Starts, margin: np.ndarray) -> np.ndarray:
    """Rank each candidate's sound starts, and keep the best few that differ by over its margin."""
    contest = 2 * starts.candidate + starts.screened  # screened runs are ranked separately
    order = np.lexsort((-starts.objective, contest))
    order = order[starts.objective[order] > -np.inf]
    behind = -np.diff(starts.objective[order], prepend=np.inf)
    order = order[(behind > margin[starts.candidate[order]]) | (ranks(contest[order]) == 0)]
    return order[ranks(contest[order]) < LEADERS]


def _joined(starts: Starts, rivals: np.ndarray, margin: np.ndarray) -> Starts:
    """Give one `optimum` to the rivals within their candidate's margin of its best."""
    rivals = rivals[starts.objective[rivals] > -np.inf]
    contest = 2 * starts.candidate[rivals] + starts.screened[rivals]
    order = np.lexsort((-starts.objective[rivals], contest))
    rivals = rivals[order]
    contest = contest[order]
    best = rivals[np.searchsorted(contest, contest)]
    close = starts.objective[best] - starts.objective[rivals] <= margin[starts.candidate[rivals]]
    renamed = np.arange(len(starts))
    renamed[starts.optimum[rivals[close]]] = starts.optimum[best[close]]
    return replace(starts, optimum=renamed[starts.optimum])
