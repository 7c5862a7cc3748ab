"""The result of `discover`: a `Selection` that also explains its choice."""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain

import numpy as np

from rgpcm_jax.errors import count
from rgpcm_jax.inference.rule import Verdict
from rgpcm_jax.results.fit import Fit
from rgpcm_jax.results.selection import Fits, Selection
from rgpcm_jax.results.summary import Part
from rgpcm_jax.search.candidates import Key
from rgpcm_jax.search.small import least_rows


def _has_tiny_cluster(fit: Fit, fewest: int) -> bool:
    if fit._rows("discover").known is not None:  # a known class may be of any size
        return bool(fit._empty_clusters)
    sizes = fit.clusters.rows
    return bool(sizes.min() < least_rows(sizes.sum(), fewest))


class Discovery(Selection):
    """The result of `discover`.

    Attributes:
        p_value: How often a single cluster would gain as much from a split as these rows do. It
            is None unless a simulation decided between one cluster and several.
    """

    def __init__(self, fits: Fits, finalists: list[Key], verdict: Verdict, criterion: str) -> None:
        """Choose as `best` the first of the `finalists` that has a fit and no tiny cluster."""
        super().__init__(fits, criterion)
        places = {fits.keys[k]: k for k in self._ranked(criterion)}
        self._finalists = tuple(fits.fit(places[key]) for key in finalists if key in places)
        suited = (fit for fit in self._rivals() if (fit.n_components > 1) == verdict.several)
        fewest = min(key[1] for key in fits.keys)
        sound = (fit for fit in chain(suited, self._rivals()) if not _has_tiny_cluster(fit, fewest))
        self.best = next(sound, next(self._rivals()))
        self.p_value, self._reason = verdict.p_value, verdict.reason
        if (self.best.n_components > 1) != verdict.several:
            self._reason += " But no such fit could be made to all the rows."

    @cached_property
    def stability(self) -> np.ndarray | None:
        """(G,) each cluster's mean Jaccard overlap with its match in refits to resampled rows.

        It is None if there is only one cluster. Costly fits get fewer resamples and rows.
        """
        return self.best._stability.shares

    @property
    def _best_key(self) -> Key:
        return self.best._key

    def _rivals(self) -> Iterator[Fit]:
        return chain(self._finalists, super()._rivals())

    def _disagreement(self) -> list[str]:
        """Report no conflict of BIC and ICL, since `discover` does not choose by either alone."""
        return []

    def _choice(self) -> list[Part]:
        reasons, others = [self._reason], self.alternatives[1:]
        if self.best.n_components > 1 and self.criterion == "icl":
            reasons.append(
                "Of the fits that lead by ICL, this is the one whose clusters agree best with the "
                "others'."
            )
        elif self.best.n_components == 1 and others and others[0].n_components > 1:
            clusters = count(others[0].n_components, "cluster")
            reasons.append(f"A split into {clusters} is the first alternative below.")
        parts = [" ".join(reasons).strip()]
        if others:
            parts.append(
                "The next best partitions that really differ are these. A lower "
                f"{self.criterion.upper()} is better, and a difference of a few tens leaves room "
                "for doubt."
            )
        return [*parts, self._leaders(self.alternatives), *self._remarks()]

    def _stability_text(self) -> list[Part]:
        return [*self.best._stability.described(self.best._record.titles), ""]

    def _caveats(self) -> list[str]:
        return [self._reason]
