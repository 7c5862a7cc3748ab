"""Every compiled program of the engine: a kernel for one start, vmapped over many."""

from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
from jax import Array, Device, lax

from rgpcm_jax.em import step as em
from rgpcm_jax.em.estep import classifier, gather
from rgpcm_jax.em.kernel import Kernels, Plan
from rgpcm_jax.em.types import Choice, Components, Control, Rows, State, Status, Totals
from rgpcm_jax.engine.batches import Batch
from rgpcm_jax.engine.compiling import Program
from rgpcm_jax.engine.devices import SPLIT, WHOLE, Devices
from rgpcm_jax.engine.packing import Packing, Tables


@cache
def iterate(plan: Plan, packing: Packing, length: int, devices: Devices) -> Program:
    """A scan over the next bounds of every run. It may rest after `steps`, or once `least` go on.

    Gives the runs, their traces, and how many still run. The devices share out the runs, or the
    rows if the plan has an axis.
    """

    def iterate(tables: Tables, rows: Rows, sizes: Array) -> tuple[Tables, Array, Array]:
        (state, control, intervals), (used, steps, least) = packing.unpack(tables), sizes
        step = _over_runs(em.step, plan, control, (0, None, None))

        def running(state: State) -> Array:
            return (state.status == int(Status.RUNNING)).sum(dtype=jnp.int32)

        def next_step(state: State, inputs: tuple[Array, Array]) -> tuple[State, Array]:
            k, bounds = inputs
            if not plan.rests:
                return step(state, bounds, rows, None)
            rest = state, jnp.zeros((len(bounds), 3), bounds.dtype)
            go_on = (k < steps) & (running(state) > least)
            return lax.cond(go_on, lambda: step(state, bounds, rows, used), lambda: rest)

        ahead = jnp.arange(length, dtype=jnp.int32)
        places = jnp.minimum(ahead[:, None] + state.n_iter[None], intervals.shape[1] - 1)
        schedule = intervals.at[jnp.arange(len(intervals), dtype=jnp.int32)[None], places]
        state, traces = lax.scan(next_step, state, (ahead, schedule.get(mode="promise_in_bounds")))
        return (
            packing.pack(Batch(state, control, intervals)),
            traces.swapaxes(0, 1),
            running(state)[None],
        )

    runs, rows = (WHOLE, SPLIT) if plan.axis else (SPLIT, WHOLE)
    return Program(("iterate", plan, packing, length), iterate, devices, (runs, rows, WHOLE), runs)


@cache
def m_step(plan: Plan, device: Device) -> Program:
    def m_step(state: State, control: Control, bounds: Array) -> Components:
        return _over_runs(em.propose, plan, control, (0,))(state, bounds)

    return Program(("m_step", plan), m_step, (device,))


@cache
def e_step(kernels: Kernels, devices: Devices) -> Program:
    """Sums over a slab of rows spread over the devices, each giving its own."""

    def e_step(params: Components, view: Array | None, rows: Rows) -> Totals:
        sums = jax.vmap(partial(gather, kernels), (0, None, 0))(params, rows, view)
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
    """Responsibilities, log-densities, and rows with their gaps filled, under each mixture."""

    def score(params: Components, rows: Rows) -> tuple:
        z, found = classifier(kernels, params)(rows)
        expected = [each.expected and each.expected(z.components) for each in found]
        shares = z.components if z.noise is None else jnp.concatenate([z.components, z.noise[None]])
        return shares, z.log_density, expected

    return Program(("score", kernels), jax.vmap(score, (0, None)), (device,))


def _over_runs(function: Callable, plan: Plan, control: Control, rest: tuple) -> Callable:
    """`vmap` a function of (plan, state, control, ...), but not over the shared choices."""
    choices = tuple(Choice(shared[0], own) for shared, own in control.choices)
    axes = jax.tree.map(lambda _: 0, control)
    axes = axes._replace(choices=tuple(each._replace(shared=None) for each in axes.choices))
    batched = jax.vmap(partial(function, plan), (0, axes, *rest))
    return lambda state, *others: batched(state, control._replace(choices=choices), *others)
