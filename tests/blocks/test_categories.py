"""Categorical columns, alone and beside numbers."""

import pickle
from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import logsumexp
from scipy.stats import chi2_contingency
from sklearn.metrics import adjusted_rand_score

import rgpcm_jax as rg
from tests.support import assert_never_falls, blobs, naive_log_joint, survey

ANSWERS, CLASSES = survey()
NUMBERS = pd.DataFrame(blobs(300, 3, 2, apart=2)[0], columns=list("abc"))
MIXED = pd.concat([ANSWERS.iloc[:, :2], NUMBERS, ANSWERS.iloc[:, 2:]], axis=1)
INCOMPLETE = MIXED.mask(np.random.default_rng(0).random(MIXED.shape) < 0.05)
# Stouffer and Toby (1951): how many of 216 people gave each pattern of four answers.
PATTERNS = np.array(list(product((2, 1), repeat=4)))
PEOPLE = [42, 23, 6, 25, 6, 24, 7, 38, 1, 4, 1, 6, 2, 9, 2, 20]


@pytest.fixture(scope="module")
def fit():
    return rg.fit(MIXED, 2, n_starts=4)


def naive_levels(fit, x):
    """(n, G) log-probabilities of each row's observed levels."""
    table = fit.probabilities
    cells = [(i, (c, v)) for c in ANSWERS for i, v in enumerate(x[c]) if isinstance(v, str)]
    logs = np.zeros((len(x), fit.n_components))
    np.add.at(logs, [i for i, _ in cells], np.log(table.loc[[key for _, key in cells]].to_numpy()))
    return logs


@pytest.mark.parametrize(
    ("g", "loglik", "n_parameters"), [(1, -543.6498, 4), (2, -504.4677, 9), (3, -503.3011, 14)]
)
def test_the_likelihoods_that_polca_publishes(g, loglik, n_parameters):
    options = {"kinds": "categorical", "bounds": None}
    for fit in (
        rg.fit(PATTERNS, g, sample_weight=PEOPLE, **options),
        rg.fit(PATTERNS.repeat(PEOPLE, 0), g, **options),
    ):
        assert (fit.loglik, fit.n_parameters) == (pytest.approx(loglik, abs=0.01), n_parameters)


def test_the_likelihood_is_a_product_of_the_blocks(fit):
    incomplete = rg.fit(INCOMPLETE, 2, missing="em", n_starts=4)
    for found, x in ((fit, MIXED), (incomplete, INCOMPLETE)):
        naive = logsumexp(naive_log_joint(found, x[list("abc")]) + naive_levels(found, x), axis=1)
        np.testing.assert_allclose(found.score_samples(x), naive, rtol=1e-9)
        assert found.loglik == pytest.approx(naive.sum())
        assert_never_falls(found)
    assert fit.n_parameters == 1 + 2 * (3 + 6) + 2 * 2 * 5
    assert list(fit.kinds) == list(fit.relevance.index) == list(MIXED)
    assert adjusted_rand_score(CLASSES, fit.labels) > 0.8

    filled, z = incomplete.impute(INCOMPLETE), incomplete.predict_proba(INCOMPLETE)
    likeliest, missing = (incomplete.probabilities.loc["q0"] @ z.T).idxmax(), INCOMPLETE.q0.isna()
    assert list(filled.q0[missing]) == list(likeliest[missing])
    pd.testing.assert_frame_equal(filled.mask(INCOMPLETE.isna()), INCOMPLETE)


@pytest.mark.costly
@pytest.mark.parametrize("prior", [1, 0])
def test_the_prior_is_one_row_with_the_overall_shares(prior):
    x = ANSWERS.assign(q0=np.where(CLASSES == 0, "agree", ANSWERS.q0))
    x["size"] = np.random.default_rng(0).normal(size=len(x))
    fit = rg.fit(x, 2, known_labels=CLASSES, bounds="auto" if prior else None)
    counts = pd.crosstab(x.q0, CLASSES)
    expected = counts.add(prior * counts.sum(axis=1) / len(x), axis=0) / (counts.sum() + prior)
    np.testing.assert_allclose(fit.probabilities.loc["q0"], expected, atol=1e-12)


@pytest.mark.costly
def test_columns_that_do_not_differ_are_set_aside():
    rng = np.random.default_rng(1)
    x = MIXED.assign(a=MIXED.a + 2 * CLASSES, b=MIXED.b + 2 * CLASSES, c=rng.normal(size=300))
    x["coin"] = rng.choice(["heads", "tails"], 300)
    free, chosen = (
        rg.fit(x, 2, model="VI", known_labels=CLASSES, choose_columns=on) for on in (False, True)
    )
    assert list(chosen.relevance.index[chosen.relevance <= 0]) == ["c", "coin"]
    assert free.n_parameters - chosen.n_parameters == 3
    assert np.ptp(chosen.means[:, 2]) == np.ptp(chosen.probabilities.loc["coin", "heads"]) == 0
    lost = chosen.relevance[["c", "coin"]].sum()
    assert chosen.bic - free.bic == pytest.approx(lost, abs=0.01)
    table = pd.crosstab(x.q1, CLASSES)
    g_test = chi2_contingency(table, correction=False, lambda_="log-likelihood").statistic
    assert chosen.relevance["q1"] == pytest.approx(g_test - 2 * np.log(300))
    with pytest.raises(ValueError, match="nothing to choose"):
        rg.fit(NUMBERS, 2, choose_columns=True)


def test_other_frames_and_the_estimator_agree(fit):
    for x in (pl.from_pandas(MIXED), MIXED.astype(dict.fromkeys(ANSWERS, "category"))):
        assert rg.fit(x, 2, n_starts=4).loglik == pytest.approx(fit.loglik)
    model = rg.ConstrainedGaussianMixture(2, n_init=4, random_state=0).fit(MIXED)
    model = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(model.score_samples(MIXED.iloc[:, ::-1]), fit.score_samples(MIXED))


def test_draws_and_intervals(fit):
    drawn, labels = fit.sample(6000)
    shares = pd.crosstab(drawn.q3, labels, normalize="columns")
    np.testing.assert_allclose(shares, fit.probabilities.loc["q3"], atol=0.03)
    table = fit.bootstrap(40).table.query("parameter == 'probability'")
    binomial = np.sqrt(table.estimate * (1 - table.estimate) / 150)
    assert (table.se / binomial).median() == pytest.approx(1, abs=0.2)


def test_the_test_and_discover_count_the_classes():
    table = rg.likelihood_ratio_test(ANSWERS, [1, 2], n_samples=19)
    assert (table.p_value[0], table.p_value[1] > 0.05) == (0.05, True)
    found = rg.discover(ANSWERS.assign(coin=np.resize(["h", "h", "t", "t"], 300)))
    assert found.best.n_components == 2
    assert "q0 = agree" in found.summary()
    assert "The same in every cluster: coin." in found.summary()
    assert found.best.plot("profiles").axes[0].get_title() == "q0"
    shuffled = pd.DataFrame(np.random.default_rng(0).permuted(ANSWERS.to_numpy(), axis=0))
    assert rg.discover(shuffled).best.n_components == 1


def test_an_unseen_level_is_a_gap_with_one_warning(fit):
    new = MIXED[:4].assign(q0="perhaps")
    with pytest.warns(UserWarning, match="'perhaps' in column 'q0'") as caught:
        found = np.exp(fit.score_samples(new))
    each = [fit.score_samples(new.assign(q0=level)) for level in set(ANSWERS.q0)]
    np.testing.assert_allclose(found, np.exp(each).sum(0))
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("column", "note"),
    [
        ([f"name {i}" for i in range(300)], "looks like names"),
        ([f"town {i % 60}" for i in range(300)], "limit is 50"),
        ("same", "only one level"),
        (ANSWERS.q1.str.upper(), "says the same as column 'q1'"),
    ],
)
def test_a_useless_column_is_left_out(fit, column, note):
    with pytest.warns(UserWarning, match=note):
        assert rg.fit(MIXED.assign(extra=column), 2, n_starts=4).loglik == pytest.approx(fit.loglik)


def test_bad_columns_are_refused(fit):
    stray = NUMBERS.a.astype(object).mask(NUMBERS.index == 7, "lost")
    for x, kinds, cause in (
        (MIXED.assign(a=stray), None, "'lost' at row 7, column 'a'"),
        (MIXED, {"a": "categorical"}, "'a' categorical, but it looks like names"),
        (MIXED, {"q0": "censored"}, "holds text"),
        (INCOMPLETE, None, "missing value"),
    ):
        with pytest.raises(ValueError, match=cause):
            rg.fit(x, 2, kinds=kinds)
    spelt = MIXED.assign(a=NUMBERS.a.map(repr))
    assert rg.fit(spelt, 2, n_starts=4).loglik == pytest.approx(fit.loglik)


def test_classes_that_the_patterns_cannot_identify():
    with pytest.warns(UserWarning, match="can identify only 15"):
        rg.fit(PATTERNS, 4, sample_weight=PEOPLE, kinds="categorical")
