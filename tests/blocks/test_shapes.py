"""t components and power transforms."""

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.special import logsumexp
from sklearn.metrics import adjusted_rand_score

import rgpcm_jax as rg
from rgpcm_jax.engine import plans
from tests.support import assert_never_falls, assert_same_fit, blobs

RNG = np.random.default_rng(0)
HALVES = np.arange(400) % 2
NORMAL = RNG.normal(size=(400, 3)) @ [[1, 0.5, 0], [0, 1, 0.3], [0, 0, 1]]
HEAVY = NORMAL * np.sqrt(4 / RNG.chisquare(4, (400, 1))) + 7 * HALVES[:, None]
PLAIN = NORMAL * 0.6 + 3 * HALVES[:, None]
SKEWED = np.column_stack([np.exp(PLAIN[:, :2]), PLAIN[:, 2]])


def t_log_joint(fit, x):
    """Over each row's observed cells."""
    rows = []
    for row in x:
        seen = ~np.isnan(row)
        laws = [
            stats.multivariate_t(mean[seen], scale[np.ix_(seen, seen)], df=fit.degrees_of_freedom)
            for mean, scale in zip(fit.means, fit.covariances, strict=True)
        ]
        rows.append([law.logpdf(row[seen]) for law in laws])
    return np.log(fit.weights) + rows


@pytest.mark.slow
def test_all_fourteen_models_as_t_components():
    options = {"family": "t", "bounds": (0.3, 3.0), "schedule": "range", "n_starts": 2}
    selection, gaussian = rg.select(HEAVY[:80], 2, models=rg.GPCM, **options), rg.fit(HEAVY, 2)
    for model in rg.GPCM:
        fit = selection[model, 2]
        assert_never_falls(fit)
        assert fit.loglik == pytest.approx(logsumexp(t_log_joint(fit, HEAVY[:80]), 1).sum())
        assert 0.3 <= fit.eigenvalues.min() <= fit.eigenvalues.max() <= 3
        assert fit.converged
    assert selection["VV", 2].n_parameters == gaussian.n_parameters + 1


def test_a_t_fit_is_the_maximum_that_a_general_solver_finds():
    x = HEAVY[::2, 0]
    nu, centre, scale = stats.t.fit(x, optimizer=lambda *a, **k: optimize.fmin(*a, **k, xtol=1e-8))
    for n_starts in (None, 1):
        fit = rg.fit(x, 1, family="t", bounds=None, tol=1e-13, n_starts=n_starts)
        found = fit.degrees_of_freedom, fit.means.item(), fit.eigenvalues.item() ** 0.5
        assert found == pytest.approx((nu, centre, scale), rel=1e-3)


def test_light_tails_give_the_gaussian_fit_and_heavy_ones_fewer_clusters():
    x = np.random.default_rng(0).random((400, 3)) + 3 * HALVES[:, None]
    fit = rg.fit(x, 2, family="t")
    assert (fit.degrees_of_freedom, fit.converged) == (200, True)
    np.testing.assert_allclose(fit.covariances, rg.fit(x, 2).covariances, atol=2e-3)
    selection = rg.select(HEAVY, range(1, 5), models=["EE", "VV"], family=["gaussian", "t"])
    assert (selection.best.family, selection.best.n_components) == ("t", 2)
    assert (
        selection["VV", 2].icl
        == selection.table.query("model == 'VV' and n_components == 2").icl.min()
    )
    rows, labels = selection.best.sample(40_000)
    assert stats.t.fit(rows[labels == 0, 0])[0] == pytest.approx(
        selection.best.degrees_of_freedom, rel=0.15
    )


@pytest.mark.slow
def test_t_with_weights_known_labels_noise_and_missing_cells(monkeypatch):
    x, weights = HEAVY[:120].copy(), np.arange(120) % 3 + 0.5
    x[::7, 1], known = np.nan, np.where(np.arange(120) < 10, HALVES[:120], -1)
    options = {"sample_weight": weights, "known_labels": known, "noise": True, "missing": "em"}
    fit = rg.fit(x, 2, family="t", n_starts=2, **options)
    noise = np.log(fit.noise_weight) - ~np.isnan(x) @ np.log(np.nanmax(x, 0) - np.nanmin(x, 0))
    joint = np.column_stack([t_log_joint(fit, x), noise])
    rows = np.where(known >= 0, joint[np.arange(120), known], logsumexp(joint, 1))
    assert fit.loglik == pytest.approx(weights @ rows)
    assert_never_falls(fit)
    monkeypatch.setattr(plans, "MOST_ROWS", 10)
    assert_same_fit(rg.fit(x, 2, family="t", n_starts=2, **options), fit, 1e-5)


@pytest.mark.slow
def test_t_on_minibatches():
    full, mini = (
        rg.fit(HEAVY, 2, model="VI", family="t", init=HALVES, batch_size=b) for b in (None, 40)
    )
    assert mini.loglik == pytest.approx(full.loglik, abs=0.2)


@pytest.fixture(scope="module")
def straightened():
    return rg.fit(SKEWED, 2, transform="power")


def test_powers_straighten_skewed_clusters_and_leave_the_rest(straightened):
    fit = straightened
    assert list(fit.powers) == [pytest.approx(0, abs=0.1), pytest.approx(0, abs=0.1), 1]
    assert adjusted_rand_score(HALVES, fit.labels) > 0.97
    assert fit.n_parameters == 19 + 2
    assert fit.loglik == pytest.approx(fit.score_samples(SKEWED).sum())
    assert_never_falls(fit)


def test_one_clusters_power_is_box_and_coxs():
    x = np.random.default_rng(0).gamma(2, size=400)
    assert rg.fit(x, 1, transform="power").powers.item() == pytest.approx(
        stats.boxcox(x)[1], abs=0.01
    )


def test_two_clusters_are_not_taken_for_skew():
    x = np.random.default_rng(0).normal(size=(400, 3)) + 10 + 6 * (np.arange(400) % 5 == 0)[:, None]
    fit, plain = rg.fit(x, 2, transform="power", scale=True), rg.fit(x, 2, scale=True)
    assert (list(fit.powers), fit.bic) == ([1, 1, 1], pytest.approx(plain.bic))


def test_the_partition_does_not_depend_on_the_units(straightened):
    fit = rg.fit(SKEWED * [1e6, 1e-4, 7], 2, transform="power")
    assert (fit.labels == straightened.labels).all()
    np.testing.assert_allclose(fit.powers, straightened.powers, atol=1e-3)


@pytest.mark.parametrize("p", [1, 2])
def test_a_transformed_density_integrates_to_1(p):
    x = np.exp(PLAIN[:, :p] / 2) - [0, 2][:p]  # the second column has negative values
    fit = rg.fit(x, 2, transform="power", n_starts=2)
    assert (fit.powers != 1).all()
    line = np.sinh(np.linspace(-6, 6, 700))
    grid = np.stack(np.meshgrid(*[line] * p), -1).reshape(-1, p)
    mass = np.exp(fit.score_samples(grid)).reshape([700] * p)
    for _ in range(p):
        mass = np.trapezoid(mass, line)
    assert mass == pytest.approx(1, abs=0.01)


def test_methods_take_and_give_the_original_units(straightened):
    fit, odd = straightened, [[0, -5, 1], [-1e300, 1e300, 0]]
    assert np.isfinite(fit.score_samples(odd)).all()
    np.testing.assert_allclose(fit.predict_proba(odd).sum(1), 1)
    assert stats.ks_2samp(fit.sample(4000)[0][:, 0], SKEWED[:, 0]).pvalue > 0.05
    incomplete = np.where(np.arange(3) == 0, np.nan, SKEWED)
    assert np.median(fit.impute(incomplete)[:, 0] / SKEWED[:, 0]) == pytest.approx(1, abs=0.15)
    assert "Powers (0 is the logarithm): x0" in fit.summary()


@pytest.mark.slow
def test_a_selection_compares_with_and_without_powers():
    selection = rg.select(SKEWED, range(1, 5), models=["EE", "VV"], transform=[None, "power"])
    assert (len(selection.table), selection.best.n_components) == (16, 2)
    assert selection.table["transform"][selection.table.icl.idxmin()] == "power"
    incomplete = np.where(np.arange(1200).reshape(400, 3) % 19 == 0, np.nan, SKEWED)
    fit = rg.fit(incomplete, 2, transform="power", family="t", missing="em", n_starts=2)
    assert fit.loglik == pytest.approx(fit.score_samples(incomplete).sum())
    assert rg.fit(blobs()[0].round(), 2, transform="power", n_starts=2).converged


@pytest.mark.filterwarnings("ignore:The covariance of x is singular")
def test_shares_that_sum_to_1_get_no_powers():
    shares = np.exp(NORMAL) / np.exp(NORMAL).sum(1, keepdims=True)
    assert list(rg.fit(shares, 2, transform="power", n_starts=2).powers) == [1, 1, 1]
