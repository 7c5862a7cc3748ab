"""How `discover` chooses among its fits, and the reason that it gives."""

from typing import NamedTuple

import numpy as np

from rgpcm_jax.inference.agreement import SAME_PARTITION, agreements
from rgpcm_jax.inference.one_cluster import split_p_value
from rgpcm_jax.inference.population import RealRows, compare_copulas
from rgpcm_jax.search.standings import Standings

# A Bayes factor of 20,000 for several clusters needs no test, nor does one of 150 against them.
# The first threshold is higher because the search has tried many splits.
CLEAR_GAIN, CLEAR_LOSS = 20.0, 10.0
# The test needs a smaller p-value to overrule BIC than to agree with it.
LEVEL, OVERRULING_LEVEL = 0.05, 0.01

ONE = "There is no evidence of more than one cluster."
CORRELATED = f"{ONE} The rows are best described as one correlated population"


class Verdict(NamedTuple):
    single: np.ndarray  # the best fit of one cluster, in an array that is empty if there is none
    split: np.ndarray  # likewise, the best fit of several clusters
    several: bool
    reason: str
    p_value: float | None = None


class Contest(NamedTuple):
    """The fits between which `choose` decides."""

    singles: np.ndarray  # all those of one cluster
    single: np.ndarray  # the best of them, in an array that is empty if there is none
    ranked: np.ndarray  # those of several clusters, in the order of the vote

    @property
    def leaders(self) -> np.ndarray:
        """The fits that must have converged before `choose` compares them."""
        return np.append(self.single, self.ranked[:1])


def contest_of(standings: Standings, found: np.ndarray) -> Contest:
    several = standings.candidates.g[found] > 1
    singles = found[~several]
    if standings.options.criterion == "bic":
        ranked = standings.leading(found[several], "bic")
    else:
        ranked = vote(standings, found[several])
    return Contest(singles, standings.leading(singles, "bic")[:1], ranked)


def choose(standings: Standings, contest: Contest, cells: RealRows) -> Verdict:
    """Take the split that won the vote, let the copula reduce its G, and compare it with one."""
    singles = contest.singles
    single = contest.single[standings.has_fit(contest.single)]
    ranked = contest.ranked[standings.has_fit(contest.ranked)]
    split = ranked[:1]

    def verdict(several: bool, reason: str, p_value: float | None = None) -> Verdict:
        return Verdict(single, split, several, reason, p_value)

    if not len(split):
        return verdict(False, "Only one cluster was asked for, or could be fitted.")
    bic, icl, clear = _lead(standings, singles, ranked)
    if bic <= -CLEAR_LOSS:
        return verdict(False, f"{ONE} One cluster beats every split by {-bic:.0f} in BIC.")
    aic = np.inf
    if cells.coarse or (cells.tied and not clear):
        split, aic = compare_copulas(standings, ranked, cells)
        if len(single) and aic <= -CLEAR_LOSS:
            return verdict(False, f"{CORRELATED}, which beats every split by {-aic:.0f} in AIC.")
        if cells.tied and not clear and (aic < CLEAR_LOSS or icl < 0):
            return verdict(False, f"{CORRELATED}. No split is distinct enough to beat it.")
        if cells.tied and not clear:
            return verdict(True, f"Several clusters beat one population by {aic:.0f} in AIC.")
    if not len(single):
        return verdict(True, "A single cluster was not asked for, or could not be fitted.")
    doubt = " But one correlated population would fit about as well." * bool(aic < CLEAR_LOSS)
    level = LEVEL if bic > 0 else OVERRULING_LEVEL
    if clear or (p := split_p_value(standings, single[0], level)) is None:
        if bic <= 0:
            return verdict(False, f"{ONE} One cluster has the best BIC.")
        return verdict(True, f"Several clusters fit better than one, by {bic:.0f} in BIC.{doubt}")
    chance = f"A single cluster gains as much from a split with p = {p:.2f}"
    if p <= level:
        return verdict(True, f"The call was close. {chance}.{doubt}", p)
    needed = f", and it takes {level} to overrule BIC" * (p <= LEVEL)
    return verdict(False, f"{ONE} {chance}{needed}.", p)


def _lead(
    standings: Standings, singles: np.ndarray, ranked: np.ndarray
) -> tuple[float, float, bool]:
    """Return the splits' gains over one cluster in BIC and ICL, and True if the lead is clear.

    Round clusters in a row imitate correlations with fewer parameters. So a lead in ICL is clear
    only if it also holds when a parameter costs no more than the 1 that it would gain from noise.
    """
    bic, icl = (
        standings.score(singles, name).min(initial=np.inf) - standings.score(ranked, name).min()
        for name in ("bic", "icl")
    )
    cheaply = standings.penalised(singles, 1).min(initial=np.inf) - standings.penalised(
        ranked[0], 1
    )
    return float(bic), float(icl), bool(min(icl, cheaply) >= CLEAR_GAIN)


VOTERS = 40
# Two fits differ by about 1 in a row's log-density, so the difference of their ICLs has a standard
# error of about 2√n. A vote loses weight by a factor of e for every two standard errors.
TEMPERATURE = 4.0


def vote(standings: Standings, ids: np.ndarray) -> np.ndarray:
    """Rank the fits by how well their clusters agree with those of the best fits by ICL.

    The winner yields to a better ICL with nearly the same clusters, and no more of them.
    A voter comes last if one of its components is not the most probable for any row.
    """
    voters, others = np.split(standings.leading(ids, "icl"), [VOTERS])
    if not len(voters):
        return voters
    problem, g = standings.candidates.problem[voters[0]], standings.candidates.g[voters]
    labels, icl = standings.labels(voters, problem.some_rows), standings.score(voters, "icl")
    weights = np.exp((icl[0] - icl) / (TEMPERATURE * np.sqrt(problem.data.total_weight)))
    alike = agreements(labels, problem.data.frequencies(problem.some_rows))
    order = np.argsort(-(alike @ weights), kind="stable")
    first = order[0]
    simpler = (alike[first] > SAME_PARTITION) & (g <= g[first]) & (icl < icl[first])
    if simpler.any():
        order = np.append(simpler.argmax(), order[order != simpler.argmax()])
    full = np.array([len(np.unique(row)) for row in labels])[order] == g[order]
    return np.concatenate([voters[order[full]], others, voters[order[~full]]])
