"""Timing, printing, simulated rows, and the calls to R."""

import os
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

OUT = Path(__file__).parent / "out"
OUT.mkdir(exist_ok=True)
MCLUST = ["Rscript", str(Path(__file__).with_name("mclust.R"))]


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least time of some repeats, which is the least disturbed, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def with_peak_memory(work: Callable[[], Any]) -> tuple[float, float]:
    """The seconds, and the most GiB that the process held beyond what it had at the start."""
    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch() -> None:
        while not done.wait(0.01):
            sizes.append(process.memory_info().rss)

    threading.Thread(target=watch, daemon=True).start()
    seconds, _ = timed(work)
    done.set()
    return seconds, (max(sizes) - sizes[0]) / 2**30


def output_of(command: list[str], timeout: float | None = None, **environment: str) -> str:
    env = os.environ | environment
    return subprocess.run(
        command, check=True, stdout=subprocess.PIPE, text=True, env=env, timeout=timeout
    ).stdout


def in_new_process(
    module: str, call: str, timeout: float | None = None, cache: str | None = None
) -> list[float]:
    """The numbers that a function of a benchmark gives. Only programs in `cache` are compiled."""
    code = f"import benchmarks.{module} as m; print(*m.{call})"
    where = {"RGPCM_NO_CACHE": "1"} if cache is None else {"RGPCM_CACHE_DIR": cache}
    printed = output_of([sys.executable, "-W", "ignore::UserWarning", "-c", code], timeout, **where)
    return [float(word) for word in printed.split()]


def mclust(task: str, x: Any, *arguments: object) -> np.ndarray:
    """The numbers that a task of mclust.R prints for these rows."""
    path = write_csv(f"x{os.getpid()}.csv", x)  # benchmarks may run side by side
    printed = output_of([*MCLUST, task, path, *map(str, arguments)])
    Path(path).unlink()
    return np.array(printed.replace("NA", "nan").split(), float)


def standardised(x: Any) -> np.ndarray:
    x = np.asarray(x, float)
    return (x - x.mean(0)) / x.std(0, ddof=1)


def write_csv(name: str, values: Any) -> str:
    pd.DataFrame(values).to_csv(OUT / name, index=False)
    return str(OUT / name)


def show(title: str, rows: Any) -> None:
    table = pd.DataFrame(rows).to_string(index=False, float_format=lambda v: f"{v:.4g}")
    print(f"\n{title}\n{table}", flush=True)


def describe_machine() -> None:
    import jax

    warnings.simplefilter("ignore", UserWarning)
    devices = ", ".join(device.device_kind for device in jax.devices())
    print(f"JAX {jax.__version__} on {devices}. mclust has one core; the rest, {os.cpu_count()}.")


def mixture(
    n: int, p: int, g: int, seed: int = 0, apart: float = 5.0
) -> tuple[np.ndarray, np.ndarray]:
    """Rows and labels of `g` equally likely Gaussians, whose means lie about `apart`."""
    rng, drawn = np.random.default_rng(0), np.random.default_rng([seed, 1])
    means = rng.normal(size=(g, p)) * apart / np.sqrt(2 * p)
    roots = np.eye(p) + rng.normal(size=(g, p, p)) / (2 * np.sqrt(p))
    x, labels = drawn.normal(size=(n, p)), drawn.integers(g, size=n)
    for k in range(g):
        x[labels == k] = means[k] + x[labels == k] @ roots[k]
    return x, labels


def mixture_rows(n: int, p: int, g: int, seed: int = 0, apart: float = 5.0) -> np.ndarray:
    return mixture(n, p, g, seed, apart)[0]
