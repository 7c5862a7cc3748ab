"""A launch moves its runs as the rows of one matrix, since each array costs a copy or a gather."""

from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rgpcm_jax.engine.runs import Batch
from rgpcm_jax.kernels.block import A
from rgpcm_jax.kernels.em import Status


class Leaf(NamedTuple):
    first: int  # its first column
    shape: tuple[int, ...]
    is_integer: bool


class Packing(NamedTuple):
    """Where each array of a `Batch` lies in the matrix."""

    tree: Any  # JAX's PyTreeDef
    leaves: tuple[Leaf, ...]
    status: int  # the column of the runs' statuses

    @classmethod
    def of(cls, batch: Batch[np.ndarray]) -> "Packing":
        arrays, tree = jax.tree.flatten(batch)
        leaves = []
        first = 0
        for array in arrays:
            leaves.append(Leaf(first, array.shape[1:], array.dtype.kind == "i"))
            first += prod(array.shape[1:])
        places = jax.tree.unflatten(tree, leaves)
        return cls(tree, tuple(leaves), places.iterate.status.first)

    def pack(self, batch: Batch[A], dtype: np.dtype) -> A:
        module = np if isinstance(batch.step_bounds, np.ndarray) else jnp
        columns = [array.reshape(len(array), -1) for array in jax.tree.leaves(batch)]
        with np.errstate(over="ignore"):  # an upper bound beyond float32 becomes infinite
            return module.concatenate(columns, axis=1, dtype=dtype)

    def unpack(self, table: A) -> Batch[A]:
        arrays = []
        for first, shape, is_integer in self.leaves:
            array = table[:, first : first + prod(shape)].reshape(len(table), *shape)
            arrays.append(array.astype(np.int32) if is_integer else array)
        return self.tree.unflatten(arrays)

    def running(self, table: A) -> A:
        return table[:, self.status] == int(Status.RUNNING)

    def filled(self, table: np.ndarray, places: np.ndarray, size: int) -> np.ndarray:
        """Put the runs at these `places` among `size` rows. The other rows hold stopped copies."""
        rows = np.zeros(size, int)
        rows[places] = np.arange(len(places))
        whole = table[rows]
        whole[:, self.status] = Status.DROPPED
        whole[places, self.status] = table[:, self.status]
        return whole
