"""Wine with 10% of its cells removed: EM through the missing cells, beside two simpler remedies."""

import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import rgpcm_jax as rg
from benchmarks.common import show

if __name__ == "__main__":
    x, cultivar = rg.datasets.wine()
    rows = []
    for seed in range(5):
        incomplete = x.mask(np.random.default_rng(seed).random(x.shape) < 0.1)
        ways = {
            "missing='em'": incomplete,
            "mean imputation": incomplete.fillna(incomplete.mean()),
            "dropping rows": incomplete.dropna(),
        }
        for way, data in ways.items():
            best = rg.select(data, 3, scale=True, missing="em").best
            # Each model labels all the wines, so that the three are scored on the same rows.
            labels = best.predict(incomplete) if way == "dropping rows" else best.labels
            rows.append({"way": way, "ARI": adjusted_rand_score(cultivar, labels)})
    table = pd.DataFrame(rows).groupby("way", sort=False).ARI.agg(["mean", "sem"])
    show("ARI of the ICL winner at G=3, over five patterns", table.reset_index())
