"""The moments that a start gives the first M-step."""

import numpy as np
import pytest

from rgpcm_jax.starts.moments import moments_of, moments_of_partition
from tests.support import blobs


@pytest.mark.parametrize("diagonal", [False, True])
def test_moments_match_numpy_in_blocks_and_on_the_fast_path(diagonal):
    x, labels = blobs()
    weights = np.random.default_rng(0).random(len(x))
    blocks = [(x[rows], weights[rows], labels[rows]) for rows in (slice(50), slice(50, None))]
    plain = moments_of(lambda: blocks, 3, x.std(0), diagonal, noise=False)
    for moments in (plain, moments_of_partition(x, weights, labels, 3, diagonal)):
        for k in range(3):
            mine = labels == k
            covariance = np.cov(x[mine].T, aweights=weights[mine], ddof=0)
            assert moments.counts[k] == pytest.approx(weights[mine].sum())
            np.testing.assert_allclose(moments.means[k], np.average(x[mine], 0, weights[mine]))
            np.testing.assert_allclose(
                moments.scatter[k], np.diag(covariance) if diagonal else covariance
            )
