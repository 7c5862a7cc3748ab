"""How `discover` chooses among its fits, and on what ground."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from rgpcm_jax.data.sample import as_points
from rgpcm_jax.inference.agreement import SAME_PARTITION, agreements
from rgpcm_jax.inference.one_cluster import LEVEL, split_p_value
from rgpcm_jax.inference.population import RealRows, gains_over_one
from rgpcm_jax.inference.valleys import count_apart
from rgpcm_jax.search.standings import Standings

# A Bayes factor of 20,000 for several clusters needs no test, though many splits were tried.
CLEAR_GAIN = 20.0
# A copula overrules the mixture only if it is 20 times as likely.
COPULA_MARGIN = 6.0
VOTERS = 40
# Two fits differ by about 1 in a row's log-density, so the difference of their ICLs has a standard
# error of about 2√n. A vote loses weight by a factor of e for every two standard errors.
TEMPERATURE = 4.0


class Ground(Enum):
    """What decided between one cluster and several."""

    NO_RIVAL = auto()
    BIC = auto()
    ICL = auto()
    COPULA = auto()
    TEST = auto()


class Contest(NamedTuple):
    """The fits between which `choose` decides."""

    single: np.ndarray  # the best of one cluster, in an array that is empty if there is none
    ranked: np.ndarray  # those of several clusters, the best first
    clear: bool  # True if several clusters lead so far that no test is needed
    voted: bool  # True if the vote has ranked them, and False if BIC has

    @property
    def leaders(self) -> np.ndarray:
        """The fits that must have converged before `choose` compares them."""
        return np.append(self.single, self.ranked[:1])


class Verdict(NamedTuple):
    single: np.ndarray
    split: np.ndarray  # the best fit of several clusters, in an array that may be empty
    voted: bool
    several: bool = True
    ground: Ground = Ground.BIC
    p_value: float | None = None
    copula_gain: float | None = None  # of the split over one population, in AIC
    reduced_from: int | None = None  # the leader's G, if the copula preferred fewer


def contest_of(standings: Standings, found: np.ndarray) -> Contest:
    """Rank the splits by a vote if they clearly lead by ICL, and otherwise by BIC.

    Round clusters in a row imitate correlations with fewer parameters. So a lead in ICL is clear
    only if it also holds when a parameter costs no more than the 1 that it would gain from noise.
    """
    several = standings.candidates.g[found] > 1
    singles = found[~several]
    splits = found[several]
    single = standings.leading(singles, "bic")[:1]
    by_vote = vote(standings, splits)
    if not (len(single) and len(by_vote)):
        clear = True
    else:
        cheaply = standings.penalised(singles, 1).min() - standings.penalised(by_vote[0], 1)
        clear = bool(min(_lead(standings, single, splits, "icl"), cheaply) >= CLEAR_GAIN)
    voted = clear and standings.options.criterion == "icl"
    return Contest(single, by_vote if voted else standings.leading(splits, "bic"), clear, voted)


def choose(standings: Standings, contest: Contest, cells: RealRows) -> Verdict:
    single = contest.single[standings.has_fit(contest.single)]
    ranked = contest.ranked[standings.has_fit(contest.ranked)]
    verdict = Verdict(single, ranked[:1], contest.voted)
    if not len(ranked):
        return verdict._replace(several=False, ground=Ground.NO_RIVAL)
    if _lead(standings, single, ranked, "bic") <= 0:
        return verdict._replace(several=False)
    if cells.coarse or (cells.tied and not contest.clear):
        verdict = _under_copulas(standings, verdict, ranked, cells)
    if not len(single):
        return verdict._replace(ground=Ground.NO_RIVAL)
    if contest.clear or not verdict.several:
        return verdict
    if cells.tied:  # the test cannot simulate ties
        return verdict._replace(
            several=_lead(standings, single, ranked, "icl") > 0, ground=Ground.ICL
        )
    if (p_value := split_p_value(standings, single[0])) is None:
        return verdict
    return verdict._replace(several=p_value <= LEVEL, ground=Ground.TEST, p_value=p_value)


def _lead(standings: Standings, single: np.ndarray, splits: np.ndarray, criterion: str) -> float:
    one = standings.score(single, criterion).min(initial=np.inf)
    return float(one - standings.score(splits, criterion).min())


def _under_copulas(
    standings: Standings, verdict: Verdict, ranked: np.ndarray, cells: RealRows
) -> Verdict:
    """Take fewer clusters, or one, if that is clearly better once the columns may correlate.

    Clusters that a deep valley parts are never given up. A wide table shows its copula only a few
    columns, which can tell one cluster from several, but not how many.
    """
    g = standings.candidates.g[ranked]
    problem = standings.candidates.problem[ranked[0]]
    fewest = 1
    if problem.data.p:
        rows = problem.some_rows
        points = as_points(problem.data.cells(rows), problem.data.n_categorical)
        fewest = count_apart(points, standings.labels(ranked[:1], rows)[0], g[0])
    sizes = np.unique(g[(fewest <= g) & (g <= g[0])])[::-1]
    may_be_one = fewest <= 1 and len(verdict.single) > 0
    if not may_be_one and (problem.source or len(sizes) == 1):
        return verdict
    ids = ranked[[(g == size).argmax() for size in sizes]]
    gains = gains_over_one(standings, ids[[0, -1]] if problem.source else ids, cells)
    if gains is None:
        return verdict
    if may_be_one and gains.max() < 0 and gains[0] < -COPULA_MARGIN:
        return verdict._replace(several=False, ground=Ground.COPULA, copula_gain=gains.max())
    if gains.max() > gains[0] + COPULA_MARGIN and not problem.source:
        verdict = verdict._replace(split=ids[[gains.argmax()]], reduced_from=int(g[0]))
    return verdict._replace(copula_gain=gains.max() if may_be_one else None)


def vote(standings: Standings, ids: np.ndarray) -> np.ndarray:
    """Rank the fits by how well their clusters agree with those of the best fits by ICL.

    The winner yields to a better ICL with nearly the same clusters, and no more of them.
    A voter comes last if one of its components is not the most probable for any row.
    """
    voters, others = np.split(standings.leading(ids, "icl"), [VOTERS])
    if not len(voters):
        return voters
    problem = standings.candidates.problem[voters[0]]
    g = standings.candidates.g[voters]
    labels = standings.labels(voters, problem.some_rows)
    icl = standings.score(voters, "icl")
    weights = np.exp((icl[0] - icl) / (TEMPERATURE * np.sqrt(problem.data.total_weight)))
    alike = agreements(labels, problem.data.frequencies(problem.some_rows))
    order = np.argsort(-(alike @ weights), kind="stable")
    first = order[0]
    simpler = (alike[first] > SAME_PARTITION) & (g <= g[first]) & (icl < icl[first])
    if simpler.any():
        order = np.append(simpler.argmax(), order[order != simpler.argmax()])
    full = np.array([len(np.unique(row)) for row in labels])[order] == g[order]
    return np.concatenate([voters[order[full]], others, voters[order[~full]]])
