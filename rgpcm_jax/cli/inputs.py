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
from rgpcm_jax.cli.flags import Flags
from rgpcm_jax.data.checks import KINDS, choice
from rgpcm_jax.data.identifiers import is_identifier
from rgpcm_jax.data.scales import common_scale
from rgpcm_jax.errors import LEFT_OUT, InputError, Note
from rgpcm_jax.files import check_destination
from rgpcm_jax.results.html_report import REPORT
from rgpcm_jax.results.storage import MODEL
from rgpcm_jax.results.summary import listed
from rgpcm_jax.tables import columns
from rgpcm_jax.tables.levels import is_rating
from rgpcm_jax.tables.read import Hints, read_table
from rgpcm_jax.tables.surveys import with_ticks
from rgpcm_jax.tables.table import Table
from rgpcm_jax.tables.write import check_suffix, kind_of

PLOT_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
MOST_CODES = 10


class Dataset(NamedTuple):
    x: pd.DataFrame
    truth: pd.Series | None
    classes: list  # the known classes, in the order of their components
    options: dict[str, object]  # the options of the fit that come from the table
    related: dict[str, pd.DataFrame]  # the covariates and the outcomes, if there are any
    notes: list[str]


def open_table(flags: Flags) -> Table:
    """Check the paths for the results, and then read the file."""
    check_destinations(flags, [Path(path) for path in (flags.file, flags.model) if path])
    return read_table(flags.file, Hints(*(getattr(flags, name) for name in Hints._fields)))


def check_destinations(flags: Flags, inputs: list[Path]) -> None:
    """Check each result's suffix, and that it would overwrite no input or other result."""
    taken = [("an input", path) for path in inputs]
    output = flags.output
    plot = flags.plot
    report = flags.report
    kinds = {"save": MODEL, "report": REPORT, "output": kind_of(output or Path())}
    paths = {"output": output, "save": flags.save, "plot": plot, "report": report}
    for flag, path in paths.items():
        if path is None:
            continue
        target = check_destination(path)
        for role, used in taken:
            if _same_file(target, used):
                raise InputError(
                    f"--{flag} would overwrite {path}, which is {role}. Choose another name."
                )
        check_destination(path, kinds.get(flag))
        taken.append((f"also --{flag}", target))
    if report and report.suffix.lower() not in (".html", ".htm"):
        raise InputError("--report needs a name that ends in .html.")
    if plot and plot.suffix.lower() not in PLOT_SUFFIXES:
        raise InputError(f"--plot needs a name that ends in one of {', '.join(PLOT_SUFFIXES)}.")
    if output:
        check_suffix(output)


def load_dataset(raw: Table, flags: Flags, chooses: bool = False) -> Dataset:
    """Build the data to fit. A call that `chooses` gets the text and the missing cells too."""
    named = {"truth": flags.truth, "known": flags.known}
    named |= {"weights": flags.weights, "survey-weight": flags.survey_weight}
    roles = {role: raw.require(name, f"--{role}") for role, name in named.items() if name}
    table, boxes = with_ticks(raw)

    def listed_in(text: str | None, flag: str) -> list[str]:
        """List the columns that a flag names, with each question replaced by its tick boxes."""
        names = [] if text is None else [text] if text in raw.cells else text.split(",")
        names = [raw.require(name, flag) for name in names]
        return [item for name in names for item in boxes.get(name, [name])]

    wanted = listed_in(flags.columns, "--columns")
    dropped = listed_in(flags.drop, "--drop")
    kinds = _kinds(raw, flags.kinds) if flags.kinds else None
    related = {
        role: _related(table, listed_in(text, f"--{role}"), kinds, role)
        for role, text in {"covariates": flags.covariates, "outcomes": flags.outcomes}.items()
        if text
    }
    unfitted = {name for item in related.values() for name in item}
    if isinstance(kinds, dict):
        kinds = {
            name: kind for name, kind in kinds.items() if name not in {*unfitted, *boxes}
        } or None
    ticked = (item for name, item in boxes.items() if not raw.is_text(name))
    excluded = {*roles.values(), *dropped, *unfitted}
    answers = {*chain(*ticked)}
    excluded |= {item for name in roles.values() for item in boxes.get(name, ())}
    remedy = (
        "Fill it, or pass --missing to fit such rows too." if not (flags.missing or chooses) else ""
    )
    inferred = chooses and not flags.noise  # noise needs a box of numbers
    x = columns.features(table, wanted, excluded, remedy, kinds, answers, inferred)
    if not any(column.nunique() > 1 for _, column in x.items()) and len(x) > 1:
        raise InputError(
            f"{table.source} has only constant columns to cluster: {listed(x)}. Name others with "
            f"--columns, or pass --kinds auto to use text too. {' '.join(table.notes)}"
        )
    _note_ticks(table, raw, boxes, {*x, *unfitted})
    lacking = x.isna().sum().loc[lambda n: n > 0] if not flags.missing else {}
    if len(lacking):
        counts = listed((f"{name} ({n:,})" for name, n in lacking.items()), 8)
        table.notes.append(
            f"Fitted through missing cells, which are taken as missing at random: {counts}."
        )
    options: dict[str, object] = {"missing": "em"} if flags.missing else {}
    kept = _kept(table, x, wanted) if chooses else {}
    if kinds := _kinds_to_fit(x, kinds, kept, {*chain(*boxes.values())}, chooses):
        options["kinds"] = kinds
    for role, option in (("weights", "sample_weight"), ("survey-weight", "survey_weight")):
        if role in roles:
            options[option] = _weights(raw, roles[role])
    truth = columns.classes(raw, roles["truth"]) if "truth" in roles else None
    classes: list = []
    if "known" in roles:
        classes, options["known_labels"] = _known(columns.classes(raw, roles["known"]), table.notes)
    show_notes(table.notes)
    asked = {f"--{role}": [name] for role, name in roles.items()} | {"--drop": dropped}
    asked |= {f"--{role}": list(item) for role, item in related.items()}
    mentioned = {*wanted, *chain(*asked.values())}
    asked["--columns"] = [name for name in table.cells if wanted and name not in mentioned]
    notes: list[str] = [
        Note.of(LEFT_OUT, f"Left out by {flag}: {listed(names, 40)}.")
        for flag, names in asked.items()
        if names
    ]
    return Dataset(x, truth, classes, options, related, table.notes + notes)


def _kept(table: Table, x: pd.DataFrame, wanted: list[str]) -> dict[str, str]:
    """Give the kinds of the columns that a call that chooses might leave out or take as ratings."""
    kinds: dict[str, str] = {}
    for name, column in x.items():
        if column.dtype == "category":
            nominal = common_scale(column.cat.categories) is not None
            if (nominal or name in wanted) and not is_rating(table, name):
                kinds[name] = "categorical"
        elif name in wanted:
            first = name == x.columns[0]
            if name in table.left_out or is_identifier(name, column.to_numpy(), first):
                kinds[name] = "continuous"
    return kinds


def _kinds_to_fit(
    x: pd.DataFrame, asked: columns.Kinds, kept: dict[str, str], boxes: set[str], chooses: bool
) -> columns.Kinds:
    """Add to the kinds that were `asked` for those of the columns read as levels or as censored."""
    levels = [*x.select_dtypes("category")]
    censored = x.attrs.get("censored", ())
    if not (levels or censored or kept):
        return asked
    given: dict = dict.fromkeys(x, asked) if isinstance(asked, str) else asked or {}
    found = kept | dict.fromkeys(censored, "censored")
    kinds = given | {
        name: kind for name, kind in found.items() if given.get(name, "auto") == "auto"
    }
    for name in levels:
        rating = kinds.get(name) == "ordinal" and name not in boxes
        inferred = chooses and kinds.get(name, "auto") == "auto"
        kinds[name] = "ordinal" if rating else "auto" if inferred else "categorical"
    return kinds


def _known(column: pd.Series, notes: list[str]) -> tuple[list, np.ndarray]:
    """Return the known classes in the order of their components, and each row's component."""
    cells = [None if cell in (-1, "-1") else cell for cell in column]
    classes: list = sorted({cell for cell in cells if cell is not None})
    if classes[:1] == [0] and classes[-1] < len(cells):  # already numbered as components are
        classes = list(range(classes[-1] + 1))
    else:
        pairs = (f"component {k} is {name}" for k, name in enumerate(classes))
        notes.append(f"Known classes: {', '.join(pairs)}.")
    codes = {name: k for k, name in enumerate(classes)}
    return classes, np.array([codes.get(cell, -1) for cell in cells])


def _note_ticks(table: Table, raw: Table, boxes: dict[str, list[str]], used: set[str]) -> None:
    lone = [name for name in boxes if name not in raw.separators and name in used]
    if lone:
        table.notes.append(f"Read a blank as not ticked: {listed(lone)}.")
    if several := [name for name in boxes if name in raw.separators]:
        note = (
            f"Read as several answers in one cell, with a box for each answer: {listed(several)}."
        )
        table.notes.append(note)


def _related(table: Table, names: list[str], kinds: columns.Kinds, role: str) -> pd.DataFrame:
    """Read covariates or outcomes. A single kind for all columns does not apply to them."""
    asked = kinds if isinstance(kinds, dict) else {}
    coded = [name for name in names if name not in asked and _may_be_codes(table, name)]
    if coded and role == "covariates":  # a trend over a rating is the usual model
        table.notes.append(
            f"Took as numbers, each with one slope: {listed(coded)}. If one holds codes, name it "
            "in --kinds as categorical."
        )
        coded = []
    elif coded:
        table.notes.append(
            f"Read as categories, since a few whole numbers may be codes: {listed(coded)}. To take "
            "one as a number, name it in --kinds as continuous."
        )
    named = dict.fromkeys(names, "auto") | dict.fromkeys(coded, "categorical") | asked
    return columns.features(table, names, set(), None, named)


def _may_be_codes(table: Table, name: str) -> bool:
    """True for a few whole numbers, other than 0 and 1. Shares suit those, whatever they mean."""
    if table.is_text(name) or name in table.labels or table.numbers(name).unit:
        return False
    values = pd.Series(table.numbers(name).values).dropna()
    distinct = set(values.unique().tolist())
    few = 1 < len(distinct) <= min(MOST_CODES, len(values) / 5)
    return few and distinct != {0, 1} and all(value.is_integer() for value in map(float, distinct))


def _weights(table: Table, name: str) -> np.ndarray:
    weights = columns.numbers(table, name, "Give every row a weight.")
    if weights.min() < 0:
        place = table.place(int(weights.argmin()), name)
        raise InputError(
            f"{table.source}: the weight in {place} is negative. Weights are 0 or more."
        )
    return weights


def _kinds(table: Table, text: str) -> str | dict[str, str]:
    if "=" not in text:
        return choice(text.strip(), "--kinds", KINDS)
    pairs = [part.rpartition("=") for part in text.split(",")]
    if not all(name for name, _, _ in pairs):
        raise InputError(f"--kinds must look like auto or q1=ordinal,dose=censored, not {text!r}.")
    return {table.require(n, "--kinds"): choice(k.strip(), "--kinds", KINDS) for n, _, k in pairs}


def show_notes(notes: list[str]) -> None:
    for note in notes:
        tell("Note", note)


def _same_file(target: Path, used: Path) -> bool:
    if str(used) == "-":  # the shell may have connected the very file to standard input
        with suppress(OSError, ValueError):
            return os.path.samestat(target.stat(), os.fstat(sys.stdin.fileno()))
        return False
    return target.samefile(used) if target.exists() and used.exists() else target == used
