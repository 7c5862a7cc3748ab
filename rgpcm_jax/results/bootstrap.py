"""What `Fit.bootstrap` gives."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rgpcm_jax.constraints import Ratio, is_number, whole_number
from rgpcm_jax.engine.devices import named_devices
from rgpcm_jax.errors import FitError, warn
from rgpcm_jax.inference.resampling import Refits, resample
from rgpcm_jax.inputs import Matrix
from rgpcm_jax.models import find_model
from rgpcm_jax.problem.pose import pose
from rgpcm_jax.results.describe import MAX_COLUMNS
from rgpcm_jax.results.mixture import Mixture
from rgpcm_jax.results.record import Training
from rgpcm_jax.results.report import Part, Reported, count

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MANY_FAILURES = 0.05


class Bootstrap(Reported):
    """Standard errors and percentile intervals, in the original units.

    Attributes:
        table: A row for each weight, mean and variance: `parameter`, `component`, `column`,
            `estimate`, `se`, `lower` and `upper`. For t components, a variance is a squared scale.
        stability: (G,) each cluster's mean Jaccard overlap with its match in the refits.
        n_samples, n_failed: The resamples, and those left out because their refit failed.
        level: The share of the refits that each interval holds.
    """

    def __init__(self, mixture: Mixture, refits: Refits, n_samples: int, level: float) -> None:
        record, (g, p) = mixture.record, mixture.record.means.shape
        self.n_samples, self.n_failed, self.level = n_samples, n_samples - len(refits.means), level
        self.stability = refits.jaccard.mean(0)
        weights, shares, components = record.weights, refits.weights, list(range(g))
        if record.noise_weight is not None:
            weights, components = np.append(weights, record.noise_weight), [*components, -1]
            shares = np.column_stack([shares, 1 - shares.sum(1)])
        names = record.columns or range(p)
        cells = [(k, name) for k in range(g) for name in names]
        rows = [("weight", k, None) for k in components]
        rows += [(kind, *cell) for kind in ("mean", "variance") for cell in cells]  # type: ignore[misc]
        estimates = weights, mixture.original(record.means), mixture.variances * record.scale**2
        drawn = np.hstack([a.reshape(len(a), -1) for a in (shares, refits.means, refits.variances)])
        lower, upper = np.quantile(drawn, [(1 - level) / 2, (1 + level) / 2], axis=0)
        table = pd.DataFrame(rows, columns=["parameter", "component", "column"], dtype=object)
        self.table = table.astype({"parameter": str, "component": int}).assign(
            estimate=np.concatenate([a.ravel() for a in estimates]),
            se=drawn.std(0, ddof=1),
            lower=lower,
            upper=upper,
        )

    def plot(self) -> "Figure":
        """Draw each cluster's weight and means, with their intervals."""
        from rgpcm_jax.plots import intervals

        return intervals.draw(self._shown(), f"Estimates with {self.level * 100:g}% intervals")

    def __repr__(self) -> str:
        return (
            f"Bootstrap(n_samples={self.n_samples}, n_failed={self.n_failed}, level={self.level})"
        )

    def _shown(self) -> pd.DataFrame:
        """The weights and the first columns' means, each with a `name`."""
        means = self.table[self.table.parameter == "mean"]
        means = means[means.column.isin(means.column.unique()[:MAX_COLUMNS])]
        shown = pd.concat([self.table[self.table.parameter == "weight"], means])
        return shown.assign(name=["weight" if c is None else f"mean {c}" for c in shown.column])

    def _report(self) -> list[Part]:
        shown = self._shown()
        shown["text"] = [_interval(row) for row in shown.itertuples()]
        wide = shown.pivot_table("text", "name", "component", "first", sort=False).fillna("")
        wide.loc["stability"] = [f"{self.stability[k]:.2f}" if k >= 0 else "" for k in wide]
        failed = f" {self.n_failed} failed, and are left out." if self.n_failed else ""
        return [
            f"Estimates with {self.level * 100:g}% percentile intervals, from "
            f"{count(self.n_samples, 'resample')} of the rows.{failed}",
            wide.rename(columns={-1: "noise"}).rename_axis(index=None, columns="cluster"),
            "Stability is the share of its rows that a cluster keeps in a refit (their Jaccard "
            "overlap). The table has the standard errors, the variances, and every column.",
        ]


def run_bootstrap(
    mixture: Mixture, rows: Training, n_samples: int, level: float, seed: int
) -> Bootstrap:
    record = mixture.record
    n_samples, seed = whole_number(n_samples, "n_samples", 2), whole_number(seed, "seed", 0)
    if not is_number(level) or not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
    if mixture.power is not None and mixture.power.n_parameters:
        raise ValueError(
            "bootstrap does not support transform='power': its intervals would leave out the doubt "
            "about the powers. Transform the columns yourself, or fit without the transform."
        )
    refits = refit(mixture, rows, n_samples, seed)
    if (failed := n_samples - len(refits.means)) > n_samples - 2:
        raise FitError(
            f"{failed} of {n_samples} refits failed, because a cluster collapsed or lost its rows. "
            "Use bounds='auto', or fewer components."
        )
    if failed > MANY_FAILURES * n_samples:
        warn(
            f"{failed} of {n_samples} refits failed, because a cluster collapsed or lost its rows. "
            "The intervals leave them out, and may be too narrow. Use fewer components, or bounds."
        )
    refits = refits._replace(means=mixture.original(refits.means))
    return Bootstrap(
        mixture, refits._replace(variances=refits.variances * record.scale**2), n_samples, level
    )


def refit(mixture: Mixture, rows: Training, n_samples: int, seed: int) -> Refits:
    """The refits to resamples, in fitted units. Any powers are held."""
    record = mixture.record
    if rows.options is None:
        raise ValueError("This fit was pickled by an earlier release. Refit it with init=fit.")
    options = replace(
        rows.options,
        devices=named_devices(rows.options.devices),
        sample_weight=rows.weights,
        known_labels=rows.known,
        scale=rows.options.scale or mixture.power is not None,
        batch_size=None,
    )
    problem = pose(Matrix(mixture.straighten(rows.x), record.columns), options)
    area, zero = problem.size**2, problem.fitted(np.zeros(problem.data.p))
    params: Any = mixture.params
    params = params._replace(
        means=(params.means - zero) / problem.size, eigenvalues=params.eigenvalues / area
    )
    bounds = record.bounds[0] / area, record.bounds[1] / area
    if isinstance(options.bounds, Ratio):
        bounds = 0.0, options.bounds.c
    model = find_model("VV" if "covariances" in record.fixed else record.model)
    refits = resample(problem, model, params, bounds, n_samples, seed)
    return refits._replace(means=problem.fitted(refits.means), variances=refits.variances * area)


def _interval(row: Any) -> str:
    """With as many decimals as give the standard error two digits."""
    decimals = 1 - int(np.floor(np.log10(row.se))) if row.se > 1e-9 * abs(row.estimate) else 3
    style = f"z.{max(0, decimals)}f" if decimals <= 6 and abs(row.estimate) < 1e9 else ".4g"
    return f"{row.estimate:{style}} [{row.lower:{style}}, {row.upper:{style}}]"
