"""A mixture as a distribution, against SciPy and numerical integration; and its coordinates."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from scipy import integrate, stats
from scipy.special import logsumexp

import rgpcm_jax as rg
from rgpcm_jax import kernels
from tests.support import blobs

RNG = np.random.default_rng(0)
WEIGHTS, MEANS = np.array([0.3, 0.7]), RNG.normal(0, 2, (2, 3))
ROOTS = RNG.normal(size=(2, 3, 3))
COVARIANCES = ROOTS @ ROOTS.mT + np.eye(3) / 2
ROWS = RNG.normal(size=(5, 3)) * np.c_[[1, 1, 3, 10, 30]]


def mixture(nu, covariances=COVARIANCES, means=MEANS):
    if nu is None:
        return kernels.Params.from_covariances(WEIGHTS, means, covariances)
    return kernels.StudentParams.from_covariances(
        WEIGHTS, means, covariances, degrees_of_freedom=nu
    )


def naive(x, nu, columns=(0, 1, 2)):
    pairs = zip(MEANS[:, columns], COVARIANCES[:, columns][:, :, columns], strict=True)
    laws = (stats.multivariate_t(*own, df=nu or np.inf) for own in pairs)
    return logsumexp([law.logpdf(x) for law in laws], 0, WEIGHTS[:, None])


@pytest.fixture(params=[None, 4.5], ids=["Gaussian", "t"])
def nu(request):
    return request.param


@pytest.mark.costly
def test_densities_marginals_and_conditionals(nu):
    whole = mixture(nu)
    np.testing.assert_allclose(whole.covariances, COVARIANCES)
    np.testing.assert_allclose(whole.log_prob(ROWS), naive(ROWS, nu))
    margin = naive(ROWS[:, [2, 0]], nu, [2, 0])
    np.testing.assert_allclose(whole.marginal([2, 0]).log_prob(ROWS[:, [2, 0]]), margin)
    given = [whole.condition([2, 0], row[[2, 0]]).log_prob(row[1]) for row in ROWS]
    np.testing.assert_allclose(given, naive(ROWS, nu) - margin)
    diagonal = whole._replace(eigenvectors=None)
    joint = diagonal.condition(0, 1.5).log_prob(ROWS[:1, 1:]) + diagonal.marginal(0).log_prob(1.5)
    assert joint[0] == pytest.approx(diagonal.log_prob([1.5, *ROWS[0, 1:]]))


def test_samples_have_the_moments(nu):
    whole = mixture(nu and 9.0)
    rows = np.asarray(jax.jit(lambda key: whole.sample(key, 200_000))(jax.random.key(0)))
    np.testing.assert_allclose(rows.mean(0), whole.mean(), atol=0.03)
    np.testing.assert_allclose(np.cov(rows.T), whole.covariance(), atol=0.15)


@pytest.mark.costly
def test_the_cdf_and_its_inverse_in_the_far_tails(nu):
    column = mixture(nu).marginal([1])
    law, sds = stats.t(nu or np.inf), np.sqrt(COVARIANCES[:, 1, 1])
    x = np.array([-30, -8, MEANS[0, 1], MEANS[0, 1] + 1e-9, 3, 9])
    expected = law.cdf((x[:, None] - MEANS[:, 1]) / sds) @ WEIGHTS
    np.testing.assert_allclose(column.cdf(x), expected, rtol=1e-9)
    area = integrate.quad(lambda at: np.exp(column.log_prob(at)), -1, 2)[0]
    assert column.cdf(2) - column.cdf(-1) == pytest.approx(area)
    q = np.array([1e-200, 1e-12, 0.3, 0.5, 0.9])
    np.testing.assert_allclose(column.cdf(column.quantile(q)), q, rtol=1e-8)
    upper = column.quantile(1 - 2.0**-40)
    assert law.sf((upper - MEANS[:, 1]) / sds) @ WEIGHTS == pytest.approx(2.0**-40, 1e-8, 0)
    np.testing.assert_array_equal(column.quantile([0, 1, 2]), [-np.inf, np.inf, np.nan])


@pytest.mark.slow
@pytest.mark.parametrize("spherical", [False, True])
def test_derivatives_are_those_of_differences(nu, spherical):
    """Equal eigenvalues have no derivative, but what is computed from them has."""
    base = np.tile(np.eye(3), (2, 1, 1)) if spherical else COVARIANCES

    def value(t):
        whole = mixture(nu and nu + t, base + t * COVARIANCES[::-1], MEANS * (1 + t))
        pair = jax.vmap(lambda at: whole.condition([0], at).log_prob(ROWS[0, 1:]))(ROWS[:2, 0] + t)
        column = whole.marginal([0, 2]).condition(1, t)
        return pair.sum() + column.quantile(0.2 + t) + column.cdf(t) + column.mean()[0]

    with jax.enable_x64(True):
        step, compiled = 1e-5, jax.jit(value)
        difference = float(compiled(step) - compiled(-step)) / (2 * step)
        assert jax.jit(jax.grad(value))(0.0) == pytest.approx(difference, rel=1e-5)


@pytest.mark.parametrize("options", [{"model": "VI"}, {"family": "t"}, {"n_axes": 2}], ids=str)
def test_a_fit_is_a_distribution_in_its_own_units(options, tmp_path):
    x = blobs()[0] * [1e4, 1, 1e-3] + [0, 1e6, 0]
    fit = rg.fit(x, 3, scale=True, n_starts=2, **options)
    fit.save(tmp_path / "m")
    for own in (fit, rg.load(tmp_path / "m"), fit.merge([[0, 1]])):
        np.testing.assert_allclose(own.distribution.log_prob(x), fit.score_samples(x), atol=1e-6)
    assert type(pickle.loads(pickle.dumps(fit.distribution))) is type(fit.params)


def test_what_is_no_such_mixture_says_why():
    x = blobs()[0]
    fits = {
        "power": rg.fit(np.exp(x / 2), 1, transform="power"),
        "categories": rg.fit(pd.DataFrame(x).assign(a=np.resize([*"xy"], 120)), 1),
        "noise": rg.fit(x, 1, noise=True, n_starts=1),
    }
    for reason, fit in fits.items():
        with pytest.raises(ValueError, match=reason):
            fit.distribution  # noqa: B018
    for bad in (
        lambda d: d.cdf(0),
        lambda d: d.marginal([0, 0]),
        lambda d: d.condition([0], [1, 2]),
    ):
        with pytest.raises(ValueError, match="column"):
            bad(mixture(None))
    with pytest.raises(ValueError, match="positive definite"):
        mixture(None, -COVARIANCES)


@pytest.mark.parametrize("options", [{}, {"family": "t"}, {"transform": "power"}], ids=str)
def test_clusters_are_equally_probable_at_a_cutoff(options):
    groups = np.arange(600) % 4 % 3
    x = np.exp(RNG.normal(np.array([3, 1, 2])[groups], 0.15))
    fit = rg.fit(x, 3, scale=True, init=groups, **options)
    cutoffs = fit.cutoffs()
    assert np.e < cutoffs[0] < np.e**2 < cutoffs[1] < np.e**3
    top = np.sort(fit.predict_proba(cutoffs))[:, -2:]
    np.testing.assert_allclose(top[:, 0], top[:, 1], atol=1e-8)
    assert f"{cutoffs[0]:.2f} between" in " ".join(fit.summary().split())
    drawn = [line.get_xdata()[0] for line in fit.plot().axes[0].lines if line.get_ls() == "--"]
    np.testing.assert_allclose(drawn, cutoffs)
    low, middle, _ = np.argsort(fit.means[:, 0])
    np.testing.assert_allclose(fit.merge([[low, middle]]).cutoffs(), cutoffs[1:], rtol=0.01)


@pytest.mark.costly
@pytest.mark.parametrize("model", rg.RGPCM)
def test_a_model_has_as_many_coordinates_as_parameters(model):
    x, labels = blobs()
    fit = rg.fit(x, 3, model=model, init=labels, family="t" if model == "VE" else "gaussian")
    with jax.enable_x64(True):
        free = kernels.unconstrain(fit.params, model=model)
        assert ravel_pytree(free)[0].size == fit.n_parameters
        back = kernels.constrain(free, model=model)
        np.testing.assert_allclose(back.covariances, fit.covariances, atol=1e-10)
        assert kernels.log_likelihood(x, back) == pytest.approx(fit.loglik)
        if model != "1I":
            with pytest.raises(ValueError, match="form of the model 1I"):
                kernels.unconstrain(fit.params, "1I")


@pytest.mark.slow
@pytest.mark.parametrize("model", ["VV", "EV", "VI"])
def test_the_hessian_gives_the_standard_errors_of_the_bootstrap(model):
    labels = np.arange(900) % 3
    x = np.random.default_rng(1).normal(3.5 * np.eye(3)[labels]) * [1, 2, 0.5]
    fit = rg.fit(x, 3, model=model, init=labels, bounds=None)
    with jax.enable_x64(True):
        flat, unflatten = ravel_pytree(kernels.unconstrain(fit.params, model=model))

        def at(flat):
            return kernels.constrain(unflatten(flat), model=model)

        information = -jax.hessian(lambda t: kernels.log_likelihood(x, at(t)))(flat)
        slopes = jax.jacobian(lambda t: jnp.append(at(t).weights, at(t).means))(flat)
        errors = np.sqrt(np.diag(slopes @ np.linalg.solve(information, slopes.T)))
    np.testing.assert_allclose(errors, fit.bootstrap(400).table.se[:12], rtol=0.2)
