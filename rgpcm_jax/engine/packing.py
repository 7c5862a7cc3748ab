"""A batch as two tables with a row for each run: one of real numbers, and one of whole ones.

A call of a program costs time for each array that goes in or out, and a batch has some thirty.
"""

from math import prod
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from rgpcm_jax.em.types import A
from rgpcm_jax.engine.batches import Batch

# The whole numbers begin with those of the state.
N_ITER, STATUS = 0, 1


class Tables(NamedTuple, Generic[A]):
    reals: A
    wholes: A


class Packing(NamedTuple):
    tree: jax.tree_util.PyTreeDef
    leaves: tuple[tuple[bool, tuple[int, ...]], ...]  # whether each is whole, and its shape

    @classmethod
    def of(cls, batch: Batch[np.ndarray]) -> "Packing":
        leaves, tree = jax.tree.flatten(batch)
        return cls(tree, tuple((leaf.dtype.kind == "i", leaf.shape[1:]) for leaf in leaves))

    def pack(self, batch: Batch[A]) -> Tables[A]:
        columns: tuple[list, list] = [], []
        for (whole, _), leaf in zip(self.leaves, jax.tree.leaves(batch), strict=True):
            columns[whole].append(leaf.reshape(len(leaf), -1))
        module = np if isinstance(batch.intervals, np.ndarray) else jnp
        return Tables(*(module.concatenate(parts, axis=1) for parts in columns))

    def unpack(self, tables: Tables[A]) -> Batch[A]:
        leaves, firsts = [], [0, 0]
        for whole, shape in self.leaves:
            table, first = tables[whole], firsts[whole]
            firsts[whole] += prod(shape)
            leaves.append(table[:, first : firsts[whole]].reshape(len(table), *shape))
        return jax.tree.unflatten(self.tree, leaves)
