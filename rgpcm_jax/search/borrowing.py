"""Let candidates start from each other's partitions.

Where one has found a good partition, its neighbours usually have an optimum close by, which their
own few starts would seldom find. Neighbours are the other models with the same number of
components, and the same model with one more or one less.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from rgpcm_jax.em.types import Statistics
from rgpcm_jax.engine.data import join
from rgpcm_jax.engine.runs import Start, start_from
from rgpcm_jax.search.candidate import Candidate


def borrowed_starts(
    borrowers: list[Candidate], lenders: list[Candidate], most: int
) -> Iterator[tuple[Candidate, Start]]:
    """For each borrower, up to `most` starts from each kind of neighbour, and none twice."""
    offers = {c: _mark(c) for c in lenders if c.leaders}
    by_size, by_cell = defaultdict(list), {(c.spec, c.g): c for c in offers}
    for lender in sorted(offers, key=lambda c: c.score("bic")):
        by_size[lender.problem, lender.g].append(lender)

    def loans(borrower: Candidate, others: list[Candidate]) -> list[Statistics[np.ndarray]]:
        found: list[Statistics[np.ndarray]] = []
        for lender in others:
            mark = offers[lender]
            if (
                len(found) < most
                and mark not in borrower.met
                and (new := loan(borrower, lender, most))
            ):
                found.append(new)
                borrower.met |= {mark}
        return found

    for c in (c for c in borrowers if c.g > 1):
        c.met |= {offers[c]} if c in offers else set()
        adjacent = [
            by_cell[key] for key in ((c.spec, c.g - 1), (c.spec, c.g + 1)) if key in by_cell
        ]
        if found := loans(c, by_size[c.problem, c.g]) + [
            s for k in adjacent for s in loans(c, [k])
        ]:
            yield c, start_from(c.spec, join(found))


def loan(borrower: Candidate, lender: Candidate, most: int) -> Statistics[np.ndarray] | None:
    """Up to `most` starts from the lender's best run."""
    noise, found = lender.best.state.statistics
    if len(found) > 1 and borrower.g != lender.g:  # each block would split or merge in its own way
        return None
    parts = zip(borrower.spec.blocks, lender.spec.blocks, found, strict=True)
    starts: list = [block.adopt(other, own, borrower.g, most) for block, other, own in parts]
    if any(own is None for own in starts):
        return None
    new = Statistics(None, tuple(starts))
    return new if noise is None else new._replace(noise_count=noise.repeat(len(new.counts)))


def _mark(candidate: Candidate) -> bytes:
    """Partitions whose components have nearly the same sizes count as one."""
    assert candidate.leaders is not None
    counts = np.sort(candidate.leaders.counts[0])
    return np.round(100 * counts / counts.sum()).tobytes()
