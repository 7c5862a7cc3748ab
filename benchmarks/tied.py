"""False and missed clusters on tables with tied values, beside Mclust.

python -m benchmarks.tied
"""

import warnings
from itertools import product

import numpy as np
import pandas as pd

import rgpcm_jax as rg
from benchmarks.common import OUT, describe_machine, mclust, show
from benchmarks.tied_sets import TYINGS, latent

# Rows, columns and groups.
ONE = [(n, p, 1) for n, p in product((200, 500, 1500, 5000), (2, 4, 10))]
SEVERAL = [(200, 4, 2), (300, 2, 3), (500, 10, 3), (1000, 3, 2), (1500, 6, 3), (5000, 4, 2)]


if __name__ == "__main__":
    describe_machine()
    warnings.simplefilter("ignore")
    rows = []
    for k, ((n, p, g), (kind, tie)) in enumerate(product(ONE + SEVERAL, TYINGS.items())):
        rng = np.random.default_rng([23, k])
        z = latent(n, p, g, rng)[0]
        x = tie(z, rng)
        ours = rg.discover(x).best.n_components
        theirs = len(set(mclust("default", x)[2:]))
        row = {"values": kind, "rows": n, "columns": p, "groups": g, "ours": ours, "mclust": theirs}
        rows.append(row)
        (table := pd.DataFrame(rows)).to_csv(OUT / "tied.csv", index=False)
    right = table[["ours", "mclust"]].eq(table.groups, axis=0)
    for title, shares in (
        (f"False clusters, in {len(ONE)} sets of one group", ~right[table.groups == 1]),
        (f"The right G, in {len(SEVERAL)} sets of two or three", right[table.groups > 1]),
    ):
        show(title, shares.groupby(table["values"], sort=False).sum().reset_index())
