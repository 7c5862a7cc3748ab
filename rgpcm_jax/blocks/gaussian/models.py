"""The table of covariance models: each is an orientation rule and an eigenvalue rule."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

Orientation = Literal["identity", "pooled", "own", "common"]
Rule = Literal["equal_sphere", "sphere", "equal", "free", "equal_shape", "equal_volume"]

# Other software fits EVE with a converged M-step. One sweep can leave its path for a worse optimum.
EVE_SWEEPS = 10


class Model(NamedTuple):
    """Σ_g = D_g B_g D_g′, where `orientation` gives D_g and `rule` the eigenvalues B_g."""

    name: str
    long_name: str
    orientation: Orientation
    rule: Rule

    @property
    def diagonal(self) -> bool:
        return self.orientation == "identity"

    @property
    def closed_form(self) -> bool:
        """Whether the eigenvalues are averages of the variances, clipped."""
        return self.rule not in ("equal_shape", "equal_volume")

    @property
    def spherical(self) -> bool:
        return self.rule in ("equal_sphere", "sphere")

    @property
    def shares_eigenvalues(self) -> bool:
        return self.rule in ("equal_sphere", "equal")

    @property
    def meaning(self) -> str:
        """The code in words."""
        if self == NO_NUMBERS:
            return "categories that are independent within a cluster"
        if self.spherical:
            return f"spheres of {'one size' if self.shares_eigenvalues else 'their own sizes'}"
        spreads = {
            "equal": "shared spreads",
            "free": "own spreads",
            "equal_shape": "own volumes, a shared shape",
            "equal_volume": "a shared volume, own shapes",
        }
        axes = {"identity": "no correlations", "own": "own axes"}
        return f"{spreads[self.rule]}, {axes.get(self.orientation, 'shared axes')}"

    @property
    def shares_covariance(self) -> bool:
        return self.shares_eigenvalues and self.orientation != "own"

    def sweeps(self, inner_iter: int | None) -> int:
        """The most sweeps over the axes in one M-step."""
        if self.orientation != "common":
            return 1
        return inner_iter or (EVE_SWEEPS if self.name == "EVE" else 1)

    def n_parameters(self, g: int, p: int) -> int:
        """Those of the covariances of `g` components in `p` columns."""
        frames = {"identity": 0, "pooled": 1, "common": 1, "own": g}[self.orientation]
        eigenvalues = {
            "equal_sphere": 1,
            "sphere": g,
            "equal": p,
            "free": g * p,
            "equal_shape": p + g - 1,
            "equal_volume": g * p - g + 1,
        }[self.rule]
        return frames * p * (p - 1) // 2 + eigenvalues


MODELS = (
    Model("1I", "EII", "identity", "equal_sphere"),
    Model("GI", "VII", "identity", "sphere"),
    Model("EI", "EEI", "identity", "equal"),
    Model("VI", "VVI", "identity", "free"),
    Model("EE", "EEE", "pooled", "equal"),
    Model("EV", "EEV", "own", "equal"),
    Model("VV", "VVV", "own", "free"),
    Model("VE", "VVE", "common", "free"),
    Model("VEI", "VEI", "identity", "equal_shape"),
    Model("EVI", "EVI", "identity", "equal_volume"),
    Model("VEE", "VEE", "common", "equal_shape"),
    Model("EVE", "EVE", "common", "equal_volume"),
    Model("VEV", "VEV", "own", "equal_shape"),
    Model("EVV", "EVV", "own", "equal_volume"),
)

# With categories alone, all the models are one.
NO_NUMBERS = Model("LC", "latent classes", "identity", "free")

GPCM = tuple(model.name for model in MODELS)
RGPCM = tuple(model.name for model in MODELS if model.closed_form)
STUDY_MODELS = ("EI", "VI", "EE", "EV", "VV", "VE")  # those of the paper's convergence tables


# What mclust calls the models of one column.
ONE_COLUMN = {"E": "EI", "V": "VI"}


def find_model(name: object, argument: str = "model") -> Model:
    """Look a model up by either spelling, in any case."""
    if not isinstance(name, str):
        raise TypeError(f"{argument} must be a name such as 'VV', not {name!r}.")
    spelt = name.strip().upper()
    for model in (*MODELS, NO_NUMBERS):
        if ONE_COLUMN.get(spelt, spelt) in (model.name, model.long_name):
            return model
    raise ValueError(f"{argument}: unknown model {name!r}. Choose from {', '.join(GPCM)}.")


def find_models(names: Sequence[object], p: int, argument: str) -> list[Model]:
    """The distinct models, for data of `p` columns."""
    found = list(dict.fromkeys(find_model(name, argument) for name in names))
    if p and NO_NUMBERS in found:
        raise ValueError(
            f"{argument}: 'LC' is the model of categories alone, and x has numbers. Pass "
            f"kinds='categorical' if they are codes, or choose from {', '.join(GPCM)}."
        )
    if p > 1 and (short := [name for name in names if str(name).strip().upper() in ONE_COLUMN]):
        raise ValueError(
            f"{argument}: {short[0]!r} is a model of one column, and x has {p}. "
            f"Choose from {', '.join(GPCM)}."
        )
    return found if p else [NO_NUMBERS]
