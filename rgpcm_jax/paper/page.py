"""An HTML page that needs no other file, with a CSV file beside it for each table."""

import base64
import io
from html import escape
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

from rgpcm_jax.system.files import check_destination, replacing

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 3rem; border-bottom: 1px solid #ccc }
p { max-width: 48rem }
img { max-width: 100% }
.table { display: inline-block; vertical-align: top; margin: 0 2rem 1rem 0;
  max-width: 100%; overflow-x: auto }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: 2px 9px; text-align: right; white-space: nowrap; border-bottom: 1px solid #eee }
"""


class Page:
    """Collects its parts, and writes nothing until `write`."""

    def __init__(self, title: str, folder: Path) -> None:
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"--output must be a folder, but {folder} is a file.")
        folder.mkdir(parents=True, exist_ok=True)
        self.path = folder / "index.html"
        check_destination(self.path)
        self._title = title
        self._files: dict[str, str] = {}
        self.parts: list[str] = []

    def heading(self, text: str, level: int = 2) -> None:
        self.parts.append(f"<h{level}>{escape(text)}</h{level}>")

    def text(self, text: str) -> None:
        self.parts.append(f"<p>{escape(text)}</p>")

    def table(self, caption: str, shown: pd.DataFrame, index: bool = True) -> None:
        body = shown.to_html(border=0, index=index, na_rep="", float_format="{:.2f}".format)
        self.parts.append(f'<div class="table"><b>{escape(caption)}</b>{body}</div>')

    def data(self, name: str, table: pd.DataFrame) -> None:
        """Add a CSV file and a link to it."""
        name = name.lower().replace(" ", "_") + ".csv"
        self._files[name] = table.to_csv(index=False, lineterminator="\n")
        self.parts.append(f'<p><a href="{name}">{name}</a></p>')

    def figure(self, figure: Figure) -> None:
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=90)
        plt.close(figure)
        encoded = base64.b64encode(image.getvalue()).decode()
        self.parts.append(
            f'<div><img alt="{escape(figure.get_suptitle())}" '
            f'src="data:image/png;base64,{encoded}"></div>'
        )

    def write(self) -> None:
        title = escape(self._title)
        head = (
            f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{title}</title>'
            f"<style>{STYLE}</style><h1>{title}</h1>"
        )
        for name, content in (
            self._files | {self.path.name: "\n".join([head, *self.parts])}
        ).items():
            with replacing(self.path.with_name(name)) as draft:
                draft.write_text(content, encoding="utf-8")
