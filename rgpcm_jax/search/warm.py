"""Warm starts: let candidates start from each other's partitions.

Where one has found a good partition, its neighbours usually have an optimum close by, which their
own few starts would seldom find. Neighbours are the other models with the same number of
components, and the same model with one more or one less.
"""

import numpy as np

from rgpcm_jax.engine.data import ranks, row_blocks
from rgpcm_jax.problem.sample import Sample
from rgpcm_jax.search.partitions import merge, split
from rgpcm_jax.search.search import Memberships, Search

# A candidate's id times this, plus a partition's signature, is a hash of the pair.
STRIDE = 0x1E37_79B9_7F4A_7C15


def warm_starts(
    search: Search, ids: np.ndarray, others: np.ndarray, most: int, tolerance: float
) -> None:
    """Give each candidate up to `most` starts from each kind of neighbour, and none twice."""
    c, init = search.candidates, search.options.init
    if not (isinstance(init, str) and init.lower() == "auto"):  # the caller has chosen the starts
        return
    target, source = _new_neighbours(search, ids[(c.g[ids] > 1) & (c.n_starts[ids] > 1)], others)
    # It takes the partitions of the best few models, and the best few splits and mergers.
    step = c.g[target] - c.g[source]
    ways = np.where(
        step == 0, ranks(2 * target + (step == 0)) < most, np.minimum(most, c.g[source])
    )
    pair = np.repeat(np.arange(len(ways)), ways)
    target, source, step, rank = target[pair], source[pair], step[pair], ranks(pair)

    def memberships(k: np.ndarray) -> Memberships:
        _, some, which = np.unique((3 * source[k] + step[k]) * most + rank[k], True, True)
        own, sample = source[k[some]], c.sample[source[k[0]]]
        fits, place = np.unique(own, return_inverse=True)
        labels = search.labels(fits)[place]
        _regroup(labels, sample, c.view[own], c.g[own], step[k[some]], rank[k[some]])
        return Memberships(sample.data, labels, which)

    if len(target):
        signatures = search.of_best(search.starts.signature, source, 0)
        search.warm_start(target, memberships, tolerance, signatures)


def _new_neighbours(
    search: Search, ids: np.ndarray, others: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a candidate and a neighbour whose partition is new to it, the best by BIC first."""
    c, starts, others = search.candidates, search.starts, search.leading(others, "bic")
    rows, columns = np.nonzero(c.race[ids, None] == c.race[others])
    target, source = ids[rows], others[columns]
    apart = np.abs(c.g[target] - c.g[source])
    near = (apart == 0) | ((apart == 1) & (c.spec[target] == c.spec[source]))
    keys = target * STRIDE + search.of_best(starts.signature, source, 0)
    own = ids * STRIDE + search.of_best(starts.signature, ids, 0)
    new = np.flatnonzero(
        near & ~np.isin(keys, np.append(own, starts.candidate * STRIDE + starts.source))
    )
    new = np.sort(new[np.unique(keys[new], return_index=True)[1]])
    return target[new], source[new]


def _regroup(
    labels: np.ndarray,
    sample: Sample,
    sets: np.ndarray,
    g: np.ndarray,
    step: np.ndarray,
    rank: np.ndarray,
) -> None:
    """Give the labels one group more where `step` is 1, and one less where it is −1."""
    x, weights = sample.view("standardised"), sample.inliers(0, 1)
    for change, index in ((split, np.flatnonzero(step > 0)), (merge, np.flatnonzero(step < 0))):
        for k in (index[some] for some in row_blocks(len(index), 4 * sample.n * g.max())):
            own = sets[k] if sample.stacked else slice(None)
            labels[k] = change(x[own], weights[own], labels[k], g[k], rank[k])
