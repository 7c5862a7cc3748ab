"""Imports, and the examples in the docs and notebooks."""

import re
import runpy
import shlex

import nbclient
import nbformat
import pytest
from typer.testing import CliRunner

from rgpcm_jax.cli.main import app
from tests.support import ROOT, python


def test_import_and_help_are_light_and_a_fit_changes_no_setting():
    code = """
import sys, rgpcm_jax as rg, rgpcm_jax.cli.main
assert not {"jax", "numpy", "pandas", "matplotlib", "sklearn"} & set(sys.modules)
import jax
before = dict(jax.config.values)
rg.fit([1.0, 2, 3, 7, 8, 9], 2, model="VI").labels
assert jax.config.values == before and jax.numpy.ones(1).dtype == "float32"
assert not {"matplotlib", "sklearn", "optax"} & set(sys.modules)
"""
    assert python(code) == ""


MANUAL = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
OTHER_PAGES = [ROOT / "CHANGELOG.md", *sorted((ROOT / "rgpcm_jax").glob("*/README.md"))]


def each_of(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@each_of(MANUAL + OTHER_PAGES)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
    for path, anchor in links:
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors_of(target), f"{path}#{anchor}"


@each_of(MANUAL)
@pytest.mark.slow
def test_examples_run(page, tmp_path, monkeypatch):
    """Blocks of `python` run, and the `rgpcm` lines of `console` blocks, but not `py` or `sh`."""
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {}
    for language, code in re.findall(r"```(python|console)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, namespace)
        for line in re.findall(r"^\$ rgpcm (.*)", code, re.MULTILINE):
            result = CliRunner().invoke(app, shlex.split(line, comments=True))
            assert result.exit_code == 0, result.output


@pytest.mark.parametrize(
    "path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.name
)
@pytest.mark.slow
def test_notebooks_run_and_hold_their_outputs(path):
    notebook = nbformat.read(path, 4)
    assert any(cell.get("outputs") for cell in notebook.cells)
    for cell in notebook.cells:  # a simulation runs as well on a few sets
        cell.source = cell.source.replace("for k in range(100)", "for k in range(3)")
    nbclient.execute(notebook)


def test_the_reference_follows_the_docstrings():
    written = runpy.run_path(str(ROOT / "docs" / "refresh.py"))["reference"]()
    assert written == (ROOT / "docs" / "interface.md").read_text(encoding="utf-8"), "make docs"
    assert all(f"### `{name}`" in written for name in ("discover", "Fit", "Parameters", "run_em"))
