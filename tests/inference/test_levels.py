"""Tests hold their level, and intervals their coverage, where the usual approximations fail."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.special import softmax
from scipy.stats import chi2_contingency

import rgpcm_jax as rg
from rgpcm_jax.inference.patterns import absolute_fit
from tests.support import blobs

REPEATS = 300


def two_classes(n, share, apart=3.5):
    classes = (np.arange(n) < share * n).astype(int)
    x = np.random.default_rng(0).normal(size=(n, 3))
    x[:, 0] += apart * classes
    return rg.fit(x, 2, model="EI", init=classes), classes


NULLS = {
    "2% as numbers": (500, 0.1, 0.02, lambda rng, n: (rng.random(n) < 0.02).astype(int)),
    "2% as words": (500, 0.1, None, lambda rng, n: np.where(rng.random(n) < 0.02, "yes", "no")),
    "ten levels": (200, 0.2, None, lambda rng, n: rng.choice(list("abcdefghij"), n)),
    "skewed": (200, 0.1, np.exp(0.5), lambda rng, n: rng.lognormal(size=n)),
    "mostly zero": (200, 0.1, None, lambda rng, n: rng.lognormal(size=n) * (rng.random(n) < 0.1)),
}


@pytest.mark.filterwarnings("ignore:Some class has too few")
@pytest.mark.parametrize("name", NULLS)
@pytest.mark.slow
def test_compare_rejects_few_true_nulls(name):
    n, share, truth, draw = NULLS[name]
    fit, _ = two_classes(n, share)
    rng = np.random.default_rng(1)
    found = fit.compare({f"y{k}": draw(rng, n) for k in range(REPEATS)})
    overall = found.tests[found.tests["first"].isna()]
    assert overall.p_value.notna().all()
    assert 0.005 < (overall.p_value < 0.05).mean() <= 0.08
    if truth:
        small = found.table[found.table.component == 1]
        assert ((small.lower <= truth) & (truth <= small.upper)).mean() > 0.9


def test_compare_finds_a_rare_outcome_that_belongs_to_a_small_class():
    fit, classes = two_classes(500, 0.1)
    rng = np.random.default_rng(2)
    chance = np.where(classes, 0.25, 0.01)
    found = fit.compare({f"y{k}": (rng.random(500) < chance) * 1 for k in range(20)})
    assert (found.tests.p_value < 0.01).mean() > 0.9


def test_on_few_rows_the_overall_statistic_is_pearsons():
    fit, _ = two_classes(200, 0.2)
    y = np.random.default_rng(3).choice(list("abc"), 200)
    expected = chi2_contingency(pd.crosstab(fit.labels, y), correction=False)
    tests = fit.compare({"y": y}).tests
    assert tests.statistic[0] == pytest.approx(expected.statistic)
    assert tests.p_value[0] == pytest.approx(expected.pvalue, abs=0.05)


def skipped_questions(seed):
    """Two classes. Two items are often skipped by those who said no to the first."""
    rng = np.random.default_rng(seed)
    chances = np.where(rng.integers(2, size=2000), 0.85, 0.15)
    answers = (rng.random((2000, 6)) < chances[:, None]).astype(float)
    answers[(answers[:, 0] == 0) & (rng.random(2000) < 0.6), 4:] = np.nan
    return pd.DataFrame(answers, columns=list("abcdef"))


def latent_classes(x):
    return rg.select(x, 2, models="VI", kinds="categorical", missing="em")


@pytest.mark.slow
def test_skipped_questions_make_no_dependence():
    p_values, g2 = [], []
    for seed in range(8):
        found = latent_classes(skipped_questions(seed))
        assert "far from independent" not in " ".join(found.summary().split())
        p_values += found.best.dependence(99).p_value.tolist()
        g2.append(found.enumeration().g2.item())
    assert np.mean(np.array(p_values) <= 0.05) < 0.1
    assert np.mean(g2) == pytest.approx(found.enumeration().df.item(), rel=0.25)


def test_dependence_is_still_found_among_skipped_questions():
    x = skipped_questions(0)
    copied = (np.random.default_rng(1).random(len(x)) < 0.4) & x.e.notna()
    x.loc[copied, "f"] = x.e
    assert "independent: e and f." in " ".join(latent_classes(x).summary().split())


def test_g2_with_missing_cells_is_that_of_a_general_solver():
    rng = np.random.default_rng(0)
    codes = rng.integers(2, size=(400, 3))
    codes[rng.random(codes.shape) < 0.2] = -1
    levels = list(rng.dirichlet([5, 5], (3, 2)))
    cells = np.indices((2, 2, 2)).reshape(3, -1).T
    matches = ((codes[:, None] == cells) | (codes[:, None] < 0)).all(2)
    model = np.prod([levels[j][:, cells[:, j]] for j in range(3)], axis=0).mean(0)
    best = minimize(lambda logs: -np.log(matches @ softmax(logs)).sum(), np.zeros(8))
    g2, _ = absolute_fit(codes, np.ones(400), np.full(2, 0.5), levels)
    assert g2 == pytest.approx(2 * (-best.fun - np.log(matches @ model).sum()), abs=1e-3)


def test_stability_includes_the_search():
    """Any three slices of a disc are as good as any others."""
    rng = np.random.default_rng(0)
    disc = np.sqrt(rng.random(3000)) * np.exp(2j * np.pi * rng.random(3000))
    slices = rg.fit(np.column_stack([disc.real, disc.imag]), 3, model="EI")
    assert slices.bootstrap(8).stability.max() < 0.75
    assert rg.fit(blobs(apart=8)[0], 3, model="EE").bootstrap(8).stability.min() > 0.95
