"""`kernels.run_em` under `vmap`, beside `fit` and a plain EM, all from the same starts.

    python -m benchmarks.kernels [SKETCH]

SKETCH is the file of a plain EM in JAX, with `MODELS` and `run`, as for `benchmarks.device`.
"""

import os
import runpy
import sys
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import rgpcm_jax as rg
from benchmarks.common import describe_machine, mixture_rows, show, standardised, timed

BOUNDS = 0.01, 1e3
REPEATS = 3


class Work(NamedTuple):
    model: str
    n: int
    p: int
    g: int
    n_starts: int
    converges: bool = False  # or else it makes 50 iterations
    dtype: str = "float64"


WORK = [
    Work("VV", 150, 4, 3, 100, converges=True),
    Work("VV", 3000, 8, 6, 24),
    Work("VV", 1500, 30, 4, 10),
    Work("VV", 50000, 2, 5, 6),
    Work("VV", 10000, 12, 4, 1),
    Work("EV", 800, 20, 3, 16, dtype="float32"),
]


def contenders(work: Work, sketch: dict | None) -> dict[str, Callable[[], np.ndarray]]:
    """Each call gives the starts' log-likelihoods."""
    x = jnp.asarray(standardised(mixture_rows(work.n, work.p, work.g)), work.dtype)
    keys = jax.random.split(jax.random.key(0), work.n_starts)
    starts = jax.vmap(lambda key: rg.kernels.start(key, x, work.g))(keys)
    limits = {"tol": 1e-8, "max_iter": 1000} if work.converges else {"tol": 0, "max_iter": 50}
    options = {"bounds": BOUNDS, **limits}

    def batched(run: Callable) -> Callable[[], np.ndarray]:
        program = jax.jit(jax.vmap(lambda x, start: run(x, start).loglik, (None, 0)))
        return lambda: np.asarray(program(x, starts))

    fit = partial(rg.fit, x, work.g, model=work.model, init=starts, dtype=work.dtype, **options)
    calls = {
        "run_em": batched(partial(rg.kernels.run_em, model=work.model, **options)),
        "fit": lambda: fit().starts.loglik.to_numpy(),
    }
    if sketch is not None:
        model, no_schedule = sketch["MODELS"][work.model], np.zeros((0, 2), work.dtype)
        if not work.converges:
            options["tol"] = -1  # in float32 its first log L is −∞, and 0 times that would stop it
        calls["sketch"] = batched(lambda x, z: sketch["run"](model, x, z.T, no_schedule, **options))
    return calls


def measure(work: Work, sketch: dict | None) -> dict[str, object]:
    calls = contenders(work, sketch)
    first, logliks = {}, {}
    for name, call in calls.items():
        jax.clear_caches()
        first[name], logliks[name] = timed(call)
    # The calls take turns, so that a busy moment on the machine falls on all of them.
    turns = [[timed(call)[0] for call in calls.values()] for _ in range(1 + REPEATS)]
    compiled = dict(zip(calls, np.min(turns, axis=0), strict=True))
    row = work._asdict() | {"compiled": compiled["run_em"], "first": first["run_em"]}
    for peer in list(calls)[1:]:
        row[f"ratio to {peer}"] = compiled[peer] / compiled["run_em"]
        row[f"first, to {peer}"] = first[peer] / first["run_em"]
        row[f"log L off {peer}"] = np.nanmedian(np.abs(logliks[peer] - logliks["run_em"]))
    return row


def main(sketch_path: str | None = None) -> None:
    os.environ["RGPCM_NO_CACHE"] = "1"
    describe_machine()
    sketch = None if sketch_path is None else runpy.run_path(sketch_path)
    rows = []
    for work in WORK:
        with jax.enable_x64(work.dtype == "float64"):
            rows.append(measure(work, sketch))
    show("run_em: its seconds, and each peer's over those", rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
