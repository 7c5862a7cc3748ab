"""Runs that keep to their bounds, pause and resume."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import rgpcm_jax as rg
from rgpcm_jax.blocks.gaussian.block import Gaussian
from rgpcm_jax.engine import plans
from rgpcm_jax.engine.advance import Engine
from rgpcm_jax.engine.block import Specification, Workload
from rgpcm_jax.engine.data import Data, Views
from rgpcm_jax.engine.memberships import statistics_of
from rgpcm_jax.engine.runs import Runs
from rgpcm_jax.kernels import paper
from rgpcm_jax.kernels.em import Limits, Status
from rgpcm_jax.kernels.models import find_model
from tests.support import blobs

X, LABELS = blobs()
BOUNDS = 0.8, 3.0
DATA = Data(X, np.zeros(3), np.ones(3), np.dtype(float))


def engine():
    return Engine(tuple(jax.devices()), Workload((3,), 1, 2))


def runs_of(model, data=DATA, view=0, atol=0.0, momentum=False):
    labels, ids = np.random.default_rng(0).integers(3, size=(2, 120)), np.arange(2)
    spec = Specification((Gaussian(find_model(model), "gaussian", 3),))
    start = spec.begin(statistics_of(spec, DATA, labels, 3, 0 * ids, tuple(jax.devices())))
    bounds = np.tile(BOUNDS, (2, 32, 1))
    limits = Limits(min_iter=0, max_iter=1000, tol=1e-9, atol=atol, offset=0)
    mode, g = plans.Mode(momentum), np.full(2, 3)
    with engine() as own:
        return own.begin(data, spec, mode, start, bounds, limits, ids=ids, g=g, view=view)


def traced(runs, budget=1000):
    with engine() as own:
        return own.advance(runs, budget)


def advance(runs, budget=1000):
    return traced(runs, budget)[0]


def assert_within_bounds(model):
    """After every iteration, by the covariances that the engine's own E-step has used."""
    runs = runs_of(model, momentum=True)
    for _ in range(12):
        runs = advance(runs, budget=1)
        (params,) = runs.states([0, 1]).params.blocks
        axes = np.eye(3) if params.axes is None else params.axes
        values = 1 / np.linalg.eigvalsh(axes / params.eigenvalues[..., None, :] @ axes.mT)
        assert BOUNDS[0] * (1 - 1e-12) <= values.min() <= values.max() <= BOUNDS[1] * (1 + 1e-12)


@pytest.mark.parametrize("model", rg.GPCM)
def test_every_iteration_keeps_to_the_bounds(model):
    assert_within_bounds(model)


def test_the_checks_of_bounds_fail_when_the_m_step_is_broken(monkeypatch, traced_afresh):
    sound = paper.clip
    monkeypatch.setattr(paper, "clip", lambda v, bounds: sound(v, bounds * np.array([0.8, 1])))
    with pytest.raises(AssertionError):
        assert_within_bounds("VV")
    fit = rg.fit(X, 3, init=LABELS, bounds=BOUNDS)
    assert fit.eigenvalues.min() == pytest.approx(0.8 * BOUNDS[0])


@pytest.mark.parametrize("momentum", [False, True])
@pytest.mark.parametrize("model", ["EI", "EE", "VE"])
def test_a_paused_run_ends_as_an_unbroken_one(model, momentum):
    first = runs_of(model, momentum=momentum)
    (_, whole), (paused, early) = traced(first), traced(first, budget=3)
    paused, middle = traced(paused, budget=7)
    assert (list(paused.n_iter), set(paused.status)) == ([10, 10], {Status.RUNNING})
    assert not first.n_iter.any()
    parts = np.vstack([early, middle, traced(paused)[1]])
    for k in range(2):
        np.testing.assert_allclose(parts[parts[:, 0] == k], whole[whole[:, 0] == k], rtol=1e-8)


def test_a_run_that_stopped_at_a_loose_tolerance_goes_on():
    whole, loose = advance(runs_of("VV")), advance(runs_of("VV", atol=0.01))
    assert (loose.n_iter < whole.n_iter).all()
    assert (advance(loose).n_iter == loose.n_iter).all()
    resumed = loose.changed(status=np.full(2, Status.RUNNING), atol=np.zeros(2))
    np.testing.assert_allclose(advance(resumed).loglik, whole.loglik, rtol=1e-12)


def test_runs_of_different_models_and_rows_advance_together():
    parts = [runs_of("VI"), runs_of("VEV", replace(DATA, weights=np.arange(120) % 3.0))]
    alone = np.concatenate([advance(runs).loglik for runs in parts])
    np.testing.assert_allclose(advance(Runs.join(parts)).loglik, alone, rtol=1e-12)


def test_each_run_has_the_weights_of_its_view():
    weights = np.random.default_rng(0).integers(3, size=(2, 120)).astype(float)
    both = advance(runs_of("VV", replace(DATA, views=Views(weights)), view=np.array([1, 0])))
    for k in range(2):
        alone = advance(runs_of("VV", replace(DATA, weights=weights[1 - k])))
        assert both.loglik[k] == pytest.approx(alone.loglik[k], rel=1e-9)
