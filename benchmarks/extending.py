"""What a user's rule or E-step costs, and how good bounds are that are learnt by gradients.

python -m benchmarks.extending [FOLDER]
"""

from contextlib import suppress
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import rgpcm_jax as rg
from benchmarks.common import OUT, describe_machine, mixture_rows, show, standardised, timed
from benchmarks.quality import labelled_sets

MOST_ROWS, FOLDS, STEPS = 1000, 4, 40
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


def learnt_bounds(x: np.ndarray, start: rg.Fit) -> tuple[float, float]:
    """Adam on the logarithms of both bounds, from those of `start`."""
    order = np.random.default_rng(0).permutation(len(x))[: len(x) // FOLDS * FOLDS]
    folds = np.array([np.roll(order.reshape(FOLDS, -1), k, 0) for k in range(FOLDS)])
    rows, z = jnp.asarray(x), jnp.asarray(start.responsibilities)

    def held_out(logs: jax.Array, fold: jax.Array) -> jax.Array:
        rest = fold[1:].ravel()
        run = rg.kernels.run_em(rows[rest], z[rest], bounds=jnp.exp(logs), max_iter=15, tol=0)
        return rg.kernels.log_likelihood(rows[fold[0]], run.params)

    slope = jax.jit(jax.grad(lambda logs: -jax.vmap(partial(held_out, logs))(folds).sum()))
    # A bound that clips nothing has no gradient, so each begins at the fit's own extreme.
    logs = jnp.log(jnp.array([1.1 * start.eigenvalues.min(), 0.9 * start.eigenvalues.max()]))
    adam = optax.chain(optax.zero_nans(), optax.adam(optax.linear_schedule(0.3, 0.02, STEPS)))
    state = adam.init(logs := jnp.sort(logs))
    for _ in range(STEPS):
        step, state = adam.update(slope(logs), state)
        logs = jnp.sort(logs + step)
    return float(jnp.exp(logs[0])), float(jnp.exp(logs[1]))


def compare_bounds() -> None:
    """VV with the true G is fitted to 70% of the rows, and scored on the others."""
    rows = []
    for name, x, y in labelled_sets():
        order = np.random.default_rng(0).permutation(len(x))[:MOST_ROWS]
        x, y, g, n = standardised(x[order]), y[order], len(set(y)), int(0.7 * len(order))
        fits = {rule: rg.fit(x[:n], g, bounds=rule) for rule in ("auto", "cv")}
        with jax.enable_x64(True):
            fits["learnt"] = rg.fit(x[:n], g, bounds=learnt_bounds(x[:n], fits["auto"]))
        with suppress(ValueError):  # singular data have no such bounds
            fits["sample"] = rg.fit(x[:n], g, bounds="sample")
        for rule, fit in fits.items():
            loglik, ari = fit.score_samples(x[n:]).mean(), adjusted_rand_score(y, fit.predict(x))
            rows.append({"data": name, "bounds": rule, "loglik": loglik, "ari": ari})
        pd.DataFrame(rows).to_csv(OUT / "bounds.csv", index=False)
        jax.clear_caches()
    wide = pd.DataFrame(rows).pivot(index="data", columns="bounds")
    gain, ari = (wide[name].sub(wide[name].auto, axis=0) for name in ("loglik", "ari"))
    summary = {"sets": gain.count(), "median gain": gain.median(), "mean gain": gain.mean()}
    summary |= {"better": (gain > 0.01).sum(), "worse": (gain < -0.01).sum()}
    summary |= {"ARI": wide.ari.mean(), "over auto": ari.mean(), "se": ari.sem()}
    show("Held-out log L for each row beside auto's, and ARI", pd.DataFrame(summary).reset_index())


if __name__ == "__main__":
    describe_machine()
    cost_of_a_rule()
    cost_of_an_e_step()
    compare_bounds()
