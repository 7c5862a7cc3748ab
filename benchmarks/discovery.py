"""`discover` beside Mclust: on labelled sets, and on data with no clusters.

python -m benchmarks.discovery [FOLDER]
"""

from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import rgpcm_jax as rg
from benchmarks.common import OUT, describe_machine, mclust, show, timed
from benchmarks.quality import labelled_sets

SEEDS = range(3)
NULL_ROWS, NULL_COLUMNS, REPLICATES = (50, 100, 300, 1000), (2, 4), 5
NULLS: dict[str, Callable] = {
    "Gaussian": lambda x, rng: x,
    "t, 5 degrees of freedom": lambda x, rng: x * np.sqrt(5 / rng.chisquare(5, (len(x), 1))),
    "log-normal": lambda x, rng: np.exp(x * rng.uniform(0.3, 1, x.shape[1])),
}


def labels_of(x: np.ndarray, *g: int, seed: int = 0) -> np.ndarray:
    return rg.discover(x, *g, seed=seed).best.labels


def labelled() -> None:
    rows = []
    for name, x, y in labelled_sets():
        g, ari = len(set(y)), partial(adjusted_rand_score, y)
        # The first seed compiles what is not kept yet, and the last is timed.
        runs = [timed(partial(labels_of, x, seed=seed)) for seed in SEEDS]
        peer = mclust("default", x)
        rows.append(
            {
                "data": name,
                "ARI": np.mean([ari(labels) for _, labels in runs]),
                "mclust": ari(peer[2:]),
                "G given": np.mean([ari(labels_of(x, g, seed=seed)) for seed in SEEDS]),
                "mclust, G given": ari(mclust("default", x, g)[2:]),
                "seconds": runs[-1][0],
                "mclust s": peer[0],
            }
        )
        pd.DataFrame(rows).to_csv(OUT / "discovery.csv", index=False)
    table = pd.DataFrame(rows)
    show("discover on each set, over three seeds", table)
    summary = [
        {
            "measure": name,
            "ours": a.mean(),
            "mclust": b.mean(),
            "difference": (a - b).mean(),
            "se": (a - b).sem(),
        }
        for name, a, b in (
            ("ARI", table.ARI, table.mclust),
            ("ARI, G given", table["G given"], table["mclust, G given"]),
            ("seconds", table.seconds, table["mclust s"]),
        )
    ]
    show("Means over the sets, and the paired difference", summary)
    print(
        "mclust is ahead by over 0.02 on:", ", ".join(table.data[table.mclust > table.ARI + 0.02])
    )


def no_clusters() -> None:
    rows = []
    for k, (kind, n, p, _) in enumerate(product(NULLS, NULL_ROWS, NULL_COLUMNS, range(REPLICATES))):
        rng = np.random.default_rng([7, k])
        root = np.eye(p) + rng.normal(size=(p, p)) / 2
        x = NULLS[kind](rng.normal(size=(n, p)) @ (root / np.linalg.norm(root, axis=0)), rng)
        ours, theirs = len(set(labels_of(x))), len(set(mclust("default", x)[2:]))
        rows.append({"data": kind, "rows": n, "ours": ours == 1, "mclust": theirs == 1})
        pd.DataFrame(rows).to_csv(OUT / "no_clusters.csv", index=False)
    shares = pd.DataFrame(rows).groupby("data", sort=False)[["ours", "mclust"]].mean()
    show(
        f"Share of {len(rows) // len(NULLS)} sets on which one cluster is reported",
        shares.reset_index(),
    )


if __name__ == "__main__":
    describe_machine()
    labelled()
    no_clusters()
