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
    stops = {"100 iterations": {"tol": 0, "max_iter": 100}, "to convergence": {}}
    for n, p in ((200, 5), (2000, 10), (20_000, 3)):
        row = {"table": f"{n} x {p}"}
        for name, stop in stops.items():
            fit = partial(rg.fit, mixture_rows(n, p, 3), 3, n_starts=16, **stop)
            own = partial(fit, schedule=rg.Schedule("none", posterior=softmax))
            plain = partial(fit, schedule="none")
            row[name] = timed(own, 3)[0] / timed(plain, 3)[0]
        rows.append(row)
    show("fit from 16 starts: a posterior that restates the softmax, over plain EM", rows)


if __name__ == "__main__":
    describe_machine()
    cost_of_a_rule()
    cost_of_an_e_step()
