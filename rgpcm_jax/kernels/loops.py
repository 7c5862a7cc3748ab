"""A loop that stops early, and can be differentiated all the same."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from rgpcm_jax.kernels.algebra import Tree

Flag = Bool[Array, ""]


class _Carry(NamedTuple):
    value: Any
    go_on: Flag
    n_turns: Array


def repeat(
    body: Callable[[Tree, Array], tuple[Tree, Flag]], start: Tree, most: int | Array
) -> Tree:
    """Apply `body(value, count)` until its flag says to stop, at least once and at `most` times.

    A `while_loop` has no reverse derivative. So if `most` is static, the derivative is that of a
    scan of that length, whose later turns do nothing.
    """

    def turn(last: _Carry) -> _Carry:
        value, go_on = body(last.value, last.n_turns)
        return _Carry(value, go_on, last.n_turns + 1)

    first = _Carry(start, jnp.array(True), jnp.int32(0))
    if not isinstance(most, int):
        return _until_done(turn, first, most).value

    closed_turn, constants = without_closure(turn, first)

    @jax.custom_jvp
    def loop(constants: list, first: _Carry) -> _Carry:
        return _until_done(partial(closed_turn, constants), first, most)

    def scanned(constants: list, first: _Carry) -> _Carry:
        @partial(jax.checkpoint, prevent_cse=False)
        def masked(last: _Carry, _: None) -> tuple[_Carry, None]:
            return lax.cond(last.go_on, partial(closed_turn, constants), lambda c: c, last), None

        return lax.scan(masked, first, length=most)[0]

    loop.defjvp(partial(jax.jvp, scanned))
    return loop(constants, first).value


def without_closure(function: Callable, *arguments: object) -> tuple[Callable, list]:
    """Return `function` with all that it closes over as a new first argument, and that argument.

    A custom derivative sees only its arguments.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)

    def closed(constants: list, *arguments: object) -> Any:
        leaves = jax.core.eval_jaxpr(traced.jaxpr, constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    return closed, list(traced.consts)


def _until_done(turn: Callable[[_Carry], _Carry], first: _Carry, most: int | Array) -> _Carry:
    return lax.while_loop(lambda last: last.go_on & (last.n_turns < most), turn, first)
