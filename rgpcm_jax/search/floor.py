"""Let the automatic floor yield to evidence: many distinct rows that are much narrower than it.

A lower floor only widens what the M-step may choose from, so a run that goes on under it keeps
climbing.
"""

from typing import NamedTuple

import numpy as np

from rgpcm_jax.bounds.auto import AutoBounds
from rgpcm_jax.engine.data import take
from rgpcm_jax.engine.devices import local_device
from rgpcm_jax.engine.runs import Runs
from rgpcm_jax.engine.scoring import responsibilities
from rgpcm_jax.kernels.types import Status
from rgpcm_jax.problem.ties import mostly_tied, tally
from rgpcm_jax.search.candidate import MANY_ROWS, Candidate, leading
from rgpcm_jax.search.moves import Search
from rgpcm_jax.search.race import settle, slack_of
from rgpcm_jax.starts.split import split_and_merge

ROUNDS = 4
# A floor is visible once it doubles a standard deviation.
INFLATION = 4


class Spread(NamedTuple):
    """What a fit's eigenvalues would be without bounds."""

    variances: np.ndarray  # (G, p)
    axes: np.ndarray  # (G, p, p)
    counts: np.ndarray  # (G,) rows behind them


class Narrowness(NamedTuple):
    variance: float
    founded: bool  # on many distinct values, so that ties cannot explain it


def open_floors(search: Search, candidates: list[Candidate]) -> list[Candidate]:
    """The candidates, with those replaced that do better under a floor that their rows support."""
    problem = candidates[0].problem
    if problem.options.bounds != "auto" or "covariances" in problem.options.fixed:
        return candidates
    rule, closed = AutoBounds(problem), set()
    # On singular data the floor stands in for the missing spread, and must stay.
    for _ in range(ROUNDS if rule.rank == problem.data.p else 0):
        floors = {
            c: low for c in candidates if c not in closed and (low := _supported_floor(c, rule))
        }
        if not floors:
            break
        better = {}
        for old, carried in _carry_on(search, floors).items():
            if new := next((c for c in leading(carried, "bic", 2) if _is_better(c, old)), None):
                better[old] = new
        closed |= set(floors) - set(better)
        candidates = [better.get(c, c) for c in candidates]
        settle(search, candidates)
    return candidates


def free_spread(candidate: Candidate) -> Spread:
    assert candidate.leaders is not None
    runs, model = candidate.leaders, candidate.model
    counts, scatter = runs.state.moments.counts[0], runs.state.moments.scatter[0].astype(float)
    shape, axes = runs.state.params.eigenvalues[0].shape, runs.params(0).eigenvectors
    if axes is None:
        variances, axes = scatter, np.eye(shape[1])[None]
    else:
        variances = (axes * (scatter @ axes)).sum(1)
    variances = np.broadcast_to(variances, shape)
    if model.shares_eigenvalues:
        variances, counts = counts @ variances / counts.sum(), np.full(len(counts), counts.sum())
    elif model.rule == "equal_shape":
        fitted = runs.state.params.eigenvalues[0]
        ratios = variances / fitted
        variances = fitted * ratios.mean(1, keepdims=True) * (counts @ ratios / counts.sum())
    if model.spherical:
        variances = variances.mean(-1, keepdims=True)
    return Spread(
        np.broadcast_to(variances, shape), np.broadcast_to(axes, (*shape, shape[1])), counts
    )


def on_floor(candidate: Candidate) -> np.ndarray:
    """Which of the best run's eigenvalues the floor holds up, as (G, p)."""
    assert candidate.leaders is not None
    return candidate.leaders.params(0).eigenvalues <= candidate.bounds[0] * (1 + 1e-5)


def narrowness(candidate: Candidate, spread: Spread, which: np.ndarray) -> list[Narrowness]:
    """How narrow the components really are along some of their axes.

    A component that the floor has widened takes in its neighbours' rows. So its variance is also
    judged from its quartiles, and doubled for the noise in those.
    """
    if not which.any():
        return []
    assert candidate.leaders is not None
    problem, found = candidate.problem, []
    device = local_device(problem.options.devices)
    labels = responsibilities(candidate.leaders.params(0), problem.sample.data, device).argmax(1)
    for k, j in np.argwhere(which):
        axis, variance = spread.axes[k, :, j], spread.variances[k, j]
        involved = np.abs(axis) >= np.abs(axis).max() / 10
        mine = (labels == k) & ~np.isnan(problem.sample.values[:, involved]).any(1)
        rows, weights = problem.sample.values[mine], problem.sample.weights[mine]
        tied = any(mostly_tied(tally(column, weights)[1]) for column in rows.T[involved])
        pooled = spread.counts[k] > candidate.leaders.state.moments.counts[0, k]
        if weights.sum() >= MANY_ROWS and not pooled:
            along = np.nan_to_num(rows) @ axis
            lower, upper = np.quantile(along, [0.25, 0.75], weights=weights, method="inverted_cdf")
            variance = min(variance, 2 * ((upper - lower) / 1.349) ** 2)
        found.append(Narrowness(variance, not tied and (pooled or len(rows) >= MANY_ROWS)))
    return found


def _supported_floor(candidate: Candidate, rule: AutoBounds) -> float | None:
    """A lower floor, if a well-founded component is held up by more than chance would explain."""
    if not candidate.leaders or not (held := on_floor(candidate)).any():
        return None
    if candidate.leaders.state.status[0] != Status.CONVERGED:  # it has had all its iterations
        return None
    spread, floor = free_spread(candidate), candidate.bounds[0]
    p = 1 if candidate.model.diagonal else candidate.problem.data.p
    # The least eigenvalue of m rows falls short by this factor (Marchenko and Pastur).
    expected = floor * (1 - np.sqrt(np.minimum(1, p / spread.counts))) ** 2
    pressed = held & (spread.variances < expected[:, None])
    pressed &= (spread.counts >= candidate.many_rows)[:, None]
    found = zip(np.nonzero(pressed)[0], narrowness(candidate, spread, pressed), strict=True)
    variances = [v for k, (v, founded) in found if founded and 0 < v < expected[k] / INFLATION]
    lower = max(min(variances) / 4, rule.least_floor) if variances else floor
    return lower if lower < floor / 2 else None


def _carry_on(search: Search, floors: dict[Candidate, float]) -> dict[Candidate, list[Candidate]]:
    """Have each old best run go on under its new floor: as it is, and with its narrowest split.

    The old floor may have made two narrow clusters look like one.
    """
    runs: dict[Candidate, Runs] = {}
    carried = {}
    for old, floor in floors.items():
        assert old.leaders is not None
        bounds, strict = (floor, old.bounds[1]), old.strict_floor or old.bounds[0] / 2
        best, state = old.leaders[:1], take(old.leaders.state, 0)
        starts = [best.restart(old.data, bounds)]
        if old.g > 2:
            counts, variances = state.moments.counts, free_spread(old).variances
            narrowest = np.where(counts >= old.many_rows, variances.min(1), np.inf).argmin()
            moments = take(split_and_merge(state.moments, int(narrowest)), np.newaxis)
            starts.append(best.restart(old.data, bounds, moments))
        carried[old] = [old.continued(bounds=bounds, strict_floor=strict) for _ in starts]
        runs.update(zip(carried[old], starts, strict=True))
    slack = slack_of(search, next(iter(floors))) if search.racing else 0.0
    for candidate in runs:
        candidate.finished &= not slack
    search.advance(runs, search.stop._replace(slack=slack), "Opening the floor")
    return carried


def _is_better(new: Candidate, old: Candidate) -> bool:
    if new.score("bic") >= old.score("bic"):
        return False
    assert new.leaders is not None
    thin = new.leaders.params(0).eigenvalues < new.strict_floor
    return all(found.founded for found in narrowness(new, free_spread(new), thin))
