"""The sweep operator, for a small symmetric matrix in each row. Sweeping every k gives −A⁻¹.

    A_ij ← A_ij − e_i e_j / A_kk,   where e is row k with e_k = −1, and row and column k are first 0

LAPACK would be slower at this size, and its large batches can deadlock between threads.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

Matrices = Float[Array, "... m m n"]
Rows = Float[Array, "... m n"]


def edge_of(row: Rows, k: Array) -> Rows:
    """Return e, given row k."""
    here = jnp.arange(row.shape[-2], dtype=k.dtype) == k
    return jnp.where(here.reshape((1,) * (row.ndim - 2) + (-1, 1)), -1, row)


def swept(matrices: Matrices, k: Array, edge: Rows, scaled: Rows) -> Matrices:
    """Sweep on k, given e and e / A_kk."""
    others = jnp.arange(edge.shape[-2], dtype=k.dtype) != k
    kept = (others[:, None] & others[None]).astype(edge.dtype)
    rest = matrices * kept.reshape((1,) * (edge.ndim - 2) + (*kept.shape, 1))
    return rest - edge[..., :, None, :] * scaled[..., None, :, :]
