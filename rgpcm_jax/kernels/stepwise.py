"""Stepwise EM (Cappé and Moulines, 2009), whose statistics are running means over minibatches."""

import jax

from rgpcm_jax.kernels.block import Bounds, Kernels, Scalar
from rgpcm_jax.kernels.em import Iterate, Steps
from rgpcm_jax.kernels.mixture import Statistics


def stepwise(
    steps: Steps, kernels: Kernels, last: Iterate, bounds: Bounds, step_size: Scalar
) -> Iterate:
    """Take an M-step, and move the statistics towards those of one batch: s ← s + η (s′ − s)."""
    running = last.statistics
    params = steps.maximise(running, last.params, bounds)
    batch = steps.expect(params).statistics
    noise_count = jax.tree.map(
        lambda old, new: old + step_size * (new - old), running.noise_count, batch.noise_count
    )
    blocks = tuple(
        kernel.blend(running.blocks[k], batch.blocks[k], step_size)
        for k, kernel in enumerate(kernels)
    )
    return last._replace(params=params, statistics=Statistics(noise_count, blocks))
