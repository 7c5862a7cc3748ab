"""What `predict`, `study`, `compile` and `reproduce` do."""

import io
import json
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from rgpcm_jax.cli.console import tell
from rgpcm_jax.cli.flags import Labelling, Reading
from rgpcm_jax.cli.inputs import Dataset, open_table, show_notes
from rgpcm_jax.cli.outputs import memberships, save_figure
from rgpcm_jax.options.checks import choice
from rgpcm_jax.problem import suspects
from rgpcm_jax.results.fit import Fit, load
from rgpcm_jax.system.text import printable
from rgpcm_jax.tables import columns
from rgpcm_jax.tables.levels import respelt
from rgpcm_jax.tables.table import Table
from rgpcm_jax.tables.write import write_delimited, write_table


def predict(model: Path, file: str, reading: Reading, labelling: Labelling) -> None:
    fit, table = load(model), open_table(file, reading, model, output=labelling.output)
    x, keep_formulas = _new_rows(fit, table), labelling.keep_formulas
    added = memberships(fit.predict_proba(x), fit._record.names)
    if labelling.output:
        show_notes(write_table(table, added, labelling.output, keep_formulas))
    if labelling.as_json:
        probabilities = added.iloc[:, 1:].to_numpy().tolist()
        print(
            json.dumps(
                {"n_rows": len(x), "labels": added.label.tolist(), "probabilities": probabilities}
            )
        )
    elif not labelling.output:
        if sys.stdout.isatty():
            table = replace(
                table,
                cells=table.cells.astype(object).map(printable, na_action="ignore"),
                header=table.header and [*map(printable, table.header)],
            )
        elif isinstance(sys.stdout, io.TextIOWrapper):  # a file or a pipe, as with --output
            sys.stdout.reconfigure(encoding="utf-8", newline="")
        delimiter = ";" if table.delimiter == ";" else ","
        show_notes(write_delimited(table, added, sys.stdout, delimiter, keep_formulas))


def _new_rows(fit: Fit, table: Table) -> pd.DataFrame:
    """The model's columns, by name where the file has names, and otherwise in their order."""
    wanted, known = None, fit.probabilities
    kinds: columns.Kinds = None if known is None else "auto"
    if fit.columns and (table.header is not None or set(fit.columns) <= set(table.cells)):
        wanted = [table.require(name, "The model's columns") for name in fit.columns]
    elif known is not None and table.cells.shape[1] == len(fit.kinds):
        wanted = list(table.cells)
    if wanted:
        kinds = dict(zip(wanted, fit.kinds.values(), strict=True))
    remedy = None if fit.missing == "em" else "Fill it, or fit the model with --missing."
    x = columns.features(table, wanted, set(), remedy, kinds)
    show_notes(table.notes)
    if x.shape[1] != len(fit.kinds):
        raise ValueError(
            f"{table.source} has {x.shape[1]} columns{' of numbers' * (known is None)}, but the "
            f"model was fitted on {len(fit.kinds)}."
        )
    numbers = x.select_dtypes("number")
    for message in suspects.suspect_codes(numbers.to_numpy(float), tuple(numbers)):
        tell("Warning", message)  # the library warns only in a fit
    for (name, column), (label, kind) in zip(x.items(), fit.kinds.items(), strict=True):
        if known is not None and kind == "categorical":
            x[name] = respelt(table, column, known.loc[label].index.tolist())
    return x.set_axis(fit.columns or range(x.shape[1]), axis=1)


def study(
    data: Dataset,
    options: dict[str, Any],
    output: Path | None,
    plot: Path | None,
    kind: str,
    as_json: bool,
) -> None:
    from rgpcm_jax import convergence_study

    kind = choice(kind, "--plot-kind", ("best", "degenerate", "traces"))
    result = convergence_study(data.x, **data.options, **options)
    if output:
        write_table(Table("the study", result.runs, None), pd.DataFrame(), output)
    if plot:
        save_figure(lambda: result.plot(kind), plot)
    if as_json:
        print(json.dumps({"n_runs": len(result.runs), "table": result.table.to_dict("records")}))
    else:
        print(result.summary())


def compile_ahead(dtype: str) -> None:
    from rgpcm_jax.api.ahead import compile_standard
    from rgpcm_jax.engine import store

    if (place := store.place()) is None:
        raise ValueError(
            "Compiled programs cannot be kept. Unset RGPCM_NO_CACHE, or set RGPCM_CACHE_DIR to a "
            "folder that you can write to and other users cannot."
        )
    compile_standard(dtype=dtype, progress=True)
    print(f"The programs are in {place}.")


def reproduce(folder: Path, n_starts: int, replicates: int, seed: int) -> None:
    import matplotlib

    from rgpcm_jax.paper.report import write_report

    matplotlib.use("agg")
    page, winners = write_report(
        folder, n_starts, replicates, seed, partial(print, file=sys.stderr)
    )
    print(f"{winners.to_string(index=False)}\n\nOpen {page} in a browser.")
