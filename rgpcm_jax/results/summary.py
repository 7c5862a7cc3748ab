"""Summaries: sentences and tables, shown as text within 80 columns or in a notebook."""

import textwrap
from collections.abc import Iterable
from html import escape
from typing import TypeAlias

import numpy as np
import pandas as pd

from rgpcm_jax.errors import abridged
from rgpcm_jax.results.text import printable, shortened

Part: TypeAlias = str | pd.DataFrame  # a sentence, "" for a blank line, or a table of text
WIDTH = 80
NAME_WIDTH = 32
LEVEL_WIDTH = 20


class Text(str):
    """A string that shows without quotes at a prompt."""

    def __repr__(self) -> str:
        return str(self)


class Reported:
    """A base class that gives a result its `summary` and its display in a notebook."""

    def _report(self) -> list[Part]:
        raise NotImplementedError

    def summary(self) -> str:
        """Return a readable account of the result."""
        return as_text(self._report())

    def _repr_html_(self) -> str:
        parts = (
            f"<div>{escape(p) or '&nbsp;'}</div>" if isinstance(p, str) else p.to_html(border=0)
            for p in self._report()
        )
        return f"<div>{''.join(parts)}</div>"


def as_text(parts: list[Part]) -> str:
    lines: list[str] = []
    for part in parts:
        new = ["", *_table(part), ""] if isinstance(part, pd.DataFrame) else _wrapped(part)
        for line in new:
            if line or (lines and lines[-1]):  # never two blank lines in a row
                lines.append(line.rstrip())
    return Text("\n".join(lines).rstrip())


def listed(items: Iterable[str], most: int = 15) -> str:
    return abridged(shortened(items, 80), most)


def interval(estimate: float, se: float, lower: float, upper: float) -> str:
    """Format an estimate and its interval, with decimals for two digits of the standard error."""
    decimals = 1 - int(np.floor(np.log10(se))) if se > 1e-9 * abs(estimate) else 3
    style = f"z.{max(0, decimals)}f" if decimals <= 6 and abs(estimate) < 1e9 else ".4g"
    return f"{estimate:{style}} [{lower:{style}}, {upper:{style}}]"


def p_text(p: float) -> str:
    return "-" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def _wrapped(sentence: str) -> list[str]:
    return textwrap.wrap(printable(sentence), WIDTH, break_on_hyphens=False) or [""]


def _table(table: pd.DataFrame) -> list[str]:
    """Render a table as lines. Columns that do not fit go into a further block below."""
    table = table.set_axis(_labels(table.index)).set_axis(_labels(table.columns), axis=1)
    lines: list[str] = []
    while table.shape[1]:
        width = table.shape[1]
        while width > 1 and max(map(len, table.iloc[:, :width].to_string().splitlines())) > WIDTH:
            width -= 1
        lines += ["", *table.iloc[:, :width].to_string().splitlines()]
        table = table.iloc[:, width:]
    return lines


def _labels(index: pd.Index) -> pd.Index:
    """Shorten the labels. The two sides of "question = answer" are shortened separately."""
    if isinstance(index, pd.MultiIndex) or not len(index):
        return index.map(lambda parts: tuple(map(printable, parts)))
    names, signs, levels = zip(*(str(label).partition(" = ") for label in index), strict=True)
    parts = zip(shortened(names, NAME_WIDTH), signs, shortened(levels, LEVEL_WIDTH), strict=True)
    return pd.Index(list(map("".join, parts)), name=index.name)
