"""Each option's default and help text, and the `Parameters` that `init` takes.

`CHECKS` in `checks.py` has a check for each option. This module imports nothing heavy,
since the command's help is made from it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

from rgpcm_jax.migration import former_names

if TYPE_CHECKING:
    import jax
    import numpy as np
    from numpy.typing import ArrayLike

    from rgpcm_jax.kernels.distribution import Distribution
    from rgpcm_jax.kernels.ratio import Ratio
    from rgpcm_jax.kernels.schedules import Schedule
else:
    ArrayLike = Any

__getattr__ = former_names("Ratio", "Schedule")

Pair = tuple[float, float]  # a lower and an upper bound
STUDY_MODELS = ("EI", "VI", "EE", "EV", "VV", "VE")  # those of the paper's convergence tables
CRITERIA = ("icl", "bic", "sabic", "aic")


class Default(str):
    """A value that the caller has not given, and which a call may therefore change."""


def _option(default: object, help: str) -> Any:
    return field(default=default, metadata={"help": help})


@dataclass(frozen=True, eq=False)
class Options:
    """The options of a call. Defaults are as a caller writes them; types are after `checked`."""

    criterion: str = _option(
        "icl",
        'How the fits are ranked: "icl", "bic", "sabic" or "aic". By default, a table of '
        "categories alone is ranked by BIC.",
    )
    family: tuple[str, ...] = _option(
        "gaussian", 'The components: "gaussian", or "t" for heavy tails. A selection takes several.'
    )
    transform: tuple[str | None, ...] = _option(
        None,
        'For skewed columns, "power" estimates a power of each along with the mixture. '
        "A selection takes several.",
    )
    bounds: "str | Ratio | Pair" = _option(
        "auto",
        'Limits on the eigenvalues: "auto", "sample", "cv", (lower, upper), a `Ratio`, or None.',
    )
    schedule: "Schedule | np.ndarray | None" = _option(
        "auto",
        'Bounds that widen over the first iterations: "none", "lower", "upper", "range", a '
        '`Schedule` or a k×2 array. "auto" spreads random starts over these regimes.',
    )
    init: object = _option(
        "auto",
        'A kind of start: "auto", "kmeans", "points", "partition" or "hierarchical". Or your own '
        "labels (n,), responsibilities (n, G) or (starts, n, G), `Parameters`, an earlier `Fit`, "
        "or `kernels.Params` in fitted units.",
    )
    fixed: tuple[str, ...] = _option(
        None,
        'Any of "weights", "means" and "covariances", to hold at the values of `init`. '
        "If `init` gives no weights, they are held equal.",
    )
    n_starts: int | None = _option(
        None,
        "Run this many starts to convergence for every model and G. By default, the candidates "
        "that could still win get up to 32, until several agree, and their best fit is repaired.",
    )
    scale: bool = _option(
        False,
        "Standardise the columns first. A call that chooses does so by default, unless bounds or "
        'a schedule are given as numbers, or bounds is "sample".',
    )
    tol: float | None = _option(
        None,
        "Stop when log L gains less than tol·(1 + |log L|); 0 runs every iteration. The default "
        "is 1e-8, or 1e-6 in float32 and with minibatches.",
    )
    max_iter: int = _option(1000, "The most EM iterations of a start.")
    inner_iter: int | None = _option(
        None,
        'Sweeps over the common axes of VE, EVE and VEE in an M-step, or "converge". The default '
        "is 1, and up to 10 for EVE.",
    )
    seed: int = _option(0, "The same seed gives the same result.")
    dtype: "np.dtype" = _option("float64", 'The precision of the fit: "float64" or "float32".')
    devices: "tuple[jax.Device, ...]" = _option(
        None, 'JAX devices to spread over, or "cpu" or "gpu". The default is all.'
    )
    progress: bool | None = _option(
        None,
        "Show a progress bar. By default it shows on long work at a terminal, or in a notebook "
        "with ipywidgets.",
    )
    batch_size: int | None = _option(
        None, "Rows in each step of minibatch EM. The default is full EM."
    )
    step_size: Callable | None = _option(None, "An optax schedule for the minibatch steps.")
    sample_weight: object = _option(None, "Row frequencies: a weight of 2 equals the row twice.")
    survey_weight: object = _option(
        None,
        "Sampling weights, of any scale. Criteria, intervals and tests then reflect the rows that "
        "were sampled.",
    )
    kinds: "str | Distribution | dict[str | int, str | Distribution] | None" = _option(
        None,
        'The column types: "continuous", "ordinal" for ratings and counts, "censored" for a '
        'floor or ceiling, "categorical" for levels without an order, "poisson" for independent '
        'counts, a `Distribution`, or "auto" to infer the type. Give one for all columns, or a '
        "mapping from some names or positions. Text is categorical. A call that chooses infers "
        'the rest, and leaves out IDs and derived columns unless they are named. With "continuous" '
        "or None it takes all numbers as they are.",
    )
    choose_columns: bool | None = _option(
        False,
        "Let a column have the same distribution in every cluster, if the criterion prefers that. "
        "This applies to categorical columns, and to numeric ones under EI and VI.",
    )
    n_axes: int | None = _option(
        None,
        "For wide tables: clusters differ only along this many leading principal axes, and all "
        "other directions share one variance.",
    )
    known_labels: object = _option(
        None,
        "Each row's class, as a number from 0 or a name, and −1 or missing where it is unknown. "
        "A call that chooses G gives a class as many components as it needs.",
    )
    noise: bool = _option(False, "Add a uniform component for outliers, which get the label −1.")
    missing: str = _option(
        "error",
        'How to treat missing values: raise an "error", or "em" to fit the observed cells, as a '
        "call that chooses does by default.",
    )

    @property
    def scheduled(self) -> bool:
        """True if the caller has asked for a schedule of bounds."""
        return self.schedule is not None and getattr(self.schedule, "regime", "") != "none"

    @property
    def has_posterior(self) -> bool:
        """True if the caller's schedule has an E-step of its own."""
        return getattr(self.schedule, "posterior", None) is not None

    @property
    def column_criterion(self) -> str | None:
        """The criterion for `choose_columns`, or None if that is off. ICL uses BIC's penalty."""
        return self.criterion.replace("icl", "bic") if self.choose_columns else None

    @property
    def mixes_starts(self) -> bool:
        """True if the caller has left the kinds of start to us."""
        return isinstance(self.init, str) and self.init.lower() == "auto"

    @property
    def tolerance(self) -> float:
        """`tol` or its default. Float32 and minibatch likelihoods are too noisy for 1e-8."""
        if self.tol is not None:
            return self.tol
        return 1e-8 if self.dtype == "float64" and self.batch_size is None else 1e-6


DEFAULTS: dict[str, Any] = {entry.name: entry.default for entry in fields(Options)}
HELP = {entry.name: entry.metadata["help"] for entry in fields(Options)}


@dataclass(frozen=True, eq=False)
class Parameters:
    """A mixture to start from, in the original units. Components keep the order given.

    `weights` has shape (G,) and `means` (G, p). `covariances` has shape (G, p, p); or (p, p) for
    all, (G, p) for diagonals, or (G,) for spheres. Omitted parameters are estimated from the
    rows nearest to the means, or else drawn at random.
    """

    weights: ArrayLike | None = None
    means: ArrayLike | None = None
    covariances: ArrayLike | None = None
