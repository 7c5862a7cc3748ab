"""Name the engine's output: a `Fit` in fitted units, or the reason that there is none."""

from typing import Any

import jax
import numpy as np
import pandas as pd

from rgpcm_jax.constraints import Ratio, Schedule
from rgpcm_jax.engine.data import take
from rgpcm_jax.fitting.bounds.spectrum import singularity
from rgpcm_jax.fitting.problem import Problem
from rgpcm_jax.fitting.search import Tally
from rgpcm_jax.fitting.starts.generated import Generated
from rgpcm_jax.fitting.starts.source import Starts
from rgpcm_jax.fitting.waves import Cell, Pair, plan_course
from rgpcm_jax.kernels.types import Status
from rgpcm_jax.results.fit import Fit
from rgpcm_jax.results.record import History, Record, Training

STATUS_NAMES = np.array([status.name.lower() for status in Status], object)
# Smaller data are copied, so that the caller may change them. Larger data are only referred to.
COPY_BYTES = 2**26


def keep_rows(problem: Problem) -> Training:
    data = problem.data
    x = data.x.copy() if data.x.nbytes <= COPY_BYTES else data.x
    return Training(x, data.weights, data.known, data.n_gaps)


def assemble(
    problem: Problem,
    starts: Starts,
    cell: Cell,
    tally: Tally,
    bounds: Pair,
    cv: pd.DataFrame | None,
    training: Training,
) -> Fit:
    assert tally.leaders is not None
    options, area, offset = problem.options, problem.size**2, problem.settings.offset
    best = int(tally.leading[0])
    params: Any = jax.tree.map(lambda a: np.array(a, np.float64), take(tally.leaders.params, 0))
    means = params.means * problem.size + (problem.columns.mean - problem.center) / problem.scale
    eigenvalues = params.eigenvalues * area
    if isinstance(options.bounds, Ratio):
        used = eigenvalues.min(), eigenvalues.min() * options.bounds.c
    else:
        used = bounds[0] * area, bounds[1] * area
    # Drawn starts number their components by chance. The largest comes first instead.
    order = np.arange(cell.g)
    if isinstance(starts, Generated) and problem.data.known is None:
        z = np.round(params.weights, 5)
        order = np.lexsort((params.means.sum(1), -z))
    axes = params.eigenvectors
    total = params.weights.sum() + (params.noise_weight or 0.0)  # 1, but for float32's rounding

    trace = tally.traces[best] * [1, area, area] + [offset, 0, 0]
    schedule = Schedule(tally.regimes[best]) if options.schedule is None else options.schedule
    intervals = (
        plan_course(problem, Schedule("none") if tally.screened else schedule, bounds).intervals
        * area
    )
    recipes = [starts.recipe(i) for i in range(len(tally.loglik))]
    record = Record(
        model=cell.model.name,
        weights=params.weights[order] / total,
        means=means[order],
        eigenvalues=np.clip(eigenvalues, *used)[order],
        axes=axes if axes is None or len(axes) == 1 else axes[order],
        noise_weight=float(params.noise_weight / total) if options.noise else None,
        box=np.array([problem.columns.low, problem.columns.high]) if options.noise else None,
        center=problem.center,
        scale=problem.scale,
        columns=problem.matrix.columns,
        bounds=(float(used[0]), float(used[1])),
        bounds_rule=_rule_name(problem),
        loglik=float(trace[-1, 0]),
        n_observations=problem.data.total_weight,
        converged=bool(tally.status[best] == Status.CONVERGED),
        allows_gaps=options.allow_gaps,
        trace=trace,
        intervals=np.array([used]) if isinstance(options.bounds, Ratio) else intervals,
        starts={
            "init": [recipe.init for recipe in recipes],
            "scaling": [recipe.scaling for recipe in recipes],
            "regime": tally.regimes,
            "loglik": tally.loglik + offset,
            "n_iter": tally.n_iter,
            "status": list(STATUS_NAMES[tally.status]),
        },
        cv=None if cv is None else cv.to_numpy(),
    )
    return Fit(record, training, History(tally.traces, offset))


def failure_status(tally: Tally) -> str:
    """The commonest way in which a cell's starts failed."""
    return "empty" if (tally.status == Status.EMPTY).mean() > 0.5 else "degenerate"


def explain_failure(problem: Problem, tallies: list[Tally], subject: str) -> str:
    status = np.concatenate([tally.status for tally in tallies])
    degenerate, empty = (status == Status.DEGENERATE).sum(), (status == Status.EMPTY).sum()
    causes, remedies = [], ["ask for fewer components"]
    if degenerate:
        why = singularity(problem)
        causes.append(
            f"{degenerate} degenerate (a covariance became singular{f', and {why}' if why else ''})"
        )
        if problem.options.bounds in ("auto", "cv"):
            remedies.insert(
                0,
                "pass scale=True" if not problem.options.scale else "give a higher floor in bounds",
            )
        else:
            remedies.insert(0, "use bounds='auto' or a higher floor")
        if problem.options.dtype == np.float32:
            remedies.append("use dtype='float64'")
    if empty:
        causes.append(f"{empty} empty (a component lost all its rows)")
    advice = ", ".join(remedies) + ", or try other starts."
    return (
        f"Every start of {subject} failed: {' and '.join(causes)}. {advice[0].upper()}{advice[1:]}"
    )


def _rule_name(problem: Problem) -> str:
    bounds = problem.options.bounds
    if isinstance(bounds, Ratio):
        return f"ratio {bounds.c:g}"
    if isinstance(bounds, tuple):
        return "none" if bounds == (0, np.inf) else "given"
    return bounds
