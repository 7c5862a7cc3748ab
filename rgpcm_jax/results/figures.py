"""Hand a fit's arrays to the plots."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from rgpcm_jax.plots import clusters, curves, pairs, profiles, uncertainty
from rgpcm_jax.plots.cloud import MAX_POINTS, Cloud
from rgpcm_jax.results.describe import names, telling_columns
from rgpcm_jax.text import printable

if TYPE_CHECKING:
    from rgpcm_jax.results.fit import Fit


def draw(fit: "Fit", kind: str) -> Figure:
    if not isinstance(kind, str) or kind not in KINDS:
        raise ValueError(f"kind must be one of {', '.join(map(repr, KINDS))}, not {kind!r}.")
    return KINDS[kind](fit, f"{fit.model}, G = {fit.n_components}")


def _cloud(fit: "Fit") -> Cloud:
    x, mixture = fit._rows("This plot").x, fit._mixture
    shown = np.linspace(0, len(x) - 1, min(len(x), MAX_POINTS)).astype(int)
    filled = fit.impute(x[shown])
    return Cloud(
        x=filled,
        fitted=(mixture.straighten(filled) - fit.center) / fit.scale,
        labels=fit.labels[shown],
        uncertainty=1 - fit.predict_proba(x[shown]).max(1),
        names=[printable(name) for name in names(fit._record)],
        weights=fit.weights,
        means=fit.means,
        covariances=fit.covariances,
        degrees_of_freedom=fit.degrees_of_freedom,
        original=mixture.original,
    )


def _profiles(fit: "Fit", title: str) -> Figure:
    shown = np.sort(telling_columns(fit)[: profiles.MAX_COLUMNS])
    means, sds = (array[:, shown] for array in fit._mixture.profile)
    labels = [printable(names(fit._record)[j]) for j in shown]
    if len(shown) < len(fit.center):
        title += f". The {len(shown)} of {len(fit.center)} columns that differ most"
    return profiles.draw(fit.weights, means, sds, labels, title)


def _traces(fit: "Fit", title: str) -> Figure:
    if fit._history is None:
        return curves.traces([fit.loglik_trace], ["best start"], title)
    shown = np.flatnonzero(fit.starts.status != "dropped")
    return curves.traces(fit._history.logliks(shown), list(fit.starts.regime[shown]), title)


def _eigenvalues(fit: "Fit", title: str) -> Figure:
    return curves.eigenvalues(
        fit._record.trace[:, 1:], fit._record.intervals, fit.eigenvalues, title
    )


def _held_out(fit: "Fit", title: str) -> Figure:
    if fit._record.cv is None:
        raise ValueError("There is no held-out likelihood to plot. Fit with bounds='cv'.")
    return curves.held_out(fit._record.cv, fit.bounds[0], title)


KINDS = {
    "clusters": lambda fit, title: clusters.draw(_cloud(fit), title),
    "pairs": lambda fit, title: pairs.draw(_cloud(fit), telling_columns(fit), title),
    "profiles": _profiles,
    "uncertainty": lambda fit, title: uncertainty.draw(_cloud(fit), title),
    "traces": _traces,
    "eigenvalues": _eigenvalues,
    "cv": _held_out,
}
