"""Every compiled program of the engine: a kernel for one start, vmapped over many."""

from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, Device, lax

from rgpcm_jax.engine import stepping
from rgpcm_jax.engine.compiling import Program
from rgpcm_jax.engine.data import Chunks
from rgpcm_jax.engine.hardware import SPLIT, WHOLE, Devices
from rgpcm_jax.engine.packing import Packing
from rgpcm_jax.engine.plans import Plan, Shape
from rgpcm_jax.engine.runs import Batch
from rgpcm_jax.kernels.algebra import choose
from rgpcm_jax.kernels.block import Bounds, Health, Kernels
from rgpcm_jax.kernels.em import Iterate, Status, Steps
from rgpcm_jax.kernels.estep import Expectation, accumulate, classifier, expectation
from rgpcm_jax.kernels.mixture import Components, Rows, Totals
from rgpcm_jax.kernels.stepwise import stepwise

SCANS = 128  # the most scans in one launch


class _Launch(NamedTuple):
    table: Array
    trace: Array
    n_scans: Array


@cache
def iterate(plan: Plan, packing: Packing, shape: Shape, devices: Devices) -> Program:
    """Build the program that iterates runs. It returns them, their trace, and how many still run.

    An accelerator takes all the runs through one scan. A CPU repeatedly scans the first few that
    still run, until only `least` are left. The devices share out the runs, or the rows if
    the plan has an axis.
    """

    def scan(table: Array, chunks: Chunks, used: Array | None) -> tuple[Array, Array]:
        batch = packing.unpack(table)

        def one(run: Batch, bounds: Bounds) -> tuple[tuple, Array]:
            return stepping.step(plan, stepping.steps_on(plan, run, chunks, used), run, bounds)

        def every_run(carry: tuple, bounds: Array) -> tuple[tuple, Array]:
            runs = batch._replace(iterate=carry[0], momentum=carry[1])
            return stepping.over_runs(one, runs, bounds, in_axes=(0,))

        iterations = jnp.arange(shape.steps, dtype=jnp.int32)[:, None] + batch.iterate.n_iter[None]
        each = jnp.arange(len(table), dtype=jnp.int32)[None]
        places = each, jnp.minimum(iterations, batch.step_bounds.shape[1] - 1)
        schedule = batch.step_bounds.at[places].get(mode="promise_in_bounds")
        (last, momentum), entries = lax.scan(every_run, (batch.iterate, batch.momentum), schedule)
        ids = jnp.where(iterations < last.n_iter[None], batch.id[None], -1)
        entries = jnp.concatenate([ids[..., None].astype(entries.dtype), entries], axis=2)
        batch = batch._replace(iterate=last, momentum=momentum)
        return packing.pack(batch, table.dtype), entries.reshape(-1, 4)

    def iterate(table: Array, chunks: Chunks, sizes: Array) -> tuple[Array, Array, Array]:
        used, most_scans, least = sizes

        def next_scan(last: _Launch) -> _Launch:
            first = jnp.argsort(~packing.running(last.table), stable=True)[: shape.at_once]
            some = last.table.at[first].get(mode="promise_in_bounds")
            some, entries = scan(some, chunks, None if plan.capacity == 1 else used)
            return _Launch(
                table=last.table.at[first].set(some, mode="promise_in_bounds", unique_indices=True),
                trace=last.trace.at[last.n_scans].set(entries),
                n_scans=last.n_scans + 1,
            )

        def go_on(last: _Launch) -> Array:
            return (last.n_scans < most_scans) & (packing.running(last.table).sum() > least)

        if plan.skips_idle:
            trace = jnp.full((SCANS, shape.steps * shape.at_once, 4), -1, table.dtype)
            table, trace, _ = lax.while_loop(go_on, next_scan, _Launch(table, trace, jnp.int32(0)))
        else:
            table, trace = scan(table, chunks, None)
        return table, trace.reshape(-1, 4), packing.running(table).sum(dtype=jnp.int32)[None]

    runs, rows = (WHOLE, SPLIT) if plan.axis else (SPLIT, WHOLE)
    return Program(("iterate", plan, packing, shape), iterate, devices, (runs, rows, WHOLE), runs)


# On rows that come in slabs, the host cuts the step in three: before, at and after its E-step.


@cache
def before_e_step(plan: Plan, device: Device) -> Program:
    """Build the program that gives the parameters at which the step asks for its E-step."""

    def one(run: Batch, bounds: Bounds) -> Components:
        asked = []

        def expect(params: Components) -> Expectation:
            asked.append(params)
            last = run.iterate
            sound = Health(*[jnp.array(False)] * len(Health._fields))
            return Expectation(last.statistics, last.loglik, last.icl_entropy, sound)

        stepping.step(plan, Steps(partial(stepping.maximise, plan, run), expect), run, bounds)
        return asked[0]

    return Program(("m_step", plan), partial(stepping.over_runs, one, in_axes=(0,)), (device,))


@cache
def e_step(kernels: Kernels, devices: Devices) -> Program:
    """Build the program that sums over a slab of rows. Each device returns its own sums."""

    def e_step(params: Components, views: Array | None, chunks: Chunks) -> Totals:
        def one(params: Components, view: Array | None) -> Totals:
            return accumulate(kernels, params, partial(chunks.rows, view), len(chunks.weights))

        return jax.tree.map(lambda array: array[None], jax.vmap(one)(params, views))

    return Program(("e_step", kernels), e_step, devices, (WHOLE, WHOLE, SPLIT))


@cache
def after_e_step(plan: Plan, device: Device) -> Program:
    """Build the program that takes the step, given the results of its M-step and its E-step."""

    def one(run: Batch, bounds: Bounds, params: Components, totals: Totals) -> tuple[tuple, Array]:
        steps = Steps(lambda *_: params, lambda _: expectation(plan.kernels, params, totals))
        return stepping.step(plan, steps, run, bounds)

    every_run = partial(stepping.over_runs, one, in_axes=(0, 0, 0))
    return Program(("conclude", plan), every_run, (device,))


@cache
def minibatch_steps(plan: Plan, device: Device) -> Program:
    def one(run: Batch, bounds: Bounds, step_sizes: Array, minibatches: Chunks) -> Iterate:
        def on_minibatch(last: Iterate, given: tuple[Array, Chunks]) -> tuple[Iterate, None]:
            step_size, chunks = given
            steps = stepping.steps_on(plan, run._replace(view=None), chunks)
            return stepwise(steps, plan.kernels, last, bounds, step_size), None

        moved, _ = lax.scan(on_minibatch, run.iterate, (step_sizes, minibatches))
        return choose(run.iterate.status == int(Status.RUNNING), moved, run.iterate)

    every_run = partial(stepping.over_runs, one, in_axes=(0, 0, None))
    return Program(("minibatch_steps", plan), every_run, (device,))


@cache
def score(kernels: Kernels, same_rows: bool, device: Device) -> Program:
    """Build the program for a chunk's responsibilities, log-densities and imputed values.

    It takes several mixtures, which all score the `same_rows` or each have their own.
    """

    def score(params: Components, rows: Rows) -> tuple:
        z, contribution = classifier(kernels, params)(rows)
        expected = [each.expected and each.expected(z.components) for each in contribution]
        shares = z.components if z.noise is None else jnp.concatenate([z.components, z.noise[None]])
        return shares, z.log_density, expected

    batched = jax.vmap(score, (0, None if same_rows else 0))
    return Program(("score", kernels, same_rows), batched, (device,))
