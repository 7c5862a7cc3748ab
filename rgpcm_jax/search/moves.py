"""Warm starts that remove the components that are least needed, and split those that gain most.

Doing as many of each repairs a fit. Doing one alone starts a fit of another G.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rgpcm_jax.arrays import groups
from rgpcm_jax.kernels.em import Status
from rgpcm_jax.search import search
from rgpcm_jax.search.prices import Prices, prices_of
from rgpcm_jax.search.runner import Runner
from rgpcm_jax.search.search import Memberships
from rgpcm_jax.search.standings import Standings

# The steps of EM with which a repair prices each split and merger.
PRICING_STEPS = 4
MOST_REPAIRS = 30
# On few rows a run costs little, and often does better than the prices promise. So there a move is
# tried if its split gains this share of what its removal costs.
LEAST_RETURN = 0.2


class Moves(NamedTuple):
    """For each start, the fit that it comes from and the components that change."""

    fit: np.ndarray  # a position in the prices
    removed: np.ndarray  # (starts, G) True or False
    split: np.ndarray


def _resizing(prices: Prices, fit: np.ndarray, change: np.ndarray, rank: np.ndarray) -> Moves:
    """Add `change` components by the best splits, or take some away by the cheapest removals."""
    gain_ranks = np.argsort(np.argsort(-prices.gains, kind="stable"))[fit] - rank[:, None]
    cost_ranks = _cost_ranks(prices)
    n_removable = (cost_ranks < cost_ranks.shape[1]).sum(1)[fit]
    cost_ranks = cost_ranks[fit] - np.minimum(rank, n_removable - 1)[:, None]
    return Moves(
        fit=fit,
        removed=(cost_ranks >= 0) & (cost_ranks < -change[:, None]),
        split=(gain_ranks >= 0) & (gain_ranks < change[:, None]),
    )


def _cost_ranks(prices: Prices) -> np.ndarray:
    """Rank the components, cheapest first. One that must stay has a rank beyond any other's.

    Of two components that share their rows, only one may go.
    """
    fits = np.arange(len(prices.costs))
    g = prices.costs.shape[1]
    ranks = np.full(prices.costs.shape, 2 * g)
    needed = ~np.isfinite(prices.costs)
    count = np.zeros(len(fits), int)
    for component in np.argsort(prices.costs, kind="stable").T:
        partner = prices.partners[fits, component]
        goes = ~needed[fits, component] & (ranks[fits, partner] > g)
        ranks[fits[goes], component[goes]] = count[goes]
        needed[fits[goes], partner[goes]] = True
        count += goes
    return ranks


def labels_after(prices: Prices, moves: Moves, g: np.ndarray) -> np.ndarray:
    """Return each start's labels. `g` has the number of components of each priced fit."""
    starts = np.arange(len(moves.fit))[:, None]
    old = prices.labels[moves.fit]
    heirs = prices.heirs[moves.fit]
    # An heir may be going too, but a partner never is.
    heirs = np.where(moves.removed[starts, heirs], prices.partners[moves.fit[:, None], old], heirs)
    labels = np.where(moves.removed[starts, old], heirs, old)
    newcomers = moves.split.cumsum(1) - 1 + g[moves.fit, None]
    halved = moves.split[starts, old] & prices.sides[moves.fit]
    labels = np.where(halved, newcomers[starts, old], labels)
    kept = np.hstack([~moves.removed, np.ones_like(moves.removed)])
    labels = (kept.cumsum(1) - 1)[starts, labels]
    return np.where(old < 0, -1, labels).astype(np.int16)


def resize(
    runner: Runner, standings: Standings, ids: np.ndarray, sources: np.ndarray, tolerance: float
) -> Standings:
    """Start each candidate from its source's best fit, which has another number of components."""
    candidates = standings.candidates
    if not (len(ids) and standings.options.mixes_starts):
        return standings

    def memberships(index: np.ndarray) -> Memberships:
        change = candidates.g[ids[index]] - candidates.g[sources[index]]
        labels = resized(standings, sources[index], change, 0 * change, PRICING_STEPS)
        return Memberships(candidates.sample[ids[index[0]]].data, labels, np.arange(len(index)))

    return search.warm_start(runner, standings, ids, memberships, tolerance)


def remove(
    runner: Runner,
    standings: Standings,
    ids: np.ndarray,
    sources: np.ndarray,
    removed: np.ndarray,
    tolerance: float,
) -> Standings:
    """Start each candidate from its source's best fit, less the `removed` (ids, G) components."""
    candidates = standings.candidates
    if not (len(ids) and standings.options.mixes_starts):
        return standings

    def memberships(index: np.ndarray) -> Memberships:
        prices = prices_of(standings, sources[index], 0)
        going = removed[index, : prices.costs.shape[1]]
        # Small components may be each other's heirs, so the dearest one takes any rows left over.
        dearest = np.where(going | np.isinf(prices.costs), -np.inf, prices.costs).argmax(1)
        prices = prices._replace(partners=np.broadcast_to(dearest[:, None], going.shape))
        moves = Moves(np.arange(len(index)), going, np.zeros_like(going))
        labels = labels_after(prices, moves, candidates.g[sources[index]])
        return Memberships(prices.rows, labels, moves.fit)

    return search.warm_start(runner, standings, ids, memberships, tolerance)


def resized(
    standings: Standings, ids: np.ndarray, change: np.ndarray, rank: np.ndarray, n_steps: int
) -> np.ndarray:
    """Return labels of the sample with `change` more components than each candidate's best fit.

    The first `rank` choices of a split or a removal are passed over, which gives other starts.
    """
    fits, place = np.unique(ids, return_inverse=True)
    prices = prices_of(standings, fits, n_steps)
    return labels_after(
        prices, _resizing(prices, place, change, rank), standings.candidates.g[fits]
    )


def repair(
    runner: Runner, standings: Standings, ids: np.ndarray, n_tries: int, tolerance: float
) -> Standings:
    """Move the components of each candidate's best fit, until that stops paying.

    A fit that is still on a subsample is repaired there, and otherwise on all the rows. Each round
    makes up to `n_tries` starts for each fit.
    """
    candidates = standings.candidates
    ids = ids[(candidates.g[ids] > 1) & standings.options.mixes_starts]
    for _ in range(MOST_REPAIRS):
        starts = standings.starts
        converged = standings.of_best(starts.status, ids, -1) == Status.CONVERGED
        ids = ids[converged & (standings.count_at_best(ids, starts.priced) == 0)]
        if not len(ids):
            break
        standings = replace(standings, starts=starts.changed(standings.best(ids).id, priced=True))
        large = candidates.screened[ids] & ~standings.of_best(starts.screened, ids, False)
        for index in groups(candidates.sample[ids], large * (ids + 1)):
            standings = _move(runner, standings, ids[index], n_tries, tolerance, large[index[0]])
    return standings


def _move(
    runner: Runner,
    standings: Standings,
    ids: np.ndarray,
    n_tries: int,
    tolerance: float,
    large: bool,
) -> Standings:
    prices = prices_of(standings, ids, PRICING_STEPS, on_all_rows=large)
    g = standings.candidates.g[ids]
    moves = _relocations(prices, n_tries, 1 if large else LEAST_RETURN)
    if not len(moves.fit):
        return standings
    labels = labels_after(prices, moves, g)
    return search.warm_start(
        runner,
        standings,
        ids[moves.fit],
        lambda index: Memberships(prices.rows, labels, index),
        tolerance,
        moved=True,
        on_all_rows=large,
    )


def _relocations(prices: Prices, n_tries: int, least_return: float) -> Moves:
    """Choose moves that keep G: all that promise to pay, some of those, or the best single ones."""
    cost_ranks = _cost_ranks(prices)
    g = prices.costs.shape[1]
    chosen: list[tuple[int, np.ndarray, np.ndarray]] = []
    for fit, (costs, gains) in enumerate(zip(prices.costs, prices.gains, strict=True)):
        cheapest = np.argsort(cost_ranks[fit], kind="stable")[: (cost_ranks[fit] < g).sum()]
        best = np.argsort(-gains, kind="stable")
        removed, split = _paying(costs, gains, cheapest, best)
        if len(removed) > 1:
            sizes = {len(removed), 1 + len(removed) // 4}
            chosen += [(fit, removed[:size], split[:size]) for size in sorted(sizes)[-n_tries:]]
            continue
        removed, split = (
            own.ravel() for own in np.meshgrid(cheapest[:n_tries], best[: n_tries + 1])
        )
        promise = np.where(removed == split, -np.inf, gains[split] - costs[removed])
        order = np.argsort(-promise, kind="stable")[:n_tries]
        worthwhile = (removed != split) & (gains[split] > least_return * costs[removed])
        chosen += [(fit, removed[[k]], split[[k]]) for k in order if worthwhile[k]]
    moves = Moves(np.array([own[0] for own in chosen], int), *np.zeros((2, len(chosen), g), bool))
    for k, (_, removed, split) in enumerate(chosen):
        moves.removed[k, removed] = moves.split[k, split] = True
    return moves


def _paying(
    costs: np.ndarray, gains: np.ndarray, cheapest: np.ndarray, best: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pair the best splits with the cheapest removals, for as long as a pair gains."""
    removed: list[int] = []
    split: list[int] = []
    for component in best:
        if component in removed:
            continue
        spare = next((k for k in cheapest if k != component and k not in removed + split), None)
        if spare is None or gains[component] <= costs[spare]:
            break
        removed.append(spare)
        split.append(component)
    return np.array(removed, int), np.array(split, int)
