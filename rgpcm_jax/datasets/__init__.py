"""The paper's two data sets, and generators for its two simulations. Each gives (x, classes)."""

from rgpcm_jax.datasets.real import crabs, wine
from rgpcm_jax.datasets.simulated import simulate_gaussian, simulate_heavy_tails

__all__ = ["crabs", "simulate_gaussian", "simulate_heavy_tails", "wine"]
