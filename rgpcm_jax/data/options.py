"""Each option's default and help text, and the classes whose objects some options take.

`checks.py` has a function of the same name for each option. This module imports nothing heavy,
since the command's help is made from it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from math import inf, isnan
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, TypeGuard

if TYPE_CHECKING:
    import jax
    import numpy as np
    from numpy.typing import ArrayLike

    from rgpcm_jax.data.distributions import Distribution
else:
    ArrayLike = Any

Pair = tuple[float, float]  # a lower and an upper bound
REGIMES = ("none", "lower", "upper", "range")
CRITERIA = ("icl", "bic", "sabic", "aic")


class Default(str):
    """A value that the caller has not given, and which a call may therefore change."""


def _option(default: object, help: str) -> Any:
    return field(default=default, metadata={"help": help})


@dataclass(frozen=True, eq=False)
class Options:
    """The options of a call. Defaults are as a caller writes them; types are after `checked`."""

    criterion: str = _option("icl", 'How the fits are ranked: "icl", "bic", "sabic" or "aic".')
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
        "Run this many starts to convergence for every model and G. By default, poor starts are "
        "dropped early, and the candidates that could still win get 32.",
    )
    scale: bool = _option(False, "Standardise the columns first.")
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
        "mapping from some names or positions. Text is categorical.",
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
    known_labels: object = _option(None, "Each row's component, or −1 where it is unknown.")
    noise: bool = _option(False, "Add a uniform component for outliers, which get the label −1.")
    missing: str = _option(
        "error", 'How to treat missing values: raise an "error", or "em" to fit the observed cells.'
    )

    @property
    def scheduled(self) -> bool:
        """True if the caller has asked for a schedule of bounds."""
        return self.schedule is not None and getattr(self.schedule, "regime", "") != "none"

    @property
    def column_criterion(self) -> str | None:
        """The criterion for `choose_columns`, or None if that is off. ICL uses BIC's penalty."""
        return self.criterion.replace("icl", "bic") if self.choose_columns else None

    @property
    def tolerance(self) -> float:
        """`tol` or its default. Float32 and minibatch likelihoods are too noisy for 1e-8."""
        if self.tol is not None:
            return self.tol
        return 1e-8 if self.dtype == "float64" and self.batch_size is None else 1e-6


DEFAULTS: dict[str, Any] = {entry.name: entry.default for entry in fields(Options)}
HELP = {entry.name: entry.metadata["help"] for entry in fields(Options)}


def is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, Real) and not isinstance(value, bool) and not isnan(float(value))


def whole_number(value: object, name: str, least: int = 1) -> int:
    """Check an integer option."""
    if not isinstance(value, Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


@dataclass(frozen=True)
class Ratio:
    """Keep the greatest eigenvalue of all components within `c` times the least.

    The ratio has no units. See Fritz, García-Escudero and Mayo-Iscar (2013).
    """

    c: float

    def __post_init__(self) -> None:
        if not is_number(self.c) or not 1 <= self.c < inf:
            raise ValueError(f"Ratio needs a finite number c of at least 1, not {self.c!r}.")


@dataclass(frozen=True)
class Schedule:
    """Bounds (a, b) = β·(1 − v, 1 − log(1 − v)), as v goes from 0 to 1 over `length` iterations.

    `regime` applies neither end ("none"), a ("lower"), b ("upper") or both ("range"). `beta`
    defaults to the mean column variance. `pace` is an optax schedule that gives v at the steps
    0 … length − 1; by default v rises evenly.
    """

    regime: str
    length: int = 25
    beta: float | None = None
    pace: Callable | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.regime, str) or self.regime not in REGIMES:
            raise ValueError(
                f"schedule: unknown regime {self.regime!r}. Choose from {', '.join(REGIMES)}."
            )
        whole_number(self.length, "The schedule's length", 2)
        if self.beta is not None and not (is_number(self.beta) and 0 < self.beta < inf):
            raise ValueError(f"The schedule's beta must be a positive number, not {self.beta!r}.")
        if self.pace is not None and not callable(self.pace):
            raise TypeError(f"The schedule's pace must be an optax schedule, not {self.pace!r}.")
        progress_of(self)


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


def progress_of(schedule: Schedule) -> "np.ndarray":
    """Return the schedule's v at each step, after checking that it rises from 0 to 1."""
    import numpy as np

    if schedule.pace is None:
        return np.linspace(0, 1, schedule.length)
    v = np.array([float(schedule.pace(step)) for step in range(schedule.length + 1)])
    rounding = 1e-6  # optax computes in float32
    # A pace written for `length` transitions, one more than there are, also ends at 1.
    v[-2] = v[-1] if v[-2] < 1 - rounding else v[-2]
    v = v[:-1]
    if not (abs(v[0]) < rounding and abs(v[-1] - 1) < rounding and (np.diff(v) > -rounding).all()):
        raise ValueError(
            f"The schedule's pace must rise from 0 to 1 over its {schedule.length} steps and never "
            f"fall, but it goes from {v[0]:.4g} to {v[-1]:.4g}. "
            f"An example is optax.linear_schedule(0, 1, {schedule.length - 1})."
        )
    v[0], v[-1] = 0, 1
    return np.maximum.accumulate(np.clip(v, 0, 1))
