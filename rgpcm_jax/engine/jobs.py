"""What the engine is asked to run and what it gives back, and their padded form in between.

All arrays here are NumPy's, with one entry for each run along the first axis.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from rgpcm_jax.engine.data import take
from rgpcm_jax.kernels.em import Control, State
from rgpcm_jax.kernels.mstep.update import Structure
from rgpcm_jax.kernels.types import Moments, Params, Status
from rgpcm_jax.models import Model


class Settings(NamedTuple):
    """What all the runs of a call share."""

    tol: float
    max_iter: int
    inner_iter: int | None
    ratio: bool
    offset: float  # added to a log-likelihood, gives it in the caller's units
    devices: tuple[Any, ...]
    seed: int
    batch_size: int | None = None
    step_size: Callable[[Any], Any] | None = None


class Job(NamedTuple):
    """Runs of one model and one number of components."""

    model: Model
    moments: Any  # Moments for the first M-step
    intervals: np.ndarray  # (runs, k, 2): bounds for each iteration; the last hold from then on
    min_iter: np.ndarray
    previous: Any = None  # Params to go on from, which matter where the M-step is iterative
    held_out: np.ndarray | None = None

    @property
    def n_runs(self) -> int:
        return len(self.intervals)

    @property
    def n_components(self) -> int:
        return self.moments.counts.shape[1]

    def only(self, index: np.ndarray) -> "Job":
        return Job(self.model, *take(self[1:], index))


class Outcome(NamedTuple):
    """How each run ended. A trace has a row per iteration: log L, least and greatest eigenvalue."""

    params: Any
    moments: Any
    loglik: np.ndarray
    n_iter: np.ndarray
    status: np.ndarray
    traces: np.ndarray  # of objects, since their lengths differ

    @property
    def succeeded(self) -> np.ndarray:
        return (self.status == Status.CONVERGED) | (self.status == Status.MAX_ITER)


class Runs(NamedTuple):
    """Runs padded to one shape, so that they can share a program."""

    state: Any
    control: Any
    intervals: np.ndarray


def structure_of(model: Model, settings: Settings) -> Structure:
    return Structure.of(model, settings.inner_iter, settings.ratio)


def pad(job: Job, width: int, length: int, settings: Settings, dtype: np.dtype) -> Runs:
    """Give a job `width` components and `length` intervals."""
    count, g = job.n_runs, job.n_components
    counts, means, scatter, noise_count = job.moments
    if job.model.diagonal and scatter.ndim == 4:
        scatter = np.diagonal(scatter, axis1=2, axis2=3)

    def widen(array: np.ndarray, fill: float = 0) -> Any:
        wide = np.full((count, width, *array.shape[2:]), fill, dtype)
        wide[:, :g] = array
        return wide

    def each(value: Any, kind: np.dtype | type = dtype) -> Any:
        return None if value is None else np.broadcast_to(value, count).astype(kind)

    moments: Any = Moments(widen(counts), widen(means), widen(scatter), each(noise_count))
    eigenvalues = np.ones_like(means) if job.previous is None else job.previous.eigenvalues
    params = Params(
        np.zeros_like(moments.counts),
        moments.means.copy(),
        widen(eigenvalues, 1),
        _first_axes(job, width, dtype),
        each(noise_count),
    )
    status = np.where((counts > 0).all(1), Status.RUNNING, Status.EMPTY)
    state = State(params, moments, each(np.nan), each(0, np.int32), each(status, np.int32))
    rule = structure_of(job.model, settings).rules.index(job.model.rule)
    control = Control(
        rule=each(rule, np.int32),
        min_iter=each(job.min_iter, np.int32),
        max_iter=each(settings.max_iter, np.int32),
        tol=each(settings.tol),
        offset=each(settings.offset),
        held_out=each(job.held_out, np.int32),
    )
    steps = np.minimum(np.arange(length), job.intervals.shape[1] - 1)
    with np.errstate(over="ignore"):  # a ceiling beyond float32 is no ceiling
        return Runs(state, control, job.intervals[:, steps].astype(dtype))


def unpad(state: Any, traces: np.ndarray, g: int) -> Outcome:
    """The finished runs of one job, with its own `g` components."""
    params, moments = jax.tree.map(
        lambda array: array[:, :g] if array.ndim > 1 else array, (state.params, state.moments)
    )
    loglik = state.loglik.astype(np.float64)
    return Outcome(params, moments, loglik, state.n_iter, state.status, traces)


def _first_axes(job: Job, width: int, dtype: np.dtype) -> Any:
    """Common axes begin as the eigenvectors of W. The M-step finds the other kinds unaided."""
    if job.model.diagonal:
        return None
    if job.model.orientation != "common":
        frames = width if job.model.orientation == "own" else 1
        return np.tile(np.eye(job.moments.means.shape[2], dtype=dtype), (job.n_runs, frames, 1, 1))
    if job.previous is not None:
        return job.previous.eigenvectors[:, :1].astype(dtype)
    pooled = np.einsum("rg,rgij->rij", job.moments.counts, job.moments.scatter)
    return np.linalg.eigh(pooled)[1][:, None].astype(dtype)
