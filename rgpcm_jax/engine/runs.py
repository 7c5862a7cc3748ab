"""Runs of EM as values, which can be advanced, compared, and advanced again.

A program takes a `Batch`: a named tree with a leading axis of runs, all of one shape. A search
mixes runs of many shapes, so `Runs` has their numbers as columns, and points at their larger parts.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Generic, NamedTuple, Self

import numpy as np

from rgpcm_jax.arrays import Columnar, first_components, groups, join, objects, take
from rgpcm_jax.engine.block import (
    Encoder,
    Implementation,
    MStepInput,
    Settings,
    Specification,
    pad_components,
)
from rgpcm_jax.engine.plans import Mode, Plan
from rgpcm_jax.kernels.acceleration import Momentum
from rgpcm_jax.kernels.block import A, Choice
from rgpcm_jax.kernels.em import Iterate, Limits, Status
from rgpcm_jax.kernels.mixture import Components, Statistics
from rgpcm_jax.kernels.stalling import Stall, first_stall


class Batch(NamedTuple, Generic[A]):
    """Runs of one shape, as a program takes them."""

    id: A
    iterate: Iterate[A]
    momentum: Momentum[A] | None
    limits: Limits
    target: A  # a run gives up once this log-likelihood is out of reach
    view: A | None  # the index of the run's weights and values, if there are several
    choices: tuple[Choice[A], ...]
    step_bounds: A  # (runs, k, 2): the bounds of each iteration; the last pair then stays in force
    draws: A | None = None  # for a run in its opening: see `opening.draws_of`


@dataclass(frozen=True, eq=False)
class Layout:
    """The shapes of some runs, and the program that takes them."""

    spec: Specification
    mode: Mode
    plan: Plan
    implementations: tuple[Implementation, ...]
    n_step_bounds: int
    opening_g: int = 0  # runs share a batch in their opening only if they have the same G

    @cached_property
    def encoders(self) -> tuple[Encoder, ...]:
        return tuple(each.encode for each in self.implementations)

    @cached_property
    def accelerated(self) -> bool:
        return self.mode.momentum or any(each.has_ecme_step for each in self.implementations)

    @cached_property
    def program(self) -> tuple:
        """A key for the program. Runs with the same key and the same data can share a batch."""
        shared = tuple(each.shared for each in self.implementations)
        shapes = self.mode.momentum, self.spec.noise, self.n_step_bounds, self.opening_g
        return self.plan, self.encoders, shared, shapes


@dataclass(frozen=True, eq=False)
class Body:
    """The larger parts of some runs, padded to the shapes of their program."""

    params: Components[np.ndarray]
    statistics: Statistics[np.ndarray]
    stall: Stall[np.ndarray] | None
    momentum: Momentum[np.ndarray] | None
    choices: tuple[Choice[np.ndarray], ...]
    step_bounds: np.ndarray
    draws: np.ndarray | None = None

    @classmethod
    def of(cls, batch: Batch[np.ndarray]) -> "Body":
        iterate = batch.iterate
        return cls(
            params=iterate.params,
            statistics=iterate.statistics,
            stall=iterate.stall,
            momentum=batch.momentum,
            choices=batch.choices,
            step_bounds=batch.step_bounds,
            draws=batch.draws,
        )

    @classmethod
    def padded(
        cls,
        layout: Layout,
        start: MStepInput,
        step_bounds: np.ndarray,
        strict_floor: np.ndarray,
        dtype: np.dtype,
        draws: np.ndarray | None,
    ) -> "Body":
        g = layout.plan.g
        count = len(step_bounds)
        blocks = zip(layout.spec.blocks, start.parts, layout.implementations, strict=True)
        params, statistics = start.with_parts(
            block.pad(part, how, g) for block, part, how in blocks
        )
        params = params._replace(weights=pad_components(params.weights, g))
        momentum = None
        if layout.accelerated:
            momentum = Momentum(np.zeros(count, int), statistics if layout.mode.momentum else None)

        def for_each_run(settings: Settings) -> dict[str, np.ndarray]:
            return {name: np.full((count, *np.shape(value)), value) for name, value in settings}

        counts = pad_components(start.statistics.counts, g)
        choices = tuple(
            Choice(
                shared=for_each_run(how.shared),
                own=for_each_run(how.own) | block.settings_by_run(counts, strict_floor),
            )
            for block, how in zip(layout.spec.blocks, layout.implementations, strict=True)
        )
        stall = first_stall(dtype, (count,))
        return cls(params, statistics, stall, momentum, choices, step_bounds, draws)

    def __len__(self) -> int:
        return len(self.step_bounds)


@dataclass(frozen=True, eq=False)
class Runs(Columnar):
    """A table of runs of any models, numbers of components and data."""

    id: np.ndarray  # the caller's number for the run
    g: np.ndarray
    data: np.ndarray  # of `Data`
    view: np.ndarray
    layout: np.ndarray  # of `Layout`
    body: np.ndarray  # of `Body`, which many runs share
    slot: np.ndarray  # the run's index in its body
    # These are the numbers of its `Iterate`, its `Limits` and its target, in working units.
    working_loglik: np.ndarray
    icl_entropy: np.ndarray
    n_iter: np.ndarray
    status: np.ndarray
    min_iter: np.ndarray
    max_iter: np.ndarray
    tol: np.ndarray
    atol: np.ndarray
    offset: np.ndarray
    target: np.ndarray
    strict_floor: np.ndarray  # only a component of many rows may go below this

    @classmethod
    def none(cls) -> Self:
        return cls(*(np.empty(0, int) for _ in fields(cls)))

    @property
    def loglik(self) -> np.ndarray:
        """log L plus any log-prior, in the caller's units; −∞ if a run has failed or not begun."""
        return np.where(self.status <= Status.MAX_ITER, self.working_loglik + self.offset, -np.inf)

    @property
    def limits(self) -> Limits:
        return Limits(self.min_iter, self.max_iter, self.tol, self.atol, self.offset)

    def batch(self) -> Batch[np.ndarray]:
        """Gather runs that share a program into the tree that it takes."""
        names = [field.name for field in fields(Body)]
        body = Body(*self._gather(*names))
        iterate = Iterate(
            params=body.params,
            statistics=body.statistics,
            loglik=self.working_loglik,
            icl_entropy=self.icl_entropy,
            n_iter=self.n_iter,
            status=self.status,
            stall=body.stall,
        )
        return Batch(
            id=self.id,
            iterate=iterate,
            momentum=body.momentum,
            limits=self.limits,
            target=self.target,
            view=self.view if self.layout[0].plan.views else None,
            choices=body.choices,
            step_bounds=body.step_bounds,
            draws=body.draws,
        )

    def after(self, index: np.ndarray, batch: Batch[np.ndarray]) -> Self:
        """Return the table in which the runs at `index` have become those of `batch`."""
        return self.changed(
            index,
            body=objects(Body.of(batch), len(index)),
            slot=np.arange(len(index)),
            working_loglik=batch.iterate.loglik,
            icl_entropy=batch.iterate.icl_entropy,
            n_iter=batch.iterate.n_iter,
            status=batch.iterate.status,
        )

    def compacted(self) -> Self:
        """Copy the runs out of bodies that are mostly unused, so that those can be freed."""
        body = self.body.copy()
        slot = self.slot.copy()
        for index in groups(self.body):
            if 4 * len(index) < len(whole := self.body[index[0]]):
                kept = Body(*take(tuple(vars(whole).values()), self.slot[index]))
                body[index] = objects(kept, len(index))
                slot[index] = np.arange(len(index))
        return self.changed(body=body, slot=slot)

    def states(self, index: np.ndarray | list[int]) -> MStepInput:
        """Return the state of runs that share a layout. Smaller mixtures get empty components."""
        start = MStepInput(*self._gather("params", "statistics", index=index))
        parts = zip(self.layout[index[0]].spec.blocks, start.parts, strict=True)
        start = start.with_parts(block.unpad(part) for block, part in parts)
        return first_components(start, self.g[index].max())

    def state(self, k: int) -> MStepInput:
        return take(self.states([k]), 0)

    def _gather(self, *names: str, index: np.ndarray | list[int] | slice = slice(None)) -> tuple:
        """Collect these fields of the runs' bodies, in the order of the runs."""
        bodies = self.body[index]
        slots = self.slot[index]
        members = groups(bodies)
        parts = [
            take(tuple(getattr(bodies[own[0]], name) for name in names), slots[own])
            for own in members
        ]
        if len(parts) == 1:
            return parts[0]
        order = np.concatenate(members)
        return take(join(parts), order.argsort()) if (np.diff(order) < 0).any() else join(parts)
