"""The wait for the default answer, beside Mclust's on the same standardised rows."""

import os
import tempfile
import zlib
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.metrics import adjusted_rand_score

import rgpcm_jax as rg
from benchmarks.common import (
    describe_machine,
    in_new_process,
    mclust,
    mixture,
    mixture_rows,
    show,
    standardised,
    timed,
)

SIZES = ((180, 5), (1100, 9), (2600, 18), (30_000, 10))
EMBEDDINGS = ((4000, 20, 7), (50_000, 30, 15))
CLUSTERS = 4
MANY_MODELS = ("VVI", "EEE", "VVV")


def selection(n: int, p: int, seed: int, repeats: int) -> list[float]:
    """Seconds to the labels in a first call, and in the best of some more. Imports are left out."""
    x, select = standardised(mixture_rows(n, p, CLUSTERS, seed)), rg.select
    first, _ = timed(lambda: select(x).best.labels)
    return [first, timed(lambda: select(x).best.labels, repeats)[0] if repeats else np.nan]


def selections() -> None:
    for n, p in SIZES:
        x = mixture_rows(n, p, CLUSTERS)
        peer = min(mclust("default", x)[0] for _ in range(3 if n <= 1000 else 1))
        with tempfile.TemporaryDirectory() as cache:
            first, again = in_new_process("default", f"selection({n}, {p}, 0, 3)", cache=cache)
            programs = list(Path(cache).rglob("*.program"))
            size = sum(len(zlib.decompress(path.read_bytes())) for path in programs)
            other, _ = in_new_process(
                "default", f"selection({n * 21 // 20}, {p}, 1, 0)", cache=cache
            )
        times = {"first call ever": first, "new process": other, "again": again}
        row = {"mclust s": peer, "programs": len(programs), "their MB": size / 1e6}
        row |= {name: f"{peer / seconds:.2f} ({seconds:.2f} s)" for name, seconds in times.items()}
        show(f"rg.select on {n:,} × {p}: mclust's time over ours", [row])


def many_selections(repeats: int) -> list[float]:
    """Seconds to every set's best fit in a first call, and in the best of some more."""
    select_many, sets = rg.select_many, simulated_sets()

    def work() -> list[rg.Fit]:
        return [each.best for each in select_many(sets, range(1, 5), models=MANY_MODELS)]

    return [timed(work)[0], timed(work, repeats)[0]]


def simulated_sets() -> np.ndarray:
    return np.array([standardised(mixture_rows(200, 3, 3, seed)) for seed in range(200)])


def monte_carlo() -> None:
    sets = simulated_sets()
    peer = min(mclust("many", np.vstack(sets), len(sets), 4, *MANY_MODELS)[0] for _ in range(3))
    first, again = in_new_process("default", "many_selections(3)")
    row = {"mclust s": peer, "ours s": again, "ratio": peer / again, "compile s": first - again}
    show("rg.select_many on 200 sets of 200 × 3, with three models and G=1..4", [row])


def embeddings() -> None:
    for n, p, g in EMBEDDINGS:
        x = standardised(mixture_rows(n, p, g))
        peer, peer_loglik = mclust("default", x, g, "EEE")[:2]

        def labelled(x: np.ndarray, g: int) -> tuple[float, np.ndarray]:
            fit = rg.fit(x, g, model="EEE")
            return fit.loglik, fit.labels

        first, _ = timed(partial(labelled, x, g))
        seconds, (loglik, _) = timed(partial(labelled, x, g), 3)
        row = {"mclust s": peer, "ours s": seconds, "ratio": peer / seconds}
        row |= {"compile s": first - seconds, "our gain in log L": loglik - peer_loglik}
        show(f"A default fit of EEE with its labels, {n:,} × {p}, G={g}", [row])


def wide() -> list[float]:
    (x, truth), select = mixture(60, 200, 2, apart=10), rg.select
    seconds, labels = timed(lambda: select(x).best.labels)
    return [seconds, adjusted_rand_score(truth, labels)]


if __name__ == "__main__":
    describe_machine()
    selections()
    monte_carlo()
    with tempfile.TemporaryDirectory() as empty:
        os.environ["RGPCM_CACHE_DIR"] = empty
        embeddings()
    found = dict(zip(("seconds", "ARI"), in_new_process("default", "wide()"), strict=True))
    show("rg.select on 60 × 200 with two clusters, compiling included", [found])
