"""Carry the fits that `discover` found on redrawn rows over to the real, tied ones."""

from dataclasses import replace

from rgpcm_jax.blocks.gaussian.posing import specify
from rgpcm_jax.fitting.forms import FIRST
from rgpcm_jax.fitting.grid import cell_of
from rgpcm_jax.problem.pose import Problem, with_rows_of
from rgpcm_jax.problem.units import Units
from rgpcm_jax.search.candidate import Candidate
from rgpcm_jax.search.moves import Search, restart
from rgpcm_jax.search.race import slack_of


def on_tied_rows(
    search: Search,
    tied: Problem,
    reference: Units,
    best: Candidate,
    rivals: list[Candidate | None],
    found: list[Candidate],
) -> list[Candidate]:
    """Successors to the best and its rivals, with likelihoods in the units of `reference`."""
    olds = list(dict.fromkeys([best, *filter(None, rivals)]))
    problems = {own: with_rows_of(tied, own, reference) for own in {c.problem for c in olds}}
    runs = {}
    for old in olds:
        problem, (model, _, family) = problems[old.problem], cell_of(old)
        (spec,) = specify(problem, [(model, family)])
        new = replace(old.continued(), problem=problem, spec=spec, least_rows=0)
        runs[new] = restart(new, old.best)
    search.advance(runs, "Fitting the tied values", slack_of(best, FIRST))
    search.finish(list(runs)[:1])
    return list(runs)
