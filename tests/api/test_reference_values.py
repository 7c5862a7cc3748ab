"""Values from R's mclust, from an independent NumPy EM, and from the paper."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import rgpcm_jax as rg
from rgpcm_jax.paper.published import bic_constant
from tests.support import DATA, labelled, standardised

EXACT = {"tol": 1e-12, "max_iter": 5000}


def standard(name):
    x, y = labelled(name)
    return standardised(x), y


@pytest.mark.parametrize(
    ("name", "rows"), list(pd.read_csv(DATA / "mclust_em.csv").groupby("data"))
)
def test_fourteen_models_reach_mclust(name, rows):
    x, y = standard(name)
    selection = rg.select(x, y.nunique(), models=rg.GPCM, init=y, bounds=None, **EXACT)
    for row in rows.itertuples():
        fit = selection[row.model, row.G]
        assert fit.n_parameters == row.n_parameters
        assert fit.loglik > row.loglik - 1e-4, row
        assert row.model in ("EVE", "VEE", "VVE") or fit.loglik < row.loglik + 1e-4, row


@pytest.mark.parametrize(
    ("name", "rows"), list(pd.read_csv(DATA / "constrained_em.csv").groupby("data"))
)
def test_bounds_and_schedules_reach_the_numpy_em(name, rows):
    x, y = standard(name)
    for row in rows.itertuples():
        fit = rg.fit(
            x,
            row.G,
            model=row.model,
            init=y,
            bounds=(row.lower, row.upper),
            schedule=row.schedule,
            **EXACT,
        )
        another_optimum = (name, row.model) == ("wine", "VE")
        assert fit.loglik == pytest.approx(row.loglik, abs=2 if another_optimum else 1e-3), row


def from_kmeans(name, model, g):
    x, y = standard(name)
    start = pd.read_csv(DATA / f"{name}_kmeans.csv").get(f"G{g}", np.zeros(len(x)))
    fit = rg.fit(x, g, model=model, init=start, bounds="sample")
    return fit.bic - bic_constant(x), adjusted_rand_score(y, fit.labels)


def test_the_papers_cells():
    for row in pd.read_csv(DATA / "paper_cells.csv").itertuples():
        bic, _ = from_kmeans(row.data, row.model, row.G)
        assert bic < row.bic + 0.1, row
        assert row.model == "VE" or bic > row.bic - 0.1, row


def test_the_papers_headlines():
    assert from_kmeans("crabs", "EV", 4)[1] == pytest.approx(0.80, abs=0.01)
    assert from_kmeans("wine", "VE", 3)[1] == pytest.approx(0.96, abs=0.01)


@pytest.mark.parametrize(
    ("name", "bounds"), [("wine", (0.10337, 4.70578)), ("crabs", (0.0017117, 4.78883))]
)
def test_sample_bounds(name, bounds):
    fit = rg.fit(labelled(name)[0], 1, model="VI", bounds="sample", scale=True)
    assert fit.bounds == pytest.approx(bounds, rel=1e-4)


@pytest.mark.parametrize(("model", "loglik"), [("EEE", -236.35651), ("VVV", -157.35369)])
def test_noise_reaches_mclust(model, loglik):
    x, y = standard("noisy")
    fit = rg.fit(x, 2, model=model, init=y - 1, noise=True, bounds=None, **EXACT)
    assert fit.loglik == pytest.approx(loglik, abs=1e-3)
