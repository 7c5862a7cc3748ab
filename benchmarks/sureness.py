"""The bootstrap and the likelihood ratio test: beside mclust's, and against a known truth."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import rgpcm_jax as rg
from benchmarks.common import describe_machine, mclust, show, standardised, timed

DIABETES = pd.read_csv(Path(__file__).parents[1] / "tests" / "files" / "diabetes.csv").iloc[:, :-1]
SETS = 200
WEIGHTS, MEANS = np.array([0.6, 0.4]), np.array([[0.0, 0.0], [3.5, 2.0]])
ROOTS = np.array([[[1, 0.5], [0, 0.8]], [[0.7, -0.3], [0, 1.2]]])


def beside_mclust() -> None:
    rows = []
    for name, table, model in (
        ("diabetes", DIABETES, "VVV"),
        ("wine", rg.datasets.wine()[0], "VVI"),
    ):
        x, peer = standardised(table), mclust("bootstrap", table, 3, model)
        means, errors = peer[1:].reshape(2, 3, -1)
        # From mclust's means, so that both resample about the same optimum.
        fit = rg.fit(x, 3, model=model, bounds=None, init=rg.Parameters(means=means))
        first, _ = timed(fit.bootstrap)
        seconds, found = timed(fit.bootstrap, 3)
        ratios = found.table.query("parameter == 'mean'").se / errors.ravel()
        rows.append(
            {
                "data": name,
                "se ratio, least": ratios.min(),
                "median": ratios.median(),
                "greatest": ratios.max(),
                "mclust s": peer[0],
                "ratio": peer[0] / seconds,
                "compile s": first - seconds,
            }
        )
    show(
        "999 resamples: our standard errors of the means over mclust's, and its time over ours",
        rows,
    )
    peer, seconds, first = times_of_the_test()
    row = {"mclust s": peer, "ratio": peer / seconds, "compile s": first - seconds}
    show("199 samples for each of G=1..3, on diabetes", [row])


def times_of_the_test() -> tuple[float, float, float]:
    """mclust's, ours once compiled, and ours at first."""
    test = partial(rg.likelihood_ratio_test, standardised(DIABETES), range(1, 4))
    first = timed(test)[0]
    return mclust("lrt", DIABETES, 3, "VVV")[0], timed(test, 3)[0], first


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
    beside_mclust()
    coverage()
    size_of_the_test()
