"""What a search has found so far: a row for each start, and the best runs of each candidate."""

from dataclasses import dataclass

import numpy as np

from rgpcm_jax.em.block import Fitted
from rgpcm_jax.em.types import Status
from rgpcm_jax.engine.data import Columnar, groups, ranks
from rgpcm_jax.engine.runs import Runs
from rgpcm_jax.options.criteria import penalty
from rgpcm_jax.search.candidates import Candidates

# How many of its best runs a candidate keeps, so that they can go on.
LEADERS = 3
# Splitting readily finds a component on a row or two, which only the floor keeps finite.
WARM_START_ROWS = 2.5


@dataclass(frozen=True, eq=False)
class Starts(Columnar):
    """A run's id is its row here."""

    candidate: np.ndarray
    number: np.ndarray  # a candidate's own count from 0, and its warm starts from −1 down
    regime: np.ndarray  # its place among the search's schedules
    source: np.ndarray  # the `signature` of the partition that a warm start came from
    resumed: np.ndarray  # True if its trace began again, without the schedule
    screened: np.ndarray  # True while it runs on a subsample
    status: np.ndarray
    n_iter: np.ndarray
    objective: np.ndarray  # what EM climbs: log L with any log-prior, or −∞ after a failure
    loglik: np.ndarray
    entropy: np.ndarray  # which ICL charges for
    n_unused: np.ndarray  # the parameters of columns set aside
    signature: np.ndarray  # equal for partitions whose components have nearly the same sizes

    @property
    def endings(self) -> tuple[np.ndarray, np.ndarray]:
        """log L or NaN, and the status. A start that was left unfinished counts as dropped."""
        left = (self.screened & (self.status <= Status.MAX_ITER)) | (self.status == Status.RUNNING)
        status = np.where(left, Status.DROPPED, self.status)
        return np.where(status <= Status.MAX_ITER, self.loglik, np.nan), status


class Standings:
    """Policies name candidates by arrays of their row numbers, which are called `ids`."""

    def __init__(self, candidates: Candidates) -> None:
        self.candidates, self.leaders = candidates, Runs.none()
        self.starts = _new_starts(*np.empty((4, 0), int))
        self.traces = [np.empty((0, 4))]  # as `Engine.advance` gives them
        self._best = np.full(len(candidates), -1)

    def enter(self, new: Candidates) -> np.ndarray:
        self.candidates = Candidates.join([self.candidates, new])
        self._best = np.append(self._best, np.full(len(new), -1))
        return np.arange(len(self.candidates) - len(new), len(self.candidates))

    def add_starts(self, *columns: np.ndarray) -> np.ndarray:
        """From their first four columns. Gives their ids."""
        self.starts = Starts.join([self.starts, _new_starts(*columns)])
        return np.arange(len(self.starts) - len(columns[0]), len(self.starts))

    def count(self, ids: np.ndarray, among: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The starts that each candidate has had."""
        return np.bincount(self.starts.candidate[among], minlength=len(self.candidates))[ids]

    def has_fit(self, ids: np.ndarray) -> np.ndarray:
        return self._best[ids] >= 0

    def best(self, ids: np.ndarray | list[int]) -> Runs:
        """The best run of each candidate, which must have one."""
        return self.leaders[self._best[ids]]

    def mixture(self, k: int) -> tuple[np.ndarray, list[Fitted]]:
        """The weights and the blocks of a candidate's best run, in working units."""
        params = self.leaders.state(self._best[k]).params
        pairs = zip(self.candidates.spec[k].blocks, params.blocks, strict=True)
        return params.weights, [block.fitted(own) for block, own in pairs]

    def of_best(self, column: np.ndarray, ids: np.ndarray, otherwise: float) -> np.ndarray:
        """A column of `starts`, for each candidate's best run."""
        return np.append(column[self.leaders.id], otherwise)[self._best[ids]]

    def penalised(self, ids: np.ndarray, price: np.ndarray | float) -> np.ndarray:
        """−2 log L, plus a `price` for each parameter that is used. Infinite without a fit."""
        used = self.candidates.n_parameters[ids] - self.of_best(self.starts.n_unused, ids, 0)
        return price * used - 2 * self.of_best(self.starts.loglik, ids, -np.inf)

    def score(self, ids: np.ndarray, criterion: str) -> np.ndarray:
        price = np.full(np.shape(ids), penalty(criterion, self.candidates.n[ids], np.log))
        # Each row of a subsample counts many times, and so does its noise.
        if (screened := self.of_best(self.starts.screened, ids, False)).any():
            price += screened * [
                2 * (sample.inflation - 1) for sample in self.candidates.sample[ids]
            ]
        entropy = self.of_best(self.starts.entropy, ids, 0) if criterion == "icl" else 0
        return self.penalised(ids, price) + 2 * entropy

    def leading(self, ids: np.ndarray, criterion: str, places: float = np.inf) -> np.ndarray:
        """Those in the first `places` for their data set, in order.

        Models that coincide differ only by rounding. They share a place, and keep their order.
        """
        ids = ids[self.has_fit(ids)]
        scores, race = self.score(ids, criterion), self.candidates.race[ids]
        order = np.lexsort((scores, race))
        ids, scores, race = ids[order], scores[order], race[order]
        place = np.cumsum(np.abs(np.diff(scores, prepend=np.inf)) > 1e-9 * np.abs(scores))
        place -= place[np.searchsorted(race, race)]
        return ids[(ties := np.lexsort((order, place, race)))[place[ties] < places]]

    def record(self, runs: Runs, margin: np.ndarray) -> None:
        """Note how the runs stand, and keep the best that differ by over their candidate's `margin`."""
        starts, new = self.starts, runs.id
        for index in groups(runs.layout):
            self._inspect(runs, index)
        starts.status[new], starts.n_iter[new] = runs.status, runs.n_iter
        starts.objective[new], starts.entropy[new] = runs.loglik, runs.min_entropy
        starts.loglik[new] += runs.loglik

        old = np.flatnonzero(~np.isin(self.leaders.id, new))
        ids = np.append(self.leaders.id[old], new)
        # Runs on a subsample and on all the rows do not compete.
        field, value = 2 * starts.candidate[ids] + starts.screened[ids], starts.objective[ids]
        order = np.lexsort((-value, field))
        order = order[value[order] > -np.inf]
        apart = -np.diff(value[order], prepend=np.inf) > margin[starts.candidate[ids[order]]]
        order = order[apart | (ranks(field[order]) == 0)]
        order = order[ranks(field[order]) < LEADERS]
        kept = np.sort(order)
        self.leaders = Runs.join(
            [self.leaders[old[kept[kept < len(old)]]], runs[kept[kept >= len(old)] - len(old)]]
        )
        self._best[:] = -1
        self._best[starts.candidate[ids[order]][::-1]] = np.searchsorted(kept, order)[::-1]

    def _inspect(self, runs: Runs, index: np.ndarray) -> None:
        """For runs of one layout. One that has ended with too small a component has failed."""
        starts, ids, blocks = self.starts, runs.id[index], runs.layout[index[0]].spec.blocks
        (params, statistics), mine = runs.states(index), starts.candidate[ids]
        counts, g = np.nan_to_num(statistics.counts), runs.g[index]
        least, floor = (
            self.candidates.least_rows[mine] * (g > 1),
            self.candidates.strict_floor[mine],
        )
        needed = np.maximum(least, WARM_START_ROWS * (starts.number[ids] < 0))[:, None]
        n, starts.loglik[ids], starts.n_unused[ids] = np.fmax(counts.sum(1), 1), 0, 0
        for block, own in zip(blocks, params.blocks, strict=True):
            needed = np.maximum(needed, block.rows_needed(own, counts, floor, least > 0))
            bonus = np.nan_to_num(block.bonus(own, n))
            starts.loglik[ids] -= bonus[0]
            starts.n_unused[ids] += bonus[1]
        too_small = ((counts < needed) & (np.arange(counts.shape[1]) < g[:, None])).any(1)
        ended = (runs.status[index] == Status.CONVERGED) | (runs.status[index] == Status.MAX_ITER)
        runs.status[index[too_small & ended]] = Status.EMPTY
        percent = np.rint(-100 * np.sort(-counts) / n[:, None]).astype(int)
        starts.signature[ids] = percent @ 101 ** np.arange(counts.shape[1])


def _new_starts(*given: np.ndarray) -> Starts:
    kinds = bool, bool, int, int, float, float, float, float, int
    return Starts(*given, *(np.zeros(len(given[0]), kind) for kind in kinds))
