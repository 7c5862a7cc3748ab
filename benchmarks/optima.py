"""How many of the paper's 165 BIC cells the default starts match or beat, on five seeds."""

import numpy as np

import rgpcm_jax as rg
from benchmarks.common import show
from rgpcm_jax.paper.published import bic_constant, published_bic

if __name__ == "__main__":
    rows = []
    for seed in range(5):
        gains = []
        for name, paper in (
            published_bic().dropna().query("data in ('wine', 'crabs')").groupby("data")
        ):
            x = getattr(rg.datasets, name)()[0]
            components = range(1, paper.G.max() + 1)
            ours = rg.select(x, components, bounds="sample", scale=True, seed=seed).table
            both = paper.merge(ours, left_on=["model", "G"], right_on=["model", "n_components"])
            gains += list(both.bic_x - (both.bic_y - bic_constant(x)))
        matched, beaten = np.sum(np.array(gains) >= -0.1), np.sum(np.array(gains) > 0.1)
        rows.append(
            {"seed": seed, "cells": len(gains), "matched or beaten": matched, "beaten": beaten}
        )
    show("The paper's BIC cells, with bounds='sample'", rows)
