"""How many of the paper's 165 BIC cells the default starts match or beat, on five seeds."""

import numpy as np

import rgpcm_jax as rg
from benchmarks.common import show, standardised
from rgpcm_jax.paper.published import bic_constant, published_bic


def gains(seed: int) -> np.ndarray:
    """How much lower our BIC is than the paper's, in each cell."""
    found = []
    for name, paper in published_bic().dropna().query("data in ('wine', 'crabs')").groupby("data"):
        x, components = getattr(rg.datasets, name)()[0], range(1, paper.G.max() + 1)
        x = standardised(x)
        ours = rg.select(x, components, bounds="sample", kinds="continuous", seed=seed).table
        both = paper.merge(ours, left_on=["model", "G"], right_on=["model", "n_components"])
        found += list(both.bic_x - (both.bic_y - bic_constant(x)))
    return np.array(found)


if __name__ == "__main__":
    rows = [
        {"seed": seed, "matched or beaten": np.sum(each >= -0.1), "beaten": np.sum(each > 0.1)}
        for seed, each in enumerate(map(gains, range(5)))
    ]
    show("The paper's 165 BIC cells, with bounds='sample'", rows)
