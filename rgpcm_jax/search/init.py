"""Turn the option `init` into starts: a kind to draw, or the caller's own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rgpcm_jax.arrays import row_blocks
from rgpcm_jax.blocks.given import EarlierFit, in_working_units
from rgpcm_jax.data.checks import choice
from rgpcm_jax.data.options import Parameters
from rgpcm_jax.data.problem import Problem
from rgpcm_jax.engine.block import MStepInput, Specification
from rgpcm_jax.errors import InputError
from rgpcm_jax.kernels.mixture import Statistics
from rgpcm_jax.search.partitions import nearest
from rgpcm_jax.search.starts import DEFAULT_STARTS, INIT_NAMES, Drawn, Recipe


@dataclass(frozen=True, eq=False)
class Init:
    """Starts are drawn, or else given as `members`: labels (starts, n), or (starts, G, n)."""

    drawn: Drawn | None
    count: int
    members: np.ndarray | None = None
    name: str = ""  # the kind of start that the caller gave
    numbered: bool = True  # True if the components must keep their order
    begin: Callable[[Specification, Statistics[np.ndarray]], MStepInput] = Specification.begin

    def recipe(self, i: int) -> Recipe:
        """Return the recipe of start `i`. Warm starts are numbered from −1 down."""
        if i < 0 or self.drawn is None:
            return Recipe("borrowed" if i < 0 else self.name)
        return self.drawn.recipe(i)


def resolve_init(problem: Problem, components: list[int]) -> Init:
    init = problem.options.init
    fixed = problem.options.fixed
    data = problem.data
    given = init if isinstance(init, Parameters) else getattr(init, "fixed_values", Parameters())
    has_values = any(value is not None for value in vars(given).values())
    if len(components) > 1 and (has_values or not isinstance(init, str | Parameters)):
        raise InputError(
            "init gives a start for one number of components, but n_components has several. "
            "Give a single n_components, or a kind of start such as 'auto'."
        )
    for part in fixed:
        if part != "weights" and getattr(given, part) is None:
            raise InputError(
                f"fixed holds the {part}, but init does not give them. "
                f"Pass init=Parameters({part}=...)."
            )
    new_powers = problem.units.power and not getattr(init, "power", None)
    if new_powers and not (given.means is None and given.covariances is None):
        raise InputError(
            "init gives means or covariances, which a transform would change. "
            "Leave out the transform, or start from labels."
        )
    init = "auto" if init is given else init
    if not has_values:
        return _source(problem, init, components[0])
    stated = in_working_units(given, problem, components[0])
    if stated.means is not None and not isinstance(init, EarlierFit):
        blocks = (np.nan_to_num(data.values(rows)) for rows in row_blocks(data.n, data.p))
        init = np.concatenate([nearest(block, stated.means) for block in blocks])
    source = _source(problem, init, components[0])
    name = source.name if stated.means is None else "parameters"
    numbered = source.numbered or not (stated.weights is None and stated.covariances is None)
    begin = partial(stated.begin, problem, source.drawn is not None)
    return replace(source, name=name, numbered=numbered, begin=begin)


def _source(problem: Problem, init: object, g: int) -> Init:
    options = problem.options
    data = problem.data
    if isinstance(init, EarlierFit):
        return Init(None, 1, init.responsibilities.T[None], "fit", begin=init.begin)
    if isinstance(init, str):
        kind = choice(init, "init", ("auto", *INIT_NAMES))
        if data.known is None or not problem.all_known:  # if all are known, nothing is drawn
            drawn = Drawn(
                kind,
                options.seed,
                raced=options.n_starts is None,
                has_numeric=data.p > 0,
                mixed=data.p > 0 and data.codes is not None,
            )
            return Init(drawn, options.n_starts or DEFAULT_STARTS, numbered=data.known is not None)
        init = data.known.clip(0)
    try:
        array = np.asarray(init)
    except ValueError:  # ragged
        array = np.empty(0)
    if array.ndim == 1 and len(array) == data.n:
        return Init(None, 1, _from_labels(array, g, options.noise)[None], "labels")
    members = _from_responsibilities(array, g, data.n, options.noise)
    return Init(None, len(members), members, "responsibilities")


def _from_labels(labels: np.ndarray, g: int, noise: bool) -> np.ndarray:
    least = -1 if noise else 0
    if labels.dtype.kind in "fiub":
        if not (np.isfinite(labels) & (labels == np.round(labels.astype(float)))).all():
            raise InputError("init: labels must be whole numbers or names, with none missing.")
        if least <= labels.min() and labels.max() < g:
            return labels.astype(np.int32)
        if labels.min() < 0:
            raise InputError(
                f"init has the label {labels.min():g}. Only -1 may be negative, with noise=True."
            )
    else:
        labels = labels.astype(str)
    names, codes = np.unique(labels, return_inverse=True)
    if len(names) != g:
        raise InputError(f"init has {len(names)} different labels, but n_components is {g}.")
    return codes


def _from_responsibilities(z: np.ndarray, g: int, n: int, noise: bool) -> np.ndarray:
    fits = z.ndim in (2, 3) and z.shape[-2] == n and z.shape[-1] in (g, g + noise) and z.size
    if not fits or z.dtype.kind not in "fiub":
        raise InputError(
            f"init must be a kind of start, a Fit, labels of shape ({n},), or responsibilities "
            f"of shape ({n}, {g}) or (starts, {n}, {g}), not an array of shape {z.shape}."
        )
    for start in z.reshape(-1, *z.shape[-2:]):
        sums = start @ np.ones(start.shape[1])
        open_ended = noise and start.shape[1] == g  # the noise component has the rest
        good = (sums < 1 + 1e-3) & (open_ended | (sums > 1 - 1e-3))
        if not (good.all() and start.min() >= 0):
            row = (good & (start >= 0).all(1)).argmin()
            raise InputError(
                f"init: responsibilities must be at least 0 and sum to 1, but row {row} is "
                f"{start[row]}."
            )
    z = z.reshape(-1, *z.shape[-2:])
    hard = np.count_nonzero(z) == z[..., 0].size and (z.max(2) == 1).all()
    return z.argmax(2).astype(np.int16) if hard else z.mT
