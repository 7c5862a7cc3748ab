"""The kernels under a caller's own transformations, and each fast path against the plain one."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal, multivariate_t

import rgpcm_jax as rg
from rgpcm_jax import kernels
from rgpcm_jax.blocks.gaussian.encoding import Encode
from rgpcm_jax.blocks.gaussian.planning import Design
from rgpcm_jax.kernels.algebra import exp_nonpositive, log_from_one
from rgpcm_jax.kernels.estep import accumulate, pick
from rgpcm_jax.kernels.gaussian.axes import rotated
from rgpcm_jax.kernels.gaussian.moments import blend
from rgpcm_jax.kernels.gaussian.types import GaussianParams, Moments
from rgpcm_jax.kernels.mixture import Components, Rows
from tests.support import blobs

X, LABELS = blobs()
Z = np.eye(3)[LABELS]


@pytest.fixture(autouse=True)
def strict_float64():
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        yield


def test_steps_match_numpy_and_scipy():
    params = jax.jit(kernels.m_step)(X, Z)
    groups = [X[k == LABELS] for k in range(3)]
    joint = np.array(
        [multivariate_normal.pdf(X, g.mean(0), np.cov(g.T, ddof=0)) / 3 for g in groups]
    ).T
    z, loglik = jax.jit(kernels.e_step)(X, params)
    np.testing.assert_allclose(z, joint / joint.sum(1, keepdims=True), atol=1e-9)
    assert loglik == pytest.approx(np.log(joint.sum(1)).sum(), rel=1e-10)


def test_steps_with_noise_reach_the_fit():
    x = np.vstack([X, np.random.default_rng(0).uniform(-9, 12, (12, 3))])
    fit = rg.fit(x, 3, model="VI", noise=True, bounds=None, tol=1e-13)
    z, loglik = jax.jit(kernels.e_step)(x, fit.params)
    np.testing.assert_allclose(z, fit.responsibilities, atol=1e-9)
    assert loglik == pytest.approx(fit.loglik)
    new = jax.jit(partial(kernels.m_step, model="VI"))(x, z, previous=fit.params)
    for a, b in zip(jax.tree.leaves(new), jax.tree.leaves(fit.params), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-4)


def test_m_step_takes_a_ratio_other_axes_and_bounds_for_each_component():
    diagonal, plain = (jax.jit(partial(kernels.m_step, model=m))(X, Z) for m in ("VI", "VV"))
    ratio = jax.jit(partial(kernels.m_step, bounds=rg.Ratio(2)))(X, Z, previous=diagonal)
    assert ratio.eigenvalues.max() / ratio.eigenvalues.min() == pytest.approx(2)
    back = jax.jit(partial(kernels.m_step, model="VI"))(X, Z, previous=plain)
    np.testing.assert_allclose(back.eigenvalues, diagonal.eigenvalues)
    floors = np.array([[0.1], [1.0], [2.0]])
    run = jax.jit(partial(kernels.run_em, max_iter=1))(X, Z, bounds=(floors, 2.5))
    np.testing.assert_allclose(run.params.eigenvalues, np.clip(plain.eigenvalues, floors, 2.5))
    for model, bounds in (("EE", (floors, None)), ("VEV", rg.Ratio(2)), ("VV", "auto")):
        with pytest.raises(ValueError, match="bounds"):
            kernels.m_step(X, Z, model=model, bounds=bounds)


@pytest.mark.parametrize("model", ["VI", "VE"])
def test_vmapped_runs_match_fit_and_a_failed_one_cannot_win(model):
    starts = np.eye(3)[np.array([LABELS, np.arange(120) // 40, LABELS % 2])]
    runs = jax.jit(
        jax.vmap(partial(kernels.run_em, X, model=model, bounds=(0.3, 2.0), max_iter=30, tol=0))
    )(starts)
    fit = rg.fit(X, 3, model=model, init=starts, bounds=(0.3, 2.0), max_iter=30, tol=0)
    np.testing.assert_allclose(runs.loglik[:2], fit.starts.loglik[:2], rtol=1e-8)
    assert runs.status[2] == kernels.Status.EMPTY
    assert runs.loglik[2] == -np.inf


@pytest.mark.parametrize(
    ("form", "model", "p", "family"),
    [
        ("features", "VI", 3, "gaussian"),
        ("features", "EE", 3, "t"),
        ("features", "VV", 17, "gaussian"),
        ("bands", "VV", 17, "t"),
        ("linear", "EI", 3, "gaussian"),
        ("linear", "EE", 3, "gaussian"),
    ],
)
def test_fast_forms_match_the_direct_one(form, model, p, family):
    x, weights = blobs(p=p)[0], np.random.default_rng(0).random(120)
    params = jax.jit(partial(kernels.m_step, model=model, family=family))(x, Z)
    own = GaussianParams(*params[1:4], params.degrees_of_freedom)
    x, weights = x.reshape(2, 60, p).mT, weights.reshape(2, 60)
    cells = Encode(p, squares="diagonal" if own.axes is None else "full")(x, weights)

    def found(form):
        kernel = Design(form).kernel(family == "t", has_span=False)
        chunk = partial(pick, Rows((cells,), weights))
        totals = accumulate((kernel,), Components(params.weights, None, (own,)), chunk, 2)
        moments, left_out, *_ = kernel.finish(totals.blocks[0], own, params.weights > 0)
        if pooled:  # W is all that the linear form gives
            each = jnp.broadcast_to(moments.scatter, (3, *moments.scatter.shape[1:]))
            moments = moments._replace(scatter=jnp.tensordot(moments.counts, each, 1))
        return totals.loglik + left_out, totals.icl_entropy, moments

    pooled = form == "linear"
    fast, plain = (jax.tree.leaves(jax.jit(partial(found, f))()) for f in (form, "direct"))
    for a, b in zip(fast, plain, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-11, atol=1e-10)


def test_t_density_and_its_gradient_match_scipy():
    params = kernels.StudentParams(*jax.jit(kernels.m_step)(X, Z), 4.5)
    means = np.asarray(params.means)
    scales = np.asarray(params.eigenvectors * params.eigenvalues[:, None] @ params.eigenvectors.mT)

    def naive(nu):
        parts = [multivariate_t(m, s, df=nu).pdf(X) / 3 for m, s in zip(means, scales, strict=True)]
        return np.log(sum(parts)).sum()

    at = jax.value_and_grad(
        lambda nu: kernels.log_likelihood(X, params._replace(degrees_of_freedom=nu))
    )
    value, slope = jax.jit(at)(4.5)
    assert value == pytest.approx(naive(4.5), rel=1e-10)
    assert slope == pytest.approx((naive(4.5001) - naive(4.4999)) / 2e-4, rel=1e-6)
    gaussian = kernels.log_likelihood(X, kernels.Params(*params[:5]))
    assert jax.jit(at)(1e7)[0] == pytest.approx(float(gaussian), abs=1e-3)


@pytest.mark.slow
def test_t_steps_climb_to_where_run_em_ends():
    x = X + 0.7 * np.random.default_rng(0).standard_t(2.5, (120, 1))
    run = jax.jit(partial(kernels.run_em, model="VI", family="t", max_iter=300, tol=1e-13))(x, Z)

    @jax.jit
    def step(params):
        z, loglik = kernels.e_step(x, params)
        return kernels.m_step(x, z, model="VI", family="t", previous=params), loglik

    params, trace = kernels.m_step(x, Z, model="VI", family="t"), np.zeros(300)
    for k in range(300):
        params, trace[k] = step(params)
    assert min(np.diff(trace).min(), np.diff(run.trace).min()) > -1e-9
    assert trace[-1] == pytest.approx(float(run.loglik), abs=1e-4)


def test_series_for_exp_and_log_match_numpy():
    x = -np.r_[0, np.geomspace(1e-18, 707, 5000)]
    np.testing.assert_allclose(jax.jit(exp_nonpositive)(x), np.exp(x), rtol=1e-13)
    ends = np.array([-710, -1e30, -np.inf, np.nan])
    np.testing.assert_array_equal(jax.jit(exp_nonpositive)(ends), [0, 0, 0, np.nan])
    y = 1 + np.r_[0, np.geomspace(1e-16, 1e6, 5000), np.nan]
    np.testing.assert_allclose(jax.jit(log_from_one)(y), np.log(y), rtol=1e-15)


@pytest.mark.parametrize("p", [2, 5, 8, 11])
def test_jacobis_method_matches_numpy(p):
    roots = np.random.default_rng(p).normal(size=(4, p, p))
    roots[0, :, 1:] = 0  # a singular one
    scatter = roots @ roots.mT
    values, axes = jax.jit(partial(rotated, jacobi=True, converge=True))(
        scatter, np.tile(np.eye(p), (4, 1, 1))
    )
    np.testing.assert_allclose(values, np.linalg.eigvalsh(scatter), atol=1e-10)
    np.testing.assert_allclose(axes * values[:, None] @ axes.mT, scatter, atol=1e-7)


def test_blending_moments_pools_their_rows():
    def moments(x, count):
        return Moments(
            jnp.array([count]), jnp.asarray(x.mean(0))[None], jnp.asarray(np.cov(x.T, ddof=0))[None]
        )

    mixed = blend(moments(X[:90], 120.0), moments(X[90:] + 3, 120.0), jnp.asarray(0.25))
    for a, b in zip(mixed[:3], moments(np.vstack([X[:90], X[90:] + 3]), 120.0)[:3], strict=True):
        np.testing.assert_allclose(a, b, atol=1e-12)
