"""The table of covariance models: each is an orientation rule and an eigenvalue rule.

The names in the table are those of the functions that `gaussian/update.py` gathers.
"""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import NamedTuple, SupportsIndex

from rgpcm_jax.errors import InputError, InputTypeError
from rgpcm_jax.kernels.paper import AVERAGES
from rgpcm_jax.kernels.traced import Portable


class Rule(NamedTuple):
    """A built-in rule for the eigenvalues, with its parameters for g components and p columns."""

    meaning: str
    n_eigenvalues: Callable[[int, int], int]
    # Of one matrix of axes. There are fewer if the rule makes some of its eigenvalues equal.
    n_angles: Callable[[int], int] = lambda p: p * (p - 1) // 2


RULES = {
    "equal_sphere": Rule("spheres of one size", lambda g, p: 1),
    "sphere": Rule("spheres of their own sizes", lambda g, p: g),
    "equal": Rule("shared variances", lambda g, p: p),
    "free": Rule("own variances", lambda g, p: g * p),
    "equal_shape": Rule("own volumes, a shared shape", lambda g, p: p + g - 1),
    "equal_volume": Rule("a shared volume, own shapes", lambda g, p: g * p - g + 1),
}
VOLUME_RULES = "equal_shape", "equal_volume"  # those of the six models beyond the paper
ORIENTATIONS = {"own": "own axes", "columns": "no correlations", "common": "shared axes"}
# Other software fits EVE with a converged M-step. One sweep can leave its path for a worse optimum.
EVE_SWEEPS = 10


@dataclass(frozen=True, eq=False, repr=False)
class Model(Portable):
    """A covariance model Σ_g = D_g B_g D_g′: a kind of axes D_g, and a rule for the eigenvalues.

    "common" axes are improved by Flury's rotations. A rule of your own works with t components, but
    not with a `Ratio`. A run ends when its likelihood stops changing, even if it fell.

    Attributes:
        name: What tables, summaries and `selection[name, G]` call it.
        orientation: The axes: each component's "own", the "columns", or "common" to all.
        eigenvalues: A function in `jax.numpy` from `variances` (G, p), the components' `shares`
            (G,) and this iteration's `bounds` (2,), to the eigenvalues (G, p). The variances lie
            along the axes, in fitted units. With "own" axes they are sorted, the greatest first.
        n_parameters: A function from G and p to the number of parameters of the covariances.

    >>> import jax.numpy as jnp, rgpcm_jax as rg
    >>> def shrunk(variances, shares, bounds):
    ...     return jnp.clip(0.5 * variances + 0.5 * shares @ variances, *bounds)
    >>> model = rg.Model("shrunk", eigenvalues=shrunk, n_parameters=lambda g, p: g * 6)
    >>> rg.fit(rg.datasets.simulate_gaussian()[0], 2, model=model).n_parameters
    19
    """

    name: str
    _: KW_ONLY
    orientation: str = "own"
    eigenvalues: Callable | str  # a built-in rule goes by its name, so that models share programs
    n_parameters: Callable[[int, int], int]

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and self.name.strip()):
            raise InputTypeError(f"A Model needs a name, such as 'shrunk', not {self.name!r}.")
        if not ((callable(self.eigenvalues) or self.rule in RULES) and callable(self.n_parameters)):
            raise InputTypeError(
                f"The model {self.name!r} needs the functions eigenvalues(variances, shares, "
                "bounds) and n_parameters(g, p)."
            )
        pooled = self.orientation == "pooled" and self.shares_eigenvalues
        if not (pooled or self.orientation in tuple(ORIENTATIONS)):
            raise InputError(
                f"orientation must be 'own', 'columns' or 'common', not {self.orientation!r}."
            )

    def __repr__(self) -> str:
        return f"Model({self.name!r}, orientation={self.orientation!r})"

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple:
        return (find_model, (self.name,)) if self.built_in else super().__reduce_ex__(protocol)

    @property
    def built_in(self) -> bool:
        return _BY_NAME.get(self.name) is self

    @property
    def long_name(self) -> str:
        return _BUILT_IN[self.name][0] if self.built_in else self.name

    @property
    def rule(self) -> str | None:
        """The name of the eigenvalue rule, or None if the rule is a function."""
        return self.eigenvalues if isinstance(self.eigenvalues, str) else None

    @property
    def diagonal(self) -> bool:
        return self.orientation == "columns"

    @property
    def closed_form(self) -> bool:
        """True if the eigenvalues are averages of the variances, clipped."""
        return self.rule in AVERAGES

    @property
    def spherical(self) -> bool:
        return self.rule in ("equal_sphere", "sphere")

    @property
    def shares_eigenvalues(self) -> bool:
        return self.rule in ("equal_sphere", "equal")

    @property
    def meaning(self) -> str:
        """A description of the model in words."""
        if self is NO_NUMBERS:
            return "categories that are independent within a cluster"
        axes = ORIENTATIONS.get(self.orientation, "shared axes")
        if not (self.built_in and self.rule):
            return f"eigenvalues by a rule of your own, {axes}"
        return RULES[self.rule].meaning + (f", {axes}" if not self.spherical else "")

    @property
    def shares_covariance(self) -> bool:
        return self.shares_eigenvalues and self.orientation != "own"

    def n_frames(self, g: int) -> int:
        """Count the matrices of axes that `g` components have."""
        return _n_frames(self.orientation, g)

    def sweeps(self, inner_iter: int | None) -> int:
        """Return the maximum number of sweeps over the axes in one M-step."""
        if self.orientation != "common":
            return 1
        return inner_iter or (EVE_SWEEPS if self.name == "EVE" else 1)


def _n_frames(orientation: str, g: int) -> int:
    return {"columns": 0, "own": g}.get(orientation, 1)


def _n_parameters(orientation: str, rule: str, g: int, p: int) -> int:
    counts = RULES[rule]
    return _n_frames(orientation, g) * counts.n_angles(p) + counts.n_eigenvalues(g, p)


# mclust's name, the orientation and the rule. "pooled" axes are the eigenvectors of W.
_BUILT_IN = {
    "1I": ("EII", "columns", "equal_sphere"),
    "GI": ("VII", "columns", "sphere"),
    "EI": ("EEI", "columns", "equal"),
    "VI": ("VVI", "columns", "free"),
    "EE": ("EEE", "pooled", "equal"),
    "EV": ("EEV", "own", "equal"),
    "VV": ("VVV", "own", "free"),
    "VE": ("VVE", "common", "free"),
    "VEI": ("VEI", "columns", "equal_shape"),
    "EVI": ("EVI", "columns", "equal_volume"),
    "VEE": ("VEE", "common", "equal_shape"),
    "EVE": ("EVE", "common", "equal_volume"),
    "VEV": ("VEV", "own", "equal_shape"),
    "EVV": ("EVV", "own", "equal_volume"),
    "LC": ("latent classes", "columns", "free"),  # without Gaussian columns, all models are one
}
_BY_NAME = {
    name: Model(
        name, orientation=axes, eigenvalues=rule, n_parameters=partial(_n_parameters, axes, rule)
    )
    for name, (_, axes, rule) in _BUILT_IN.items()
}
NO_NUMBERS = _BY_NAME["LC"]
MODELS = [model for model in _BY_NAME.values() if model is not NO_NUMBERS]
GPCM = tuple(model.name for model in MODELS if model.closed_form or model.rule in VOLUME_RULES)
_CHOICES = ", ".join(model.name for model in MODELS)
RGPCM = tuple(model.name for model in MODELS if model.closed_form)

# What mclust calls the models of one column.
ONE_COLUMN = {"E": "EI", "V": "VI"}
_SPELLINGS = {own[0]: name for name, own in _BUILT_IN.items()} | ONE_COLUMN


def name_of(model: object) -> str:
    """Return the name that tables use, given a `Model`, or our name or mclust's in any case."""
    spelt = str(model).strip().upper()
    name = _SPELLINGS.get(spelt, spelt)
    return model.name if isinstance(model, Model) else name if name in _BY_NAME else str(model)


def find_model(model: object, argument: str = "model") -> Model:
    if isinstance(model, Model):
        if name_of(model.name) in _BY_NAME and not model.built_in:
            raise InputError(f"{argument}: {model.name!r} is a built-in model. Rename yours.")
        return model
    if not isinstance(model, str):
        raise InputTypeError(f"{argument} must be a name such as 'VV', or a Model, not {model!r}.")
    if name_of(model) not in _BY_NAME:
        raise InputError(f"{argument}: unknown model {model!r}. Choose from {_CHOICES}.")
    return _BY_NAME[name_of(model)]


def find_models(names: Sequence[object], p: int, argument: str) -> list[Model]:
    """Look up the distinct models, and check that they suit data with `p` numeric columns."""
    models = list(dict.fromkeys(find_model(name, argument) for name in names))
    if len({model.name for model in models}) < len(models):
        raise InputError(f"{argument}: two models have the same name. Give each its own.")
    if p and NO_NUMBERS in models:
        raise InputError(
            f"{argument}: 'LC' is for categorical data, but x has numeric columns. Pass "
            f"kinds='categorical' if they are codes, or choose from {_CHOICES}."
        )
    if p > 1 and (short := [name for name in names if str(name).strip().upper() in ONE_COLUMN]):
        raise InputError(
            f"{argument}: {short[0]!r} is a model of one column, and x has {p}. "
            f"Choose from {_CHOICES}."
        )
    return models if p else [NO_NUMBERS]
