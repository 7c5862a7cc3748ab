"""A user's eigenvalue rule, through the public calls."""

import pickle
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.base import clone

import rgpcm_jax as rg
from rgpcm_jax.kernels.models import find_model
from tests.support import assert_same_fit, blobs, naive_loglik

X, LABELS = blobs()


def model(rule, name="mine", orientation="own"):
    return rg.Model(
        name,
        orientation=orientation,
        eigenvalues=rule,
        n_parameters=lambda g, p: g * p * (p + 1) / 2,
    )


def free(variances, shares, bounds):
    return jnp.clip(variances, *bounds)


def ranked(variances, shares, bounds):
    """It depends on the units, the order of the axes, and the real G and p."""
    steps = jnp.arange(variances.shape[1]) + len(shares)
    return jnp.clip(0.5 * variances + 0.5 * shares @ variances + 40 / steps, *bounds)


def test_a_rule_that_restates_vv_gives_its_results():
    mine, theirs = (rg.select(X, range(1, 5), models=m, scale=True) for m in (model(free), "VV"))
    for name in ("loglik", "n_parameters", "icl"):
        np.testing.assert_allclose(mine.table[name], theirs.table[name], rtol=1e-6)
    assert mine["mine", 3] is mine.best
    assert_same_fit(mine.best, theirs.best, 1e-6)


@pytest.mark.costly
def test_a_rule_that_lowers_the_likelihood_ends_at_the_fixed_point_of_a_naive_em():
    x = 20 * X
    found = rg.select(x, range(1, 5), models=[model(ranked)], tol=1e-13, scale=False)
    for fit in (found["mine", 2], found["mine", 3]):
        z = fit.responsibilities
        scatter = [np.cov(x.T, aweights=own, ddof=0) for own in z.T]
        expected = ranked(np.linalg.eigvalsh(scatter)[:, ::-1], z.mean(0), fit.bounds)
        np.testing.assert_allclose(fit.eigenvalues[:, ::-1], expected, rtol=1e-4)
        assert fit.converged
        assert fit.loglik == pytest.approx(naive_loglik(fit, x))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("orientation", "name", "options"),
    [
        ("columns", "VI", {"dtype": "float32"}),
        ("common", "VE", {"noise": True}),
        ("own", "VV", {"family": "t", "missing": "em", "schedule": "range"}),
        ("own", "VV", {"transform": "power", "bounds": "cv"}),
        ("own", "VV", {"n_axes": 2}),
    ],
)
def test_a_rule_goes_with_the_options(orientation, name, options):
    x = 7 * X
    if "missing" in options:
        x[::9, 1] = np.nan
    mine = replace(model(free, orientation=orientation), n_parameters=find_model(name).n_parameters)
    mine, theirs = (rg.fit(x, 3, model=m, init=LABELS, **options) for m in (mine, name))
    assert_same_fit(mine, theirs, 1e-3)


@pytest.mark.slow
def test_a_rule_serves_many_sets_the_study_the_bootstrap_and_the_estimator():
    mine, sets = model(ranked), [20 * X, 100 * X, 21 * X]
    many = rg.select_many(sets, [2, 3], models=["EE", mine], scale=False)
    for x, found in zip(sets, many, strict=True):
        alone = rg.fit(x, 3, model=mine)
        assert found[mine, 3].loglik == pytest.approx(alone.loglik, abs=0.05)
    table = alone.bootstrap(20).table
    assert ((table.lower < table.estimate) & (table.estimate < table.upper)).mean() > 0.9
    study = rg.convergence_study(X, 3, models=[model(free), "VV"], n_starts=4)
    first, second = (own.loglik for _, own in study.runs.groupby("model"))
    np.testing.assert_allclose(first, second, rtol=1e-6)
    assert "mine" in study.plot("traces", model="mine").get_suptitle()
    estimator = pickle.loads(pickle.dumps(clone(rg.ConstrainedGaussianMixture(3, mine)).fit(x)))
    assert estimator.model_ == "mine"
    assert estimator.score_samples(x).sum() == pytest.approx(alone.loglik, abs=0.05)


def test_a_saved_fit_needs_no_function(tmp_path):
    fit = rg.select(X, range(1, 5), models=model(free), scale=True).best
    fit.save(tmp_path / "model")
    for again in (rg.load(tmp_path / "model"), pickle.loads(pickle.dumps(fit))):
        assert (again.model, again.bic, again.summary()) == ("mine", fit.bic, fit.summary())
        np.testing.assert_array_equal(again.score_samples(X), fit.score_samples(X))


@pytest.mark.costly
def test_another_value_in_a_closure_gets_another_program(compilations):
    floor = np.zeros(3)

    def rule(variances, shares, bounds):
        return jax.jit(lambda v: v * 0 + floor)(variances)  # a constant within an inner jaxpr

    mine = model(rule, orientation="columns")
    for value in (2.0, 3.0, 2.0):
        floor = np.full(3, value)
        assert (rg.fit(X, 3, model=mine, init=LABELS).eigenvalues == value).all()
    assert sum(name[0] == "iterate" for name in compilations) == 2


@pytest.mark.costly
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"eigenvalues": lambda v, shares, bounds: shares @ v}, r"\(3,\).*Expected.*\(3, 3\)"),
        ({"eigenvalues": lambda v, shares, bounds: np.log(v)}, "failed.*jax.numpy"),
        ({"eigenvalues": lambda v, shares, bounds: jnp.log(-v)}, "gave nan.*variance"),
        ({"eigenvalues": lambda v, shares, bounds: v - 5}, "gave -.*variance"),
        ({"n_parameters": lambda g, p: 0.5}, "gave 0.5.*whole number"),
    ],
)
def test_a_faulty_function_is_named(changes, message):
    faulty = replace(model(free, orientation="columns"), **changes)
    with pytest.raises(ValueError, match=f"function {next(iter(changes))} of 'mine'.*{message}"):
        rg.fit(X, 3, model=faulty, init=LABELS)


def test_names_must_be_distinct_and_a_ratio_is_refused():
    with pytest.raises(ValueError, match="built-in"):
        rg.fit(X, 2, model=model(free, "vvv"))
    with pytest.raises(ValueError, match="same name"):
        rg.select(X, models=[model(free), model(ranked)])
    with pytest.raises(ValueError, match="Ratio does not support mine"):
        rg.fit(X, 2, model=model(free), bounds=rg.Ratio(5))
    with pytest.raises(ValueError, match="orientation"):
        model(free, orientation="pooled")
