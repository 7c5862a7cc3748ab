"""The `predict` and `show` commands, which use a saved model."""

import io
import json
import sys
from dataclasses import replace

import numpy as np
import pandas as pd

from rgpcm_jax.cli.console import tell
from rgpcm_jax.cli.flags import Flags
from rgpcm_jax.cli.inputs import check_destinations, open_table, show_notes
from rgpcm_jax.cli.outputs import against_truth, memberships, renamed
from rgpcm_jax.data.categories import OTHER
from rgpcm_jax.data.missing_codes import suspect_codes
from rgpcm_jax.errors import InputError, collecting_warnings, count
from rgpcm_jax.results import html_report, new_rows
from rgpcm_jax.results.fit import Fit, load
from rgpcm_jax.results.record import Record
from rgpcm_jax.results.rows import observe_columns
from rgpcm_jax.results.summary import as_text
from rgpcm_jax.results.text import printable
from rgpcm_jax.tables import columns
from rgpcm_jax.tables.frames import as_fitted
from rgpcm_jax.tables.levels import respelt
from rgpcm_jax.tables.table import Table
from rgpcm_jax.tables.write import write_delimited, write_table

MOST_DRAWS = 100_000


def show(flags: Flags) -> None:
    check_destinations(flags, [])  # a model may be saved over itself
    check_destinations(replace(flags, save=None), [flags.model])
    fit = renamed(load(flags.model), flags)
    if flags.save:
        fit.save(flags.save)
    elif flags.order or flags.names:
        tell(
            "Note", "The saved model is unchanged. Pass --save to keep this order and these names."
        )
    if flags.report:
        fit.report(flags.report)
    print(fit.summary())


def predict(flags: Flags) -> None:
    fit = load(flags.model)
    table = open_table(flags)
    truth = flags.truth and table.require(flags.truth, "--truth")
    x = _new_rows(fit, table, {truth} if truth else set())
    z = fit.predict_proba(x)
    added = memberships(z, fit._record.names)
    members = {"n_rows": len(x), "labels": added.label.tolist()}
    members["probabilities"] = added.iloc[:, 1:].to_numpy().tolist() if flags.as_json else None
    with collecting_warnings([]):  # predict_proba has given these warnings already
        filled = fit._mixture.filled_log_density(*fit._mixture.read(x))
        record = _with_limits(fit)
        members["n_unlike"] = _count_unlike(fit, x, filled, record.least_log_density)
        if flags.log_density:
            added["log_density"] = densities = fit.score_samples(x)
            members["log_density"] = np.where(np.isfinite(densities), densities, None).tolist()  # type: ignore[call-overload]
    if flags.output:
        show_notes(write_table(table, added, flags.output, flags.keep_formulas))
    shares = new_rows.shares_table(record, z.argmax(1))
    tail = None
    if record.unlikely is not None:
        tail = new_rows.worst_tail(record.unlikely, record.n_observations, filled)
    parts = new_rows.described(record, shares, tail)
    members["clusters"] = shares.reset_index().to_dict("records")
    members["unlikely"] = tail and tail._asdict() | {"too_many": tail.too_many}
    if truth:
        more, extra = against_truth(columns.classes(table, truth), z.argmax(1), record.titles)
        parts += ["", *more]
        members |= extra
    if flags.report:
        html_report.write_new_rows(flags.report, _of_new_rows(record, x, z), parts)
    if not flags.as_json:  # standard output may be taken by the rows
        print(as_text(parts), file=sys.stdout if flags.output else sys.stderr)
    if flags.as_json:
        print(json.dumps(members))
    elif not flags.output:
        if sys.stdout.isatty():
            cells = table.cells.astype(object).map(printable, na_action="ignore")
            header = table.header and [*map(printable, table.header)]
            table = replace(table, cells=cells, header=header)
            added = added.assign(label=added.label.map(printable)).rename(columns=printable)
        elif isinstance(sys.stdout, io.TextIOWrapper):  # a file or a pipe, as with --output
            sys.stdout.reconfigure(encoding="utf-8", newline="")
        delimiter = ";" if table.delimiter == ";" else ","
        show_notes(write_delimited(table, added, sys.stdout, delimiter, flags.keep_formulas))


def _with_limits(fit: Fit) -> Record:
    """Return the record. An older model lacks its limits, which are then simulated."""
    record = fit._record
    if record.unlikely is not None or record.distributions:
        return record
    n = min(MOST_DRAWS, round(record.n_observations))
    densities = fit.score_samples(fit.sample(max(1000, n))[0])
    least = densities.min() if record.least_log_density is None else record.least_log_density
    simulated = new_rows.record_with_limits(record, densities[:n], np.ones(n))
    return replace(simulated, least_log_density=least)


def _of_new_rows(record: Record, x: pd.DataFrame, z: np.ndarray) -> Record:
    labels = z.argmax(1)
    size = z.shape[1]
    rows = np.bincount(labels, minlength=size)
    certainty = np.bincount(labels, z.max(1), size) / np.where(rows > 0, rows, np.nan)
    profile = observe_columns(x, labels, np.ones(len(x)), record)
    return replace(record, clusters=np.column_stack([rows, certainty]), profile=profile)


def _count_unlike(
    fit: Fit, x: pd.DataFrame, densities: np.ndarray, least: float | None
) -> int | None:
    """Count the rows that are less likely than every fitted row, or that have a new level."""
    if least is None:
        return None
    unlike = densities < least - 1e-6 * (1 + abs(least))
    for name, seen in () if fit.probabilities is None else fit.probabilities.groupby("column"):
        if OTHER not in (levels := seen.index.unique("level")):
            unlike |= (x[name].notna() & ~x[name].isin(levels)).to_numpy()
    if unlike.any():
        tell(
            "Note",
            f"{unlike.sum():,} of {count(len(x), 'row')} {'is' if unlike.sum() == 1 else 'are'} "
            f"unlike any that were fitted, such as row {unlike.argmax() + 1}: they have a lower "
            "density under the model, or a new level. --log-density writes each row's log-density.",
        )
    return int(unlike.sum())


def _new_rows(fit: Fit, table: Table, truth: set[str]) -> pd.DataFrame:
    """Read the model's columns, by name if the file has names, and otherwise in their order."""
    wanted = None
    known = fit.probabilities
    worded = fit._record.scales
    if known is not None:
        words = frozenset(item for item in known.index.unique("level") if isinstance(item, str))
        table = replace(table, kept=table.kept | words)
    table = as_fitted(table, fit._record.reading, fit._record.boxes)
    kinds: columns.Kinds = None if known is None and not worded else "auto"
    if fit.columns and (table.header is not None or set(fit.columns) <= set(table.cells)):
        wanted = [table.require(name, "The model's columns") for name in fit.columns]
    elif known is not None and table.cells.shape[1] - len(truth) == len(fit.kinds):
        wanted = [name for name in table.cells if name not in truth]
    if wanted:
        kinds = dict(zip(wanted, fit.kinds.values(), strict=True))
    remedy = None if fit.missing == "em" else "Fill it, or fit the model with --missing."
    x = columns.features(table, wanted, set() if wanted else truth, remedy, kinds)
    show_notes(table.notes)
    if x.shape[1] != len(fit.kinds):
        counted = "columns of numbers" if known is None else "columns"
        raise InputError(
            f"{table.source} has {x.shape[1]} {counted}, but the "
            f"model was fitted on {len(fit.kinds)}."
        )
    numbers = x.select_dtypes("number")
    for message in suspect_codes(numbers.to_numpy(float), tuple(numbers)):
        tell("Warning", message)  # the library warns only in a fit
    for (name, column), (label, kind) in zip(x.items(), fit.kinds.items(), strict=True):
        if known is not None and kind == "categorical":
            x[name] = respelt(table, column, known.loc[label].index.tolist())
    return x.set_axis(fit.columns or range(x.shape[1]), axis=1)
