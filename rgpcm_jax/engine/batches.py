"""Pad runs to the shape of their program, and take the padding off again."""

from collections.abc import Callable
from math import ceil
from typing import Any, NamedTuple

import jax
import numpy as np

from rgpcm_jax.covariances import pool
from rgpcm_jax.engine.data import take
from rgpcm_jax.engine.layout import Layout
from rgpcm_jax.engine.runs import Runs, Settings, Stop, held
from rgpcm_jax.kernels.em import Control
from rgpcm_jax.kernels.mstep.update import Choice
from rgpcm_jax.kernels.types import Status

# Room for the usual schedule, so that runs with and without one share a program.
INTERVALS = 32


class Batch(NamedTuple):
    """Runs of one shape."""

    state: Any
    control: Any
    intervals: np.ndarray


def pad(members: list[Runs], layout: Layout, settings: Settings, stop: Stop) -> Batch:
    """Components of weight 0 fill each run up, and each gets the matrices that the program has."""
    data, p = members[0].data, layout.shape.p
    sizes = [len(runs) for runs in members]
    ends = np.cumsum(sizes)

    def stack(width: int, *arrays: np.ndarray) -> np.ndarray:
        if arrays[0].ndim == 1:
            return np.concatenate(arrays)
        whole = np.zeros((ends[-1], width, *arrays[0].shape[2:]), data.dtype)
        for array, end in zip(arrays, ends, strict=True):
            whole[end - len(array) : end, : array.shape[1]] = array
        return whole

    def widen(runs: Runs) -> Any:
        def scatter(moments: Any) -> Any:
            if moments is None:
                return None
            if layout.plan.form == "linear":
                return moments._replace(scatter=pool(moments.scatter, moments.counts))
            if runs.model.diagonal and layout.frames:
                return moments._replace(scatter=moments.scatter[..., None] * np.eye(p))
            return moments

        state, axes = runs.state, runs.state.params.eigenvectors
        if layout.frames:
            frames = np.empty((len(runs), layout.frames, p, p), data.dtype)
            frames[:] = np.eye(p) if axes is None else axes[:, :1]
            if axes is not None:
                frames[:, : axes.shape[1]] = axes
            state = state._replace(params=state.params._replace(eigenvectors=frames))
        return state._replace(moments=scatter(state.moments), earlier=scatter(state.earlier))

    states = [widen(runs) for runs in members]
    state = jax.tree.map(stack, _widths(states[0], layout), *states)
    state.params.eigenvalues[state.moments.counts == 0] = 1

    def each(value: Any, kind: Any = data.dtype) -> Any:
        return np.full(ends[-1], value, kind)

    def joined(pick: Callable[[Runs], Any]) -> Any:
        return np.concatenate([pick(runs) for runs in members])

    structure = layout.plan.structure
    choices = [structure.choose(r.model, r.model.sweeps(settings.inner_iter)) for r in members]
    budget = stop.max_iter if stop.budget is None else stop.budget
    control = Control(
        choice=Choice(*np.repeat(np.array(choices, np.int32).T, sizes, axis=1)),
        min_iter=joined(lambda runs: runs.arrays.min_iter),
        max_iter=each(np.minimum(state.n_iter.astype(int) + budget, stop.max_iter), np.int32),
        tol=each(stop.tol),
        slack=each(stop.slack),
        offset=each(data.offset),
        view=None if data.views is None else joined(lambda runs: runs.arrays.view),
        flat=each(data.n_flat * data.total_weight) if data.n_flat else None,
    )
    state.status[:] = Status.RUNNING
    length = INTERVALS * ceil(max(runs.arrays.intervals.shape[1] for runs in members) / INTERVALS)
    return Batch(state, control, joined(lambda runs: held(runs.arrays.intervals, length)))


def unpad(state: Any, index: slice, like: Runs) -> Any:
    """Some runs of a batch, in the shapes that they had. W may stand for every S_g."""
    state = take(state, index)
    if like.model.diagonal:
        state = state._replace(params=state.params._replace(eigenvectors=None))

    def narrow(new: np.ndarray, old: np.ndarray) -> np.ndarray:
        new = np.diagonal(new, axis1=2, axis2=3) if new.ndim > old.ndim else new
        return new[:, : old.shape[1]] if old.ndim > 1 else new

    return jax.tree.map(narrow, state, like.state)


def _widths(state: Any, layout: Layout) -> Any:
    """For each array of a state, how many components it has once padded."""
    widths = jax.tree.map(lambda _: layout.shape.g, state)
    if layout.plan.form == "linear":
        moments = widths.moments._replace(scatter=1)
        widths = widths._replace(moments=moments, earlier=widths.earlier and moments)
    return widths._replace(params=widths.params._replace(eigenvectors=layout.frames or None))
