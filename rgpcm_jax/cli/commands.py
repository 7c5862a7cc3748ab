"""What each command does."""

import json
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rgpcm_jax import suspects
from rgpcm_jax.cli.console import tell
from rgpcm_jax.cli.flags import fitting_options
from rgpcm_jax.cli.inputs import load_dataset, open_table, show_notes
from rgpcm_jax.files import replacing
from rgpcm_jax.fitting.api import convergence_study, select
from rgpcm_jax.fitting.options import choice
from rgpcm_jax.results.agreement import adjusted_rand, classification_table
from rgpcm_jax.results.fit import Fit, load
from rgpcm_jax.results.selection import CRITERIA
from rgpcm_jax.tables import columns
from rgpcm_jax.tables.table import Table
from rgpcm_jax.tables.write import check_room, write_delimited, write_table
from rgpcm_jax.text import printable


def cluster(given: dict[str, Any]) -> None:
    options = fitting_options(given) | {
        name: given[name] for name in ("criterion", "schedule", "batch_size")
    }
    kind = choice(
        given["plot_kind"], "--plot-kind", ("clusters", *CRITERIA, "traces", "eigenvalues", "cv")
    )
    if kind == "cv" and options["bounds"] != "cv":
        raise ValueError("--plot-kind cv needs --bounds cv.")
    data = load_dataset(given)
    if given["output"]:
        most = max(*options["n_components"], len(data.classes))
        check_room(given["output"], data.table, 1 + most + given["noise"])
    selection = select(data.x, sample_weight=data.weights, known_labels=data.known, **options)
    fit = selection.best
    fit._record = replace(fit._record, classes=data.classes or None)
    names = _component_names(fit)

    if given["output"]:
        added = _memberships(fit.responsibilities, names)
        show_notes(write_table(data.table, added, given["output"], given["keep_formulas"]))
    if given["save"]:
        fit.save(given["save"])
    if given["plot"]:
        _save_figure(lambda: (selection if kind in CRITERIA else fit).plot(kind), given["plot"])

    ari = None if data.truth is None else adjusted_rand(data.truth, fit.labels)
    if given["as_json"]:
        scores = (
            "model",
            "n_components",
            "loglik",
            "bic",
            "icl",
            "aic",
            "n_parameters",
            "converged",
        )
        numbered = all(isinstance(name, int) for name in names)
        labels = np.array([*names[: fit.n_components], -1])[fit.labels] if numbered else fit.labels
        result = {name: getattr(fit, name) for name in scores} | {
            "criterion": selection.criterion,
            "bounds": [bound if np.isfinite(bound) else None for bound in fit.bounds],
            "n_rows": len(data.x),
            "columns": list(data.x),
            "labels": labels.tolist(),
        }
        print(
            json.dumps(
                result
                | ({} if ari is None else {"ari": ari})
                | ({} if numbered else {"classes": names})
            )
        )
        return
    print(selection.summary())
    if data.truth is not None:
        table = classification_table(data.truth, fit.labels).rename(index=printable)
        print(f"\nARI against {printable(data.truth.name)}: {ari:.3f}\n\n{table.to_string()}")


def predict(given: dict[str, Any]) -> None:
    fit, table = load(given["model"]), open_table(given)
    wanted = None
    if fit.columns and (table.header is not None or set(fit.columns) <= set(table.cells)):
        wanted = [table.require(name, "The model's columns") for name in fit.columns]
    remedy = None if fit._record.allows_gaps else "Fill it, or fit the model with --missing."
    x = columns.features(table, wanted, set(), remedy)
    show_notes(table.notes)
    if x.shape[1] != len(fit.center):
        raise ValueError(
            f"{table.source} has {x.shape[1]} columns of numbers, but the model was fitted on "
            f"{len(fit.center)}."
        )
    values, keep_formulas = x.to_numpy(), given["keep_formulas"]
    for message in suspects.suspect_codes(values, tuple(x)):  # the library warns only in a fit
        tell("Warning", message)
    added = _memberships(fit.predict_proba(values), _component_names(fit))
    if given["output"]:
        show_notes(write_table(table, added, given["output"], keep_formulas))
    if given["as_json"]:
        probabilities = added.iloc[:, 1:].to_numpy().tolist()
        print(
            json.dumps(
                {"n_rows": len(x), "labels": added.label.tolist(), "probabilities": probabilities}
            )
        )
    elif not given["output"]:
        if sys.stdout.isatty():
            table = replace(
                table,
                cells=table.cells.astype(object).map(printable, na_action="ignore"),
                header=table.header and [*map(printable, table.header)],
            )
        delimiter = ";" if table.delimiter == ";" else ","
        show_notes(write_delimited(table, added, sys.stdout, delimiter, keep_formulas))


def study(given: dict[str, Any]) -> None:
    options = fitting_options(given)
    kind = choice(given["plot_kind"], "--plot-kind", ("best", "degenerate", "traces"))
    data = load_dataset(given)
    result = convergence_study(
        data.x, tie_tol=given["tie_tol"], sample_weight=data.weights, **options
    )
    if given["output"]:
        write_table(Table("the study", result.runs, None), pd.DataFrame(), given["output"])
    if given["plot"]:
        _save_figure(lambda: result.plot(kind), given["plot"])
    if given["as_json"]:
        print(json.dumps({"n_runs": len(result.runs), "table": result.table.to_dict("records")}))
    else:
        print(result.summary())


def reproduce(folder: Path, n_starts: int, replicates: int, seed: int) -> None:
    import matplotlib

    from rgpcm_jax.paper.report import write_report

    matplotlib.use("agg")
    page, winners = write_report(
        folder, n_starts, replicates, seed, partial(print, file=sys.stderr)
    )
    print(f"{winners.to_string(index=False)}\n\nOpen {page} in a browser.")


def _component_names(fit: Fit) -> list:
    """A label for each column of probabilities: the known classes, the others, and noise."""
    classes = fit._record.classes or []
    extra = range(fit.n_components - len(classes))
    if all(isinstance(name, int) for name in classes):
        names = classes + [max(classes, default=-1) + 1 + k for k in extra]
    else:
        names = classes + [f"new {k + 1}" for k in extra]
    return names + [-1] * (fit._record.noise_weight is not None)


def _memberships(probabilities: np.ndarray, names: list) -> pd.DataFrame:
    titles = [f"probability_{'noise' if name == -1 else name}" for name in names]
    table = pd.DataFrame(probabilities.round(10), columns=titles)
    table.insert(0, "label", pd.Series(names).to_numpy()[probabilities.argmax(1)])
    return table


def _save_figure(draw: Callable[[], Any], path: Path) -> None:
    import matplotlib

    matplotlib.use("agg")  # no window, whatever the desktop
    with replacing(path) as draft:
        draw().savefig(draft, dpi=150)
