"""Pad runs to the shape of their program, and take the padding off again."""

from math import ceil
from typing import Generic, NamedTuple

import numpy as np

from rgpcm_jax.em.block import Arrangement, Part, widen
from rgpcm_jax.em.kernel import Plan
from rgpcm_jax.em.types import A, Choice, Components, Control, State, Status
from rgpcm_jax.engine.data import join
from rgpcm_jax.engine.runs import Runs, held

# Room for the usual schedule, so that runs with and without one share a program.
INTERVALS = 32

HostState = State[np.ndarray]


class Batch(NamedTuple, Generic[A]):
    """Runs of one shape."""

    state: State[A]
    control: Control[A]
    intervals: A


def pad(
    members: list[tuple[Runs, tuple[Arrangement, ...]]],
    plan: Plan,
    slack: float,
    budget: int | None,
) -> Batch[np.ndarray]:
    """One batch, set to stop at `slack`, or after `budget` more iterations."""
    length = INTERVALS * ceil(max(r.arrays.intervals.shape[1] for r, _ in members) / INTERVALS)

    def padded(runs: Runs, arrangements: tuple[Arrangement, ...]) -> Batch[np.ndarray]:
        each = zip(runs.spec.blocks, _parts(runs.state), plan.kernels, strict=True)
        parts = [block.pad(part, kernel, plan.g) for block, part, kernel in each]
        state = _with_parts(runs.state, widen(runs.state.params.weights, plan.g), parts)
        choices = tuple(
            Choice(*(np.array([part] * len(runs), np.int32) for part in (each.shared, each.own)))
            for each in arrangements
        )
        control = runs.arrays.control._replace(choices=choices)
        if plan.views and control.view is None:
            control = control._replace(view=np.zeros(len(runs), np.int32))
        return Batch(state, control, held(runs.arrays.intervals, length))

    batch = join([padded(*member) for member in members])
    batch.state.status[:], batch.control.slack[:] = Status.RUNNING, slack
    if budget is not None:
        np.minimum(batch.control.max_iter, batch.state.n_iter + budget, out=batch.control.max_iter)
    return batch


def unpad(state: HostState, like: Runs) -> HostState:
    """Runs from a batch, in the shapes that they had."""
    each = zip(like.spec.blocks, _parts(state), _parts(like.state), strict=True)
    parts = [block.unpad(part, old) for block, part, old in each]
    return _with_parts(state, state.params.weights[:, : like.counts.shape[1]], parts)


def _parts(state: HostState) -> list[Part]:
    params, statistics = state.params.blocks, state.statistics.blocks
    earlier = (None,) * len(params) if state.earlier is None else state.earlier.blocks
    return list(map(Part, params, statistics, earlier))


def _with_parts(state: HostState, weights: np.ndarray, parts: list[Part]) -> HostState:
    params, statistics, earlier = zip(*parts, strict=True)
    return state._replace(
        params=Components(weights, state.params.noise_weight, params),
        statistics=state.statistics._replace(blocks=statistics),
        earlier=state.earlier and state.earlier._replace(blocks=earlier),
    )
