"""What a user's rule or E-step costs."""

from functools import partial

import jax
import jax.numpy as jnp

import rgpcm_jax as rg
from benchmarks.common import describe_machine, mixture_rows, show, timed

RESTATED = rg.Model(
    "restated",
    eigenvalues=lambda variances, shares, bounds: jnp.clip(variances, *bounds),
    n_parameters=lambda g, p: g * p * (p + 1) // 2,
)


def cost_of_a_rule() -> None:
    rows = []
    for n, p in ((180, 5), (1100, 9), (3000, 20)):
        calls = [partial(rg.select, mixture_rows(n, p, 3), models=m) for m in (RESTATED, "VV")]
        first = timed(calls[0])[0]
        mine, built_in = (timed(call, 8)[0] for call in calls)
        rows.append(
            {"table": f"{n} x {p}", "first s": first, "s": mine, "over VV": mine / built_in}
        )
    show("select with a rule that restates VV", rows)


def softmax(log_joint: jax.Array, v: jax.Array, key: jax.Array) -> jax.Array:
    return jax.nn.softmax(log_joint, axis=1)


def cost_of_an_e_step() -> None:
    rows = []
    for n, p in ((200, 5), (2000, 10), (20_000, 3)):
        fit = partial(rg.fit, mixture_rows(n, p, 3), 3, n_starts=16)
        own = partial(fit, schedule=rg.Schedule("none", posterior=softmax))
        plain = partial(fit, schedule="none")
        rows.append({"table": f"{n} x {p}", "over plain": timed(own, 8)[0] / timed(plain, 8)[0]})
    show("fit from 16 starts, with a posterior that restates the softmax", rows)


if __name__ == "__main__":
    describe_machine()
    cost_of_a_rule()
    cost_of_an_e_step()
