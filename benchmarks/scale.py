"""How time and memory grow with rows, columns and starts. Draws benchmarks/out/scaling.png."""

import resource
import sys
from functools import partial

import matplotlib.pyplot as plt
import numpy as np

import rgpcm_jax as rg
from benchmarks.common import OUT, describe_machine, in_new_process, mixture_rows, show, timed
from benchmarks.large import ours, starts_for

ROWS, COLUMNS, COMPONENTS = 10_000_000, 10, 8
FILE = OUT / "rows.npy"


def peak_gib() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**30


def curves() -> None:
    sizes = {
        "rows": [(n, 10, 1) for n in (1000, 10_000, 100_000, 1_000_000)],
        "columns": [(20_000, p, 1) for p in (2, 5, 10, 20, 50, 100)],
        "starts": [(20_000, 10, count) for count in (1, 4, 16, 64)],
    }
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.5), layout="constrained")
    for k, (ax, (name, shapes)) in enumerate(zip(axes, sizes.items(), strict=True)):
        times = []
        for n, p, count in shapes:
            x = mixture_rows(n, p, 4)
            times.append(1e3 * count * ours(x, starts_for(x, 4, count))[0])
        ax.loglog([shape[k] for shape in shapes], times, marker="o")
        ax.set(xlabel=name, ylabel="ms per iteration")
        show(f"An iteration of VV at G=4, by {name}", {"n, p, starts": shapes, "ms": times})
    figure.savefig(OUT / "scaling.png")
    print(f"Drew {OUT / 'scaling.png'}")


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
    names_of_starts = "starts", "seconds", "peak GiB"
    show(
        "Wine, VV, G=3, compile included",
        [
            dict(
                zip(
                    names_of_starts, (n, *in_new_process("scale", f"many_starts({n})")), strict=True
                )
            )
            for n in (100, 10_000)
        ],
    )
    curves()
