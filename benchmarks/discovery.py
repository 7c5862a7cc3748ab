"""`discover` beside Mclust, on labelled sets.

python -m benchmarks.discovery [FOLDER]
"""

from functools import partial

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import rgpcm_jax as rg
from benchmarks.common import OUT, describe_machine, mclust, show
from benchmarks.labelled import labelled_sets

SEEDS = range(3)


def labels_of(x: np.ndarray, *g: int, seed: int = 0) -> np.ndarray:
    return rg.discover(x, *g, seed=seed).best.labels


def labelled() -> None:
    rows = []
    for name, x, y in labelled_sets():
        g, ari = len(set(y)), partial(adjusted_rand_score, y)
        peer = mclust("default", x)
        rows.append(
            {
                "data": name,
                "ARI": np.mean([ari(labels_of(x, seed=seed)) for seed in SEEDS]),
                "mclust": ari(peer[2:]),
                "G given": np.mean([ari(labels_of(x, g, seed=seed)) for seed in SEEDS]),
                "mclust, G given": ari(mclust("default", x, g)[2:]),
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
        )
    ]
    show("Means over the sets, and the paired difference", summary)
    print(
        "mclust is ahead by over 0.02 on:", ", ".join(table.data[table.mclust > table.ARI + 0.02])
    )


if __name__ == "__main__":
    describe_machine()
    labelled()
