"""Name the search's output: a `Fit` in fitted units for each candidate, or why there is none."""

from dataclasses import replace

import jax
import numpy as np

from rgpcm_jax.bounds.spectrum import singularity
from rgpcm_jax.constraints import Ratio
from rgpcm_jax.engine.devices import DeviceNames
from rgpcm_jax.errors import FitError
from rgpcm_jax.kernels.types import Status
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.results.fit import Fit
from rgpcm_jax.results.record import History, Record, Training
from rgpcm_jax.results.selection import Entry, Key
from rgpcm_jax.search.candidate import Candidate
from rgpcm_jax.search.grid import Grid
from rgpcm_jax.search.launch import intervals_of

STATUS_NAMES = np.array([status.name.lower() for status in Status], object)
# Smaller data are copied, so that the caller may change them. Larger data are only referred to.
COPY_BYTES = 2**26


def gather_results(problem: Problem, grid: Grid, found: list[Candidate]) -> dict[Key, Entry]:
    """An entry for each cell of the grid. It is an error if none has a fit."""
    if not any(candidate.leaders for candidate in found):
        raise FitError(_explain_failure(problem, found))
    options, training, entries = problem.options, _keep_rows(problem), {}
    by_key = {candidate.key: candidate for candidate in found}
    for transform in options.transform:
        for model, g, family in grid.cells:
            key = model.name, g, family, transform
            if (c := by_key.get(key)) is None:
                count = model.n_parameters(g, problem.data.p, options.fixed, family, options.noise)
                entries[key] = Entry("skipped", count, 0)
                continue
            empty = not c.leaders and (_statuses(c) == Status.EMPTY).mean() > 0.5
            result = _fit(c, training) if c.leaders else "empty" if empty else "degenerate"
            entries[key] = Entry(result, c.n_parameters, len(c.endings))
    return entries


def _keep_rows(problem: Problem) -> Training:
    data, options = problem.data, problem.options
    x = data.x.copy() if data.x.nbytes <= COPY_BYTES else data.x
    chosen = () if options.devices == tuple(jax.devices()) else options.devices
    # What cannot be pickled, or belongs to the search, is left out.
    unneeded = dict.fromkeys(("init", "schedule", "step_size", "sample_weight", "known_labels"))
    portable = replace(options, devices=DeviceNames(chosen).names, **unneeded)  # type: ignore[arg-type]
    return Training(x, data.weights, data.known, data.n_gaps, portable)


def _fit(candidate: Candidate, training: Training) -> Fit:
    problem, runs, basis = candidate.problem, candidate.leaders, candidate.basis
    assert runs is not None
    options, area, offset = problem.options, problem.size**2, problem.data.offset
    params, best = runs.params(0), int(runs.start[0])
    means, eigenvalues, axes = params.means, params.eigenvalues * area, params.eigenvectors
    if isinstance(options.bounds, Ratio):
        bounds = eigenvalues.min(), eigenvalues.min() * options.bounds.c
        intervals = np.array([bounds])
    else:
        bounds = candidate.bounds[0] * area, candidate.bounds[1] * area
        regime = "none" if candidate.restarted else candidate.regime(best)
        intervals = intervals_of(problem, regime, candidate.bounds) * area
    if basis is not None:
        flat = np.full((candidate.g, runs.data.n_flat), bounds[0])
        means, eigenvalues = means @ basis.T, np.hstack([flat, eigenvalues])
    if "covariances" not in options.fixed:
        eigenvalues = np.clip(eigenvalues, *bounds)
    # Drawn starts number their components by chance. The largest comes first instead.
    order = np.arange(candidate.g)
    if candidate.starts.drawn and not candidate.starts.numbered and problem.data.known is None:
        order = np.lexsort((means.sum(1), -np.round(params.weights, 5)))
    total = params.weights.sum() + (params.noise_weight or 0.0)  # 1, but for float32's rounding

    trace = runs.traces[0] * [1, area, area] + [offset, 0, 0]
    trace[-1, 1:] = eigenvalues.min(), eigenvalues.max()
    endings = [candidate.endings[i] for i in range(len(candidate.endings))]
    recipes = [candidate.starts.recipe(i) for i in range(len(endings))]
    frame = None if problem.box is None else problem.box.frame
    nu = params.degrees_of_freedom
    record = Record(
        model=candidate.model.name,
        weights=params.weights[order] / total,
        means=problem.fitted(means)[order],
        eigenvalues=eigenvalues[order],
        axes=axes if axes is None or len(axes) == 1 else axes[order],
        noise_weight=float(params.noise_weight / total) if options.noise else None,
        box=np.array([problem.columns.low, problem.columns.high]) if options.noise else None,
        center=problem.center,
        scale=problem.scale,
        columns=problem.matrix.columns,
        bounds=(float(bounds[0]), float(bounds[1])),
        bounds_rule=_rule_name(problem),
        loglik=float(trace[-1, 0]),
        n_observations=problem.data.total_weight,
        converged=bool(runs.state.status[0] == Status.CONVERGED),
        allows_gaps=options.missing == "em",
        trace=trace,
        intervals=intervals,
        starts={
            "init": [recipe.init for recipe in recipes],
            "scaling": [recipe.scaling for recipe in recipes],
            "regime": [candidate.regime(i) for i in range(len(endings))],
            "loglik": np.array([ending.loglik for ending in endings]),
            "n_iter": np.array([len(ending.trace) for ending in endings]),
            "status": [STATUS_NAMES[ending.status] for ending in endings],
        },
        cv=candidate.cv,
        icl=candidate.score("icl"),
        degrees_of_freedom=None if nu is None else float(nu),
        power=None if problem.power is None else np.array(problem.power),
        fixed=options.fixed,
        noise_frame=None
        if frame is None
        else np.vstack([problem.fitted(frame[0]), frame[1:] * problem.size]),
        span=basis,
    )
    traces = np.fromiter((ending.trace for ending in endings), object, len(endings))
    return Fit(record, training, History(traces, offset))


def _statuses(candidate: Candidate) -> np.ndarray:
    return np.array([ending.status for ending in candidate.endings.values()])


def _explain_failure(problem: Problem, candidates: list[Candidate]) -> str:
    status, first = np.concatenate([_statuses(c) for c in candidates]), candidates[0]
    alone = len(candidates) == 1
    subject = f"{first.model.name} with {first.g} components" if alone else "every model"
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
