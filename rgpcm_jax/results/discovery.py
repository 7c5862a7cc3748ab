"""What `discover` gives: a `Selection` that can say why it chose as it did."""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain

import numpy as np

from rgpcm_jax.inference.resampling import BUDGET_ITERATIONS, affordable
from rgpcm_jax.inference.rule import Choice
from rgpcm_jax.results.fit import Fit
from rgpcm_jax.results.report import Part, count
from rgpcm_jax.results.selection import Fits, Selection
from rgpcm_jax.search.candidates import Key

RESAMPLES = 48  # enough to place a stability within about 0.03
# Below this, a cluster dissolves or changes too much to be read on its own (Hennig, 2007).
STABLE = 0.75


class Discovery(Selection):
    """The result of `discover`.

    Attributes:
        p_value: How often a single cluster would gain as much from a split as these rows do. It
            is None unless simulation settled the call between one cluster and several.
    """

    # For those that earlier releases pickled.
    _reason: str = ""
    _finalists: tuple[Fit, ...] = ()

    def __init__(self, fits: Fits, finalists: list[Key], verdict: Choice) -> None:
        """The first of the `finalists` that has a fit and no empty cluster is the best."""
        super().__init__(fits, "icl")
        places = {fits.keys[k]: k for k in self._ranked("icl")}
        self._finalists = tuple(fits.fit(places[key]) for key in finalists if key in places)
        like = (fit for fit in self._rivals() if (fit.n_components > 1) == verdict.several)
        self.best = next((fit for fit in like if not fit._empty_clusters), next(self._rivals()))
        self.p_value, self._reason = verdict.p_value, verdict.reason
        if (self.best.n_components > 1) != verdict.several:
            self._reason += " But no such fit could be made to all the rows."

    @cached_property
    def stability(self) -> np.ndarray | None:
        """(G,) each cluster's mean Jaccard overlap with its match in refits to resampled rows.

        It is None if there is only one cluster. Costly fits get fewer resamples and rows.
        """
        rows = self.best._fitted("stability")
        if self.best.n_components == 1:
            return None
        n_samples, n_rows = self._resampling
        found = rows.at(rows.training.some(n_rows)).resampled(n_samples, max_iter=BUDGET_ITERATIONS)
        # A refit that failed has kept no cluster.
        return sum((own for _, own in found), np.zeros(self.best.n_components)) / n_samples

    @cached_property
    def _resampling(self) -> tuple[int, int]:
        rows = self.best._fitted("stability")
        return affordable(rows.budget, self.best.n_components, rows.n, RESAMPLES)

    def _rivals(self) -> Iterator[Fit]:
        return chain(self._finalists, super()._rivals())

    def _disagreement(self) -> list[Part]:
        """Its rule is neither criterion alone."""
        return []

    def _choice(self) -> list[Part]:
        reasons, others = [self._reason], self.alternatives[1:]
        if self.best.n_components > 1:
            reasons.append(
                "Of the fits that lead by ICL, this is the one whose clusters agree best with the "
                "others'."
            )
        elif others and others[0].n_components > 1:
            clusters = count(others[0].n_components, "cluster")
            reasons.append(f"A split into {clusters} is the first alternative below.")
        parts = [*self._stability(), "", " ".join(reasons).strip()]
        if others:
            parts.append(
                "The next best partitions that really differ are these. A lower ICL is better, and "
                "a gap of a few tens leaves room for doubt."
            )
        return [*parts, self._leaders(self.alternatives), *self._remarks()]

    def _stability(self) -> list[Part]:
        if self.stability is None:
            return []
        text = (
            f"Stability: {', '.join(f'{share:.2f}' for share in self.stability)}. This is the "
            "share of its rows that each cluster keeps when the rows are resampled and refitted."
        )
        (n_samples, n_rows), n = self._resampling, len(self.best._rows("stability").x)
        if n_samples < RESAMPLES or n_rows < n:
            text += f" To save time, it rests on {n_samples} resamples and not {RESAMPLES}"
            text += f", of {n_rows:,} of the rows." if n_rows < n else "."
        if weak := ", ".join(map(str, np.flatnonzero(self.stability < STABLE))):
            text += f" Do not rely on a cluster below {STABLE}: here {weak}."
        return [text]
