"""Turn a finished search into results: a table, and a `Fit` on demand."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from rgpcm_jax.api.known import by_class
from rgpcm_jax.arrays import groups, objects
from rgpcm_jax.blocks.bounds import singularity
from rgpcm_jax.blocks.fitted import fitted_block
from rgpcm_jax.blocks.given import EarlierFit
from rgpcm_jax.blocks.specify import specify
from rgpcm_jax.data.borrowing import check_unchanged
from rgpcm_jax.data.box import corners_to_store
from rgpcm_jax.data.problem import Problem
from rgpcm_jax.engine.block import Fitted
from rgpcm_jax.engine.hardware import device_names
from rgpcm_jax.engine.runs import Runs
from rgpcm_jax.engine.scoring import judge_runs
from rgpcm_jax.engine.verdicts import by_label
from rgpcm_jax.errors import FitError, spelled
from rgpcm_jax.kernels.em import Status
from rgpcm_jax.kernels.mixture import Statistics, penalty
from rgpcm_jax.kernels.ratio import Ratio
from rgpcm_jax.results.fit import Fit
from rgpcm_jax.results.grid import Fits
from rgpcm_jax.results.record import History, Record, Training
from rgpcm_jax.search.candidates import Grid
from rgpcm_jax.search.standings import Standings

STATUS_NAMES = np.array([status.name.lower() for status in Status], object)


class Results:
    """The part of a search that is kept: some candidates, their best runs, and a row per start.

    Unless `all_traces` is true, only the best runs keep their traces.
    """

    def __init__(self, standings: Standings, ids: np.ndarray, all_traces: bool = True) -> None:
        candidates = standings.candidates[ids]
        starts = standings.starts
        # A copy of a problem lacks its cached samples, which need not be kept.
        bare = {problem: replace(problem) for problem in set(candidates.problem)}
        problems = np.fromiter(map(bare.get, candidates.problem), object)
        no_samples = objects(None, len(candidates))
        self.candidates = replace(candidates, problem=problems, sample=no_samples)
        self.ids = ids
        self.starts = starts
        self.at_best = standings.at_best()
        self.schedules = standings.schedules
        self.device = standings.device
        self.fitted = standings.has_fit(ids)
        self.all_traces = all_traces
        self.runs = standings.best(ids[self.fitted])
        self.trace = np.concatenate(standings.traces)
        if not all_traces:
            self.trace = self.trace[np.isin(self.trace[:, 0], self.runs.id)]

        gains = [problem.loglik_shift for problem in candidates.problem]
        loglik = standings.of_best(starts.loglik, ids, np.nan) + gains
        n_unused = np.rint(standings.of_best(starts.n_unused, ids, 0)).astype(int)
        used = candidates.n_parameters - n_unused
        empty = standings.count(ids, starts.status == Status.EMPTY) > standings.count(ids) / 2
        failure = np.where(empty, Status.EMPTY, Status.DEGENERATE)
        outcome = np.where(self.fitted, standings.of_best(starts.status, ids, 0), failure)
        status = STATUS_NAMES[outcome]
        figures = {"loglik": loglik, "n_parameters": used, "n_starts": standings.count(ids)}
        for name in ("bic", "aic", "sabic"):
            figures[name] = -2 * loglik + used * [penalty(name, n) for n in candidates.n.tolist()]
        icl = figures["bic"] + 2 * standings.of_best(starts.entropy, ids, np.nan)
        self.figures = figures | {"icl": icl, "status": status, "refused": candidates.refused}

    def fits(self, problem: Problem, grid: Grid, own: np.ndarray) -> Fits:
        """Build a table with a row for each grid cell, from the candidates at positions `own`."""
        if not self.fitted[own].any():
            raise FitError(self._explain_failure(problem, own))
        grid = grid._replace(
            components=sorted({*grid.components, *self.candidates.g[own].tolist()})
        )
        places = {self.candidates.key(k): k for k in own}
        rows = _training(problem)
        keys = [(m.name, g, f, t) for t in problem.options.transform for m, g, f in grid.cells]
        keys = list(dict.fromkeys([*keys, *places]))
        index = np.array([places.get(key, -1) for key in keys])
        columns = {name: column[index] for name, column in self.figures.items()}
        if (skipped := index < 0).any():
            specs = specify(problem, [(model, family) for model, _, family in grid.cells])
            sizes = [s.n_parameters(g) for s, (_, g, _) in zip(specs, grid.cells, strict=True)]
            counts = np.resize(sizes, len(keys))[skipped]
            blank = {"status": "skipped", "n_starts": 0, "n_parameters": counts, "refused": False}
            for name, column in columns.items():
                column[skipped] = blank.get(name, np.nan)
        return Fits(
            keys, columns, lambda k: self.fit(index[k], rows), lambda: self.tallies[:, index]
        )

    def run(self, k: int) -> Runs:
        """Return the best run of the candidate at position `k`."""
        return self.runs[[int(self.fitted[:k].sum())]]

    @cached_property
    def tallies(self) -> np.ndarray:
        """Each fit's relative entropy and smallest cluster size, or NaN: (2, candidates + 1)."""
        table = np.full((2, len(self.ids) + 1), np.nan)
        fitted = np.flatnonzero(self.fitted)
        for group in groups(self.runs.data):
            runs = self.runs[group]
            candidates = self.candidates[fitted[group]]
            check_unchanged(candidates.problem[0].original.matrix.borrowed)
            data = runs.data[0]
            entropy = np.zeros(len(candidates))
            rows = np.zeros((len(candidates), candidates.g.max()))
            for k, chunk, found in judge_runs(runs, data, self.device):
                if data.views:
                    weights = data.views.weights[candidates.view[k], chunk]
                else:
                    weights = data.frequencies(chunk)
                entropy[k] += (found.entropy * weights).sum(1)
                rows[k] += by_label(found.labels, weights, candidates.g.max())
            size = candidates.g + candidates.problem[0].options.noise
            blur = (size > 1) * entropy / candidates.n / np.log(np.maximum(size, 2))
            table[0, fitted[group]] = 1 - blur
            rows[np.arange(candidates.g.max()) >= candidates.g[:, None]] = np.inf
            sampled = [
                _n_sampled(problem) or n
                for problem, n in zip(candidates.problem, candidates.n, strict=True)
            ]
            table[1, fitted[group]] = rows.min(1) * (sampled / candidates.n)
        return table

    def fit(self, k: int, training: Training) -> Fit:
        """Build the `Fit` of the candidate at position `k`, from its best run."""
        candidates = self.candidates
        run = self.run(k)
        starts = self.starts
        problem = candidates.problem[k]
        best = run.id[0]
        options = problem.options
        units = problem.units
        data = problem.data
        params, statistics = run.state(0)
        pairs = zip(candidates.spec[k].blocks, params.blocks, strict=True)
        working = [block.fitted(own) for block, own in pairs]
        blocks = [fitted_block(block, units) for block in working]
        weights = params.weights
        step_bounds = units.fitted_variances(self._step_bounds(k, best))
        # The trace shows EM's objective, shifted so that it ends at the log-likelihood.
        offset = data.offset + starts.loglik[best] - starts.objective[best]
        trace = self.traces_of(np.array([best]))[0]
        trace = np.column_stack([trace[:, 0] + offset, units.fitted_variances(trace[:, 1:])])
        trace[-1, 0] = starts.loglik[best]
        if data.p:
            gaussian = blocks[0]
            if isinstance(options.bounds, Ratio):
                step_bounds = gaussian.eigenvalues.min() * np.array([[1, options.bounds.c]])
            if "covariances" not in options.fixed:
                rounding = 100 * float(np.finfo(options.dtype).eps)
                blocks[0] = gaussian = gaussian.rounded_to(tuple(step_bounds[-1]), rounding)
            trace[-1, 1:] = gaussian.eigenvalues.min(), gaussian.eigenvalues.max()
        # Drawn starts number their components arbitrarily, so put the largest component first.
        order = np.arange(candidates.g[k])
        if not candidates.init[k].numbered:
            first = working[0].means.sum(1) if data.p else order
            order = np.lexsort((first, -np.round(weights, 5)))
        noise = None if params.noise_weight is None else float(params.noise_weight)
        total = weights.sum() + (noise or 0)  # 1, up to rounding error
        own_starts = self._starts_of(k)
        record = Record(
            weights=weights[order] / total,
            blocks=tuple(block.reordered(order) for block in blocks),
            categories=problem.matrix.categories,
            scales=problem.matrix.scales,
            reading=problem.matrix.reading,
            n_unused=round(starts.n_unused[best]),
            relevance=_relevance(problem, working, statistics),
            units=units,
            noise_weight=None if noise is None else noise / total,
            box=corners_to_store(problem.columns) if options.noise else None,
            columns=problem.matrix.columns,
            bounds=(float(step_bounds[-1, 0]), float(step_bounds[-1, 1])),
            bounds_rule=_rule_name(problem),
            loglik=float(trace[-1, 0]),
            n_observations=data.total_weight,
            n_sampled=_n_sampled(problem),
            converged=bool(starts.status[best] == Status.CONVERGED),
            allows_missing=options.missing == "em",
            trace=trace,
            step_bounds=step_bounds,
            starts=self._table_of_starts(k, own_starts, best),
            cv=candidates.cv[k],
            fixed=options.fixed,
            noise_frame=_noise_frame(problem),
        )
        if problem.source is not None:
            record = record.in_columns(problem.source)
        if isinstance(earlier := options.init, EarlierFit) and data.known is None:
            record = replace(record, **earlier.names)
        gain = problem.loglik_shift
        record = record.with_loglik_raised(gain)
        history = None
        if self.all_traces:
            history = History(self.traces_of(own_starts), offset + gain)
        fit = Fit(replace(record, icl=float(self.figures["icl"][k])), training, history)
        return by_class(fit, problem.matrix)

    def _step_bounds(self, k: int, start: int) -> np.ndarray:
        """Return the bounds of each iteration of a start's schedule, and then the lasting ones."""
        regime = self.starts.regime[[start]] * ~self.starts.resumed[start]
        n_steps = self.schedules.lengths[regime[0]] + 1
        return self.schedules.step_bounds(self.candidates[[k]], regime)[0, :n_steps]

    def _starts_of(self, k: int) -> np.ndarray:
        """Return a candidate's starts: the drawn ones in order, and then the warm ones."""
        ids = np.flatnonzero(self.starts.candidate == self.ids[k])
        numbers = self.starts.number[ids]
        return ids[np.lexsort((np.abs(numbers), numbers < 0))]

    def _table_of_starts(self, k: int, ids: np.ndarray, best: int) -> dict[str, Any]:
        starts = self.starts[ids]
        recipes = list(map(self.candidates.init[k].recipe, starts.number))
        kinds = np.where(starts.moved, "moved", [recipe.init for recipe in recipes])
        loglik, status = starts.outcomes(ids == best)
        return {
            "init": kinds.tolist(),
            "scaling": [recipe.scaling for recipe in recipes],
            "regime": [self.schedules.names[own] for own in starts.regime],
            "loglik": loglik,
            "n_iter": starts.n_iter,
            "status": STATUS_NAMES[status].tolist(),
            "reached": self.at_best[ids].tolist(),
        }

    def traces_of(self, starts: np.ndarray) -> np.ndarray:
        """Return each start's trace since it was last restarted, with shape (iterations, 3)."""
        ids, entries = self._sorted_trace
        ends = np.searchsorted(ids, starts + 1)
        firsts = np.maximum(np.searchsorted(ids, starts), ends - self.starts.n_iter[starts])
        places = map(slice, firsts.tolist(), ends.tolist())
        return np.fromiter(map(entries.__getitem__, places), object)

    @cached_property
    def _sorted_trace(self) -> tuple[np.ndarray, np.ndarray]:
        self.trace = self.trace[np.argsort(self.trace[:, 0].astype(np.int32), kind="stable")]
        return self.trace[:, 0].astype(int), self.trace[:, 1:]

    def _explain_failure(self, problem: Problem, positions: np.ndarray) -> str:
        """Explain why none of the candidates at these positions has a fit."""
        status = self.starts.status[np.isin(self.starts.candidate, self.ids[positions])]
        name, g, *_ = self.candidates.key(positions[0])
        subject = f"{name} with {g} components" if len(positions) == 1 else "every model"
        degenerate = (status == Status.DEGENERATE).sum()
        empty = (status == Status.EMPTY).sum()
        causes = []
        remedies = ["ask for fewer components"]
        options = problem.options
        if degenerate:
            cause = singularity(problem)
            why = f", and {cause}" if cause else ""
            causes.append(f"{degenerate} degenerate (a covariance became singular{why})")
            remedy = (
                f"give a higher floor in {spelled('bounds')}"
                if options.scale
                else f"pass {spelled('scale', True)}"
            )
            automatic = options.bounds in ("auto", "cv")
            remedies.insert(
                0, remedy if automatic else f"use {spelled('bounds', 'auto')} or a higher floor"
            )
            if options.dtype == np.float32:
                remedies.append(f"use {spelled('dtype', 'float64')}")
        for model in {self.candidates.cell(k)[0] for k in positions}:
            check = f"check that the function eigenvalues of {model.name!r} gives positive numbers"
            if not model.built_in:
                remedies.append(check)
        categories = problem.matrix.categories
        for name in dict.fromkeys(categories.assigned.values() if categories else ()):
            remedies += [f"make estimate and log_density of {name!r} finite for small clusters"]
        if empty:
            causes.append(f"{empty} empty (a component lost all its rows)")
        advice = ", ".join(remedies) + ", or try other starts."
        cause = f"Every start of {subject} failed: {' and '.join(causes)}."
        return f"{cause} {advice[0].upper()}{advice[1:]}"


def _relevance(
    problem: Problem, blocks: list[Fitted], statistics: Statistics[np.ndarray]
) -> np.ndarray | None:
    if not problem.options.choose_columns and problem.data.codes is None:
        return None
    price = penalty(problem.options.criterion, problem.data.total_weight)
    pairs = zip(blocks, statistics.blocks, strict=True)
    return np.concatenate([block.relevance(own, price) for block, own in pairs])


def _noise_frame(problem: Problem) -> np.ndarray | None:
    """Return a corner and the edges of a noise box that lies along the principal axes."""
    if problem.box is None or problem.box.frame is None:
        return None
    corner = problem.units.fitted_points(problem.box.frame[0])
    edges = problem.box.frame[1:] * problem.units.size
    return np.vstack([corner, edges])


def _training(problem: Problem) -> Training:
    data = problem.data
    options = problem.options
    chosen = () if options.devices == tuple(jax.devices()) else options.devices
    # Leave out the options that cannot be pickled, or that only the search needs.
    per_row = "sample_weight", "survey_weight", "known_labels"
    unneeded = dict.fromkeys(("init", "schedule", "step_size", "kinds", *per_row))
    portable = replace(
        options,
        devices=device_names(chosen),  # type: ignore[arg-type]
        transform=tuple(name and str(name) for name in options.transform),
        **unneeded,  # type: ignore[arg-type]
    )
    return Training(
        x=data.x,
        weights=data.weights,
        known=data.known,
        max_missing=data.max_missing,
        options=portable,
        codes=data.codes,
        frame_index=problem.matrix.index,
        wide=problem.source and problem.source.matrix.values,
        log=problem.log,
        borrowed=problem.original.matrix.borrowed,
    )


def _n_sampled(problem: Problem) -> int | None:
    return int(np.count_nonzero(problem.data.frequencies())) if problem.matrix.surveyed else None


def _rule_name(problem: Problem) -> str:
    bounds = problem.options.bounds
    if isinstance(bounds, Ratio):
        return f"ratio {bounds.c:g}"
    if isinstance(bounds, tuple):
        return "none" if bounds == (0, np.inf) else "given"
    return bounds
