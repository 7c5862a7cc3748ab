"""The time and memory of a fit to ten million rows, and of one from 10,000 starts."""

import resource
import sys
from functools import partial

import numpy as np

import rgpcm_jax as rg
from benchmarks.common import OUT, describe_machine, in_new_process, mixture_rows, show, timed

ROWS, COLUMNS, COMPONENTS = 10_000_000, 10, 8
FILE = OUT / "rows.npy"


def peak_gib() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30


def write_rows() -> list:
    rows = np.lib.format.open_memmap(FILE, "w+", float, (ROWS, COLUMNS))
    for k, part in enumerate(np.split(rows, 20)):
        part[:] = mixture_rows(len(part), COLUMNS, COMPONENTS, seed=k, apart=3.0)
    return []


def many_rows(mapped: bool, batch_size: int | None) -> tuple[float, ...]:
    x = np.load(FILE, mmap_mode="r" if mapped else None)
    seconds, fit = timed(partial(rg.fit, x, COMPONENTS, batch_size=batch_size))
    return seconds, fit.n_iter, fit.loglik, peak_gib() - x.nbytes / 2**30


def many_starts(count: int) -> tuple[float, float]:
    seconds, _ = timed(partial(rg.fit, rg.datasets.wine()[0], 3, scale=True, n_starts=count))
    return seconds, peak_gib()


if __name__ == "__main__":
    describe_machine()
    # A process inherits its parent's peak memory, so these run while this one is still small.
    in_new_process("scale", "write_rows()")
    ways = {
        "full EM": "False, None",
        "full EM, memmap": "True, None",
        "batch_size=4096": "False, 4096",
    }
    names = "way", "seconds", "passes", "log L", "GiB beyond the data"
    rows = [
        dict(zip(names, (way, *in_new_process("scale", f"many_rows({call})")), strict=True))
        for way, call in ways.items()
    ]
    FILE.unlink()
    show(
        "A default fit of ten million rows, p=10, G=8, compile included",
        [row | {"log L": f"{row['log L']:.1f}"} for row in rows],
    )
    seconds, peak = in_new_process("scale", "many_starts(10_000)")
    show("10,000 starts on wine, VV, G=3, compile included", [{"seconds": seconds, "GiB": peak}])
