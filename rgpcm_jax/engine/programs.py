"""Every compiled program of the engine: a kernel for one start, vmapped over many."""

from functools import cache, partial
from typing import Any

import jax

from rgpcm_jax.engine.devices import SPLIT, WHOLE, Devices, Program
from rgpcm_jax.kernels import em
from rgpcm_jax.kernels.estep.gather import gather
from rgpcm_jax.kernels.mstep.update import Structure, maximise
from rgpcm_jax.kernels.types import Params, Rows


@cache
def iterate(structure: Structure, direct: bool, devices: Devices) -> Program:
    """Several whole iterations, with the starts spread over the devices."""
    batched = jax.vmap(partial(em.iterate, structure, direct), in_axes=(0, 0, 0, None))
    name = "iterate", structure, direct
    return Program(name, batched, devices, (SPLIT, SPLIT, SPLIT, WHOLE), small=True)


@cache
def m_step(structure: Structure, device: Any) -> Program:
    return Program(("m_step", structure), jax.vmap(partial(maximise, structure)), (device,))


@cache
def e_step(direct: bool, devices: Devices) -> Program:
    """Statistics of a block of rows spread over the devices, each giving its own sums."""

    def block_sums(runs: tuple[Params, Any], chunks: Rows) -> Any:
        sums = jax.vmap(lambda params, held_out: gather(params, chunks, held_out, direct))(*runs)
        return jax.tree.map(lambda array: array[None], sums)

    return Program(("e_step", direct), block_sums, devices, (WHOLE, SPLIT))


@cache
def conclude(direct: bool, device: Any) -> Program:
    return Program(("conclude", direct), jax.vmap(partial(em.conclude, direct)), (device,))


@cache
def minibatch_steps(structure: Structure, direct: bool, device: Any) -> Program:
    batched = jax.vmap(partial(em.iterate_batches, structure, direct), in_axes=(0, 0, 0, 0, None))
    return Program(("minibatch_steps", structure, direct), batched, (device,))
