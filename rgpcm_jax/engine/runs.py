"""Runs of EM as the rows of one matrix, which can be advanced, compared, and advanced again.

A row begins with the numbers in `HEAD`. Its parameters, statistics and bounds follow, padded to the
shapes of its program. So a program reads and returns such rows without conversion.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Generic, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from rgpcm_jax.em.block import A, Choice, Encoder, Implementation
from rgpcm_jax.em.mixture import (
    Control,
    MStepInput,
    Plan,
    Specification,
    State,
    Status,
    pad_components,
)
from rgpcm_jax.engine.data import Columnar, Data, first_components, take
from rgpcm_jax.engine.hardware import Threads
from rgpcm_jax.engine.plans import Mode, Shape

# `id` is the caller's number for a run. Four fields of `State` follow, and then `Control`.
HEAD = "id", "loglik", "icl_entropy", "n_iter", "status", *Control._fields[:-1]
STATUS, CONTROL = HEAD.index("status"), slice(HEAD.index("min_iter"), len(HEAD))
UNLIMITED = 2**30  # a limit on iterations that fits a program's 32-bit counter


class Batch(NamedTuple, Generic[A]):
    """Runs of one shape, as the steps of EM take them."""

    id: A
    state: State[A]
    control: Control[A]
    step_bounds: A  # (runs, k, 2): the bounds of each iteration; the last pair then stays in force


def padded(
    spec: Specification,
    plan: Plan,
    parts: tuple[Implementation, ...],
    start: MStepInput,
    step_bounds: np.ndarray,
    momentum: bool,
) -> Batch[np.ndarray]:
    """Pad runs to the shapes that a program takes, with zeros in every field of `HEAD`."""
    blocks = zip(spec.blocks, start.parts, plan.kernels, strict=True)
    params, statistics = start.with_parts(block.pad(part, k, plan.g) for block, part, k in blocks)
    params = params._replace(weights=pad_components(params.weights, plan.g))
    count = len(step_bounds)
    reals, ints = np.zeros(count), np.zeros(count, int)
    streak = ints if momentum or any(part.has_ecme_step for part in parts) else None
    earlier = statistics if momentum else None
    state = State(params, statistics, reals, reals, ints, ints, streak, earlier)
    pairs = ((np.full((count, len(a)), a, int) for a in (p.shared, p.own)) for p in parts)
    choices = tuple(Choice(*pair) for pair in pairs)
    control = Control(ints, ints, reals, reals, reals, reals, ints, choices)
    return Batch(reals, state, control, step_bounds)


def _in_order(batch: Batch[A]) -> tuple:
    params, statistics, *head, streak, earlier = batch.state
    return batch.id, head, *batch.control, params, statistics, streak, earlier, batch.step_bounds


class Packing(NamedTuple):
    """The layout of a `Batch` in the rows of a matrix."""

    tree: jax.tree_util.PyTreeDef
    leaves: tuple[tuple[bool, tuple[int, ...]], ...]  # for each leaf: True if integer, and shape

    @classmethod
    def of(cls, batch: Batch[np.ndarray]) -> "Packing":
        leaves, tree = jax.tree.flatten(_in_order(batch))
        return cls(tree, tuple((leaf.dtype.kind == "i", leaf.shape[1:]) for leaf in leaves))

    @property
    def width(self) -> int:
        return sum(prod(shape) for _, shape in self.leaves)

    def pack(self, batch: Batch[A], dtype: np.dtype) -> A:
        module = np if isinstance(batch.step_bounds, np.ndarray) else jnp
        leaves = jax.tree.leaves(_in_order(batch))
        return module.concatenate([a.reshape(len(a), -1) for a in leaves], axis=1, dtype=dtype)

    def unpack(self, table: A) -> Batch[A]:
        leaves, last = [], 0
        for is_integer, shape in self.leaves:
            first, last = last, last + prod(shape)
            leaf = table[:, first:last].reshape(len(table), *shape)
            leaves.append(leaf.astype(np.int32) if is_integer else leaf)
        parts = self.tree.unflatten(leaves)
        ids, head, *control, params, statistics, streak, earlier, step_bounds = parts
        state = State(params, statistics, *head, streak, earlier)  # type: ignore[call-arg]
        return Batch(ids, state, Control(*control), step_bounds)


@dataclass(frozen=True, eq=False)
class Layout:
    """What the numbers in a run's row mean, and the program that takes them."""

    spec: Specification
    mode: Mode
    plan: Plan
    implementations: tuple[Implementation, ...]
    packing: Packing

    @cached_property
    def encoders(self) -> tuple[Encoder, ...]:
        return tuple(each.encode for each in self.implementations)

    @cached_property
    def program(self) -> tuple:
        """A key for the program. Runs with the same key and the same data can share a batch."""
        return (
            self.plan,
            self.packing,
            self.encoders,
            *(each.shared for each in self.implementations),
        )


class Job(NamedTuple):
    """Runs that share a program and their rows."""

    runs: np.ndarray  # their rows in the table of runs
    data: Data
    layout: Layout
    shape: Shape
    seconds: float  # estimated, for one iteration of one run on one core
    threads: Threads


def _column(name: str) -> property:
    return property(lambda runs: runs.table[:, HEAD.index(name)])


@dataclass(frozen=True, eq=False)
class Runs(Columnar):
    """Runs of any models, numbers of components and data. Named columns are slices of `table`."""

    data: np.ndarray  # of `Data`
    layout: np.ndarray  # of `Layout`
    g: np.ndarray
    table: np.ndarray  # in float64, and as wide as the widest layout

    icl_entropy, n_iter, status = map(_column, ("icl_entropy", "n_iter", "status"))
    max_iter, atol, target, view = map(_column, ("max_iter", "atol", "target", "view"))

    @classmethod
    def none(cls) -> Self:
        return cls(*np.empty((2, 0), object), np.empty(0, int), np.empty((0, len(HEAD))))  # type: ignore[call-arg]

    @classmethod
    def join(cls, parts: list[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        table, last = np.zeros((sum(map(len, parts)), max(p.table.shape[1] for p in parts))), 0
        for part in parts:
            table[last : (last := last + len(part)), : part.table.shape[1]] = part.table
        return replace(super().join([replace(p, table=p.g) for p in parts]), table=table)

    @property
    def id(self) -> np.ndarray:
        return self.table[:, 0].astype(int)

    @property
    def loglik(self) -> np.ndarray:
        """log L plus any log-prior, in the caller's units; −∞ if a run has failed or not begun."""
        sound = (self.status <= Status.MAX_ITER) & (self.n_iter > 0)
        return np.where(sound, self.table[:, 1] + self.table[:, HEAD.index("offset")], -np.inf)

    def states(self, index: np.ndarray | list[int]) -> MStepInput:
        """Return the state of runs that share a layout. Smaller mixtures get empty components."""
        layout: Layout = self.layout[index[0]]
        start = MStepInput(
            *layout.packing.unpack(self.table[index, : layout.packing.width]).state[:2]
        )
        parts = zip(layout.spec.blocks, start.parts, strict=True)
        start = start.with_parts(block.unpad(part) for block, part in parts)
        return first_components(start, self.g[index].max())

    def state(self, k: int) -> MStepInput:
        return take(self.states([k]), 0)
