"""How often `discover` and Mclust report one cluster, on data that have one."""

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
import pandas as pd

import rgpcm_jax as rg
from benchmarks.common import OUT, describe_machine, mclust, show
from benchmarks.tied_sets import latent

NULL_ROWS, NULL_COLUMNS, FACTOR_COLUMNS, REPLICATES = (50, 100, 300, 1000), (2, 4), (10, 20), 5
NULLS: dict[str, Callable] = {
    "Gaussian": lambda x, rng: x,
    "t, 5 degrees of freedom": lambda x, rng: x * np.sqrt(5 / rng.chisquare(5, (len(x), 1))),
    "log-normal": lambda x, rng: np.exp(x * rng.uniform(0.3, 1, x.shape[1])),
}


def null_sets() -> Iterator[tuple[str, np.ndarray]]:
    for k, (kind, n, p, _) in enumerate(product(NULLS, NULL_ROWS, NULL_COLUMNS, range(REPLICATES))):
        rng = np.random.default_rng([7, k])
        root = np.eye(p) + rng.normal(size=(p, p)) / 2
        yield (
            kind,
            NULLS[kind](rng.normal(size=(n, p)) @ (root / np.linalg.norm(root, axis=0)), rng),
        )
    for k, (n, p, _) in enumerate(product(NULL_ROWS, FACTOR_COLUMNS, range(REPLICATES))):
        yield "Gaussian, with a common factor", latent(n, p, 1, np.random.default_rng([8, k]))[0]


if __name__ == "__main__":
    describe_machine()
    rows = []
    for kind, x in null_sets():
        ours, theirs = len(set(rg.discover(x).best.labels)), len(set(mclust("default", x)[2:]))
        rows.append({"data": kind, "rows": len(x), "ours": ours == 1, "mclust": theirs == 1})
        pd.DataFrame(rows).to_csv(OUT / "no_clusters.csv", index=False)
    shares = pd.DataFrame(rows).groupby("data", sort=False)[["ours", "mclust"]].mean()
    show(
        f"Share of {len(rows) // len(shares)} sets on which one cluster is reported",
        shares.reset_index(),
    )
