"""Latent classes beside stepmix and poLCA. POLCA may name an Rscript that has poLCA."""

import os
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import rgpcm_jax as rg
from benchmarks.common import (
    describe_machine,
    output_of,
    show,
    timed,
    write_csv,
)

POLCA = [os.environ.get("POLCA", "Rscript"), str(Path(__file__).with_name("polca.R"))]
STARTS = 10


def answers(n: int, q: int, levels: int, g: int, seed: int = 0) -> np.ndarray:
    rng = np.random.default_rng(seed)
    cuts, classes = rng.dirichlet(np.ones(levels), (q, g)).cumsum(2), rng.integers(g, size=n)
    columns = [(rng.random((n, 1)) > own[classes]).sum(1, dtype=np.int8) for own in cuts]
    return np.column_stack(columns)


def our_sweep(x: np.ndarray) -> np.ndarray:
    found = rg.select(x, kinds="categorical", n_starts=STARTS)
    return np.array([found["LC", g].loglik for g in range(1, 10)])


def stepmix_sweep(x: np.ndarray) -> np.ndarray:
    from stepmix import StepMix

    quiet = {"progress_bar": 0, "verbose": 0, "random_state": 0}
    fits = (StepMix(g, measurement="categorical", n_init=STARTS, **quiet) for g in range(1, 10))
    with warnings.catch_warnings(action="ignore"):
        return np.array([model.fit(x).score(x) * len(x) for model in fits])


def sweeps() -> None:
    rows = []
    for n, q, levels in ((300, 6, 2), (1200, 5, 3), (1500, 12, 4)):
        x = answers(n, q, levels, 3)
        first = timed(partial(our_sweep, x))[0]
        (ours, found), theirs = timed(partial(our_sweep, x), 3), timed(partial(stepmix_sweep, x))
        printed = output_of([*POLCA, write_csv("answers.csv", x + 1), str(STARTS)]).split()
        seconds, *logliks = map(float, printed[-10:])
        row = {"table": f"{n} × {q}, {levels} levels", "first s": first, "ours s": ours}
        row |= {"stepmix": theirs[0] / ours, "poLCA": seconds / ours}
        row |= {"log L − stepmix": np.mean(found - theirs[1]), "− poLCA": np.mean(found - logliks)}
        rows.append(row)
    show(f"G = 1 to 9 from {STARTS} starts each: the peer's time over ours", rows)


if __name__ == "__main__":
    describe_machine()
    sweeps()
