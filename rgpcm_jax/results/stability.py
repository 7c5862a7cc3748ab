"""How well a search finds each cluster again, when the rows are resampled."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from rgpcm_jax.arrays import greatest
from rgpcm_jax.inference import resampling
from rgpcm_jax.inference.agreement import jaccard
from rgpcm_jax.results.rows import FittedRows

RESAMPLES = 32  # enough to place a stability within about 0.04
# A refit that only began at the fit would stay near it, even if other clusters were as good.
FRESH_STARTS = 3
ITERATIONS = 100
# Below this, a cluster dissolves or changes too much to be read on its own (Hennig, 2007).
STABLE = 0.75


class Stability:
    def __init__(self, rows: FittedRows, seed: int | None = None) -> None:
        record = rows.record
        budget = rows.budget / FRESH_STARTS
        self.n = rows.n
        self.n_samples, self.n_rows = resampling.affordable(
            budget, len(record.weights), rows.n, RESAMPLES
        )
        self.shares: np.ndarray | None = None
        if record.n_clusters == 1:
            return
        rows = rows.at(rows.training.some(self.n_rows))
        self.shares = np.zeros(record.n_clusters)  # a refit that failed has kept no cluster
        for refit in rows.resampled(self.n_samples, seed, FRESH_STARTS, max_iter=ITERATIONS):
            labels = greatest(refit.responsibilities)
            overlaps = jaccard(rows.labels, labels, rows.weights, record.n_clusters)
            self.shares += overlaps[linear_sum_assignment(overlaps, maximize=True)] / self.n_samples

    @property
    def all_stable(self) -> bool:
        return self.shares is None or bool(self.shares.min() >= STABLE)

    def described(self, titles: list[str]) -> list[str]:
        if self.shares is None:
            return []
        text = (
            f"Stability: {', '.join(f'{share:.2f}' for share in self.shares)}. This is the "
            "overlap, from 0 to 1, of each cluster with its match in new searches of resampled "
            "rows."
        )
        if self.n_samples < RESAMPLES or self.n_rows < self.n:
            text += f" To save time, it rests on {self.n_samples} resamples and not {RESAMPLES}"
            text += f", of {self.n_rows:,} of the rows." if self.n_rows < self.n else "."
        return [" ".join([text, *self.caveats(titles)])]

    def caveats(self, titles: list[str]) -> list[str]:
        pairs = zip(titles, () if self.shares is None else self.shares, strict=False)
        names = ", ".join(title for title, share in pairs if share < STABLE)
        advice = f"Do not rely on a cluster with a stability below {STABLE}: here {names}."
        return [advice] if names else []
