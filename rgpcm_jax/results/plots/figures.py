"""Choose the figure for `Fit.plot`, and prepare the arrays that it draws."""

from collections.abc import Callable
from numbers import Integral

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rgpcm_jax.data.checks import several
from rgpcm_jax.errors import InputError, abridged, count, spelled
from rgpcm_jax.results.clusters import implied, name_of, ranked
from rgpcm_jax.results.describe import names, separating_columns
from rgpcm_jax.results.distribution import cutoffs, has_one_column
from rgpcm_jax.results.mixture import Mixture
from rgpcm_jax.results.plots import charts, heat_map, profiles
from rgpcm_jax.results.plots.clusters import (
    MAX_POINTS,
    Cloud,
    draw_clusters,
    draw_pairs,
    draw_uncertainty,
)
from rgpcm_jax.results.plots.style import MOST_PANELS, Canvas
from rgpcm_jax.results.record import History, Record, Training
from rgpcm_jax.results.text import printable

PAIRED_COLUMNS = 5
MOST_PAIRED = 12
MOST_LINES = 7


class Figures:
    def __init__(
        self, mixture: Mixture, rows: Callable[[str], Training], history: History | None
    ) -> None:
        self.mixture = mixture
        self.record = mixture.record
        self.rows = rows
        self.history = history
        self.names = [printable(name) for name in names(self.record)[: mixture.profile[0].shape[1]]]

    def draw(
        self, kind: str, ax: Axes | None, described: Callable[[], Record], columns: object = None
    ) -> Figure:
        """Draw the figure of this `kind`. `described` returns the record with its profile."""
        record = self.record.projected
        kinds: dict[str, Callable[[Canvas], Figure]] = {
            "clusters": lambda canvas: draw_clusters(self._cloud(), canvas),
            "pairs": lambda canvas: self._pairs(columns, canvas),
            "profiles": lambda canvas: draw_profiles(described(), canvas),
            "uncertainty": lambda canvas: draw_uncertainty(self._cloud(), canvas),
            "traces": self._traces,
            "eigenvalues": lambda canvas: charts.eigenvalues(
                record.trace[:, 1:], record.step_bounds, record.gaussian.eigenvalues, canvas
            ),
            "cv": self._held_out,
        }
        if not isinstance(kind, str) or kind not in kinds:
            raise InputError(f"kind must be one of {', '.join(map(repr, kinds))}, not {kind!r}.")
        if columns is not None and kind != "pairs":
            raise InputError(f"columns is for the plot 'pairs', and not for {kind!r}.")
        if not record.numbers[1].center.size and kind in ("pairs", "eigenvalues"):
            raise InputError(f"The plot {kind!r} needs Gaussian columns. Draw 'profiles'.")
        if not len(record.units.center) and kind in ("clusters", "pairs", "eigenvalues"):
            kind = "profiles"
        return kinds[kind](canvas_of(self.record, ax))

    def _pairs(self, columns: object, canvas: Canvas) -> Figure:
        record = self.record.projected
        if columns is None:
            ranked = separating_columns(record)
            shown = np.sort(ranked[:PAIRED_COLUMNS])
            some = f"The {len(shown)} of {len(ranked)} columns that differ most"
            return draw_pairs(
                self._cloud(), shown, some if len(shown) < len(ranked) else "", canvas
            )
        labels = record.labels[: len(record.units.center)]
        asked = several(columns, "columns")
        places: dict = {k: own for k, own in enumerate(labels) if isinstance(own, str)}
        asked = [places.get(own, own) if isinstance(own, Integral) else own for own in asked]
        if len(asked) > MOST_PAIRED or not all(own in labels for own in asked):
            raise InputError(
                f"columns takes up to {MOST_PAIRED} of the numeric columns, and not {asked}. "
                f"They are {abridged(map(repr, labels), 20)}."
            )
        return draw_pairs(self._cloud(), np.array(list(map(labels.index, asked))), "", canvas)

    def _cloud(self) -> Cloud:
        """Collect the rows to draw, which under `n_axes` are their principal scores."""
        record = self.record.projected
        mixture = Mixture(record, self.mixture.devices)
        labelled = self.names[: len(record.units.center)]
        if (projection := self.record.units.projection) is not None:
            shares = zip(projection.names, projection.variances / projection.total, strict=True)
            labelled = [f"{name} ({share:.0%})" for name, share in shares]
        rows = self.rows("This plot")
        gaussian = record.gaussian
        x = rows.x
        known = rows.known
        shown = np.linspace(0, len(x) - 1, min(len(x), MAX_POINTS)).astype(int)
        subset = rows.at(shown).matrix, rows.max_missing
        filled = mixture.fill(*subset)[:, : x.shape[1]]
        z = np.concatenate([part.responsibilities for part in mixture.memberships(*subset)])
        labels = record.with_noise_negative(z.argmax(1))
        if known is not None:
            labels = np.where(known[shown] < 0, labels, record.grouping.labels(known[shown]))
        return Cloud(
            x=filled,
            fitted=record.units.to_fitted(filled),
            labels=labels,
            cluster_of=record.grouping.cluster_of,
            uncertainty=1 - z.max(1),
            names=labelled,
            weights=self.record.weights,
            means=gaussian.means,
            covariances=gaussian.covariances,
            degrees_of_freedom=gaussian.degrees_of_freedom,
            original=record.units.to_original,
            cutoffs=cutoffs(record) if has_one_column(record) else np.empty(0),
        )

    def _traces(self, canvas: Canvas) -> Figure:
        if self.history is None:
            return charts.traces([self.record.trace[:, 0]], ["best start"], canvas)
        starts = self.record.starts
        shown = np.flatnonzero(np.array(starts["status"]) != "dropped")
        regimes = [starts["regime"][i] for i in shown]
        return charts.traces(self.history.logliks(shown), regimes, canvas)

    def _held_out(self, canvas: Canvas) -> Figure:
        if self.record.cv is None:
            raise InputError(
                f"There is no held-out likelihood to plot. Fit with {spelled('bounds', 'cv')}."
            )
        return charts.held_out(self.record.cv, self.record.bounds[0], canvas)


def canvas_of(record: Record, ax: Axes | None = None) -> Canvas:
    subject = f"{record.gaussian.model.name}, G = {len(record.weights)}"
    if record.cluster_of is not None:
        subject += f", in {count(record.n_clusters, 'cluster')}"
    return Canvas(subject, tuple(record.titles), ax)


def draw_overview(record: Record, canvas: Canvas, most: int) -> Figure:
    """Draw the profiles, or a heat map if the clusters are too many to tell lines apart."""
    if record.n_clusters <= MOST_LINES:
        return draw_profiles(record, canvas, most)
    return heat_map.draw(ranked(record), record.titles, canvas)


def draw_profiles(record: Record, canvas: Canvas, most: int = MOST_PANELS) -> Figure:
    """Draw the observed numbers and ratings, and the model's probabilities of categories."""
    g = record.n_clusters
    fitted = {own.name: own for own in implied(record)}
    numbers = [own for own in record.profile or fitted.values() if not own.levels]
    latent = [] if record.profile else record.latent
    labels = [("latent " if own.name in latent else "") + name_of(own.name) for own in numbers]
    values = np.reshape([own.values[:2, [*range(g), -1]] for own in numbers], (-1, 2, g + 1))
    source = "observed means" if record.profile else "the model's means"
    items = [own for own in ranked(record) if own.levels]
    if len(items) <= most:  # in their own order, unless some must be left out
        items.sort(key=lambda own: record.labels.index(own.name))
    items = [fitted[own.name] if fitted[own.name].levels else own for own in items]
    means = profiles.Means(labels, values[:, 0].T, values[:, 1].T, source)
    sizes = record.cluster_shares if record.clusters is None else record.clusters[:, 0]
    return profiles.draw(sizes[:g] / sizes.sum(), means, items, canvas, most)
