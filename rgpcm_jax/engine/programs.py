"""Every compiled program of the engine: a kernel for one start, vmapped over many."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from rgpcm_jax.engine.compiling import Program
from rgpcm_jax.engine.devices import SPLIT, WHOLE, Devices
from rgpcm_jax.kernels import em
from rgpcm_jax.kernels.estep.direct import classify
from rgpcm_jax.kernels.estep.gather import Form, gather
from rgpcm_jax.kernels.mstep.update import Choice
from rgpcm_jax.kernels.types import Chunks, Mixture, Rows, Status


@cache
def iterate(plan: em.Plan, length: int, devices: Devices) -> Program:
    """A scan over the next bounds of every run. It rests after `steps`, or once only `least` go on.

    Gives the states, their traces, and how many still run. The devices share out the runs, or the
    rows if the plan has an axis.
    """

    def iterate(
        state: Any, control: Any, intervals: Any, rows: Any, squares: Any, sizes: Any
    ) -> Any:
        count, steps, least = sizes
        step = _over_runs(em.step, plan, control, (0, None))
        chunks = Chunks(rows, count, squares)

        def running(state: em.State) -> Any:
            return (state.status == int(Status.RUNNING)).sum(dtype=jnp.int32)

        def next_step(state: em.State, inputs: tuple) -> Any:
            k, bounds = inputs
            rest = state, jnp.zeros((len(bounds), 3), bounds.dtype)
            go_on = (k < steps) & (running(state) > least)
            return lax.cond(go_on, lambda: step(state, bounds, chunks), lambda: rest)

        ahead = jnp.arange(length, dtype=jnp.int32)
        places = jnp.minimum(ahead[:, None] + state.n_iter[None], intervals.shape[1] - 1)
        schedule = intervals.at[jnp.arange(len(intervals), dtype=jnp.int32)[None], places]
        state, traces = lax.scan(next_step, state, (ahead, schedule.get(mode="promise_in_bounds")))
        return state, traces.swapaxes(0, 1), running(state)[None]

    runs, rows = (WHOLE, SPLIT) if plan.axis else (SPLIT, WHOLE)
    specs = runs, runs, runs, rows, rows, WHOLE
    return Program(("iterate", plan, length), iterate, devices, specs, runs)


@cache
def m_step(plan: em.Plan, device: Any) -> Program:
    def m_step(state: Any, control: Any, bounds: Any) -> Any:
        return _over_runs(em.propose, plan, control, (0,))(state, bounds)

    return Program(("m_step", plan), m_step, (device,))


@cache
def e_step(form: Form, devices: Devices) -> Program:
    """Statistics of a block of rows spread over the devices, each giving its own sums."""

    def e_step(params: Mixture, view: Any, rows: Rows, squares: Any) -> Any:
        sums = jax.vmap(partial(gather, form), (0, None, 0))(
            params, Chunks(rows, None, squares), view
        )
        return jax.tree.map(lambda array: array[None], sums)

    return Program(("e_step", form), e_step, devices, (WHOLE, WHOLE, SPLIT, SPLIT))


@cache
def conclude(plan: em.Plan, device: Any) -> Program:
    return Program(("conclude", plan), jax.vmap(partial(em.conclude, plan)), (device,))


@cache
def minibatch_steps(plan: em.Plan, device: Any) -> Program:
    def minibatch_steps(state: Any, control: Any, *rest: Any) -> Any:
        return _over_runs(em.minibatch_steps, plan, control, (0, 0, None))(state, *rest)

    return Program(("minibatch_steps", plan), minibatch_steps, (device,))


@cache
def score(device: Any) -> Program:
    """One mixture's responsibilities, log-densities, and rows with their gaps filled."""

    def score(params: Mixture, rows: Rows) -> tuple:
        z, residuals, completion, _ = classify(params, rows)
        expected = None
        if completion is not None:
            # Under the noise component a gap is uniform over the box; the caller adds its centre.
            expected = (z.components[:, None] * (residuals + params.means[:, :, None])).sum(0).T
        shares = z.components if z.noise is None else jnp.concatenate([z.components, z.noise[None]])
        return shares.T, z.log_density, expected

    return Program(("score",), score, (device,))


@cache
def label(device: Any) -> Program:
    """Each row's most probable component under many mixtures; −1 is noise."""

    def label(params: Mixture, rows: Rows) -> Any:
        z = classify(params, rows).z
        best = z.components.argmax(0).astype(jnp.int32)
        return best if z.noise is None else jnp.where(z.noise > z.components.max(0), -1, best)

    return Program(("label",), jax.vmap(label, (0, None)), (device,))


def _over_runs(kernel: Callable, plan: em.Plan, control: Any, rest: tuple) -> Callable:
    """`vmap` a kernel of (plan, state, control, ...).

    A batched `switch` runs every branch. So the costly choices are one for the whole batch.
    """
    axes = Choice(None, 0 if plan.structure.closed_form else None, 0, None)
    choice = Choice(
        *(c if axis == 0 else c[0] for c, axis in zip(control.choice, axes, strict=True))
    )
    control_axes = jax.tree.map(lambda _: 0, control)._replace(choice=axes)
    batched = jax.vmap(partial(kernel, plan), (0, control_axes, *rest))
    return lambda state, *others: batched(state, control._replace(choice=choice), *others)
