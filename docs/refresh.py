"""Write the API reference from the docstrings, and renew the output that the pages show.

A `text` block that follows a `python` block holds what that block prints. A picture that a block
saves is copied here.
"""

import inspect
import io
import re
import shutil
import tempfile
from collections import ChainMap
from contextlib import chdir, redirect_stdout
from dataclasses import is_dataclass
from enum import Enum
from functools import cached_property
from pathlib import Path
from typing import Any

import matplotlib

import rgpcm_jax as rg
from rgpcm_jax.data.options import DEFAULTS, HELP
from rgpcm_jax.results.bootstrap import Bootstrap
from rgpcm_jax.results.discovery import Discovery
from rgpcm_jax.results.relations import Comparison, Regression
from rgpcm_jax.results.selections import Selections

DOCS = Path(__file__).resolve().parent
SECTIONS = {
    "Calls": (
        rg.discover,
        rg.select,
        rg.select_many,
        rg.fit,
        rg.likelihood_ratio_test,
        rg.convergence_study,
        rg.load,
    ),
    "Values for options": (rg.Parameters, rg.Ratio, rg.Schedule, rg.Model, rg.Distribution),
    "Results": (
        rg.Fit,
        rg.Selection,
        Selections,
        Discovery,
        Bootstrap,
        Regression,
        Comparison,
        rg.Study,
    ),
    "The estimator": (rg.ConstrainedGaussianMixture,),
    "Kernels, in `rg.kernels`": tuple(getattr(rg.kernels, name) for name in rg.kernels.__all__),
    "Data sets, in `rg.datasets`": tuple(
        getattr(rg.datasets, name) for name in rg.datasets.__all__
    ),
}
# Their members serve the library. A user needs only their arguments.
WITHOUT_MEMBERS = rg.Model, rg.Distribution, rg.Ratio
HEAD = """# Python interface

`make docs` writes this page from the docstrings. Bad input raises `ValueError` or `TypeError`
before anything compiles, and `rg.FitError` means that every start failed. `x` is a NumPy or JAX
array, a list of rows, or a pandas or polars frame. A 1-D array is one column.

## Options

The calls share these. Each call lists those that it takes.

| Option | Default | Meaning |
| --- | --- | --- |
"""


def reference() -> str:
    page = HEAD + "".join(
        f"| `{name}` | `{DEFAULTS[name]!r}` | {_cell(HELP[name])} |\n" for name in HELP
    )
    for title, members in SECTIONS.items():
        page += f"\n## {title}\n" + "".join(map(_entry, members))
    return page


def _entry(member: Any) -> str:
    text = f"\n### `{member.__name__}`\n\n"
    made_by_users = member is rg.ConstrainedGaussianMixture or is_dataclass(member)
    if not inspect.isclass(member) or made_by_users or issubclass(member, tuple):
        text += f"`{member.__name__}{_arguments(member)}`\n\n"
    text += _prose(member) + "\n"
    if not inspect.isclass(member) or issubclass(member, Enum) or member in WITHOUT_MEMBERS:
        return text
    rows = []
    # The members of `Params` serve `StudentParams` too, and `Discovery` adds to `Selection`.
    bases = [own for own in member.__mro__[:0:-1] if own.__module__.startswith("rgpcm_jax")]
    bases = [] if member in (Discovery, rg.kernels.StudentParams) else bases
    for name, value in ChainMap(vars(member), *map(vars, bases[::-1])).items():
        value = value.__func__ if isinstance(value, classmethod) else value
        method = inspect.isfunction(value)
        if name[0] != "_" and (method or isinstance(value, property | cached_property)):
            shown = name + (_arguments(value) if method else "")
            rows.append(f"| `{shown}` | {_cell(_prose(value))} |")
    return text + ("\n| Member | |\n| --- | --- |\n" + "\n".join(rows) + "\n" if rows else "")


def _arguments(function: Any) -> str:
    given = [
        p for p in inspect.signature(function).parameters.values() if p.name not in ("self", "cls")
    ]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in given]))


def _prose(member: Any) -> str:
    """A docstring as Markdown, without its example or the shared options."""
    text = re.sub(r"\n {8}", " ", (inspect.getdoc(member) or "").split(">>>")[0])
    text = re.sub(
        rf"\n {{4}}({'|'.join(HELP)}): .*", lambda m: "" if "Args:" in text else m[0], text
    )
    text = re.sub(r"\n {4}([\w, ]+): ", lambda m: f"\n- `{m[1].replace(', ', '`, `')}`: ", text)
    return (
        re.sub(r"^(Args|Attributes):\n", "", text, flags=re.MULTILINE)
        .replace("\n    ", "\n")
        .strip()
    )


def _cell(text: str) -> str:
    return " ".join(text.split()).replace("|", "\\|")


def with_output(text: str) -> str:
    names: dict[str, Any] = {}

    def run(block: re.Match) -> str:
        with redirect_stdout(io.StringIO()) as printed:
            exec(block[2], names)
        return block[1] + (f"\n\n```text\n{printed.getvalue()}```" if block[3] else "")

    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        text = re.sub(r"(```python\n(.*?)```)(\n\n```text\n.*?```)?", run, text, flags=re.DOTALL)
        for picture in Path().glob("*.png"):
            shutil.copy(picture, DOCS)
    return text


if __name__ == "__main__":
    matplotlib.use("agg")
    (DOCS / "interface.md").write_text(reference(), encoding="utf-8")
    for page in [DOCS.parent / "README.md", *DOCS.glob("*.md")]:
        page.write_text(with_output(page.read_text(encoding="utf-8")), encoding="utf-8")
    rg.discover(rg.datasets.wine()[0]).best.plot().savefig(DOCS / "wine.png", dpi=80)
