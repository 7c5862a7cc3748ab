"""Imports point one way, and only a block reads its own fields."""

import ast
from graphlib import TopologicalSorter

import pytest

from rgpcm_jax.blocks.gaussian import types
from tests.support import ROOT

PACKAGE = ROOT / "rgpcm_jax"
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}
del TREES["__init__"]  # it loads its names on first use
# A package may import only those that come after it.
LAYERS = [
    *("__main__", "cli", "paper", "estimator", "kernels", "tables", "datasets", "api", "results"),
    *("plots", "inference", "search", "blocks", "problem", "options"),
    *("engine", "em", "distributions", "constraints", "system", "errors"),
]


def imports(module):
    """Those inside functions and for type checkers too."""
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


@pytest.mark.parametrize("part", ["em", "engine", "search", "inference", "results.storage"])
def test_no_field_of_a_block_is_read_outside_it(part):
    """`search` names the models that it enters. The layers keep the rest from knowing of any."""
    trees = types.Ellipsoids, types.Outside, types.Moments, types.Tails, types.Cells
    private = {name for tree in trees for name in tree._fields}
    private -= {"counts", "x", "score", "intervals", "n_spared"}  # which mean other things there
    private |= {"eigenvalues", "eigenvectors", "covariances", "axes", "span", "gaussian"}
    if part == "search":  # of the caller's `Parameters`
        private -= {"means", "covariances"}
    modules = [module for module in TREES if f"{module}.".startswith(f"{part}.")]
    assert modules
    for module in modules:
        read = {node.attr for node in ast.walk(TREES[module]) if isinstance(node, ast.Attribute)}
        assert not read & private, module
