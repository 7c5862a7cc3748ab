"""The prices of a split and a merger, against SciPy's densities."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import multivariate_normal

from rgpcm_jax.kernels.splits import Group, best_split, merger_loss


def group_of(x, weights=None):
    weights = np.ones(len(x)) if weights is None else weights
    return Group(
        x=(x - np.average(x, 0, weights)).T,
        levels=np.zeros((0, len(x))),
        weights=weights,
        floor=np.full(x.shape[1], 1e-12),
        spherical=np.array(False),
        pooled=np.array(False),
        least=np.array(3.0),
    )


def weighted_density(x, own):
    return own.mean() * multivariate_normal(x[own].mean(0), np.cov(x[own].T, ddof=0)).pdf(x)


def two_groups(apart):
    side = np.arange(200) < 70
    return np.random.default_rng(0).normal(size=(200, 3)) + apart * side[:, None], side


def test_a_merger_loses_what_two_gaussians_gain_over_one():
    x, side = two_groups(apart=2)
    two = np.log(weighted_density(x, side) + weighted_density(x, ~side)).sum()
    one = np.log(weighted_density(x, side | True)).sum()
    assert merger_loss(group_of(x), side, False, 0) == pytest.approx(two - one)


def test_a_split_finds_two_groups_and_gains_little_on_one():
    x, side = two_groups(apart=8)
    split = best_split(group_of(x), np.ones(3), False, 4)
    assert (split.side == side).all() or (split.side != side).all()
    assert split.gain == pytest.approx(merger_loss(group_of(x), side, False, 4))
    one = best_split(group_of(two_groups(apart=0)[0]), np.ones(3), False, 4)
    assert one.gain < 10 * np.log(200) / 2  # the price of a component in BIC


def test_a_split_finds_a_clump_at_the_centre():
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(size=(950, 2)), 0.01 * rng.normal(size=(50, 2))]
    side = best_split(group_of(x), np.ones(2), False, 4).side
    assert side[950:].mean() > 0.9
    assert side[:950].sum() < 5


def test_weights_repeat_rows():
    x, side = two_groups(apart=3)
    counts = np.arange(200) % 3
    weighted = merger_loss(group_of(x, counts * 1.0), side, True, 2)
    repeated = merger_loss(group_of(x.repeat(counts, 0)), side.repeat(counts), True, 2)
    assert weighted == pytest.approx(repeated)


@pytest.mark.parametrize("diagonal", [False, True])
def test_a_compiled_split_is_numpys(diagonal):
    group = group_of(two_groups(apart=4)[0])
    expected = best_split(group, np.ones(3), diagonal, 4)
    with jax.enable_x64():
        found = jax.jit(best_split, static_argnums=(2, 3))(group, jnp.ones(3), diagonal, 4)
    assert float(found.gain) == pytest.approx(expected.gain)
    assert (np.asarray(found.side) == expected.side).all()
