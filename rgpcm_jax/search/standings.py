"""The results of a search so far: a row for each start, and the best runs of each candidate."""

from dataclasses import dataclass, replace

import numpy as np

from rgpcm_jax.em.block import Fitted
from rgpcm_jax.em.mixture import Status, penalty
from rgpcm_jax.engine.data import Columnar, Data, groups, ranks
from rgpcm_jax.engine.hardware import local_device
from rgpcm_jax.engine.runs import Runs
from rgpcm_jax.engine.scoring import labels_of, score_runs
from rgpcm_jax.search.candidates import Candidates

# A candidate keeps this many of its best runs, so that they can be continued.
LEADERS = 3
# Splitting readily finds a component on a row or two, which only the floor keeps finite.
WARM_START_ROWS = 2.5
NEGLIGIBLE_GAIN = 0.01


@dataclass(frozen=True, eq=False)
class Starts(Columnar):
    """A table with a row for each start. A run's id is its row number here."""

    candidate: np.ndarray
    number: np.ndarray  # a candidate's own starts count up from 0, and its warm starts down from −1
    regime: np.ndarray  # its index among the search's schedules
    source: np.ndarray  # the `signature` of the partition that a warm start came from
    resumed: np.ndarray  # True if its trace began again, without the schedule
    screened: np.ndarray  # True while it runs on a subsample
    gaining: np.ndarray  # True if the race stopped it while it was still gaining
    status: np.ndarray
    n_iter: np.ndarray
    objective: np.ndarray  # what EM maximises: log L with any log-prior, or −∞ after a failure
    loglik: np.ndarray
    entropy: np.ndarray  # the entropy that ICL penalises
    n_unused: np.ndarray  # the number of parameters that column selection leaves unused
    signature: np.ndarray  # equal for partitions whose components have nearly the same sizes

    def outcomes(self, winner: np.ndarray | bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return each start's log L (or NaN) and status. An unfinished start counts as dropped."""
        left = (self.screened & (self.status <= Status.MAX_ITER)) | (self.status == Status.RUNNING)
        left |= self.gaining & (self.status == Status.CONVERGED) & np.logical_not(winner)
        status = np.where(left, Status.DROPPED, self.status)
        return np.where(status <= Status.MAX_ITER, self.loglik, np.nan), status


class Standings:
    """The candidates, starts and best runs of a search. `ids` are row numbers of `candidates`."""

    def __init__(self, candidates: Candidates) -> None:
        self.candidates, self.leaders = candidates, Runs.none()
        self.options = candidates.problem[0].options
        self.device, self._best = local_device(self.options.devices), np.full(len(candidates), -1)
        self.starts = _new_starts(*np.empty((4, 0), int))
        self.traces = [np.empty((0, 4))]  # in the format of `Engine.advance`

    def enter(self, new: Candidates) -> np.ndarray:
        """Add candidates, and return their ids."""
        self.candidates = Candidates.join([self.candidates, new])
        self._best = np.append(self._best, np.full(len(new), -1))
        return np.arange(len(self.candidates) - len(new), len(self.candidates))

    def add_successors(self, olds: np.ndarray, new: Candidates) -> tuple[np.ndarray, np.ndarray]:
        """Add a successor to each candidate, with copies of its starts that count as dropped.

        Return the successors' ids, and the ids of the copies of the best starts.
        """
        ids, (pair, row) = self.enter(new), np.nonzero(olds[:, None] == self.starts.candidate)
        copies, first = replace(self.starts[row], candidate=ids[pair]), len(self.starts)
        copies.status[copies.objective > -np.inf] = Status.DROPPED
        self.starts = Starts.join([self.starts, copies])
        return ids, first + np.flatnonzero(row == self.leaders.id[self._best[olds[pair]]])

    def add_starts(self, *columns: np.ndarray | int) -> np.ndarray:
        """Add starts, given the first four columns of `Starts`, and return their ids."""
        first = len(self.starts)
        self.starts = Starts.join([self.starts, _new_starts(*np.broadcast_arrays(*columns))])
        return np.arange(first, len(self.starts))

    def count(self, ids: np.ndarray, among: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Count the starts that each candidate has had."""
        return np.bincount(self.starts.candidate[among], minlength=len(self.candidates))[ids]

    def has_fit(self, ids: np.ndarray) -> np.ndarray:
        return self._best[ids] >= 0

    def best(self, ids: np.ndarray | list[int]) -> Runs:
        """Return the best run of each candidate. Every candidate must have a fit."""
        return self.leaders[self._best[ids]]

    def mixture(self, k: int) -> tuple[np.ndarray, list[Fitted]]:
        """Return the weights and the blocks of a candidate's best run, in working units."""
        params = self.leaders.state(self._best[k]).params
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
            runs, data, most = self.best(ids[k]), self.rows_of(ids[k[0]], rows), g[k].max()
            for index, chunk, z, _ in score_runs(runs, data, self.device):
                result[k[index], :most, chunk] = z[:, :most]
        return result

    def of_best(self, column: np.ndarray, ids: np.ndarray, otherwise: float) -> np.ndarray:
        """Look up a column of `starts` for each candidate's best run."""
        return np.append(column[self.leaders.id], otherwise)[self._best[ids]]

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
        scores, data_set = self.score(ids, criterion), self.candidates.data_set[ids]
        order = np.lexsort((scores, data_set))
        ids, scores, data_set = ids[order], scores[order], data_set[order]
        place = np.cumsum(np.abs(np.diff(scores, prepend=np.inf)) > 1e-9 * np.abs(scores))
        place -= place[np.searchsorted(data_set, data_set)]
        order = np.lexsort((order, place, data_set))
        return ids[order[place[order] < places]]

    def record(self, runs: Runs, trace: np.ndarray, margin: np.ndarray) -> None:
        """Record the runs, and keep each candidate's best few that differ by more than `margin`."""
        starts, new = self.starts, runs.id
        for index in groups(runs.layout):
            self._note(runs, index)
        self.traces.append(trace)
        order = trace[np.argsort(trace[:, 0], kind="stable"), :2]
        steps = order[1:, 0] == order[:-1, 0]
        gains = np.zeros(len(starts))
        with np.errstate(invalid="ignore"):  # of repeated ids, the last is kept
            gains[order[1:, 0][steps].astype(int)] = np.diff(order[:, 1])[steps]
            least = self.options.tolerance * (1 + np.abs(runs.loglik))
            starts.gaining[new] = gains[new] > np.fmax(least, NEGLIGIBLE_GAIN)
        old = np.flatnonzero(~np.isin(self.leaders.id, new))
        ids = np.append(self.leaders.id[old], new)
        owner, value = starts.candidate[ids], starts.objective[ids]
        ranking = 2 * owner + starts.screened[ids]  # screened runs are ranked separately
        order = np.lexsort((-value, ranking))
        order = order[value[order] > -np.inf]
        distinct = -np.diff(value[order], prepend=np.inf) > margin[owner[order]]
        order = order[distinct | (ranks(ranking[order]) == 0)]
        order = order[ranks(ranking[order]) < LEADERS]
        stay, enter = np.split(kept := np.sort(order), [np.count_nonzero(order < len(old))])
        self.leaders = Runs.join([self.leaders[old[stay]], runs[enter - len(old)]])
        best, self._best[:] = order[ranks(owner[order]) == 0], -1
        self._best[owner[best]] = np.searchsorted(kept, best)

    def _note(self, runs: Runs, index: np.ndarray) -> None:
        """Record the status and likelihood of runs that share a layout."""
        starts, ids, state = self.starts, runs.id[index], runs.states(index)
        c, counts = self.candidates[starts.candidate[ids]], np.nan_to_num(state.statistics.counts)
        # This is the only rule on small clusters: each needs the most rows that the candidate, the
        # kind of start or any block requires.
        least = c.least_rows * (c.g > 1)
        needed = np.maximum(least, WARM_START_ROWS * (starts.number[ids] < 0))[:, None]
        prior, n_unused = np.zeros((2, len(ids)))
        for block, params in zip(c.spec[0].blocks, state.params.blocks, strict=True):
            own = block.assess(params, counts, c.strict_floor, least > 0)
            prior += np.nan_to_num(own.log_prior)
            n_unused += np.nan_to_num(own.n_unused)
            needed = np.maximum(needed, own.rows_needed)
        too_small = ((counts < needed) & (np.arange(counts.shape[1]) < c.g[:, None])).any(1)
        ended = np.isin(runs.status[index], (Status.CONVERGED, Status.MAX_ITER))
        runs.status[index[ended & too_small]] = Status.EMPTY

        starts.status[ids], starts.n_iter[ids] = runs.status[index], runs.n_iter[index]
        starts.objective[ids], starts.entropy[ids] = runs.loglik[index], runs.icl_entropy[index]
        starts.loglik[ids], starts.n_unused[ids] = starts.objective[ids] - prior, n_unused
        n = counts.sum(1, keepdims=True).clip(1)
        percent = np.rint(-100 * np.sort(-counts) / n).astype(int)
        starts.signature[ids] = percent @ 101 ** np.arange(counts.shape[1])


def _new_starts(*given: np.ndarray) -> Starts:
    kinds = bool, bool, bool, int, int, float, float, float, float, int
    return Starts(*given, *(np.zeros(len(given[0]), kind) for kind in kinds))
