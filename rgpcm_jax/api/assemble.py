"""Name the search's output: a `Fit` in fitted units for each candidate, or why there is none."""

from dataclasses import replace

import jax
import numpy as np

from rgpcm_jax.blocks.gaussian.bounds.spectrum import singularity
from rgpcm_jax.blocks.gaussian.fitted import FittedGaussian
from rgpcm_jax.blocks.specify import specify
from rgpcm_jax.constraints import Ratio
from rgpcm_jax.em.types import Status
from rgpcm_jax.engine.data import take
from rgpcm_jax.engine.devices import DeviceNames
from rgpcm_jax.errors import FitError
from rgpcm_jax.fitting.grid import Grid, cell_of, key_of
from rgpcm_jax.options.criteria import penalty
from rgpcm_jax.problem.pose import Problem
from rgpcm_jax.results.fit import Fit
from rgpcm_jax.results.record import History, Record, Training
from rgpcm_jax.results.selection import Entry, Key
from rgpcm_jax.search.candidate import Candidate
from rgpcm_jax.search.launch import intervals_of

STATUS_NAMES = np.array([status.name.lower() for status in Status], object)
# Smaller data are copied, so that the caller may change them. Larger data are only referred to.
COPY_BYTES = 2**26


def gather_results(problem: Problem, grid: Grid, found: list[Candidate]) -> dict[Key, Entry]:
    """An entry for each cell of the grid. It is an error if none has a fit."""
    if not any(candidate.leaders for candidate in found):
        raise FitError(_explain_failure(problem, found))
    options, training, entries = problem.options, _keep_rows(problem), {}
    by_key = {key_of(candidate): candidate for candidate in found}
    forms = [(model, family) for model in grid.models for family in grid.families]
    specs = dict(zip(forms, specify(problem, forms), strict=True))
    for transform in options.transform:
        for model, g, family in grid.cells:
            key = model.name, g, family, transform
            if (c := by_key.get(key)) is None:
                entries[key] = Entry("skipped", specs[model, family].n_parameters(g), 0)
                continue
            empty = not c.leaders and (_statuses(c) == Status.EMPTY).mean() > 0.5
            result = _fit(c, training) if c.leaders else "empty" if empty else "degenerate"
            used = result.n_parameters if isinstance(result, Fit) else c.n_parameters
            entries[key] = Entry(result, used, len(c.endings))
    return entries


def _keep_rows(problem: Problem) -> Training:
    data, options = problem.data, problem.options
    x = data.x.copy() if data.x.nbytes <= COPY_BYTES else data.x
    chosen = () if options.devices == tuple(jax.devices()) else options.devices
    # What cannot be pickled, or belongs to the search, is left out.
    per_row = "sample_weight", "survey_weight", "known_labels"
    unneeded = dict.fromkeys(("init", "schedule", "step_size", *per_row))
    portable = replace(options, devices=DeviceNames(chosen).names, **unneeded)  # type: ignore[arg-type]
    return Training(x, data.weights, data.known, data.n_gaps, portable, data.codes)


def _fit(candidate: Candidate, training: Training) -> Fit:
    problem, runs = candidate.problem, candidate.best
    options, units, offset = problem.options, problem.units, problem.data.offset
    working, weights = runs.fitted(0), runs.state.params.weights[0].astype(float)
    blocks, (bonus, n_spared) = list(map(units.fitted_block, working)), runs.bonus[:, 0]
    regime = "none" if candidate.restarted else candidate.regime(int(runs.arrays.number[0]))
    intervals = units.fitted_variances(intervals_of(problem, regime, candidate.bounds))
    # What EM climbed is shown as it was, but moved so that it ends at the log-likelihood.
    trace = runs.arrays.traces[0]
    trace = np.column_stack([trace[:, 0] + offset - bonus, units.fitted_variances(trace[:, 1:])])
    if isinstance(gaussian := blocks[0], FittedGaussian):
        if isinstance(options.bounds, Ratio):
            intervals = gaussian.eigenvalues.min() * np.array([[1, options.bounds.c]])
        if "covariances" not in options.fixed:
            rounding = 100 * float(np.finfo(options.dtype).eps)
            blocks[0] = gaussian = gaussian.rounded_to(tuple(intervals[-1]), rounding)
        trace[-1, 1:] = gaussian.eigenvalues.min(), gaussian.eigenvalues.max()
    relevance = None
    if options.choose_columns or problem.data.codes is not None:
        price = penalty(options.criterion, problem.data.total_weight)
        pairs = zip(working, take(runs.state.statistics.blocks, 0), strict=True)
        relevance = np.concatenate([block.relevance(found, price) for block, found in pairs])
    # Drawn starts number their components by chance. The largest comes first instead.
    order = np.arange(candidate.g)
    if candidate.starts.drawn and not candidate.starts.numbered and problem.data.known is None:
        first = working[0].means.sum(1) if isinstance(working[0], FittedGaussian) else order
        order = np.lexsort((first, -np.round(weights, 5)))
    noise = runs.state.params.noise_weight
    total = weights.sum() + (0 if noise is None else float(noise[0]))  # 1, but for rounding

    numbers = sorted(candidate.endings, key=lambda i: (i < 0, abs(i)))
    endings, recipes = [candidate.endings[i] for i in numbers], list(map(candidate.recipe, numbers))
    frame = None if problem.box is None else problem.box.frame
    if frame is not None:
        frame = np.vstack([units.fitted_points(frame[0]), frame[1:] * units.size])
    record = Record(
        weights=weights[order] / total,
        blocks=tuple(block.reordered(order) for block in blocks),
        categories=problem.matrix.categories,
        n_spared=round(n_spared),
        relevance=relevance,
        units=units,
        noise_weight=None if noise is None else float(noise[0]) / total,
        box=np.array([problem.columns.low, problem.columns.high]) if options.noise else None,
        columns=problem.matrix.columns,
        bounds=(float(intervals[-1, 0]), float(intervals[-1, 1])),
        bounds_rule=_rule_name(problem),
        loglik=float(trace[-1, 0]),
        n_observations=problem.data.total_weight,
        n_sampled=None
        if options.survey_weight is None
        else int(np.count_nonzero(problem.data.frequencies())),
        converged=bool(runs.state.status[0] == Status.CONVERGED),
        allows_gaps=options.missing == "em",
        trace=trace,
        intervals=intervals,
        starts={
            "init": [recipe.init for recipe in recipes],
            "scaling": [recipe.scaling for recipe in recipes],
            "regime": list(map(candidate.regime, numbers)),
            "loglik": np.array([ending.loglik for ending in endings]) - bonus,
            "n_iter": np.array([len(ending.trace) for ending in endings]),
            "status": [STATUS_NAMES[ending.status] for ending in endings],
        },
        cv=candidate.cv,
        icl=candidate.score("icl"),
        fixed=options.fixed,
        noise_frame=frame,
    )
    if problem.source is not None:
        record, offset = record.in_columns(problem.source), offset + problem.source.loglik
    traces = np.fromiter((ending.trace for ending in endings), object, len(endings))
    return Fit(record, training, History(traces, offset - bonus))


def _statuses(candidate: Candidate) -> np.ndarray:
    return np.array([ending.status for ending in candidate.endings.values()])


def _explain_failure(problem: Problem, candidates: list[Candidate]) -> str:
    status, first = np.concatenate([_statuses(c) for c in candidates]), candidates[0]
    alone = len(candidates) == 1
    subject = f"{cell_of(first)[0].name} with {first.g} components" if alone else "every model"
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
