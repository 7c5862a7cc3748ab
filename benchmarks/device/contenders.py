"""Each contender turns a workload into a call. Preparing it is not timed."""

import runpy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

import rgpcm_jax as rg
from benchmarks.device.workloads import FLOOR, DefaultFit, Iterations, Study, Work, paper_tables

# A peer that makes its runs one after another is timed on this many, and scaled up.
TIMED_RUNS = 3


class Call(NamedTuple):
    run: Callable[[], object]  # returns once the device has finished
    share: float = 1.0  # of the workload's runs


class AbsentError(Exception):
    """The contender cannot do this work, or is not at hand."""


def ours(work: Work, dtype: str, devices: str | None = None) -> Call:
    options: dict[str, Any] = {"dtype": dtype, "devices": devices, "progress": False}
    if isinstance(work, Study):
        options |= {"models": work.models, "n_starts": work.n_starts}
        tables = paper_tables()
        return Call(lambda: [rg.convergence_study(x, work.components, **options) for x in tables])
    tables = work.tables().astype(dtype, copy=False)
    if isinstance(work, DefaultFit):
        return Call(partial(rg.fit, tables[0], work.g, **options))
    options |= {"init": "points", "n_starts": work.n_starts, "schedule": "none"}
    options |= {"bounds": (FLOOR, None), "tol": 0, "max_iter": work.n_iter}
    if len(tables) > 1:
        return Call(partial(rg.select_many, tables, work.g, models=work.model, **options))
    return Call(partial(rg.fit, tables[0], work.g, model=work.model, **options))


def kernels(work: Work, dtype: str) -> Call:
    """`kernels.run_em` under `vmap`, which does what the plain EM does and reads no table."""
    if not isinstance(work, Iterations):
        raise AbsentError("only iterations are timed")
    options: dict[str, Any] = {"model": work.model, "bounds": (FLOOR, None), "tol": 0}

    def one(key: jax.Array, x: jax.Array) -> jax.Array:
        start = rg.kernels.start(key, x, work.g, "points")
        return rg.kernels.run_em(x, start, max_iter=work.n_iter, **options).n_iter

    return _batched(one, work, dtype)


def _batched(
    one: Callable[[jax.Array, jax.Array], jax.Array], work: Iterations, dtype: str
) -> Call:
    """Map `one(key, x)`, which returns its number of iterations, over the starts and the sets."""
    jax.config.update("jax_enable_x64", dtype == "float64")
    batch = jax.jit(jax.vmap(jax.vmap(one, (0, None)), (None, 0)))
    keys = jax.random.split(jax.random.key(0), work.n_starts)
    tables = work.tables().astype(dtype, copy=False)

    def run() -> None:
        if (n_iter := int(batch(keys, tables).max())) < work.n_iter:
            raise RuntimeError(f"it stopped after {n_iter} of {work.n_iter} iterations")

    return Call(run)


def sketch(work: Work, dtype: str, path: str | None) -> Call:
    """A plain EM under `vmap`, from a file with `MODELS`, `random_points`, `run` and `study`."""
    if path is None:
        raise AbsentError("no --sketch was given")
    core = runpy.run_path(path)
    jax.config.update("jax_enable_x64", dtype == "float64")
    jax.config.update("jax_default_matmul_precision", "highest")
    key = jax.random.key(0)
    if isinstance(work, Study) and work.models == ("VV",):
        study = partial(core["study"], model=core["MODELS"]["VV"], n_starts=work.n_starts)
        studies = [jax.jit(partial(study, g=g)) for g in work.components]
        tables = [x.astype(dtype) for x in paper_tables()]
        return Call(lambda: jax.block_until_ready([f(key, x) for f in studies for x in tables]))
    if not isinstance(work, Iterations):
        raise AbsentError("it has no VE, and no default fit")

    def one(key: jax.Array, x: jax.Array) -> jax.Array:
        start = core["random_points"](key, x, work.g)
        model, no_schedule = core["MODELS"][work.model], np.zeros((0, 2), dtype)
        # In float32 its first log L is −∞, and a tolerance of 0 times that would stop it.
        never = -1
        return core["run"](model, x, start, no_schedule, (FLOOR, np.inf), never, work.n_iter).n_iter

    return _batched(one, work, dtype)


def _one_after_another(work: Work, dtype: str, fit: Callable[..., object]) -> Call:
    """Time `fit(work, x, means)` on a few of the runs. Each begins with unit covariances."""
    if not isinstance(work, Iterations):
        raise AbsentError("it has no schedules, and no default fit of this kind")
    tables = work.tables().astype(dtype, copy=False)
    n_runs = len(tables) * work.n_starts
    rng = np.random.default_rng(0)
    chosen = [tables[k % len(tables)] for k in range(min(n_runs, TIMED_RUNS))]
    runs = [(x, x[rng.choice(len(x), work.g, replace=False)]) for x in chosen]
    return Call(lambda: [fit(work, x, means) for x, means in runs], len(runs) / n_runs)


def _unit_covariances(work: Iterations, means: np.ndarray) -> np.ndarray:
    if work.model == "VI":
        return np.ones_like(means)
    return np.tile(np.eye(means.shape[1], dtype=means.dtype), (work.g, 1, 1))


def scikit_learn(work: Work, dtype: str) -> Call:
    """`GaussianMixture` on PyTorch tensors, through the array API."""
    import sklearn
    import torch
    from sklearn.mixture import GaussianMixture

    sklearn.set_config(array_api_dispatch=True)
    on_gpu = jax.default_backend() == "gpu"
    if on_gpu and not torch.cuda.is_available():
        raise AbsentError("this PyTorch cannot use the GPU")
    tensor = partial(torch.asarray, device="cuda" if on_gpu else "cpu")

    def fit(work: Iterations, x: np.ndarray, means: np.ndarray) -> float:
        mixture = GaussianMixture(
            work.g,
            covariance_type="diag" if work.model == "VI" else "full",
            tol=0,
            reg_covar=FLOOR,
            max_iter=work.n_iter - 1,  # it ends with one more E-step
            init_params="random_from_data",
            weights_init=tensor(np.full(work.g, 1 / work.g, x.dtype)),
            means_init=tensor(means),
            precisions_init=tensor(_unit_covariances(work, means)),
        )
        return float(mixture.fit(tensor(x)).lower_bound_)

    return _one_after_another(work, dtype, fit)


def gmmx(work: Work, dtype: str) -> Call:
    from gmmx import EMFitter, GaussianMixtureModelJax

    if dtype != "float32":
        raise AbsentError("it computes only in float32")

    def fit(work: Iterations, x: np.ndarray, means: np.ndarray) -> float:
        start = GaussianMixtureModelJax.from_squeezed(
            means=means,
            covariances=_unit_covariances(work, means),
            weights=np.full(work.g, 1 / work.g, x.dtype),
            covariance_type="diag" if work.model == "VI" else "full",
        )
        result = EMFitter(max_iter=work.n_iter, tol=0.0, reg_covar=FLOOR).fit(x=x, gmm=start)
        if result.n_iter < work.n_iter:
            raise RuntimeError(f"it stopped after {result.n_iter} of {work.n_iter} iterations")
        return float(result.log_likelihood)

    return _one_after_another(work, dtype, fit)
