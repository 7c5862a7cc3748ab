"""A user's E-step in the engine. Its runs open in a program that sees all the rows at once."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from rgpcm_jax.kernels import reweighing
from rgpcm_jax.kernels.estep import Posterior, Reweigh
from rgpcm_jax.kernels.mixture import Rows
from rgpcm_jax.kernels.schedules import Schedule, progress_of
from rgpcm_jax.kernels.traced import Trace, UserFunction

MOST_ROWS = 1_000_000
EXACT_INTEGERS = 2**24  # a launch carries its integers as floats


class Opening(NamedTuple):
    """A schedule's `posterior`, as it stood at the call."""

    function: UserFunction
    progress: tuple[float, ...]  # v in each iteration

    @classmethod
    def of(cls, schedule: object) -> "Opening | None":
        if not isinstance(schedule, Schedule) or schedule.posterior is None:
            return None
        function = UserFunction(schedule.posterior, reweighing.label_of(schedule.posterior))
        return cls(function, tuple(progress_of(schedule).tolist()))

    def traced(self, n: int, sizes: list[int], noise: bool, dtype: np.dtype) -> "TracedOpening":
        """Trace the function on n rows, for each of these numbers of components."""
        v = jax.ShapeDtypeStruct((), dtype)
        key = jax.eval_shape(jax.random.key, 0)
        traces = []
        for g in sizes:
            traces.append(self.function.trace(jax.ShapeDtypeStruct((n, g + noise), dtype), v, key))
            reweighing.check_shape(traces[-1].result, (n, g + noise), self.function.label)
        return TracedOpening(tuple(sizes), tuple(traces), self.progress)


class TracedOpening(NamedTuple):
    sizes: tuple[int, ...]
    traces: tuple[Trace, ...]
    progress: tuple[float, ...]

    def reweigh(self, g: Array, seeds: Array, n_iter: Array, offset: Array) -> Reweigh:
        """Give one run's E-step. The runs of a batch share `g`, so only its branch is taken."""
        v = jnp.asarray(self.progress, offset.dtype).at[n_iter].get(mode="clip")
        key = jax.random.key(0)
        for number in (*seeds, n_iter):
            key = jax.random.fold_in(key, number)

        def branch(size: int, trace: Trace, z: Posterior, rows: Rows) -> tuple[Posterior, Array]:
            return reweighing.reweighed(lambda shown: trace(shown, v, key), size, offset, z, rows)

        branches = [partial(branch, *pair) for pair in zip(self.sizes, self.traces, strict=True)]
        return partial(lax.switch, (jnp.asarray(self.sizes) < g).sum(), branches)


def draws_of(g: np.ndarray, seed: int, numbers: np.ndarray) -> np.ndarray:
    """Return what each run takes into its opening: its G, and two seeds of its own."""
    return np.column_stack([g, np.full(len(g), seed % EXACT_INTEGERS), numbers % EXACT_INTEGERS])
