"""`select_many`: run `select` on many data sets in one batch."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import islice
from math import prod
from operator import length_hint

import numpy as np
from numpy.typing import ArrayLike

from rgpcm_jax.api.assemble import Results
from rgpcm_jax.api.calls import prepare_selection, select_from
from rgpcm_jax.api.choosing import CAREFUL
from rgpcm_jax.api.fit_warnings import warn_about_best
from rgpcm_jax.arrays import groups
from rgpcm_jax.data.checks import components_to_try, several, takes_options
from rgpcm_jax.data.options import Options
from rgpcm_jax.data.problem import Problem
from rgpcm_jax.engine.threads import run_in_threads
from rgpcm_jax.errors import (
    MOST_SAMPLES,
    FitError,
    InputError,
    InputTypeError,
    Note,
    collecting_warnings,
    current_log,
    kind_of,
    warn,
)
from rgpcm_jax.kernels.models import RGPCM, Model
from rgpcm_jax.progress import Progress
from rgpcm_jax.results.selection import Selection
from rgpcm_jax.results.selections import Selections
from rgpcm_jax.search.candidates import Candidates, Grid, stacks, waves_of_sets
from rgpcm_jax.search.growth import FIRST_COMPONENTS
from rgpcm_jax.search.select import find_fits, grid_candidates

SETS_AT_ONCE = 128


@takes_options(**CAREFUL)
def select_many(
    tables: Iterable[ArrayLike],
    n_components: int | Iterable[int] | None = None,
    *,
    models: str | Model | Iterable[str | Model] = RGPCM,
    options: Options,
) -> Selections:
    """Run `select` on each of many data sets, all in one batch.

    Each set gets the answer that `select` would give it, up to the luck of the starts. A set that
    fails is marked, and does not stop the rest. The options are those of `select`, and apply to
    each set.

    Only the best start of each candidate keeps its trace. Sets with missing or tied values, noise,
    known labels, your own starts, powers, minibatches or `bounds="cv"` take about as long as a loop
    over `select`.

    Args:
        tables: Tables with the same columns, or an array (sets, rows, columns). Their numbers of
            rows may differ.
        n_components: The numbers of components to try, by default as in `select`.
        models: The covariance structures to try: `RGPCM`, `GPCM`, or names and `Model`s.

    Returns:
        A sequence with a `Selection` for each set.

    >>> import rgpcm_jax as rg
    >>> tables = [rg.datasets.simulate_gaussian(seed)[0] for seed in range(3)]
    >>> [each.best.n_components for each in rg.select_many(tables, range(1, 4), models="EE")]
    [2, 2, 2]
    """
    sets = _listed(tables)
    components = components_to_try(n_components)
    models = several(models, "models")
    quiet = replace(options, progress=False)
    outcomes: dict[int, Selection | Exception] = {}
    notes = [list[str]() for _ in sets]
    call = current_log().call

    def select_wave(numbers: np.ndarray) -> None:
        alike: dict[tuple, tuple[dict[int, Problem], Grid]] = {}
        for k in numbers.tolist():
            try:
                with collecting_warnings(notes[k], call):
                    if options.known_labels is not None:  # which can take several searches
                        outcomes[k] = select_from(sets[k], models, components, quiet)
                        continue
                    problem, grid = prepare_selection(sets[k], models, components, quiet)
            except (InputError, FitError) as error:
                outcomes[k] = error.with_traceback(None)
            else:  # a table of categories has other models and defaults than one of numbers
                names = (model.name for model in grid.models)
                key = problem.options.criterion, problem.options.bounds, *names
                alike.setdefault(key, ({}, grid))[0][k] = problem
        for problems, grid in alike.values():
            outcomes.update(_select_together(problems, grid, notes))
        watch(len(numbers))

    size = max(prod(x.shape) if hasattr(x, "shape") else 10 * length_hint(x) for x in sets)
    most = 1 if "power" in options.transform else SETS_AT_ONCE  # one search per transformed set
    waves = waves_of_sets(len(sets), len(models) * len(components or FIRST_COMPONENTS), size, most)
    with closing(Progress(options.progress)) as progress:
        watch = progress.stage("Fitting data sets", len(sets))
        run_in_threads([partial(select_wave, numbers) for numbers in waves], options.devices)
    failed = {k: out for k, out in sorted(outcomes.items()) if isinstance(out, Exception)}
    if len(failed) == len(sets) and len(set(map(str, failed.values()))) == 1:
        raise failed[0]  # the arguments are at fault
    for k, cause in failed.items():
        notes[k] = [Note.of("no fit", f"There is no fit. {cause}")]
    _warn_once(notes)
    return Selections([outcomes[k] for k in range(len(sets))], str(options.criterion))


def _select_together(
    wave: dict[int, Problem], grid: Grid, notes: list[list[str]]
) -> dict[int, Selection | Exception]:
    outcomes: dict[int, Selection | Exception] = {}
    parts = []
    numbers = np.array([*wave])
    for index, sample in stacks([*wave.values()], grid):
        problems = [wave[k] for k in numbers[index]]
        try:
            new = grid_candidates(problems, grid.possible(problems[0]).cells, sample)
            parts.append(replace(new, data_set=numbers[index][new.data_set]))
        except InputError as error:
            outcomes |= dict.fromkeys(numbers[index].tolist(), error.with_traceback(None))
    if not parts:
        return outcomes
    standings, ids = find_fits(Candidates.join(parts), grid)
    results = Results(standings, ids, all_traces=False)
    # A set with a power transform is searched alone, and its later candidates lack its number.
    owners = standings.candidates.data_set[ids] if len(wave) > 1 else np.full(len(ids), numbers[0])
    for positions in groups(owners):
        k = int(owners[positions[0]])
        try:
            fits = results.fits(wave[k], grid, positions)
        except FitError as error:
            outcomes[k] = error.with_traceback(None)
            continue
        outcomes[k] = selection = Selection(fits, standings.options.criterion)
        tried = set(results.candidates.g[positions])
        with collecting_warnings(notes[k]):
            warn_about_best(selection, results, positions, standings, tried)
    return outcomes


def _listed(tables: Iterable[ArrayLike]) -> list[ArrayLike]:
    one = hasattr(tables, "columns") or getattr(tables, "ndim", 3) in (0, 2)
    if one or isinstance(tables, str | dict) or not isinstance(tables, Iterable):
        raise InputTypeError(
            "tables must be a sequence of tables, or an array of shape (sets, rows, columns). "
            "For a single table, use select."
        )
    sets = list(islice(tables, MOST_SAMPLES + 1))
    if len(sets) > MOST_SAMPLES:
        raise InputError(f"tables has over {MOST_SAMPLES:,} data sets, which is the limit.")
    if not sets:
        raise InputError("tables is empty. Give at least one data set.")
    widths = {k: x.shape[1] for k, x in enumerate(sets) if getattr(x, "ndim", 0) == 2}  # type: ignore[union-attr]
    names = {k: sorted(map(str, x.columns)) for k, x in enumerate(sets) if hasattr(x, "columns")}
    for seen, what in ((widths, "{} columns"), (names, "the columns {}")):
        first = min(seen, default=0)
        for k, value in seen.items():
            if value != seen[first]:
                raise InputError(
                    f"tables[{first}] has {what.format(seen[first])}, but tables[{k}] has "
                    f"{what.format(value)}. Give every set the same columns."
                )
    return sets


def _warn_once(notes: list[list[str]]) -> None:
    """Give one warning for each kind of note."""
    kinds: dict[str, dict[int, str]] = defaultdict(dict)
    for k, messages in enumerate(notes):
        for message in messages:
            kinds[kind_of(message)].setdefault(k, message)
    for by_set in kinds.values():
        k = min(by_set)
        warn(f"In {len(by_set)} of {len(notes)} data sets, such as number {k}: {by_set[k]}")
