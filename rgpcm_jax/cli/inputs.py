"""Load the data that a command's flags describe, and check the paths for its results."""

import os
import sys
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from rgpcm_jax.cli.console import tell
from rgpcm_jax.cli.flags import Classes, Columns, Reading
from rgpcm_jax.data.checks import KINDS, choice
from rgpcm_jax.engine.files import check_destination
from rgpcm_jax.results.summary import listed
from rgpcm_jax.tables import columns
from rgpcm_jax.tables.levels import is_rating
from rgpcm_jax.tables.read import Hints, read_table
from rgpcm_jax.tables.surveys import with_ticks
from rgpcm_jax.tables.table import Table
from rgpcm_jax.tables.write import check_suffix

PLOT_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


class Dataset(NamedTuple):
    x: pd.DataFrame
    truth: pd.Series | None
    classes: list  # the known classes, in the order of their components
    options: dict[str, object]  # the options of the fit that come from the table
    related: dict[str, pd.DataFrame]  # the covariates and the outcomes, if there are any
    notes: list[str]


def open_table(
    file: str, reading: Reading, model: Path | None = None, **results: Path | None
) -> Table:
    """Check the paths for the `results`, and then read the file."""
    check_destinations([Path(path) for path in (file, model) if path], **results)
    return read_table(file, Hints(**vars(reading)))


def check_destinations(inputs: list[Path], **results: Path | None) -> None:
    """Check each result's suffix, and that it would overwrite no input or other result."""
    taken = [("an input", path) for path in inputs]
    for flag, path in results.items():
        if path is None:
            continue
        target = check_destination(path)
        for role, used in taken:
            if _same_file(target, used):
                raise ValueError(
                    f"--{flag} would overwrite {path}, which is {role}. Choose another name."
                )
        taken.append((f"also --{flag}", target))
    output, plot, report = map(results.get, ("output", "plot", "report"))
    if report and report.suffix.lower() not in (".html", ".htm"):
        raise ValueError("--report needs a name that ends in .html.")
    if plot and plot.suffix.lower() not in PLOT_SUFFIXES:
        raise ValueError(f"--plot needs a name that ends in one of {', '.join(PLOT_SUFFIXES)}.")
    if output:
        check_suffix(output)


def load_dataset(
    table: Table, chosen: Columns, labelled: Classes | None = None, lenient: bool = False
) -> Dataset:
    """Build the data to fit. `lenient` allows missing cells, and uses text ratings and ticks."""
    labelled = labelled or Classes()
    named = {"truth": labelled.truth, "known": labelled.known}
    named |= {"weights": chosen.weights, "survey-weight": chosen.survey_weight}
    roles = {role: table.require(name, f"--{role}") for role, name in named.items() if name}
    raw, (table, boxes) = table, with_ticks(table)

    def listed_in(text: str | None, flag: str) -> list[str]:
        """List the columns that a flag names, with each question replaced by its tick boxes."""
        return [item for name in _listed(raw, text, flag) for item in boxes.get(name, [name])]

    wanted, dropped = listed_in(chosen.columns, "--columns"), listed_in(chosen.drop, "--drop")
    remedy = (
        None if chosen.missing or lenient else "Fill it, or pass --missing to fit such rows too."
    )
    kinds = _kinds(raw, chosen.kinds) if chosen.kinds else None
    related = {
        role: _related(table, listed_in(text, f"--{role}"), kinds)
        for role, text in {"covariates": labelled.covariates, "outcomes": labelled.outcomes}.items()
        if text
    }
    apart = {name for item in related.values() for name in item}
    if isinstance(kinds, dict):
        kinds = {name: kind for name, kind in kinds.items() if name not in {*apart, *boxes}} or None
    rated = [name for name in table.cells if lenient and is_rating(table, name)]
    ticked = (item for name, item in boxes.items() if lenient or not raw.is_text(name))
    excluded, answers = {*roles.values(), *dropped, *apart}, {*rated, *chain(*ticked)}
    excluded |= {item for name in roles.values() for item in boxes.get(name, ())}
    x = columns.features(table, wanted, excluded, remedy, kinds, answers)
    if not any(column.nunique() > 1 for _, column in x.items()) and len(x) > 1:
        raise ValueError(
            f"{table.source} has only constant columns to cluster: {listed(x)}. Name others with "
            f"--columns, or pass --kinds auto to use text too. {' '.join(table.notes)}"
        )
    _note_ticks(table, raw, boxes, {*x, *apart})
    levels = [*x.select_dtypes("category")]
    if levels or x.attrs.get("censored"):
        given: dict = dict.fromkeys(x, kinds) if isinstance(kinds, str) else kinds or {}
        kinds = dict(given)
        for name in x.attrs.get("censored", ()):
            kinds[name] = "censored" if given.get(name, "auto") == "auto" else given[name]
        for name in levels:
            rating = given.get(name) == "ordinal" and name not in {*chain(*boxes.values())}
            guessed = name in rated and given.get(name) != "categorical"
            kinds[name] = "ordinal" if rating else "auto" if guessed else "categorical"
    lacking = x.isna().sum().loc[lambda n: n > 0] if lenient and not chosen.missing else {}
    if len(lacking):
        counts = listed((f"{name} ({n:,})" for name, n in lacking.items()), 8)
        table.notes.append(
            f"Fitted through missing cells, which are taken as missing at random: {counts}."
        )
    use_em = chosen.missing or len(lacking) or (lenient and levels)
    options: dict[str, object] = {"missing": "em" if use_em else "error"}
    truth = None
    classes: list = []
    for role, option in (("weights", "sample_weight"), ("survey-weight", "survey_weight")):
        if role in roles:
            options[option] = _weights(raw, roles[role])
    if kinds:
        options["kinds"] = kinds
    if "truth" in roles:
        truth = columns.classes(raw, roles["truth"])
    if "known" in roles:
        cells = [None if c in (-1, "-1") else c for c in columns.classes(raw, roles["known"])]
        classes = sorted(set(cells) - {None})
        if classes[:1] == [0] and classes[-1] < len(cells):  # already numbered as components are
            classes = list(range(classes[-1] + 1))
        else:
            table.notes.append(
                "Known classes: "
                + ", ".join(f"component {k} is {c}" for k, c in enumerate(classes))
                + "."
            )
        codes = {name: k for k, name in enumerate(classes)}
        options["known_labels"] = np.array([codes.get(cell, -1) for cell in cells])
    show_notes(table.notes)
    asked = {f"--{role}": [name] for role, name in roles.items()} | {"--drop": dropped}
    asked |= {f"--{role}": list(item) for role, item in related.items()}
    others = [
        name for name in table.cells if wanted and name not in {*wanted, *chain(*asked.values())}
    ]
    notes = [
        f"Left out by {flag}: {listed(item, 40)}."
        for flag, item in (asked | {"--columns": others}).items()
        if item
    ]
    return Dataset(x, truth, classes, options, related, table.notes + notes)


def _note_ticks(table: Table, raw: Table, boxes: dict[str, list[str]], used: set[str]) -> None:
    for several, note in (
        (False, "Read a blank as not ticked: {}."),
        (True, "Read as several answers in one cell, with a box for each answer: {}."),
    ):
        names = [
            n
            for n, group in boxes.items()
            if (n in raw.separators) == several and (several or used & {*group})
        ]
        table.notes.extend([note.format(listed(names))] * bool(names))


def _related(table: Table, names: list[str], kinds: columns.Kinds) -> pd.DataFrame:
    """Read covariates or outcomes. A single kind for all columns does not apply to them."""
    named = dict.fromkeys(names, "auto") | (kinds if isinstance(kinds, dict) else {})
    return columns.features(table, names, set(), None, named)


def _weights(table: Table, name: str) -> np.ndarray:
    weights = columns.numbers(table, name, "Give every row a weight.")
    if weights.min() < 0:
        place = table.place(int(weights.argmin()), name)
        raise ValueError(
            f"{table.source}: the weight in {place} is negative. Weights are 0 or more."
        )
    return weights


def _kinds(table: Table, text: str) -> str | dict[str, str]:
    if "=" not in text:
        return choice(text.strip(), "--kinds", KINDS)
    pairs = [part.rpartition("=") for part in text.split(",")]
    if not all(name for name, _, _ in pairs):
        raise ValueError(f"--kinds must look like auto or q1=ordinal,dose=censored, not {text!r}.")
    return {table.require(n, "--kinds"): choice(k.strip(), "--kinds", KINDS) for n, _, k in pairs}


def show_notes(notes: list[str]) -> None:
    for note in notes:
        tell("Note", note)


def _listed(table: Table, text: str | None, flag: str) -> list[str]:
    names = [] if text is None else [text] if text in table.cells else text.split(",")
    return [table.require(name, flag) for name in names]


def _same_file(target: Path, used: Path) -> bool:
    if str(used) == "-":  # the shell may have connected the very file to standard input
        with suppress(OSError, ValueError):
            return os.path.samestat(target.stat(), os.fstat(sys.stdin.fileno()))
        return False
    return target.samefile(used) if target.exists() and used.exists() else target == used
