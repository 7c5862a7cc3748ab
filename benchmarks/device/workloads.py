"""The work that is timed: at full size for an accelerator, or small for a CPU."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

import rgpcm_jax as rg
from benchmarks.common import mixture_rows, standardised

FLOOR = 0.01  # of the eigenvalues, so that no start collapses and ends early


class Iterations(NamedTuple):
    """A set number of plain EM iterations, from each start on each data set."""

    tables: Callable[[], np.ndarray]  # gives (sets, n, p)
    g: int
    n_starts: int
    n_iter: int
    model: str = "VV"


class Study(NamedTuple):
    """The paper's four regimes on wine and crabs, each run to convergence."""

    models: tuple[str, ...]
    components: range
    n_starts: int


class DefaultFit(NamedTuple):
    tables: Callable[[], np.ndarray]
    g: int


Work = Iterations | Study | DefaultFit


class Workload(NamedTuple):
    work: Work
    dtypes: tuple[str, ...] = ("float64",)
    suits_a_cpu: bool = True  # False if a CPU would take minutes over it


def paper_tables() -> list[np.ndarray]:
    return [standardised(load()[0]) for load in (rg.datasets.wine, rg.datasets.crabs)]


def _wine() -> np.ndarray:
    return paper_tables()[0][None]


@cache
def _simulated(n_sets: int, n: int, p: int, g: int) -> np.ndarray:
    return mixture_rows(n_sets * n, p, g).reshape(n_sets, n, p)


def _diagonal(n: int, p: int, g: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    return (rng.normal(size=(g, p))[rng.integers(g, size=n)] + rng.normal(size=(n, p)))[None]


def workloads(small: bool) -> dict[str, Workload]:
    """Return the workloads by name, with those that the targets speak of first."""

    def size(full: int, reduced: int) -> int:
        return reduced if small else full

    both = "float64", "float32"
    found = {}
    study = Study(("EI", "VI", "EE", "EV", "VV", "VE"), range(2, size(7, 4)), size(50, 2))
    found["study"] = Workload(study, both)

    n, g = size(1_000_000, 10_000), size(64, 4)
    for n_starts in (1, 32):
        work = Iterations(partial(_simulated, 1, n, 16, g), g, n_starts, 20)
        found[f"{n} x 16, G={g}, {n_starts} starts"] = Workload(work, both, n_starts == 1)

    rows = size(10_000_000, 20_000)
    found[f"default fit, {rows} x 16"] = Workload(
        DefaultFit(partial(_simulated, 1, rows, 16, 8), 8)
    )
    g = size(1024, 16)
    work = Iterations(partial(_diagonal, n, 128, g), g, 1, 10, "VI")
    found[f"{n} x 128, diagonal, G={g}"] = Workload(work, both, suits_a_cpu=False)

    for n_starts in (50, 500) if small else (50, 500, 5000, 50_000):
        dtypes = both if n_starts == 500 else ("float64",)  # gmmx has only float32
        found[f"wine, {n_starts} starts"] = Workload(Iterations(_wine, 3, n_starts, 50), dtypes)
    n_sets = size(1000, 20)
    work = Iterations(partial(_simulated, n_sets, 200, 3, 3), 3, 4, 50)
    found[f"{n_sets} data sets"] = Workload(work, both)
    found["study of VV"] = Workload(study._replace(models=("VV",)))
    return found
