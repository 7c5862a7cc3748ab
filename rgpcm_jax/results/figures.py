"""Hand a fit's arrays to the plots."""

from collections.abc import Callable

import numpy as np
from matplotlib.figure import Figure

from rgpcm_jax.blocks.gaussian.covariances import compose
from rgpcm_jax.engine.data import take
from rgpcm_jax.plots import clusters, curves, pairs, profiles, uncertainty
from rgpcm_jax.plots.cloud import MAX_POINTS, Cloud
from rgpcm_jax.results.describe import names, telling_columns, telling_levels
from rgpcm_jax.results.mixture import Mixture
from rgpcm_jax.results.record import History, Training
from rgpcm_jax.system.text import printable


class Figures:
    def __init__(
        self, mixture: Mixture, rows: Callable[[str], Training], history: History | None
    ) -> None:
        self.mixture, self.record, self.rows, self.history = mixture, mixture.record, rows, history
        self.names = [printable(name) for name in names(self.record)[: mixture.profile[0].shape[1]]]

    def draw(self, kind: str) -> Figure:
        record = self.record.on_axes
        kinds: dict[str, Callable[[str], Figure]] = {
            "clusters": lambda title: clusters.draw(self._cloud(), title),
            "pairs": lambda title: pairs.draw(self._cloud(), telling_columns(record), title),
            "profiles": self._profiles,
            "uncertainty": lambda title: uncertainty.draw(self._cloud(), title),
            "traces": self._traces,
            "eigenvalues": lambda title: curves.eigenvalues(
                record.trace[:, 1:], record.intervals, record.gaussian.eigenvalues, title
            ),
            "cv": self._held_out,
        }
        if not isinstance(kind, str) or kind not in kinds:
            raise ValueError(f"kind must be one of {', '.join(map(repr, kinds))}, not {kind!r}.")
        if not record.numbers[1].center.size and kind in ("pairs", "eigenvalues"):
            raise ValueError(f"The plot {kind!r} needs Gaussian columns. Draw 'profiles'.")
        if not len(record.units.center) and kind in ("clusters", "pairs", "eigenvalues"):
            kind = "profiles"
        return kinds[kind](f"{record.gaussian.model.name}, G = {len(record.weights)}")

    def _cloud(self) -> Cloud:
        """Under `n_axes`, of the scores."""
        mixture, record, labelled = self.mixture.inner, self.record.on_axes, self.names
        labelled = labelled[: len(record.units.center)]
        if (wide := self.record.projection) is not None:
            shares = zip(wide.names, wide.variances / wide.total, strict=True)
            labelled = [f"{name} ({share:.0%})" for name, share in shares]
        rows, gaussian, g = self.rows("This plot"), record.gaussian, len(record.weights)
        x, known = rows.x, rows.known
        shown = np.linspace(0, len(x) - 1, min(len(x), MAX_POINTS)).astype(int)
        some = take(rows.matrix, shown), rows.n_gaps
        filled = mixture.fill(*some)[:, : x.shape[1]]
        z = np.concatenate([part.responsibilities for part in mixture.score(*some)])
        labels = np.where(z.argmax(1) == g, -1, z.argmax(1))
        axes = np.eye(x.shape[1]) if gaussian.axes is None else gaussian.axes
        return Cloud(
            x=filled,
            fitted=record.units.to_fitted(filled),
            labels=labels if known is None else np.where(known[shown] < 0, labels, known[shown]),
            uncertainty=1 - z.max(1),
            names=labelled,
            weights=self.record.weights,
            means=gaussian.means,
            covariances=compose(gaussian.eigenvalues, axes),
            degrees_of_freedom=gaussian.degrees_of_freedom,
            original=record.units.to_original,
        )

    def _profiles(self, title: str) -> Figure:
        levels = telling_levels(self.record, profiles.MAX_CATEGORICAL).rename(index=printable)
        return profiles.draw(self.record.weights, *self.mixture.profile, self.names, levels, title)

    def _traces(self, title: str) -> Figure:
        if self.history is None:
            return curves.traces([self.record.trace[:, 0]], ["best start"], title)
        starts = self.record.starts
        shown = np.flatnonzero(np.array(starts["status"]) != "dropped")
        return curves.traces(
            self.history.logliks(shown), [starts["regime"][i] for i in shown], title
        )

    def _held_out(self, title: str) -> Figure:
        if self.record.cv is None:
            raise ValueError("There is no held-out likelihood to plot. Fit with bounds='cv'.")
        return curves.held_out(self.record.cv, self.record.bounds[0], title)
