"""The steps that `fit`, `select` and `convergence_study` share, over a grid of models and G."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rgpcm_jax.constraints import REGIMES, Schedule
from rgpcm_jax.engine import layout, memory
from rgpcm_jax.engine.workers import count_threads
from rgpcm_jax.errors import FitError
from rgpcm_jax.fitting.assemble import (
    STATUS_NAMES,
    assemble,
    explain_failure,
    failure_status,
    keep_rows,
)
from rgpcm_jax.fitting.bounds.resolve import resolve_bounds
from rgpcm_jax.fitting.options import DEFAULT_STARTS, check_options
from rgpcm_jax.fitting.problem import Problem, pose
from rgpcm_jax.fitting.progress import Progress
from rgpcm_jax.fitting.search import search
from rgpcm_jax.fitting.starts.sample import subsample_size
from rgpcm_jax.fitting.starts.source import Starts, resolve_starts
from rgpcm_jax.fitting.waves import Cell, plan_course, run_bytes, run_waves
from rgpcm_jax.models import Model
from rgpcm_jax.results.fit import Fit
from rgpcm_jax.results.record import History


class Grid(NamedTuple):
    problem: Problem
    starts: Starts
    cells: list[Cell]  # those that the data allow


def prepare(arguments: dict[str, Any], models: list[Model], components: list[int]) -> Grid:
    """Check all the input. Nothing has compiled when this returns."""
    options = check_options(arguments, models)
    problem = pose(arguments["x"], arguments["sample_weight"], arguments["known_labels"], options)
    _check_memory(problem, [Cell(m, g) for m in models for g in components if g <= problem.data.n])
    obstacles = {g: problem.obstacle(g) for g in components}
    possible = [g for g in components if obstacles[g] is None]
    if not possible:
        least = 1 if problem.data.known is None else problem.data.known.max() + 1
        raise ValueError(obstacles[min(components, key=lambda g: abs(g - least))])
    starts = resolve_starts(problem, arguments["init"], possible)
    return Grid(problem, starts, [Cell(model, g) for model in models for g in possible])


def fit_grid(grid: Grid) -> dict[Cell, Fit | str]:
    """Each cell's best fit, or how it failed. It is an error if they all do."""
    problem, starts, cells = grid
    with Progress(problem.options.progress) as progress:
        bounds, cv = resolve_bounds(problem, starts, cells, progress)
        tallies = search(problem, starts, bounds, progress)
    if all(tally.leaders is None for tally in tallies.values()):
        subject = (
            f"{cells[0].model.name} with {cells[0].g} components"
            if len(cells) == 1
            else "every model"
        )
        raise FitError(explain_failure(problem, list(tallies.values()), subject))
    training = keep_rows(problem)
    return {
        cell: failure_status(tally)
        if tally.leaders is None
        else assemble(problem, starts, cell, tally, bounds[cell], cv.get(cell), training)
        for cell, tally in tallies.items()
    }


def study_grid(grid: Grid) -> tuple[pd.DataFrame, History]:
    """Run every start of every cell under each regime, dropping none."""
    problem, starts, cells = grid
    parts: dict[Cell, list] = {cell: [] for cell in cells}
    with Progress(problem.options.progress) as progress:
        bounds, _ = resolve_bounds(problem, starts, cells, progress)
        courses = {
            cell: [plan_course(problem, Schedule(r), bounds[cell]) for r in REGIMES]
            for cell in cells
        }
        watch = progress.stage(
            "Running the study", len(REGIMES) * sum(starts.count(c.g) for c in cells)
        )
        waves = run_waves(
            problem.data, problem.settings, starts, cells, lambda cell, _: courses[cell], watch
        )
        for cell, indices, outcome in waves:
            count = len(outcome.loglik)
            parts[cell].append(
                {
                    "model": np.full(count, cell.model.name),
                    "n_components": np.full(count, cell.g),
                    "regime": np.tile(REGIMES, len(indices)),
                    "start": np.repeat(indices, len(REGIMES)),
                    "loglik": np.where(
                        outcome.succeeded, outcome.loglik + problem.settings.offset, np.nan
                    ),
                    "n_iter": outcome.n_iter.astype(int),
                    "status": STATUS_NAMES[outcome.status],
                    "trace": outcome.traces.copy(),
                }
            )
    pieces = [piece for cell in cells for piece in parts[cell]]
    runs = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    history = History(runs.pop("trace"), problem.settings.offset)
    return pd.DataFrame(runs), history


def _check_memory(problem: Problem, cells: list[Cell]) -> None:
    data, options = problem.data, problem.options
    if not cells:
        return
    shapes = [
        layout.Shape(data, model.orientation, g, layout.needs_direct(data, model.orientation))
        for model, g in cells
    ]
    running = count_threads(options.devices) * max(shape.bytes for shape in shapes)
    kept = sum(run_bytes(cell, data.p) for cell in cells)
    traces = 2048 * len(cells) * (options.n_starts or DEFAULT_STARTS)
    sample = 100 * data.p * min(data.n, 2 * subsample_size(data.p))  # its scalings, and an SVD
    memory.require(
        running + kept + traces + sample,
        f"Fitting {data.p:,} columns with up to {max(cell.g for cell in cells):,} components",
        "Use fewer columns, components or starts, or diagonal models such as VI.",
    )
