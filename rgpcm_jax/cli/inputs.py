"""From a command's flags to the data to fit, and to checked places for its results."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from rgpcm_jax.cli.console import tell
from rgpcm_jax.cli.flags import Classes, Columns, Reading
from rgpcm_jax.system.files import check_destination
from rgpcm_jax.tables import columns
from rgpcm_jax.tables.read import Hints, read_table
from rgpcm_jax.tables.table import Table
from rgpcm_jax.tables.write import check_suffix

PLOT_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


class Dataset(NamedTuple):
    x: pd.DataFrame
    weights: np.ndarray | None
    truth: pd.Series | None
    known: np.ndarray | None
    classes: list  # the known classes, in the order of their components
    missing: str

    @property
    def options(self) -> dict[str, object]:
        return {"sample_weight": self.weights, "known_labels": self.known, "missing": self.missing}


def open_table(
    file: str,
    reading: Reading,
    model: Path | None = None,
    *,
    output: Path | None = None,
    save: Path | None = None,
    plot: Path | None = None,
) -> Table:
    """Read the file, once sure that no result would overwrite an input or another result."""
    taken = [("an input", Path(path)) for path in (file, model) if path]
    for flag, path in (("--output", output), ("--save", save), ("--plot", plot)):
        if path is None:
            continue
        target = check_destination(path)
        for role, used in taken:
            if _same_file(target, used):
                raise ValueError(
                    f"{flag} would overwrite {path}, which is {role}. Choose another name."
                )
        taken.append((f"also {flag}", target))
    if plot and plot.suffix.lower() not in PLOT_SUFFIXES:
        raise ValueError(f"--plot needs a name that ends in one of {', '.join(PLOT_SUFFIXES)}.")
    if output:
        check_suffix(output)
    return read_table(file, Hints(**vars(reading)))


def load_dataset(table: Table, chosen: Columns, labelled: Classes | None = None) -> Dataset:
    named = vars(labelled or Classes()) | {"weights": chosen.weights}
    roles = {role: table.require(name, f"--{role}") for role, name in named.items() if name}
    wanted = _listed(table, chosen.columns, "--columns")
    dropped = _listed(table, chosen.drop, "--drop")
    remedy = None if chosen.missing else "Fill it, or pass --missing to fit through gaps."
    x = columns.features(table, wanted, {*roles.values(), *dropped}, remedy)
    weights = truth = known = None
    classes: list = []
    if "weights" in roles:
        weights = columns.numbers(table, roles["weights"], "Give every row a weight.")
        if weights.min() < 0:
            place = table.place(int(weights.argmin()), roles["weights"])
            raise ValueError(
                f"{table.source}: the weight in {place} is negative. Weights are frequencies, 0 or "
                "more."
            )
    if "truth" in roles:
        truth = columns.classes(table, roles["truth"])
    if "known" in roles:
        cells = [None if c in (-1, "-1") else c for c in columns.classes(table, roles["known"])]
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
        known = np.array([codes.get(cell, -1) for cell in cells])
    show_notes(table.notes)
    return Dataset(x, weights, truth, known, classes, "em" if chosen.missing else "error")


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
