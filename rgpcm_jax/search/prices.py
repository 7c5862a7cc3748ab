"""Price each component of some fits twice: what removing it would cost, and splitting it gain."""

from typing import NamedTuple

import numpy as np

from rgpcm_jax.arrays import greatest, one_hot, stream, take
from rgpcm_jax.engine.data import Data
from rgpcm_jax.engine.scoring import score_runs
from rgpcm_jax.search.stand_ins import LEAST_SHARE, Pricer, Table
from rgpcm_jax.search.standings import Standings

# On large data, this many rows are scored, and the splits are tried on a telling part of them.
SCORED_ROWS = 2**20
TELLING_ROWS = 2**15


class Prices(NamedTuple):
    """The prices of some fits to the same rows. Components beyond a fit's G are never chosen."""

    rows: Data
    labels: np.ndarray  # (fits, n), with −1 for noise
    heirs: np.ndarray  # (fits, n) the component that takes each row if its own goes
    sides: np.ndarray  # (fits, n) True if a split gives the row to the new component
    partners: np.ndarray  # (fits, G) the component that would take most of the rows
    costs: np.ndarray  # (fits, G) of removing each, in log L
    gains: np.ndarray  # (fits, G) from splitting each


class _Assignment(NamedTuple):
    """What an E-step says of each row, for each fit."""

    labels: np.ndarray
    seconds: np.ndarray  # the next most probable component, or −1 if no other is conceivable
    log_density: np.ndarray
    costs: np.ndarray  # (fits, G)


def prices_of(
    standings: Standings, ids: np.ndarray, n_steps: int, on_all_rows: bool = False
) -> Prices:
    """Price candidates that share a sample. Each split and merger gets `n_steps` of EM.

    With `on_all_rows`, give one candidate: its prices then rest on more rows than its sample's.
    """
    candidates = standings.candidates[ids]
    rows = candidates.sample[0].data
    seed = standings.options.seed
    if on_all_rows:
        rows = candidates.data[0]
    if rows.n > SCORED_ROWS:
        rows, _ = _drawn(rows, SCORED_ROWS / rows.total_weight * rows.frequencies(), seed)
    found = _assign(standings, ids, rows)
    if on_all_rows:
        rows, kept = _drawn(rows, _chances(take(found, 0), rows), seed + 1)
        found = found._replace(labels=found.labels[:, kept], seconds=found.seconds[:, kept])
    table = Table.of(candidates, rows)
    seconds = _with_nearest(found, table, candidates.g)
    partners = _partners(found.labels, seconds, table.weights[table.sets], candidates.g.max())

    pricer = Pricer(table, found.labels, candidates, n_steps)
    gains, sides = pricer.splits()
    if on_all_rows:
        # A drawn row stands for many, and so does what a split gains from its sampling error.
        inflation = _inflation(rows, found.labels[0], candidates.data[0], candidates.g[0])
        gains -= (inflation - 1).clip(0) * candidates.n_parameters / candidates.g
    losses = pricer.mergers(partners) if n_steps else found.costs
    own = np.arange(len(ids))[:, None], found.labels
    heirs = np.where((losses < found.costs)[own], partners[own], seconds)
    costs = np.minimum(losses, found.costs)
    costs[np.arange(costs.shape[1]) >= candidates.g[:, None]] = np.inf
    if rows.known is not None:
        costs[:, : rows.known.max() + 1] = np.inf
    return Prices(rows, found.labels, heirs, sides, partners, costs, gains)


def _assign(standings: Standings, ids: np.ndarray, rows: Data) -> _Assignment:
    """Score the rows. Removing g, and changing nothing else, costs

    Σ_i −log(1 − z_ig) + n log(1 − π_g).
    """
    runs = standings.best(ids)
    g = runs.g.max()
    shape = (len(ids), rows.n)
    labels = np.empty(shape, np.int16)
    seconds = np.empty(shape, np.int16)
    log_density = np.empty(shape, np.float32)
    sizes = np.zeros((len(ids), g))
    costs = np.zeros((len(ids), g))
    for index, chunk, z, density in score_runs(runs, rows, standings.device):
        weights = rows.frequencies(chunk)[None]
        if rows.views is not None:
            weights = rows.views.weights[runs.view[index], chunk]
        first = greatest(z)
        top = z.max(1)
        z = z[:, : runs.g[index].max()]
        mine = one_hot(first, z.shape[1])
        others = z * ~mine
        next_best = others.max(1)
        labels[index, chunk] = np.where(first < runs.g[index, None], first, -1)
        seconds[index, chunk] = np.where(next_best > LEAST_SHARE, greatest(others), -1)
        log_density[index, chunk] = density
        # −log(1 − z) is close to z for all but a row's own component.
        surprise = -np.log(np.maximum(np.maximum(1 - top, next_best), LEAST_SHARE))
        sizes[index, : z.shape[1]] += (z @ weights[..., None])[..., 0]
        own = mine @ ((surprise - top) * weights)[..., None]
        costs[index, : z.shape[1]] += own[..., 0]
    n = standings.candidates.n[ids, None]
    costs += sizes + n * np.log(np.maximum(1 - sizes / n, LEAST_SHARE))
    return _Assignment(labels, seconds, log_density, costs)


def _chances(found: _Assignment, rows: Data) -> np.ndarray:
    """Give each row its chance of being a telling one.

    A third of those are a plain sample, and a third has as many from each component. The last
    third are the rows that fit their components worst, among which a small cluster would be.
    """
    weights = rows.frequencies()
    labels = found.labels + 1
    third = max(TELLING_ROWS, 20 * rows.p * len(found.costs)) // 3
    if rows.n <= 3 * third:
        return np.sign(weights)
    sizes = np.bincount(labels, weights).clip(LEAST_SHARE)
    typical = np.bincount(labels, weights * found.log_density) / sizes
    chances = third * weights * (1 / weights.sum() + 1 / (len(sizes) * sizes[labels]))
    fit = np.where(weights > 0, found.log_density - typical[labels], np.inf)
    chances[np.argpartition(fit, third)[:third]] = 1
    return chances


def _drawn(rows: Data, chances: np.ndarray, seed: int) -> tuple[Data, np.ndarray | slice]:
    """Draw rows by their chances, and weigh them to stand for the others. Also say which."""
    if (chances >= 1).all():
        return rows, slice(None)
    kept = np.flatnonzero(stream(seed, "prices").random(rows.n, np.float32) < chances)
    return rows.subset(kept, rows.frequencies(kept) / np.minimum(chances[kept], 1)), kept


def _inflation(rows: Data, labels: np.ndarray, whole: Data, g: int) -> np.ndarray:
    """Return the number of rows that a drawn one stands for, in each component."""
    weights = rows.frequencies() * whole.n / whole.total_weight
    squares, sums = (np.bincount(labels + 1, own, g + 1)[1:] for own in (weights**2, weights))
    return squares / sums.clip(LEAST_SHARE)


def _with_nearest(found: _Assignment, table: Table, g: np.ndarray) -> np.ndarray:
    """Where no second component is conceivable, take the one nearest to the row's own."""
    seconds = found.seconds.copy()
    lacking = np.flatnonzero(((seconds < 0) & (found.labels >= 0)).any(1) & (g > 1))
    if not len(lacking):
        return seconds
    x = np.concatenate([np.nan_to_num(table.numbers) / table.scales[:, None], table.levels], 2)
    for k in lacking:
        labels = found.labels[k]
        own = x[table.sets[k]]
        means = np.zeros((g[k] + 1, own.shape[1]))
        np.add.at(means, labels, own)
        means = means[:-1] / np.bincount(labels + 1, minlength=g[k] + 1)[1:, None].clip(1)
        closeness = means @ means.T - (means**2).sum(1) / 2
        np.fill_diagonal(closeness, -np.inf)
        seconds[k] = np.where(seconds[k] < 0, closeness.argmax(1)[labels], seconds[k])
    return seconds


def _partners(labels: np.ndarray, seconds: np.ndarray, weights: np.ndarray, g: int) -> np.ndarray:
    pairs = (np.arange(len(labels))[:, None] * g + labels.clip(0)) * g + seconds.clip(0)
    votes = np.bincount(pairs.ravel(), (weights * (labels >= 0)).ravel(), len(labels) * g * g)
    return (votes.reshape(-1, g, g) - np.eye(g)).argmax(2)
