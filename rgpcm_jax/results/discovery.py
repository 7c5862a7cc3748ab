"""The result of `discover`: a `Selection` that also explains its choice."""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import chain

import numpy as np

from rgpcm_jax.errors import count
from rgpcm_jax.inference.rule import Verdict
from rgpcm_jax.results import reasons
from rgpcm_jax.results.fit import Fit
from rgpcm_jax.results.grid import Fits
from rgpcm_jax.results.selection import Selection
from rgpcm_jax.results.summary import Part
from rgpcm_jax.search.candidates import Key
from rgpcm_jax.search.small import least_rows


def _has_tiny_cluster(fit: Fit, fewest: int) -> bool:
    fit = fit.components
    if fit._rows("discover").known is not None:  # a known class may be of any size
        return bool(fit._empty_clusters)
    sizes = fit.clusters.rows
    return bool(sizes.min() < least_rows(sizes.sum(), fewest))


def _without_empty_clusters(fit: Fit) -> Fit:
    """Merge each cluster that no row is most probably in with the one that takes its rows."""
    n_known = fit._n_known
    while empty := [k for k in fit._empty_clusters if k >= n_known]:
        taken = np.bincount(fit.labels, fit.responsibilities[:, empty[0]])
        fit = fit.merge([[int(taken.argmax()), empty[0]]])
    return fit


class Discovery(Selection):
    """The result of `discover`.

    Attributes:
        p_value: How often a single cluster would gain as much from a split as these rows do. It
            is None unless a simulation decided between one cluster and several.
    """

    _split: Fit | None = None  # the fit whose components were joined, if they were

    def __init__(
        self,
        fits: Fits,
        finalists: list[Key],
        verdict: Verdict,
        criterion: str,
        join: Callable[[Fit], Fit],
    ) -> None:
        """Take the first of the `finalists` that has a fit and no tiny cluster, and `join` it."""
        super().__init__(fits, criterion)
        places = {fits.keys[k]: k for k in self._ranked(criterion)}
        self._finalists = tuple(fits.fit(places[key]) for key in finalists if key in places)
        suited = (fit for fit in self._rivals() if (fit._key[1] > 1) == verdict.several)
        fewest = min(key[1] for key in fits.keys)
        sound = (fit for fit in chain(suited, self._rivals()) if not _has_tiny_cluster(fit, fewest))
        winner = next(sound, next(self._rivals()))
        self.best = join(_without_empty_clusters(winner))
        self.p_value = verdict.p_value

        bic = fits.figures["bic"]
        one = np.array([key[1] == 1 for key in fits.keys])
        lead = np.fmin.reduce(bic[one], initial=np.inf) - np.fmin.reduce(bic[~one], initial=np.inf)
        sentences = [reasons.how_many(verdict, lead)]
        if (winner._key[1] > 1) != verdict.several:
            sentences.append("But no such fit could be made to all the rows.")
        elif verdict.several and winner in self._finalists:
            sentences.append(reasons.which(verdict, winner))
        elif verdict.several:
            sentences.append(f"This is the best by {criterion.upper()} that has no tiny cluster.")
        if self.best.n_components < winner.n_components:
            self._split = winner
            sentences.append(reasons.joining(winner, self.best))
        self._reason = " ".join(sentences)

    @cached_property
    def alternatives(self) -> list[Fit]:
        """Up to three fits: `best`, its split if it was joined, and the next that differ."""
        return self._differing([self.best, *([self._split] if self._split else [])])

    @cached_property
    def stability(self) -> np.ndarray | None:
        """(G,) each cluster's mean Jaccard overlap with its match in new searches of resamples.

        It is None if there is only one cluster. Costly fits get fewer resamples and rows.
        """
        return self.best._stability.shares

    @property
    def _winner(self) -> Fit:
        return self._split or self.best

    @property
    def _best_key(self) -> Key:
        return self.best._key

    def _rivals(self) -> Iterator[Fit]:
        return chain(self._finalists, super()._rivals())

    def _disagreement(self) -> list[str]:
        """Report no conflict of BIC and ICL, since `discover` does not choose by either alone."""
        return []

    def _choice(self) -> list[Part]:
        others = self.alternatives[1:]
        parts = [self._reason]
        if self.best._key[1] == 1 and others and others[0].n_components > 1:
            clusters = count(others[0].n_components, "cluster")
            parts[0] += f" A split into {clusters} is the first alternative below."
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
