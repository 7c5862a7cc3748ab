"""The bounded eigenvalue updates, against SciPy's general solvers."""

import jax
import numpy as np
import pytest
from scipy.optimize import minimize

from rgpcm_jax.kernels.gaussian import volumes
from rgpcm_jax.kernels.ratio import clip_to_ratio

G, P = 3, 4


def problems():
    rng = np.random.default_rng(0)
    for i in range(30):
        lower, upper = np.sort(np.exp(rng.normal(size=2)))
        bounds = [(lower, upper), (lower, np.inf), (0, upper), (lower / 2, upper * 2), (0, np.inf)][
            i % 5
        ]
        yield (
            np.exp(rng.normal(size=(G, P)) + rng.normal(size=(G, 1))),
            rng.dirichlet(np.full(G, 3)),
            np.array(bounds),
        )


def cost(log_b, v, weights):
    return weights @ (log_b + v * np.exp(-log_b)).sum(1)


def solve(v, weights, to_logs, size, inequalities):
    constraints = {"type": "ineq", "fun": lambda t: inequalities(to_logs(t))}
    options = {"ftol": 1e-14, "maxiter": 1000}
    return minimize(
        lambda t: cost(to_logs(t), v, weights),
        np.zeros(size),
        method="SLSQP",
        constraints=constraints,
        options=options,
    ).fun


def within(bounds):
    low, high = np.log(np.clip(bounds, 1e-9, 1e9))
    return lambda log_b: np.concatenate([(log_b - low).ravel(), (high - log_b).ravel()])


def common_volume(t):
    shapes = t[1:].reshape(G, P)
    return t[0] + shapes - shapes.mean(1, keepdims=True)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def test_equal_volume_matches_slsqp():
    update = jax.jit(volumes.equal_volume)
    for v, weights, bounds in problems():
        log_b = np.log(update(v, weights, bounds))
        assert within(bounds)(log_b).min() > -1e-12
        assert np.ptp(log_b.sum(1)) < 1e-9
        best = solve(v, weights, common_volume, 1 + G * P, within(bounds))
        assert cost(log_b, v, weights) == pytest.approx(best, abs=1e-7)


def test_equal_shape_matches_slsqp():
    update = jax.jit(volumes.equal_shape)
    for v, weights, bounds in problems():
        log_b = np.log(update(v, weights, bounds, np.ones((G, P)), 1e-8))
        assert within(bounds)(log_b).min() > -1e-12
        assert np.ptp(log_b - log_b[0], axis=1).max() < 1e-9
        best = solve(v, weights, lambda t: t[:G, None] + t[G:], G + P, within(bounds))
        assert cost(log_b, v, weights) == pytest.approx(best, abs=1e-7)


@pytest.mark.parametrize("c", [1.0, 3.0, 20.0, 1e6])
def test_ratio_matches_slsqp(c):
    update = jax.jit(clip_to_ratio)
    for v, weights, _ in list(problems())[:8]:
        log_b = np.log(update(v, weights, c))
        assert np.ptp(log_b) <= np.log(c) + 1e-12
        result = minimize(
            lambda t, v=v, w=weights: cost(t[0] + t[1:].reshape(G, P), v, w),
            np.zeros(1 + G * P),
            method="SLSQP",
            bounds=[(None, None)] + [(0, np.log(c))] * (G * P),
            options={"ftol": 1e-14, "maxiter": 1000},
        )
        assert cost(log_b, v, weights) == pytest.approx(result.fun, abs=1e-6)
