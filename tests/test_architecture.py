"""Imports point one way, and every call iterates the same step."""

import ast
from graphlib import TopologicalSorter

import numpy as np
import pytest

import rgpcm_jax as rg
from rgpcm_jax.kernels import em
from rgpcm_jax.kernels.gaussian import types
from tests.support import ROOT, blobs

PACKAGE = ROOT / "rgpcm_jax"
TREES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in PACKAGE.rglob("*.py")
}
del TREES["__init__"]  # it loads its names on first use
# A folder may import only those that come after it.
LAYERS = [
    *("__main__", "cli", "paper", "api", "results", "inference", "search", "blocks", "tables"),
    *("datasets", "data", "engine", "progress", "files", "machine", "arrays", "migration"),
    *("kernels", "errors"),
]
BLOCKS = tuple(f"blocks.{path.parent.name}." for path in PACKAGE.glob("blocks/*/__init__.py"))


def imports(module):
    """Those inside functions and for type checkers count too."""
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("rgpcm_jax"):
            source = node.module.removeprefix("rgpcm_jax").removeprefix(".")
            for name in (f"{source}.{alias.name}".removeprefix(".") for alias in node.names):
                if name in TREES or source:
                    yield name if name in TREES else source


def test_imports_point_one_way_and_make_no_circle():
    graph = {module: set(imports(module)) for module in TREES}
    for module, sources in graph.items():
        own = LAYERS.index(module.split(".")[0])
        assert all(LAYERS.index(source.split(".")[0]) >= own for source in sources), module
    TopologicalSorter(graph).prepare()


def test_the_kernels_stand_alone():
    """They import only our errors, and know nothing of tables, threads or files."""
    modules = [module for module in TREES if module.startswith("kernels.")]
    ours = {source.split(".")[0] for module in modules for source in imports(module)}
    assert ours == {"kernels", "errors"}
    nodes = [node for module in modules for node in ast.walk(TREES[module])]
    names = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    names |= {own.name for node in nodes if isinstance(node, ast.Import) for own in node.names}
    packages = {name.split(".")[0] for name in names}
    assert "jax" in packages
    assert not packages & {"pandas", "rich", "threading", "os", "pathlib"}


def test_only_the_blocks_import_a_concrete_block():
    users = {module for module in TREES if any(s.startswith(BLOCKS) for s in imports(module))}
    assert len(BLOCKS) == 3
    assert all(module.startswith("blocks.") for module in users)


@pytest.mark.parametrize("part", ["kernels.em", "kernels.estep", "engine", "search", "inference"])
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


X, LABELS = blobs()
CALLS = {
    "fit": lambda: rg.fit(X, 3, model="VI", init=LABELS).loglik,
    "select": lambda: rg.select(X, 3, models="VI", n_starts=2).best.loglik,
    "discover": lambda: rg.discover(X, 3).best.loglik,
    "study": lambda: rg.convergence_study(X, 3, models="VI", n_starts=2).runs.loglik.max(),
    "run_em": lambda: rg.kernels.run_em(X, np.eye(3)[LABELS], model="VI").loglik,
    "step": lambda: rg.kernels.step(X, rg.kernels.init(X, np.eye(3)[LABELS])).loglik,
}


def test_every_call_iterates_the_same_step(monkeypatch, traced_afresh):
    """A mark that `em.step` leaves on the log-likelihood comes out of each call."""
    plain, mark = em.step, 1e6

    def marked(steps, last, bounds, limits):
        new = plain(steps, last._replace(loglik=last.loglik - mark), bounds, limits)
        return new._replace(loglik=new.loglik + mark)

    monkeypatch.setattr(em, "step", marked)
    for name, call in CALLS.items():
        assert call() == pytest.approx(mark, rel=0.01), name


def test_the_tests_mirror_the_folders():
    folders = [
        {path.parent.name for path in own.glob("*/__init__.py")}
        for own in (PACKAGE, ROOT / "tests")
    ]
    assert folders[1] <= folders[0]
