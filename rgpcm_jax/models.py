"""The table of covariance models: each is an orientation rule and an eigenvalue rule."""

from typing import Literal, NamedTuple

Orientation = Literal["identity", "pooled", "own", "common"]
Rule = Literal["equal_sphere", "sphere", "equal", "free", "equal_shape", "equal_volume"]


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

    def n_parameters(self, g: int, p: int) -> int:
        """Free parameters of `g` components in `p` columns, with the means and weights."""
        frames = {"identity": 0, "pooled": 1, "common": 1, "own": g}[self.orientation]
        eigenvalues = {
            "equal_sphere": 1,
            "sphere": g,
            "equal": p,
            "free": g * p,
            "equal_shape": p + g - 1,
            "equal_volume": g * p - g + 1,
        }[self.rule]
        return frames * p * (p - 1) // 2 + eigenvalues + g * p + g - 1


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

GPCM = tuple(model.name for model in MODELS)
RGPCM = tuple(model.name for model in MODELS if model.closed_form)
STUDY_MODELS = ("EI", "VI", "EE", "EV", "VV", "VE")  # those of the paper's convergence tables


def find_model(name: str, argument: str = "model") -> Model:
    """Look a model up by either spelling, in any case."""
    if not isinstance(name, str):
        raise TypeError(f"{argument} must be a name such as 'VV', not {name!r}.")
    for model in MODELS:
        if name.strip().upper() in (model.name, model.long_name):
            return model
    raise ValueError(f"{argument}: unknown model {name!r}. Choose from {', '.join(GPCM)}.")
