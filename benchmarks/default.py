"""The wait for the default answer, beside Mclust's on the same standardised rows."""

import tempfile
import zlib
from pathlib import Path

import numpy as np

import rgpcm_jax as rg
from benchmarks.common import (
    describe_machine,
    in_new_process,
    mclust,
    mixture_rows,
    show,
    standardised,
    timed,
)

SIZES = ((180, 5), (1100, 9), (2600, 18))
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


if __name__ == "__main__":
    describe_machine()
    selections()
    monte_carlo()
