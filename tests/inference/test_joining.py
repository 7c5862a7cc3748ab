"""How `discover` joins components, uses known classes, and copes with awkward columns."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import rgpcm_jax as rg
from rgpcm_jax.data.fractions import fraction_steps
from rgpcm_jax.inference import valleys

pytestmark = pytest.mark.filterwarnings("ignore")


def two_groups(n, apart, seed=0):
    groups = np.arange(n) % 2
    x = np.random.default_rng(seed).normal(size=(n, 3))
    x[:, 0] += apart * groups
    return x, (x[:, 0] > apart / 2).astype(int)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("n", "apart", "n_groups", "n_apart"),
    [(2000, 0, 1, 1), (2000, 3.3, 2, 1), (2000, 5, 2, 2), (30, 0, 2, 1), (100, 8, 2, 2)],
)
def test_rows_must_rule_a_valley_out_or_in(n, apart, n_groups, n_apart, seed):
    x, labels = two_groups(n, apart, seed)
    assert len(valleys.joined(x, labels, 2)) == n_groups
    assert len(valleys.joined(x, labels, 2, n_known=2)) == 2
    assert n_apart <= valleys.count_apart(x, labels, 2) <= n_groups


def test_a_wild_row_hides_no_valley():
    x, labels = two_groups(600, 6)
    x[1] = 1e4
    assert valleys.joined(x, labels, 2) == [[0], [1]]


def test_a_cut_population_is_joined_unless_g_is_given():
    x = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 3000)
    x = x[x[:, 0] < 0]
    found = rg.discover(x, range(1, 5))
    g = found.best.components.n_components
    assert found.best.n_components == 1 < g
    assert found.alternatives[:2] == [found.best, found[g]] and found[g] is found.best.components
    assert "were joined into 1 cluster" in " ".join(found.summary().split())
    assert rg.discover(x, g).best.n_components == g


def narrow_and_wide_counts(rng):
    groups = np.arange(200) % 2
    return rng.normal(20 + 400 * groups, 0.7 + 40 * groups).round(), groups


def two_peaks(rng):
    groups = np.arange(80) % 2
    return 7 + 3 * groups + rng.choice([-1, 0, 1], 80, p=[0.1, 0.75, 0.15]), groups


def two_peaks_beside_noise(rng):
    x, groups = two_peaks(rng)
    return np.c_[x, rng.normal(size=80)], groups


def wild_value(rng):
    groups = np.arange(500) % 2
    return np.append(31_415, rng.normal(10 + 6 * groups)[1:]), groups


def rare_large_counts(rng):
    groups = np.arange(12_000) < 90
    return np.where(
        groups, 10 + rng.geometric(0.1, (4, 12_000)).sum(0), rng.poisson(0.03, 12_000)
    ), groups


def shares_of_counts(rng):
    groups = rng.random(1500) < 0.15
    trials = rng.lognormal(6.2, 0.3, 1500).astype(int)
    failures = rng.binomial(trials, np.where(groups, rng.beta(8, 20, 1500), 0.004))
    return np.c_[rng.binomial(trials, 0.7), failures / trials], groups


def clump(rng):
    field = np.c_[3 * rng.standard_t(5, (1200, 2)), rng.lognormal(0, 0.6, 1200)]
    return np.r_[field, rng.normal([2, -2, 2], 0.06, (40, 3))], np.arange(1240) >= 1200


def small_units(rng):
    groups = np.arange(240) % 3
    x = rng.normal(size=(240, 70))
    x[:, :12] = 0.02 * (x[:, :12] + 3 * (groups[:, None] == np.arange(12) % 3))
    return x, groups


def faint_in_many_columns(rng):
    groups = np.arange(150) % 3
    return rng.normal(0.25 * rng.normal(size=(3, 800))[groups]), groups


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "table",
    [
        *(narrow_and_wide_counts, two_peaks, two_peaks_beside_noise, wild_value),
        *(rare_large_counts, shares_of_counts, clump, small_units, faint_in_many_columns),
    ],
)
def test_the_groups_are_found(table, seed):
    x, groups = table(np.random.default_rng(seed))
    best = rg.discover(x).best
    assert best.n_components == len(set(groups))
    assert adjusted_rand_score(groups, best.labels) > 0.85


def test_a_narrow_group_of_counts_keeps_its_width():
    x, groups = narrow_and_wide_counts(np.random.default_rng(0))
    sds = np.sort(rg.fit(x, 2).covariances.ravel() ** 0.5)
    np.testing.assert_allclose(sds, [x[groups == k].std() for k in range(2)], rtol=0.02)


def test_only_shares_of_small_counts_have_steps():
    rng = np.random.default_rng(0)
    trials = rng.integers(200, 900, 500)
    steps = fraction_steps(100 * np.resize([1, 1, 3, 0], 500) / trials)
    np.testing.assert_allclose(steps[::4], 100 / trials[::4])
    for column in (rng.random(500), rng.random(500).round(3) / 20, trials, 1e-4 * rng.random(500)):
        assert not fraction_steps(column).any()


@pytest.mark.slow
def test_three_latent_classes_are_not_one_population():
    rng = np.random.default_rng(1)
    likely = np.array([[1] * 6, [0] * 6, [1, 1, 1, 0, 0, 0]])[rng.integers(3, size=900)]
    x = pd.DataFrame(np.where(rng.random((900, 6)) < 0.2 + 0.6 * likely, "yes", "no"))
    assert rg.discover(x).best.n_components == 3


@pytest.mark.slow
def test_small_groups_in_many_columns_earn_no_lower_floor():
    rng = np.random.default_rng(0)
    x = 0.6 * rng.normal(size=(100, 1)) + rng.normal(size=(100, 20))
    assert rg.discover(x).best.n_components == 1


CENTRES = np.array([[0, 0], [16, 0], [8, 0], [8, 12], [24, 12]])
PARTS = np.arange(600) % 5
ROWS = np.random.default_rng(0).normal(CENTRES[PARTS])
CLASSES = np.array(["outer", "outer", "inner", "inner", "new 1"])[PARTS]
KNOWN = np.where((np.arange(600) < 60) & (PARTS < 4), CLASSES, None)


@pytest.mark.parametrize("call", [rg.select, pytest.param(rg.discover, marks=pytest.mark.slow)])
def test_a_known_class_takes_the_components_that_it_needs(call, tmp_path):
    best = call(ROWS, range(1, 8), known_labels=KNOWN).best
    assert (best.classes, best.n_components) == (["inner", "outer"], 3)
    assert (best.clusters.index[best.labels] == CLASSES).mean() > 0.99
    best.save(tmp_path / "m")
    assert rg.load(tmp_path / "m").predict(CENTRES).tolist() == [1, 1, 0, 0, 2]


@pytest.mark.slow
def test_known_classes_are_not_split_without_need_and_may_all_be_known():
    x = two_groups(300, 3)[0]
    known = np.where(np.arange(300) < 40, np.arange(300) % 2, -1)
    assert rg.select(x, range(1, 5), known_labels=known).best.cluster_of.tolist() == [0, 1]
    best = rg.select(ROWS, known_labels=CLASSES).best
    assert (best.clusters.index[best.predict(ROWS)] == CLASSES).mean() > 0.99
    assert rg.fit(ROWS, 3, known_labels=CLASSES).components.n_components == 3
