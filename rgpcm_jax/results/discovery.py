"""What `discover` gives: a `Selection` that can say why it chose as it did."""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain

import numpy as np

from rgpcm_jax.results.fit import Fit
from rgpcm_jax.results.report import Part, count
from rgpcm_jax.results.selection import Fits, Selection
from rgpcm_jax.search.candidates import Key

# Enough to place a stability within about 0.03. Large data need fewer, and each costs more.
RESAMPLES, LARGE_RESAMPLES, LARGE_ROWS = 48, 8, 20_000
# Below this, a cluster dissolves or changes too much to be read on its own (Hennig, 2007).
STABLE = 0.75


class Discovery(Selection):
    """The result of `discover`.

    Attributes:
        p_value: How often a single cluster would gain as much from a split as these rows do. It
            is None unless the call between one cluster and several was close.
    """

    def __init__(self, fits: Fits, best: Key, split: Key | None, p_value: float | None) -> None:
        super().__init__(fits, "icl")
        places = {fits.keys[k]: k for k in self._ranked("icl")}
        # A fit to redrawn rows may fail on the tied ones. ICL then chooses among the rest.
        self.best, self.p_value = fits.fit(places.get(best, self._ranked("icl")[0])), p_value
        self._split = fits.fit(places[split]) if split in places else None

    @cached_property
    def stability(self) -> np.ndarray | None:
        """(G,) each cluster's mean Jaccard overlap with its match in refits to resampled rows.

        It is None if there is only one cluster.
        """
        rows = self.best._rows("stability")
        if self.best.n_components == 1:
            return None
        n_samples = RESAMPLES if len(rows.x) <= LARGE_ROWS else LARGE_RESAMPLES
        # A refit that failed has kept no cluster.
        return self.best._refit(n_samples).jaccard.sum(0) / n_samples

    def _rivals(self) -> Iterator[Fit]:
        return chain([self._split] if self._split else [], super()._rivals())

    def _choice(self) -> list[Part]:
        parts, others = [*self._stability(), "", *self._reasons()], self.alternatives[1:]
        if others:
            parts.append(
                "The next best partitions that really differ are these. A lower ICL is better, and "
                "a gap of a few tens leaves room for doubt."
            )
        return [*parts, self._leaders(self.alternatives), *self._remarks()]

    def _stability(self) -> list[Part]:
        if self.stability is None:
            return []
        weak = ", ".join(map(str, np.flatnonzero(self.stability < STABLE)))
        return [
            f"Stability: {', '.join(f'{share:.2f}' for share in self.stability)}. This is the "
            "share of its rows that each cluster keeps when the rows are resampled and refitted."
            + (f" Do not rely on a cluster below {STABLE}: here {weak}." if weak else "")
        ]

    def _reasons(self) -> list[Part]:
        fits, split = self._ranked("icl"), self._split
        singles = [k for k in fits if self._fits.keys[k][1] == 1]
        if split is None:
            return ["Only one cluster was tried, or could be fitted. ICL chose its model."]
        chance = (
            ""
            if self.p_value is None
            else (f"A single cluster gains as much from a split with p = {self.p_value:.2f}.")
        )
        if split is not self.best:
            if self.p_value is not None and self.p_value <= 0.05:
                chance += " One cluster has the best BIC, and it takes 0.01 to overrule that."
            clear = "One has the best BIC." if self.best.bic <= split.bic else "There is one hump."
            return [
                f"There is no evidence of more than one cluster. {chance or clear} "
                f"The best split, into {count(split.n_components, 'cluster')}, is the first "
                "alternative below."
            ]
        several = ""
        if singles:
            bic = self._fits.figures["bic"]
            gain = bic[singles[0]] - min(bic[k] for k in fits if k not in singles)
            clear = f"Several clusters fit better than one, by {gain:.0f} in BIC. "
            several = (
                f"The call between one cluster and several was close. {chance} "
                if chance
                else clear
            )
        among = "many fits" if split._record.units.ties else count(len(fits), "fit")
        return [
            f"{several}Of {among}, this is the one whose clusters agree best "
            "with those of the fits that lead by ICL."
        ]
