"""Put together the `paper.m_step` of a program, from its models' functions and its options."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from rgpcm_jax.kernels import paper
from rgpcm_jax.kernels.algebra import epsilon
from rgpcm_jax.kernels.block import Bounds, Choice, Scalar
from rgpcm_jax.kernels.gaussian import sharing, volumes
from rgpcm_jax.kernels.gaussian.axes import Method, turn
from rgpcm_jax.kernels.gaussian.choosing import set_aside
from rgpcm_jax.kernels.gaussian.custom import ByComponents, users_rule
from rgpcm_jax.kernels.gaussian.moments import about
from rgpcm_jax.kernels.gaussian.types import GaussianParams, Moments
from rgpcm_jax.kernels.loops import repeat
from rgpcm_jax.kernels.mixture import penalty
from rgpcm_jax.kernels.ratio import within_ratio


class Rules(NamedTuple):
    """What is compiled into an M-step. The comments name what each reads from a run's `Choice`."""

    axes: tuple[str, ...] = ()  # names in `paper.AXES`. Of several, a run picks by "axes"
    eigenvalues: tuple[str, ...] = ()  # likewise for the eigenvalues, by "rule"
    solver: Method = "library"
    sweeps: int | None = 1  # how often axes and eigenvalues may alternate. None reads "sweeps"
    precise: bool = True  # solvers keep the digits that finite differences need
    custom: ByComponents = ()  # a user's rule, which reads "unit", in place of `eigenvalues`
    ratio: bool = False  # the eigenvalues stay within "ratio" of each other
    fixed: tuple[str, ...] = ()  # the parameters that keep their previous values
    criterion: str | None = None  # sets columns aside, given "chooses" and "own variances"


def update(
    rules: Rules, choice: Choice, moments: Moments, last: GaussianParams, bounds: Bounds
) -> GaussianParams:
    """Return the parameters that best fit the moments. They always lie within the bounds."""
    blanks = choice.shared.get("blanks")
    if "means" in rules.fixed:
        moments = about(moments, last.means)
    if rules.criterion is not None:
        real = jnp.arange(moments.means.shape[1]) >= (0 if blanks is None else blanks)
        allowed = real & (choice.own["chooses"] > 0)
        price = penalty(rules.criterion, moments.counts.sum(), jnp.log)
        free = choice.own["own variances"] > 0
        moments, n_unused = set_aside(moments, allowed, free, bounds, price)
        last = last._replace(n_unused=n_unused)
    if "covariances" in rules.fixed:
        return last._replace(means=moments.means)
    if last.outside is not None:  # the rows have no spread there
        last = last._replace(outside=last.outside._replace(variance=bounds[0]))

    structure = paper.Structure(_axes_rule(rules, choice), _eigenvalue_rule(rules, choice))
    solve = partial(turn, method=rules.solver, blanks=blanks)
    m_step = partial(paper.m_step, structure, solve, moments, bounds=bounds)
    if rules.sweeps == 1:
        return m_step(last)[0]
    return _alternate(m_step, last, rules.sweeps or choice.shared["sweeps"])


def _axes_rule(rules: Rules, choice: Choice) -> paper.AxesRule:
    each = [paper.AXES[name] for name in rules.axes]
    return each[0] if len(each) == 1 else sharing.any_axes(each, choice.own["axes"])


def built_in_rules(precise: bool) -> dict[str, paper.EigenvalueRule]:
    """Return the function of each name in `models.RULES`."""
    return paper.AVERAGES | volumes.rules(precise)


def _eigenvalue_rule(rules: Rules, choice: Choice) -> paper.EigenvalueRule:
    known = built_in_rules(rules.precise)
    each = [known[name] for name in rules.eigenvalues]
    if rules.custom:
        rule = users_rule(rules.custom, choice.own["unit"], greatest_first=rules.axes == ("own",))
    elif len(each) == 1:
        rule = each[0]
    elif "rule" in choice.own:
        rule = sharing.any_average(each, choice.own["rule"])
    else:
        rule = sharing.any_solver(each, choice.shared["rule"])
    if rules.ratio:
        rule = within_ratio(rule, choice.own["ratio"])
    if "floors" in choice.own:
        raised = _given_more if rules.custom else _above
        rule = raised(rule, choice.own["floors"])
    if "blanks" in choice.shared:
        rule = sharing.around_blanks(rule, choice.shared["blanks"])
    return sharing.around_padding(rule)


def _above(rule: paper.EigenvalueRule, floors: Array) -> paper.EigenvalueRule:
    """Give each component a further floor. That is exact where each clips its own variances."""
    return lambda spread, bounds: jnp.maximum(rule(spread, bounds), floors[:, None])


def _given_more(rule: paper.EigenvalueRule, floors: Array) -> paper.EigenvalueRule:
    """Raise the variances that a user's rule sees, so that its result still obeys its model."""

    def raised(spread: paper.Spread, bounds: Bounds) -> Array:
        variances = jnp.maximum(spread.variances, floors[:, None])
        return rule(spread._replace(variances=variances), bounds)

    return raised


class _Turn(NamedTuple):
    params: GaussianParams
    objective: Scalar


def _alternate(m_step: Callable, last: GaussianParams, most: int | Array) -> GaussianParams:
    """Update the axes and the eigenvalues in turn, `most` times or until they settle."""

    def once(before: _Turn, _: Array) -> tuple[_Turn, Array]:
        after = _Turn(*m_step(before.params))
        return after, before.objective - after.objective > epsilon(after.objective) ** 0.75

    worst = jnp.full((), jnp.inf, last.eigenvalues.dtype)
    return repeat(once, _Turn(last, worst), most).params
