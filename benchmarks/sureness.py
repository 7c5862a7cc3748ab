"""The bootstrap and the likelihood ratio test, against a known truth."""

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import rgpcm_jax as rg
from benchmarks.common import describe_machine, show

SETS = 200
WEIGHTS, MEANS = np.array([0.6, 0.4]), np.array([[0.0, 0.0], [3.5, 2.0]])
ROOTS = np.array([[[1, 0.5], [0, 0.8]], [[0.7, -0.3], [0, 1.2]]])


def coverage() -> None:
    covered = []
    for seed in range(SETS):
        rng = np.random.default_rng([1, seed])
        labels = rng.choice(2, 400, p=WEIGHTS)
        x = MEANS[labels] + np.einsum("ni,nij->nj", rng.normal(size=(400, 2)), ROOTS[labels])
        fit = rg.fit(x, 2)
        order = linear_sum_assignment(cdist(fit.means, MEANS))[1]
        truth = np.concatenate(
            [part[order].ravel() for part in (WEIGHTS, MEANS, (ROOTS**2).sum(1))]
        )
        table = fit.bootstrap(seed=seed).table
        covered.append(table.assign(covered=(table.lower <= truth) & (truth <= table.upper)))
    shares = pd.concat(covered).groupby("parameter", sort=False).covered.mean()
    show(f"Coverage of 95% intervals on {SETS} sets of 400 rows", [shares])


def size_of_the_test() -> None:
    sets = np.random.default_rng(2).normal(size=(SETS, 150, 2)) @ ROOTS[0]
    p = np.array([rg.likelihood_ratio_test(x, 1, seed=k).p_value[0] for k, x in enumerate(sets)])
    show(f"The test at 5%, on {SETS} sets of one Gaussian", [{"rejected": np.mean(p <= 0.05)}])


if __name__ == "__main__":
    describe_machine()
    coverage()
    size_of_the_test()
