"""Every compiled program of the engine: a kernel for one start, vmapped over many."""

from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
from jax import Array, Device, lax

from rgpcm_jax.em import step as em
from rgpcm_jax.em.block import Choice, Kernels
from rgpcm_jax.em.estep import accumulate, classifier
from rgpcm_jax.em.mixture import Components, Control, Plan, Rows, State, Status, Totals
from rgpcm_jax.engine.compiling import Program
from rgpcm_jax.engine.hardware import SPLIT, WHOLE, Devices
from rgpcm_jax.engine.plans import Shape
from rgpcm_jax.engine.runs import STATUS, Packing

SCANS = 128  # the most scans in one launch


@cache
def iterate(plan: Plan, packing: Packing, shape: Shape, devices: Devices) -> Program:
    """Build the program that iterates runs. It returns them, their trace, and how many still run.

    An accelerator takes all the runs through one scan. A CPU repeatedly scans the first few that
    still run, until only `least` are left. The devices share out the runs, or the rows if
    the plan has an axis.
    """

    def scan(table: Array, rows: Rows, used: Array | None) -> tuple[Array, Array]:
        ids, state, control, step_bounds = batch = packing.unpack(table)
        control = control._replace(view=control.view if plan.views else None)
        step, before = _over_runs(em.step, plan, control, (0, None, None)), state.n_iter[None]
        ahead = jnp.arange(shape.steps, dtype=jnp.int32)[:, None] + before
        each = jnp.arange(len(table), dtype=jnp.int32)[None]
        steps = jnp.minimum(ahead, step_bounds.shape[1] - 1)
        schedule = step_bounds.at[each, steps].get(mode="promise_in_bounds")
        state, entries = lax.scan(lambda s, bounds: step(s, bounds, rows, used), state, schedule)
        ids = jnp.where(ahead < state.n_iter[None], ids[None], -1)
        entries = jnp.concatenate([ids[..., None], entries], axis=2)
        return packing.pack(batch._replace(state=state), table.dtype), entries.reshape(-1, 4)

    def running(table: Array) -> Array:
        return table[:, STATUS] == int(Status.RUNNING)

    def iterate(table: Array, rows: Rows, sizes: Array) -> tuple[Array, Array, Array]:
        used, scans, least = sizes

        def next_scan(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            table, trace, k = carry
            first = jnp.argsort(~running(table), stable=True)[: shape.at_once]
            batch = table.at[first].get(mode="promise_in_bounds")
            batch, entries = scan(batch, rows, None if plan.capacity == 1 else used)
            table = table.at[first].set(batch, mode="promise_in_bounds", unique_indices=True)
            return table, trace.at[k].set(entries), k + 1

        def go_on(carry: tuple[Array, Array, Array]) -> Array:
            return (carry[2] < scans) & (running(carry[0]).sum() > least)

        if plan.skips_idle:
            trace = jnp.full((SCANS, shape.steps * shape.at_once, 4), -1, table.dtype)
            table, trace, _ = lax.while_loop(go_on, next_scan, (table, trace, jnp.int32(0)))
        else:
            table, trace = scan(table, rows, None)
        return table, trace.reshape(-1, 4), running(table).sum(dtype=jnp.int32)[None]

    runs, rows = (WHOLE, SPLIT) if plan.axis else (SPLIT, WHOLE)
    return Program(("iterate", plan, packing, shape), iterate, devices, (runs, rows, WHOLE), runs)


@cache
def m_step(plan: Plan, device: Device) -> Program:
    def m_step(state: State, control: Control, bounds: Array) -> Components:
        return _over_runs(em.propose, plan, control, (0,))(state, bounds)

    return Program(("m_step", plan), m_step, (device,))


@cache
def e_step(kernels: Kernels, devices: Devices) -> Program:
    """Build the program that sums over a slab of rows. Each device returns its own sums."""

    def e_step(params: Components, view: Array | None, rows: Rows) -> Totals:
        sums = jax.vmap(partial(accumulate, kernels), (0, None, 0))(params, rows, view)
        return jax.tree.map(lambda array: array[None], sums)

    return Program(("e_step", kernels), e_step, devices, (WHOLE, WHOLE, SPLIT))


@cache
def conclude(plan: Plan, device: Device) -> Program:
    return Program(("conclude", plan), jax.vmap(partial(em.conclude, plan)), (device,))


@cache
def minibatch_steps(plan: Plan, device: Device) -> Program:
    def minibatch_steps(state: State, control: Control, *rest: object) -> State:
        return _over_runs(em.minibatch_steps, plan, control, (0, 0, None))(state, *rest)

    return Program(("minibatch_steps", plan), minibatch_steps, (device,))


@cache
def score(kernels: Kernels, device: Device) -> Program:
    """Build the program for a chunk's responsibilities, log-densities and imputed values."""

    def score(params: Components, rows: Rows) -> tuple:
        z, contribution = classifier(kernels, params)(rows)
        expected = [each.expected and each.expected(z.components) for each in contribution]
        shares = z.components if z.noise is None else jnp.concatenate([z.components, z.noise[None]])
        return shares, z.log_density, expected

    return Program(("score", kernels), jax.vmap(score), (device,))


def _over_runs(function: Callable, plan: Plan, control: Control, rest: tuple) -> Callable:
    """`vmap` a function of (plan, state, control, ...), but not over the shared choices."""
    choices = tuple(Choice(shared[0], own) for shared, own in control.choices)
    axes = jax.tree.map(lambda _: 0, control)
    axes = axes._replace(choices=tuple(each._replace(shared=None) for each in axes.choices))
    batched = jax.vmap(partial(function, plan), (0, axes, *rest))
    return lambda state, *others: batched(state, control._replace(choices=choices), *others)
