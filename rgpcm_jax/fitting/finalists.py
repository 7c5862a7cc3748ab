"""Carry the fits that `discover` found on redrawn rows, or on some rows, over to the real ones."""

from dataclasses import replace

from rgpcm_jax.blocks.specify import specify
from rgpcm_jax.fitting.forms import FIRST
from rgpcm_jax.fitting.grid import cell_of
from rgpcm_jax.problem.pose import Problem, with_rows_of
from rgpcm_jax.problem.units import Units
from rgpcm_jax.search.candidate import Candidate, leading
from rgpcm_jax.search.moves import Search, restart
from rgpcm_jax.search.race import slack_of

# An iteration is then costly, and the rivals are only there to be compared.
RIVAL_SLACK, MORE_COMPONENTS = 100, 1


def on_real_rows(
    search: Search, real: Problem, reference: Units, chosen: list[Candidate], found: list[Candidate]
) -> list[Candidate]:
    """Successors to the `chosen`, the winner first, and to the best of each G near the winner's.

    Their likelihoods are in the fitted units of `reference`.
    """
    best = {c.g: c for c in [*reversed(leading(found, "icl", len(found))), *reversed(chosen)]}
    near = [c for g, c in best.items() if abs(g - chosen[0].g) <= MORE_COMPONENTS]
    olds = list(dict.fromkeys(chosen + near))
    problems = {own: with_rows_of(real, own, reference) for own in {c.problem for c in olds}}
    runs = []
    for old in olds:
        problem, (model, _, family) = problems[old.problem], cell_of(old)
        (spec,) = specify(problem, [(model, family)])
        new = replace(old.continued(), problem=problem, spec=spec, least_rows=0, strict_floor=0)
        runs.append((new, restart(new, old.best)))
    slack = slack_of(chosen[0], FIRST)
    search.advance(dict(runs), "Fitting the finalists", RIVAL_SLACK * slack)
    search.finish([runs[0][0]], slack)
    return [new for new, _ in runs]
