"""Random numbers that share nothing with a user's."""

import zlib

import numpy as np


def stream(seed: int, purpose: str) -> np.random.Generator:
    """Rows simulated with `default_rng(seed)` must not be resampled by the very same numbers."""
    key = zlib.crc32(purpose.encode())
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(key,)))
