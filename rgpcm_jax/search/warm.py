"""Warm starts: let candidates start from each other's partitions.

Where one has found a good partition, its neighbours usually have an optimum close by, which their
own few starts would seldom find. Neighbours are the other models with the same number of
components, and the same model with one more or one less.
"""

import numpy as np

from rgpcm_jax.engine.data import groups, ranks, row_blocks
from rgpcm_jax.problem.sample import Sample
from rgpcm_jax.search.partitions import merge, split
from rgpcm_jax.search.search import Search

# Multiplies a candidate's id, so that adding a partition's signature gives a key for the pair.
STRIDE = 2**61 - 1


def warm_starts(
    search: Search, ids: np.ndarray, others: np.ndarray, most: int, tolerance: float
) -> None:
    """Give each candidate up to `most` starts from each kind of neighbour, and none twice."""
    c, starts, init = search.candidates, search.starts, search.options.init
    if not (isinstance(init, str) and init.lower() == "auto"):  # the caller has chosen the starts
        return
    ids, others = ids[(c.g[ids] > 1) & (c.n_starts[ids] > 1)], search.leading(others, "bic")
    target, source = np.nonzero(c.race[ids, None] == c.race[others])
    target, source = ids[target], others[source]
    step = c.g[target] - c.g[source]
    near = (step == 0) | ((np.abs(step) == 1) & (c.spec[target] == c.spec[source]))
    signature = search.of_best(starts.signature, source, 0)
    tried = (
        starts.candidate * STRIDE + starts.source,
        ids * STRIDE + search.of_best(starts.signature, ids, 0),
    )
    keys = target * STRIDE + signature
    pairs = np.flatnonzero(
        near & (c.sample[target] == c.sample[source]) & ~np.isin(keys, np.concatenate(tried))
    )
    pairs = np.sort(pairs[np.unique(keys[pairs], return_index=True)[1]])
    same, other = pairs[step[pairs] == 0], pairs[step[pairs] != 0]
    same = same[
        ranks(
            np.searchsorted(
                np.flatnonzero(np.diff(target[same])) + 1, np.arange(len(same)), "right"
            )
        )
        < most
    ]
    # A fit of g components can be split in g ways, and one of more merged in at least as many.
    other, rank = np.repeat(other, most), np.tile(np.arange(most), len(other))
    possible = rank < c.g[source[other]]
    pairs, rank = np.append(same, other[possible]), np.append(0 * same, rank[possible])
    if not len(pairs):
        return
    _, some, which = np.unique((3 * source[pairs] + step[pairs]) * most + rank, True, True)
    origin, change = source[pairs[some]], step[pairs[some]]
    members = np.empty((len(some), max(sample.n for sample in set(c.sample[origin]))), np.int16)
    for k in groups(c.sample[origin]):
        sample, (distinct, place) = (
            c.sample[origin[k[0]]],
            np.unique(origin[k], return_inverse=True),
        )
        labels = search.labels(distinct)[place]
        members[k, : sample.n] = regrouped(
            sample, c.view[origin[k]], labels, c.g[origin[k]], change[k], rank[some[k]]
        )
    search.warm_start(target[pairs], members, tolerance, None, which, signature[pairs])


def regrouped(
    sample: Sample,
    sets: np.ndarray,
    labels: np.ndarray,
    g: np.ndarray,
    step: np.ndarray,
    rank: np.ndarray,
) -> np.ndarray:
    """Labels of the sample with a group more where `step` is 1, or one less where it is −1."""
    x, weights = sample.view("standardised"), sample.weights.reshape(-1, sample.n)
    for change, index in ((split, np.flatnonzero(step > 0)), (merge, np.flatnonzero(step < 0))):
        for k in (index[some] for some in row_blocks(len(index), 4 * sample.n * g.max())):
            own = sets[k] if sample.stacked else slice(None)
            labels[k] = change(x[own], weights[own], labels[k], g[k], rank[k])
    return labels
