"""`discover` on items and ratings, and the whole command on a table of customers.

python -m benchmarks.surveys [CUSTOMERS.csv]
"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import psutil

import rgpcm_jax as rg
from benchmarks.common import describe_machine, mclust, show, write_csv
from benchmarks.tied_sets import TYINGS, latent

CUSTOMERS = Path(__file__).parents[1] / "tests" / "files" / "hard" / "customers.csv"
Simulated = tuple[str, int, np.ndarray]  # its kind, its number of groups, and its rows


def items() -> Iterator[Simulated]:
    """Independent items, a common factor, or two or three classes of independent items."""
    for k, (n, p, g) in enumerate(product((200, 800), (6, 12), range(4))):
        for levels in (2, 4):
            rng = np.random.default_rng([5, k, levels])
            y, signs = rng.integers(max(g, 1), size=n), np.arange(g) % 2
            if g < 2:
                means = g * rng.uniform(0.7, 1.3, p) * rng.normal(size=(n, 1))
            else:
                each = [rng.permutation(signs if j % 2 else 1 - signs) for j in range(p)]
                means = 2.0 * np.transpose(each)[y] - 1
            z, steps = means + rng.normal(size=(n, p)), np.arange(levels - 1) - (levels - 2) / 2
            cuts = np.sort(rng.normal(0, 0.25, (p, levels - 1)) + steps, 1)
            yield f"6 or 12 items of {levels} levels", max(g, 1), (z[..., None] > cuts).sum(-1)


def sixty_columns() -> Iterator[Simulated]:
    """With a common factor, within one group or three."""
    kinds = TYINGS | {
        "binary": lambda z, rng: (z > rng.normal(0, 0.5, 60)) * 1,
        "log-normal": lambda z, rng: np.exp(0.6 * z),
    }
    names = "ratings", "counts", "floor", "binary", "log-normal"
    for (k, (n, name)), g in product(enumerate(product((120, 300, 500), names)), (1, 3)):
        z = latent(n, 60, 1, rng := np.random.default_rng([6, k]))[0]
        if g > 1:
            y = rng.integers(g, size=n)
            z = (z + rng.normal(size=(g, 60))[y] * 0.8) / 1.2
        yield "60 columns", g, kinds[name](z, rng)


def command(file: str, cache: str) -> dict[str, float]:
    line = f"-m rgpcm_jax discover {file} --truth segment --kinds auto --json".split()
    environment, start, peak = psutil.Process().environ(), time.perf_counter(), 0
    with tempfile.TemporaryFile() as out:
        streams = {"stdout": out, "stderr": subprocess.DEVNULL}
        env = environment | {"RGPCM_CACHE_DIR": cache}
        process = psutil.Popen([sys.executable, *line], env=env, **streams)
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.05)
        seconds, found = time.perf_counter() - start, json.loads(out.seek(0) or out.read())
    return {"s": seconds, "GiB": peak / 2**30, "G": found["n_components"], "ARI": found["ari"]}


def customers(file: str) -> None:
    table = pd.read_csv(file)
    numbers = table.assign(annual_spend=table.annual_spend.str.replace("[$,]", "", regex=True))
    peer = mclust("default", numbers.loc[:, "annual_spend":"age"].astype(float).dropna())[0]
    # Ten times the rows, with the baskets and the ages moved so that none is a copy.
    rng, large = np.random.default_rng(0), pd.concat([table] * 10).drop(columns="customer_id")
    large["avg_basket"] = (large.avg_basket * rng.lognormal(0, 0.05, len(large))).round(2)
    large["age"] = (large.age + rng.integers(-2, 3, len(large))).clip(lower=18)
    files = {
        "empty cache": file,
        "again": file,
        "ten times the rows": write_csv("large.csv", large),
    }
    with tempfile.TemporaryDirectory() as cache:
        rows = [{"run": name} | command(own, cache) for name, own in files.items()]
    show(f"The whole command. Mclust takes {peer:.1f} s on the complete rows of numbers", rows)


if __name__ == "__main__":
    describe_machine()
    customers(sys.argv[1] if len(sys.argv) > 1 else str(CUSTOMERS))
    rows = [
        {
            "kind": kind,
            "several": g > 1,
            "sets": 1,
            "right G": rg.discover(x).best.n_components == g,
        }
        for kind, g, x in (*items(), *sixty_columns())
    ]
    show("Simulated surveys", pd.DataFrame(rows).groupby(["kind", "several"]).sum().reset_index())
