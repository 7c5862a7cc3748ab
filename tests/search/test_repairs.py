"""Starts that agree, repairs, a growing range of G, and the floor of large clusters."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import rgpcm_jax as rg
from rgpcm_jax.search.growth import next_sizes
from tests.support import blobs, naive_loglik


def scattered(n, p, g, spread=10.0, inequality=0.8, seed=0):
    """Well-separated clusters of unequal sizes and shapes."""
    rng = np.random.default_rng(seed)
    shares = np.exp(inequality * rng.normal(size=g))
    labels = rng.choice(g, size=n, p=shares / shares.sum())
    roots = np.eye(p) + rng.normal(size=(g, p, p)) / (3 * np.sqrt(p))
    noise = np.einsum("ni,nij->nj", rng.normal(size=(n, p)), roots[labels])
    return spread * rng.normal(size=(g, p))[labels] + noise, labels


def lattice(n, g, seed):
    labels = np.arange(n) % g
    centres = 10 * np.c_[labels % 2, labels // 2 % 2, labels // 4]
    return np.random.default_rng(seed).normal(centres), labels


def n_missed(truth, labels):
    found = {np.bincount(truth[labels == k]).argmax() for k in np.unique(labels[labels >= 0])}
    return truth.max() + 1 - len(found)


def best_f1(rare, labels):
    owner = labels == np.bincount(labels[rare]).argmax()
    return 2 * (owner & rare).sum() / (owner.sum() + rare.sum())


def test_starts_stop_once_they_agree_and_the_summary_counts_them():
    x, _ = blobs(apart=12)
    fit = rg.fit(x, 3)
    drawn = fit.starts.query("init != 'moved'")
    assert len(drawn) <= 8
    assert drawn.reached.sum() >= 4
    np.testing.assert_allclose(drawn.loglik[drawn.reached].dropna(), fit.loglik, atol=0.1)
    assert f"{drawn.reached.sum()} of {len(drawn)} independent starts" in fit.summary()
    assert fit.loglik == pytest.approx(rg.fit(x, 3, n_starts=32).loglik)


def test_starts_go_on_while_they_disagree():
    fit = rg.fit(np.random.default_rng(0).random((120, 3)), 7)
    reached = fit.starts.query("init != 'moved'").reached
    assert reached[:6].sum() < 4
    assert len(reached) == 32 or reached.sum() >= 4


@pytest.mark.costly
def test_given_starts_stay_plain_em():
    x, labels = lattice(300, 12, 0)
    assert len(rg.fit(x, 12, n_starts=3).starts) == 3
    merged = np.where(labels == 11, 10, labels)
    merged[np.flatnonzero(labels == 0)[::2]] = 11
    assert n_missed(labels, rg.fit(x, 12, model="EI", init=merged).labels) == 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"model": "VV"}, {"model": "EI"}, {"model": "VE"}, {"family": "t"}], ids=str
)
def test_many_clusters_are_all_found(options):
    x, labels = scattered(3000, 4, 24)
    fit = rg.fit(x, 24, **options)
    assert n_missed(labels, fit.labels) == 0
    assert fit.loglik > rg.fit(x, 24, init=labels, bounds=fit.bounds, **options).loglik - 1


@pytest.mark.slow
def test_repairs_work_through_missing_cells_and_keep_known_labels():
    x, labels = scattered(2000, 4, 16, seed=1)
    x[np.random.default_rng(0).random(x.shape) < 0.03] = np.nan
    known = np.where((labels < 2) & (np.arange(2000) % 2 == 0), labels, -1)
    fit = rg.fit(x, 16, missing="em", known_labels=known)
    assert n_missed(labels, fit.labels) == 0
    assert (fit.labels[known >= 0] == known[known >= 0]).all()


@pytest.mark.slow
def test_many_latent_classes_are_all_found():
    rng = np.random.default_rng(0)
    shares = np.exp(rng.normal(size=14))
    labels = rng.choice(14, size=3000, p=shares / shares.sum())
    typical = rng.integers(3, size=(14, 20))[labels]
    answers = np.where(rng.random(typical.shape) < 0.85, typical, rng.integers(3, size=(3000, 20)))
    assert n_missed(labels, rg.fit(answers, 14, kinds="categorical").labels) == 0


@pytest.mark.parametrize("seed", range(2))
def test_a_tight_clump_in_a_broad_field_is_found(seed):
    rng = np.random.default_rng(seed)
    x = np.r_[3 * rng.normal(size=(955, 3)), rng.normal([1, -1, 0.5], 0.05, (45, 3))]
    fit = rg.fit(x, 2)
    assert best_f1(np.arange(1000) >= 955, fit.labels) > 0.95
    assert fit.loglik == pytest.approx(naive_loglik(fit, x))


@pytest.mark.slow
def test_one_row_in_a_thousand_is_found_in_a_million():
    x, _ = scattered(10**6, 3, 4, spread=8.0, inequality=0)
    x[:1000] = x.mean(0) + 0.5 * np.random.default_rng(1).normal(size=(1000, 3))
    assert best_f1(np.arange(10**6) < 1000, rg.fit(x, 5).labels) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("g", [10, 12, 19])
@pytest.mark.parametrize("call", [rg.select, rg.discover])
def test_the_default_range_grows(call, g):
    x, labels = lattice(360, g, seed=g) if g == 12 else scattered(50 * g, 5, g, inequality=0)
    assert adjusted_rand_score(labels, call(x).best.labels) > 0.995


@pytest.mark.slow
def test_each_of_many_sets_grows_as_far_as_it_needs():
    sets = [lattice(360, g, seed=0)[0] for g in (3, 12, 14)]
    found = rg.select_many(sets, models=["EI", "VI"])
    assert [each.best.n_components for each in found] == [3, 12, 14]
    assert found[0].table.n_components.max() == 9


def test_a_given_range_is_kept():
    with pytest.warns(UserWarning, match="largest number tried"):
        selection = rg.select(lattice(300, 12, 0)[0], range(1, 4), models=["EI", "VI"], tol=1e-6)
    assert selection.table.n_components.max() == 3


@pytest.mark.parametrize("best", [9, 10, 13, 47, 200, 256])
def test_few_sizes_are_tried_on_the_way_to_the_best(best):
    tried = set(range(1, 10))
    while sizes := next_sizes(min(tried, key=lambda g: abs(g - best)), tried, 256):
        tried |= set(sizes)
    assert best in tried
    assert len(tried) <= 9 + 3 * np.log2(best)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_the_automatic_floor_leaves_large_clusters_alone():
    x, labels = scattered(4000, 4, 8, inequality=0)
    for k in range(2):
        x[labels == k] -= 0.7 * (x[labels == k] - x[labels == k].mean(0))
    fit = rg.fit(x, 8)
    assert fit.loglik == pytest.approx(rg.fit(x, 8, init=labels, bounds=None).loglik, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_repairs_invent_no_cluster(seed):
    x = np.random.default_rng(seed).normal(size=(200, 3)) @ np.triu(np.ones((3, 3)))
    assert rg.select(x).best.n_components == 1


@pytest.mark.slow
def test_each_row_of_the_enumeration_is_a_finished_search():
    x = rg.datasets.wine()[0]
    rows = rg.select(x, range(1, 5), scale=True).enumeration()
    full = rg.select(x, range(1, 5), scale=True, n_starts=32).enumeration()
    assert (rows.icl - full.icl).max() < 10
    assert (rows.n_reached <= rows.n_starts).all()
