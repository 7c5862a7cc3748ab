"""Derivatives of the public kernels, against finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import rgpcm_jax as rg
from rgpcm_jax import kernels
from tests.support import blobs

X, LABELS = blobs(60)
HELD_OUT = X + 0.3 * np.random.default_rng(1).normal(size=X.shape)
Z = 0.9 * np.eye(3)[LABELS] + 0.1 / 3
SCHEDULE = np.array([[0.95, 1.05], [0.8, 1.2], [0.1, 9]])


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def assert_matches_differences(loss, *cases, derivative=jax.grad):
    rng, at = np.random.default_rng(0), jax.jit(loss)
    slopes = jax.jit(derivative(loss, range(len(cases[0]))))
    for case in cases:
        for k, slope in enumerate(slopes(*case)):
            step = 1e-6 * rng.normal(size=slope.shape) * np.isfinite(case[k])
            up, down = (at(*case[:k], case[k] + d, *case[k + 1 :]) for d in (step, -step))
            expected = float(up - down) / 2e-6
            assert (slope * step).sum() / 1e-6 == pytest.approx(expected, rel=1e-4, abs=1e-4)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("model", "family"),
    [
        ("VE", "gaussian"),
        *(slow(model, "gaussian") for model in rg.GPCM if model not in ("VE", "VV", "EVE")),
        slow("VV", "t"),
        slow("EVE", "t"),
    ],
)
def test_run_em_in_the_bounds_the_schedule_and_the_rows(model, family):
    def loss(bounds, schedule, x):
        options = {"model": model, "family": family, "max_iter": 6, "tol": 0}
        run = kernels.run_em(x, Z, bounds=bounds, schedule=schedule, **options)
        return kernels.log_likelihood(HELD_OUT, run.params)

    # Both bounds are active; the floor alone is; and it clips all the eigenvalues to one value.
    bounds = np.array([[0.6, 1.3], [0.4, np.inf], [6, 7]])
    assert_matches_differences(loss, *((own, SCHEDULE, X) for own in bounds))


@pytest.mark.costly
def test_a_start_that_collapses_and_a_row_of_weight_zero():
    alone = np.eye(3)[np.where(np.arange(60) == 1, 2, LABELS % 2)]  # a component of one row

    def best(weights):
        options = {"model": "VI", "sample_weight": weights, "max_iter": 3, "tol": 0}
        runs = jax.vmap(lambda z: kernels.run_em(X, z, **options))(np.array([Z, alone]))
        return runs.loglik.max(), runs.status

    first = np.arange(60) == 0
    at = jax.jit(jax.value_and_grad(best, has_aux=True))
    (loglik, status), slopes = at(1.0 - first)
    (further, _), _ = at(1 - first + 1e-7 * first)
    assert status[1] == kernels.Status.DEGENERATE
    assert np.isfinite(slopes).all()
    assert slopes[0] == pytest.approx(float(further - loglik) / 1e-7, rel=1e-4)


@pytest.mark.parametrize("derivative", [jax.grad, slow(jax.jacfwd)])
def test_m_step_where_a_component_has_fewer_rows_than_columns(derivative):
    z = np.eye(2)[(np.arange(60) < 2).astype(int)]

    def loss(floor, x):
        return kernels.log_likelihood(HELD_OUT, kernels.m_step(x, z, bounds=(floor, None)))

    assert_matches_differences(loss, (np.array(0.5), X), derivative=derivative)


@pytest.mark.slow
def test_runs_that_stop_early_or_fail_under_vmap_and_a_rule_with_a_weight_to_learn():
    starts = np.array([Z, np.eye(3)[LABELS % 2]])

    def loss(floor, weight):
        def rule(variances, shares, bounds):
            return jnp.clip((1 - weight) * variances + weight * shares @ variances, *bounds)

        model = rg.Model("shrunk", eigenvalues=rule, n_parameters=lambda g, p: 0)
        options = {"model": model, "bounds": (floor, None), "max_iter": 200, "tol": 1e-14}
        return jax.vmap(lambda z: kernels.run_em(X, z, **options))(starts).loglik.max()

    assert_matches_differences(loss, (np.array(0.6), np.array(0.3)))


@pytest.mark.slow
def test_a_ratio_and_many_sweeps():
    def loss(x):
        params = kernels.m_step(x, Z, model="VE", bounds=rg.Ratio(2), inner_iter="converge")
        return kernels.log_likelihood(HELD_OUT, params)

    assert_matches_differences(loss, (X,))


@pytest.mark.costly
@pytest.mark.parametrize("options", [{"scale": True}, slow({"family": "t"}), slow({"noise": True})])
def test_a_fit_goes_to_optax_and_back(options):
    rows, labels = np.vstack([X, [[12, -9, 3]]]), np.append(LABELS, -("noise" in options))
    fit = rg.fit(rows, 3, init=labels, bounds=(1.0, None), **options)
    x, free = fit.units.to_fitted(rows), kernels.unconstrain(fit.params)
    climb = jax.jit(jax.value_and_grad(lambda f: -kernels.log_likelihood(x, kernels.constrain(f))))
    loglik = fit.loglik + len(x) * np.log(fit.units.scale).sum()  # in the fitted units
    assert -climb(free)[0] == pytest.approx(loglik, rel=1e-10)
    again = rg.fit(rows, 3, init=fit.params, bounds=(1.0, None), **options)
    assert again.loglik_trace[0] == pytest.approx(fit.loglik, abs=0.01)
    optimiser = optax.adam(0.05)
    state = optimiser.init(free)
    for _ in range(30):
        updates, state = optimiser.update(climb(free)[1], state)
        free = optax.apply_updates(free, updates)
    assert -climb(free)[0] > loglik + 1
    moved = kernels.constrain(free)
    assert (
        rg.fit(rows, 3, init=moved, bounds=(1e-3, None), **options).loglik_trace[0]
        > -climb(free)[0] + fit.loglik - loglik - 1e-6
    )
    held = rg.fit(rows, 3, init=moved, fixed="means", **options)
    np.testing.assert_allclose(held.params.means, moved.means)
