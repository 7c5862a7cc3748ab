"""How much of each cluster survives resampling, within a budget of work."""

import numpy as np

from rgpcm_jax.inference.resampling import BUDGET_ITERATIONS, affordable
from rgpcm_jax.results.rows import FittedRows

RESAMPLES = 48  # enough to place a stability within about 0.03
# Below this, a cluster dissolves or changes too much to be read on its own (Hennig, 2007).
STABLE = 0.75


class Stability:
    def __init__(self, rows: FittedRows) -> None:
        self.n, g = rows.n, len(rows.record.weights)
        self.n_samples, self.n_rows = affordable(rows.budget, g, rows.n, RESAMPLES)
        self.shares: np.ndarray | None = None
        if g > 1:
            some = rows.at(rows.training.some(self.n_rows))
            found = some.resampled(self.n_samples, max_iter=BUDGET_ITERATIONS)
            # A refit that failed has kept no cluster.
            self.shares = sum((own for _, own in found), np.zeros(g)) / self.n_samples

    def described(self, titles: list[str]) -> list[str]:
        if self.shares is None:
            return []
        text = (
            f"Stability: {', '.join(f'{share:.2f}' for share in self.shares)}. This is the "
            "share of its rows that each cluster keeps when the rows are resampled and refitted."
        )
        if self.n_samples < RESAMPLES or self.n_rows < self.n:
            text += f" To save time, it rests on {self.n_samples} resamples and not {RESAMPLES}"
            text += f", of {self.n_rows:,} of the rows." if self.n_rows < self.n else "."
        return [" ".join([text, *self.doubts(titles)])]

    def doubts(self, titles: list[str]) -> list[str]:
        pairs = zip(titles, () if self.shares is None else self.shares, strict=False)
        names = ", ".join(title for title, share in pairs if share < STABLE)
        return [f"Do not rely on a cluster with a stability below {STABLE}: here {names}."] * bool(
            names
        )
