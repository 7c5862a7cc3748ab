"""Bounds that the data decide."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import rgpcm_jax as rg
from tests.support import DATA, blobs

X, LABELS = blobs()


@pytest.mark.parametrize("factor", [1e-120, 1e-3, 7.0, 1e120])
def test_auto_follows_a_change_of_units(factor):
    plain, moved = rg.fit(X, 3, n_starts=4), rg.fit((X + 50) * factor, 3, n_starts=4)
    assert np.array(moved.bounds) / factor**2 == pytest.approx(plain.bounds, rel=1e-8)
    assert (moved.labels == plain.labels).all()


def test_auto_is_the_documented_rule_and_spares_distant_clusters():
    corners = 40 * np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]])
    y = np.arange(120) % 4
    x = corners[y] + np.random.default_rng(0).normal(size=(120, 3))
    pooled = np.mean([np.cov(x[y == k].T, ddof=0) for k in range(4)], axis=0)
    best = rg.select(x, range(1, 7), models=["GI", "VV"], n_starts=4, scale=False).best
    assert adjusted_rand_score(y, best.labels) == 1
    assert best.bounds[0] == pytest.approx(np.linalg.eigvalsh(pooled)[0] * 2 * np.sqrt(3 * 4 / 120))


@pytest.mark.filterwarnings("ignore:.*max_iter")
@pytest.mark.parametrize("p", [1, 2])
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Column.* only a few whole values")
def test_ties_do_not_become_clusters(p):
    x = np.round(np.random.default_rng(p).normal(size=(1000, p)) * 1.2)
    assert rg.select(x, models=["EI", "VI"], n_starts=8, criterion="bic").best.n_components == 1


def test_cv_scores_the_held_out_rows():
    fit = rg.fit(X, 1, bounds="cv")
    folds = np.random.default_rng(0).permutation(len(X)) % 5
    for floor, held_out in fit._record.cv[[0, -1]]:
        parts = [
            rg.fit(X[folds != k], 1, bounds=(floor, None)).score_samples(X[folds == k])
            for k in range(5)
        ]
        assert held_out == pytest.approx(np.concatenate(parts).sum(), rel=1e-8)


def test_cv_raises_the_floor_against_overfitting():
    fit = rg.fit(X, 6, bounds="cv", n_starts=4)
    floors, held_out = fit._record.cv.T
    assert fit.bounds[0] == floors[held_out.argmax()] > floors[0]


def test_summary_counts_eigenvalues_on_a_bound():
    fit = rg.fit(X * [1, 0.01, 100], 3, model="VI", bounds=(0.01, 100), n_starts=4)
    assert "3 on the lower bound and 3 on the upper" in fit.summary()


@pytest.mark.costly
@pytest.mark.parametrize(("n", "rounded"), [(20_000, False), (400, True)])
def test_a_coarse_column_does_not_blur_a_fine_one(n, rounded):
    rng = np.random.default_rng(0)
    coarse = np.round(rng.normal(40, 10, n)) if rounded else rng.normal(0, 500, n)
    x = np.column_stack([coarse, rng.normal(0.3, 0.03, n) * rng.choice([-1, 1], n)])
    assert rg.fit(x, 2, model="VI").eigenvalues.min() == pytest.approx(0.03**2, rel=0.3)


def test_a_rare_value_does_not_make_large_data_singular():
    x = np.column_stack([blobs(20_000)[0][:, :2], np.arange(20_000) == 12_346])
    least = np.linalg.eigvalsh(np.cov(x.T))[0]
    assert rg.fit(x, 1, model="VI", bounds="sample").bounds[0] == pytest.approx(least)


def test_missing_cells_do_not_hide_collinear_columns():
    x = np.column_stack([X[:, :2], X[:, :2].sum(1)])
    x[np.arange(0, 120, 7), np.arange(18) % 3] = np.nan
    with pytest.raises(ValueError, match="collinear"):
        rg.fit(x, 2, bounds="sample", missing="em")


def peaks(means, sds, rows, p=1):
    y = np.repeat(range(len(means)), rows)
    normal = np.random.default_rng(0).normal(size=(len(y), p))
    return np.array(means)[y, None] + np.array(sds)[y, None] * normal, y


@pytest.mark.parametrize(
    ("p", "narrow", "n_starts"), [(1, 0.1, None), (1, 1e-3, 4), (3, 0.1, None)]
)
def test_the_floor_yields_to_a_narrow_cluster_of_many_rows(p, narrow, n_starts):
    x, y = peaks([0, 0], [narrow, 10], 200, p)
    fit = rg.fit(x, 2, n_starts=n_starts)
    assert fit.eigenvalues.min() ** 0.5 == pytest.approx(narrow, rel=0.2)
    assert fit.bounds[0] <= fit.eigenvalues.min()
    assert adjusted_rand_score(y, fit.labels) > 0.9


def test_the_floor_hides_no_narrow_peaks_beside_a_broad_one():
    x, y = peaks([1, 2, 50], [0.1, 0.1, 10], 300)
    assert adjusted_rand_score(y, rg.fit(x, 3).labels) == 1
    assert adjusted_rand_score(y, rg.select(x).best.labels) == 1


@pytest.mark.parametrize("step", [np.inf, 0.8])
def test_the_floor_does_not_yield_to_ties_and_says_so(step):
    x, _ = peaks([0, 0], [0.2, 10], 200)
    x[:200] = np.round(x[:200] / step) * min(step, 1)
    with pytest.warns(UserWarning, match="automatic floor"):
        assert rg.fit(x, 2).eigenvalues.min() > 1


@pytest.mark.slow
def test_few_rows_give_few_clusters():
    x = pd.read_csv(DATA / "tables" / "few_rows.csv").select_dtypes("number")
    assert rg.select(x).best.clusters.rows.min() >= 5
    with pytest.warns(UserWarning, match="So few rows"):
        rg.ConstrainedGaussianMixture(range(1, 10), rg.RGPCM, scale=True, random_state=0).fit(x)
    assert rg.discover(x).best.n_components <= 3
