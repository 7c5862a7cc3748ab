"""What the pickle of a `Fit` holds: the saved format, the user's functions, and the fitted rows.

It is all arrays and plain values, so that it does not depend on the classes of any release.
"""

from dataclasses import fields, replace
from typing import Any

import pandas as pd

from rgpcm_jax import migration
from rgpcm_jax.data.borrowing import check_unchanged
from rgpcm_jax.data.options import Options
from rgpcm_jax.data.variables import fingerprint
from rgpcm_jax.errors import LEFT_OUT, InputError, Log, Note, kind_of
from rgpcm_jax.results.earlier_units import FIRST_IN_ORIGINAL_UNITS, in_original_units
from rgpcm_jax.results.record import History, Record, Training
from rgpcm_jax.results.storage import VERSION

State = dict[str, Any]


def state_of(record: Record, training: Training | None, history: History | None) -> State:
    model = record.gaussian.model
    assignments = record.categories.assignments if record.categories else ()
    return {
        "format_version": VERSION,
        "members": record.to_save(),
        "model": model if callable(model.eigenvalues) else None,
        "distributions": [own.distribution for own in assignments if not own.distribution.built_in],
        "working_units": {"zero": record.units.zero, "size": record.units.size},
        "rows": training and _plain_rows(training),
        "history": history and history._asdict(),
    }


def parts_of(state: State) -> tuple[Record, Training | None, History | None]:
    if state["format_version"] > VERSION:
        raise InputError(
            f"This pickle has format version {state['format_version']}, which is newer than this "
            f"release reads ({VERSION}). Upgrade rgpcm-jax."
        )
    record = Record.from_saved(state["members"], state["distributions"], state["model"])
    record = replace(record, units=replace(record.units, **state["working_units"]))
    rows = state["rows"]
    history = state["history"]
    rows = rows and _training(rows)
    history = history and History(**history)
    if state["format_version"] >= FIRST_IN_ORIGINAL_UNITS:
        return record, rows, history
    converted = in_original_units(record, state["members"].get("unscaling"), rows)
    if history is not None:
        history = history._replace(offset=history.offset + converted.loglik - record.loglik)
    return converted, rows, history


def _plain_rows(training: Training) -> State:
    rows = training._asdict()
    check_unchanged(rows.pop("borrowed"))
    if (options := training.options) is not None:
        rows["options"] = {field.name: getattr(options, field.name) for field in fields(Options)}
    if isinstance(training.frame_index, pd.Index):  # which may hold names
        rows["frame_index"] = fingerprint(training.frame_index)
    if training.log is not None:
        notes = training.log.warnings
        rows["log"] = training.log._asdict() | {"warnings": list(map(str, notes))}
        rows["left_out"] = [str(note) for note in notes if kind_of(note) == LEFT_OUT]
    return rows


def _training(rows: State) -> Training:
    rows = dict(rows)
    options = rows["options"]
    if log := rows["log"]:
        texts = log["warnings"]
        left_out = rows.pop("left_out", migration.notes_apart(texts)["left_out"])
        log = log | {"warnings": [Note.of(LEFT_OUT, t) if t in left_out else t for t in texts]}
    parts: State = {"options": options and Options(**options), "log": log and Log(**log)}
    return Training(**rows | parts)
