"""Imports point one way, and only the blocks know a concrete block."""

import ast
import sys
import threading
from graphlib import TopologicalSorter

import pytest

import rgpcm_jax as rg
from rgpcm_jax.blocks.gaussian import types
from tests.support import ROOT, blobs

PACKAGE = ROOT / "rgpcm_jax"
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}
del TREES["__init__"]  # it loads its names on first use
# A folder may import only those that come after it.
LAYERS = [
    *("__main__", "cli", "paper", "tables", "datasets", "kernels", "api", "results", "inference"),
    *("search", "blocks", "data", "engine", "em", "pickles", "errors"),
]
BLOCKS = tuple(f"blocks.{path.parent.name}." for path in PACKAGE.glob("blocks/*/__init__.py"))


def imports(module):
    """Those inside functions and for type checkers count too."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("rgpcm_jax."):
            source = node.module.removeprefix("rgpcm_jax.")
            for name in (f"{source}.{alias.name}" for alias in node.names):
                yield name if name in TREES else source


def test_imports_point_one_way_and_make_no_circle():
    graph = {module: set(imports(module)) for module in TREES}
    for module, sources in graph.items():
        own = LAYERS.index(module.split(".")[0])
        assert all(LAYERS.index(source.split(".")[0]) >= own for source in sources), module
    TopologicalSorter(graph).prepare()


def test_only_the_blocks_import_a_concrete_block():
    """The one exception is `kernels.py`, which is the public face of the Gaussian block."""
    users = {module for module in TREES if any(s.startswith(BLOCKS) for s in imports(module))}
    assert len(BLOCKS) == 3
    assert {module for module in users if not module.startswith("blocks.")} == {"kernels"}


@pytest.mark.parametrize("part", ["em", "engine", "search", "inference"])
def test_no_field_of_a_block_is_read_outside_it(part):
    trees = types.GaussianParams, types.Outside, types.Moments, types.Tails, types.Cells
    private = {name for tree in trees for name in tree._fields}
    private -= {"counts", "x", "score", "n_unused"}  # which mean other things there
    private |= {"eigenvalues", "eigenvectors", "covariances", "axes", "span", "gaussian"}
    if part == "search":  # of the caller's `Parameters`
        private -= {"means", "covariances"}
    modules = [module for module in TREES if f"{module}.".startswith(f"{part}.")]
    assert modules
    for module in modules:
        read = {node.attr for node in ast.walk(TREES[module]) if isinstance(node, ast.Attribute)}
        assert not read & private, module


def test_a_compiled_select_runs_through_at_most_30_files():
    x, files = blobs()[0], set()

    def note(frame, event, _):
        files.add(frame.f_code.co_filename)

    rg.select(x)
    threading.setprofile(note)
    sys.setprofile(note)
    try:
        rg.select(x)
    finally:
        sys.setprofile(None)
        threading.setprofile(None)
    assert 20 < sum(name.startswith(str(PACKAGE)) for name in files) <= 30


def test_the_tests_mirror_the_folders():
    folders = [
        {path.parent.name for path in own.glob("*/__init__.py")}
        for own in (PACKAGE, ROOT / "tests")
    ]
    assert folders[1] <= folders[0]
    assert len(folders[0]) <= 12
