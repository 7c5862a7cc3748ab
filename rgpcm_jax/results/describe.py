"""What a summary says about one fit: the answer, then its clusters, then how it was reached."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rgpcm_jax.models import find_model
from rgpcm_jax.results.record import Record
from rgpcm_jax.results.report import Part, count

if TYPE_CHECKING:
    from rgpcm_jax.results.fit import Fit

SAME_LOGLIK = 0.01
MAX_COLUMNS = 15


def answer(fit: "Fit") -> list[Part]:
    record, model = fit._record, find_model(fit.model)
    noise = "" if record.noise_weight is None else " and noise"
    scaled = ", standardised" if (record.scale != 1).any() or record.center.any() else ""
    name = model.name if model.name == model.long_name else f"{model.name} ({model.long_name})"
    meaning = "covariances as given" if "covariances" in record.fixed else model.meaning
    parts: list[Part] = [
        f"{count(fit.n_components, 'cluster')}{noise} in {count(record.n_observations, 'row')} of "
        f"{count(fit.means.shape[1], 'column')}{scaled}.",
        f"Model {name}: {meaning}.",
    ]
    if fit.degrees_of_freedom is not None:
        parts.append(f"The clusters are t, with {fit.degrees_of_freedom:.3g} degrees of freedom.")
    if fit.powers is not None:
        bent = np.flatnonzero(fit.powers != 1)
        listed = ", ".join(f"{names(record)[j]}^{fit.powers[j]:z.2f}" for j in bent[:8])
        listed += f" and {len(bent) - 8} more" if len(bent) > 8 else ""
        parts.append(
            f"Powers (0 is the logarithm): {listed}." if listed else "No power was needed."
        )
    if record.fixed:
        parts.append(f"Held fixed: the {' and the '.join(record.fixed)}.")
    return parts


def clusters(fit: "Fit") -> list[Part]:
    """A column for each cluster."""
    record, (g, p) = fit._record, fit.means.shape
    if fit._counted:
        sizes = fit.clusters
        rows = {
            "rows": [f"{n:,.10g}" for n in sizes.rows.round(1)],
            "share": [f"{share:.1%}" for share in sizes.share],
            "mean probability": [f"{z:.3f}" if z > 0 else "-" for z in sizes.mean_probability],
        }
    else:
        weights = [*fit.weights, record.noise_weight]
        rows = {"weight": [f"{weight:.3f}" for weight in weights if weight is not None]}
    shown, (means, sds) = np.sort(telling_columns(fit)[:MAX_COLUMNS]), fit._mixture.profile
    labels = [*rows, *(f"mean {names(record)[j]}" for j in shown)]
    blank = [""] * fit.noise
    cells = [*rows.values(), *(_with_spread(means[:, j], sds[:, j]) + blank for j in shown)]
    table = pd.DataFrame(cells, labels).rename(columns={g: "noise"}).rename_axis(columns="cluster")
    spread = "standard deviations" if fit.degrees_of_freedom is None else "the scales of the t"
    parts: list[Part] = [table, f"In brackets are {spread}. All are in the original units."]
    if p > len(shown):
        parts.append(f"Of {p} columns, these {len(shown)} set the clusters furthest apart.")
    if fit._counted and len(table.columns) > 1:
        parts.append(
            f"Entropy {fit.entropy:.3f}, where 1 means that every row's cluster is certain."
        )
    return parts


def diagnostics(fit: "Fit") -> list[Part]:
    state = "Converged after" if fit.converged else "Not converged: stopped at"
    return [
        "",
        f"Log-likelihood {fit.loglik:.2f} with {count(fit.n_parameters, 'parameter')}. "
        f"BIC {fit.bic:.2f}, ICL {fit.icl:.2f}.",
        f"{state} {count(fit.n_iter, 'iteration')}.",
        _starts(fit._record),
        *_bounds(fit._record),
    ]


def names(record: Record) -> tuple[str, ...]:
    return record.columns or tuple(f"x{j}" for j in range(record.means.shape[1]))


def telling_columns(fit: "Fit") -> np.ndarray:
    """The columns by how far apart the clusters' means lie in them, measured in cluster widths."""
    shares = fit.weights / fit.weights.sum()
    between = shares @ (fit.means - shares @ fit.means) ** 2
    return np.argsort(-(between / (shares @ fit._mixture.variances)).round(9), kind="stable")


def _with_spread(means: np.ndarray, sds: np.ndarray) -> list[str]:
    """With as many decimals as give the narrowest cluster's spread two digits."""
    decimals = max(0, 1 - int(np.floor(np.log10(max(sds.min(), 1e-300)))))
    if decimals > 6 or max(np.abs(means).max(), sds.max()) >= 1e9:
        return [f"{mean:.4g} ({sd:.2g})" for mean, sd in zip(means, sds, strict=True)]
    return [f"{m:z.{decimals}f} ({sd:.{decimals}f})" for m, sd in zip(means, sds, strict=True)]


def _starts(record: Record) -> str:
    status = pd.Series(record.starts["status"])
    reached = int((record.starts["loglik"] >= record.loglik - SAME_LOGLIK).sum())
    others = [
        f"{n} {name}"
        for name, n in status.value_counts().items()
        if name not in ("converged", "max_iter")
    ]
    rest = f" ({', '.join(others)})" if others else ""
    finished = int((status != "dropped").sum())
    noun = "start" if finished == len(status) else "finished start"
    return f"{reached} of {count(finished, noun)} reached the best likelihood{rest}."


def _bounds(record: Record) -> list[str]:
    if record.bounds_rule == "none" or "covariances" in record.fixed:
        return ["No bounds on the eigenvalues."]
    lower, upper = record.bounds
    on = [
        int(np.isclose(record.eigenvalues, end, rtol=1e-6, atol=0).sum()) for end in (lower, upper)
    ]
    return [
        f"Eigenvalues were kept within [{lower:.4g}, {upper:.4g}] ({record.bounds_rule}).",
        f"Of {record.eigenvalues.size}, there are {on[0]} on the lower bound "
        f"and {on[1]} on the upper.",
    ]
