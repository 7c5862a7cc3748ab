"""An HTML page that needs no other file, and no network."""

import base64
import io
import os
import re
from collections.abc import Iterable
from importlib.resources import files

import matplotlib.pyplot as plt
import pandas as pd
from jinja2 import Template
from markupsafe import Markup
from matplotlib.figure import Figure

from rgpcm_jax.files import OwnKind, replacing
from rgpcm_jax.results.summary import Part
from rgpcm_jax.results.text import printable

# Excel reads this style, and then leaves 1-2 and 007 as they are.
TEXT_HEADER = """<th style='mso-number-format:"\\@"'>"""
WORD_JOINER = "\u2060"


class Page:
    """An HTML page that collects its parts until `write` is called. All text is escaped."""

    def __init__(self, title: str) -> None:
        self.title = printable(title)
        self.parts: list[dict[str, object]] = []
        self.heading(title, 1)

    def heading(self, text: str, level: int = 2) -> None:
        self.parts.append({"kind": "heading", "text": printable(text), "level": level})

    def text(self, text: str) -> None:
        self.parts.append({"kind": "text", "text": printable(" ".join(text.split()))})

    def items(self, lines: Iterable[str]) -> None:
        self.parts.append({"kind": "items", "lines": list(map(printable, lines))})

    def link(self, name: str) -> None:
        self.parts.append({"kind": "link", "name": name})

    def add(self, parts: Iterable[Part]) -> None:
        """Add the parts of a summary. Consecutive sentences make one paragraph."""
        sentences: list[str] = []
        for part in (*parts, ""):
            if isinstance(part, str) and part:
                sentences.append(part)
            elif sentences:
                self.text(" ".join(sentences))
                sentences = []
            if isinstance(part, pd.DataFrame):
                self.table("", part)

    def table(self, caption: str, shown: pd.DataFrame, index: bool = True) -> None:
        """Add a plain grid with no merged cells, which pastes cleanly into Word and Excel."""
        cells = shown.astype(object).map(_cell).rename(index=_label, columns=_label)
        with pd.option_context("display.max_colwidth", None):
            grid = cells.to_html(index=index, sparsify=False, border=0)
        grid = Markup(grid.replace("<th>", TEXT_HEADER))  # pandas has escaped the cells
        self.parts.append({"kind": "table", "caption": printable(caption), "grid": grid})

    def figure(self, figure: Figure) -> None:
        image = io.BytesIO()
        try:
            figure.savefig(image, format="png", dpi=110)
        finally:
            plt.close(figure)
        self.parts.append(
            {
                "kind": "figure",
                "title": figure.get_suptitle(),
                "width": round(90 * figure.get_figwidth()),
                "png": base64.b64encode(image.getvalue()).decode(),
            }
        )

    def write(self, path: str | os.PathLike[str], kind: OwnKind) -> None:
        source = (files(__package__) / "page.html.jinja").read_text(encoding="utf-8")
        template = Template(source, autoescape=True, trim_blocks=True)
        with replacing(path, kind) as draft:
            draft.write_text(template.render(title=self.title, parts=self.parts), encoding="utf-8")


def _cell(value: object) -> str:
    if pd.isna(value):
        return ""
    return _label(f"{value:.2f}" if isinstance(value, float) else value)


def _label(value: object) -> str:
    """An invisible word joiner stops a spreadsheet from running text like =1+1."""
    text = printable(value)
    formula = re.match(r"\s*[=+@-].", text) and not re.fullmatch(r"[-+\d.,%e ()\[\]]+", text)
    return WORD_JOINER + text if formula else text
