"""Tables on which `discover` could see clusters that are not there."""

import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import adjusted_rand_score

import rgpcm_jax as rg
from tests.support import DATA, assert_same_fit, blobs

ONE = blobs(300, g=1)[0]
SURVEY = np.random.default_rng(0).lognormal(7, 0.8, 300)


def table(name):
    return pd.read_csv(DATA / "hard" / f"{name}.csv")


@pytest.mark.parametrize("name", ["ratings", "scale_means", "ceiling", "zeros"])
@pytest.mark.slow
def test_one_group_with_ties_is_one_cluster(name):
    with warnings.catch_warnings(action="error"):
        found = rg.discover(table(f"one_group_{name}"))
    assert found.best.n_components == 1
    assert ("Ordinal: " if name in ("ratings", "scale_means") else "Censored: ") in found.summary()


def test_a_common_factor_is_not_a_row_of_clusters():
    rng = np.random.default_rng(0)
    x = 0.5 * rng.normal(size=(200, 1)) + rng.normal(size=(200, 12))
    found = rg.discover(x, range(1, 4))
    icl = found.table.groupby("n_components").icl.min()
    assert icl[1] - icl.min() > 20  # the split has a lead that would otherwise settle it
    assert found.best.n_components == 1


@pytest.mark.parametrize("name", ["heaped", pytest.param("zero_column", marks=pytest.mark.slow)])
def test_two_groups_with_ties_are_two(name):
    best = rg.discover(table(f"two_groups_{name}")).best
    assert best.n_components == 2
    assert adjusted_rand_score(np.arange(300) < 150, best.labels) > 0.85


@pytest.mark.parametrize("code", [0, 9])
def test_a_code_for_no_answer_is_named(code):
    with pytest.warns(UserWarning, match=f"x has {code} in 14 rows of column 'item1'"):
        assert rg.discover(table("two_groups_code_zero").replace(0, code)).best.n_components == 2


def test_copies_get_a_warning_and_ratings_that_coincide_get_none():
    with pytest.warns(UserWarning, match="67% of the rows of x are exact copies"):
        rg.fit(table("one_group_three_times"), 1)
    with warnings.catch_warnings(action="error"):
        rg.fit(table("one_group_ratings"), 1, kinds="auto")


def test_a_small_wide_group_is_a_cluster():
    labels = rg.discover(table("small_wide_group")).best.labels
    assert (labels == (np.arange(500) >= 480)).all()


@pytest.mark.slow
def test_a_weak_common_factor_is_no_split():
    """A split of spheres imitates it with fewer parameters. The test errs once in twenty."""
    rngs = map(np.random.default_rng, range(6))
    sets = (rng.normal(size=(500, 4)) + 0.45 * rng.normal(size=(500, 1)) for rng in rngs)
    assert sum(rg.discover(x, [1, 2]).best.n_components > 1 for x in sets) <= 1


def test_survey_weights_have_no_scale_and_make_no_clusters():
    assert rg.discover(ONE, survey_weight=SURVEY).best.n_components == 1
    fit = rg.fit(ONE, 1, survey_weight=SURVEY)
    assert_same_fit(fit, rg.fit(ONE, 1, survey_weight=SURVEY * 1e-9))
    np.testing.assert_allclose(fit.means[0], np.average(ONE, 0, SURVEY))
    assert fit.clusters.rows.sum() == pytest.approx(300)
    with pytest.warns(UserWarning, match="pass them as survey_weight"):
        rg.fit(ONE, 1, sample_weight=SURVEY)


def test_a_surveys_standard_error_is_that_of_linearisation():
    shares = SURVEY / SURVEY.sum()
    expected = np.sqrt(shares**2 @ (ONE - shares @ ONE) ** 2)
    found = rg.fit(ONE, 1, survey_weight=SURVEY).bootstrap(96).table.query("parameter == 'mean'")
    np.testing.assert_allclose(found.se, expected, rtol=0.2)


def test_rows_with_no_value_are_left_out_of_the_sizes():
    x = np.vstack([blobs()[0], np.full((30, 3), np.nan)])
    with pytest.warns(UserWarning, match="no value at all in 30 rows"):
        fit = rg.fit(x, 3, missing="em", bounds=None)
    assert (fit.clusters.rows.sum(), len(fit.labels)) == (120, 150)
    assert fit.entropy == pytest.approx(rg.fit(x[:120], 3, bounds=None).entropy, abs=1e-3)
