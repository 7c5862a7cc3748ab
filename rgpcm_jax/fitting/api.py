"""The three public calls."""

from collections.abc import Callable, Iterable
from typing import Any, Literal

from rgpcm_jax.constraints import Ratio, Schedule, is_number, whole_number
from rgpcm_jax.errors import warn
from rgpcm_jax.fitting.grid import fit_grid, prepare, study_grid
from rgpcm_jax.fitting.options import check_components, check_models, choice
from rgpcm_jax.fitting.waves import Cell
from rgpcm_jax.models import RGPCM, STUDY_MODELS, find_model
from rgpcm_jax.results.fit import Fit
from rgpcm_jax.results.selection import CRITERIA, Selection
from rgpcm_jax.results.study import Study

Bounds = tuple[float | None, float | None] | str | Ratio | None


def fit(
    x: Any,
    n_components: int,
    *,
    model: str = "VV",
    bounds: Bounds = "auto",
    schedule: str | Schedule | Any = "auto",
    init: str | Fit | Any = "auto",
    n_starts: int | None = None,
    scale: bool = False,
    tol: float | None = None,
    max_iter: int = 1000,
    inner_iter: int | Literal["converge"] | None = None,
    seed: int = 0,
    dtype: Any = "float64",
    devices: Any = None,
    progress: bool | None = None,
    batch_size: int | None = None,
    step_size: Callable[[Any], Any] | None = None,
    sample_weight: Any = None,
    known_labels: Any = None,
    noise: bool = False,
    missing: Literal["error", "em"] = "error",
) -> Fit:
    """Fit one Gaussian mixture from many starts, and give the best.

    Args:
        x: Rows to cluster: an array, a list of rows, or a pandas or polars frame.
        n_components: The number of Gaussian components, G.
        model: The covariance structure, one of `GPCM`.
        bounds: Limits on the eigenvalues: "auto", "sample", "cv", (lower, upper), a `Ratio`, None.
        schedule: Bounds that open over the first iterations: "none", "lower", "upper", "range",
            a `Schedule` or a k×2 array. "auto" spreads drawn starts over the regimes.
        init: "auto", "kmeans", "points", "partition", "hierarchical"; or your own labels (n,),
            responsibilities (n, G) or (starts, n, G), or an earlier `Fit`.
        n_starts: How many starts to draw; 32 by default.
        scale: Standardise the columns first. Parameters, bounds and `loglik` are then those of
            the standardised data, while methods take and give the original units.
        tol: Stop when log L gains less than tol·(1 + |log L|); 0 runs `max_iter` iterations.
            The default is 1e-8, or 1e-6 in float32 and with minibatches.
        max_iter: The most EM iterations, the schedule's included.
        inner_iter: Sweeps over the common axes of VE, EVE and VEE in an M-step, or "converge".
            The default is 1, and up to 10 for EVE.
        seed: The same seed gives the same starts.
        dtype: "float64" or "float32", whatever the type of `x`.
        devices: JAX devices to spread over; all by default.
        progress: Show a bar. None shows one on long work at a terminal or in a notebook.
        batch_size: Rows in each step of minibatch EM; None is full EM.
        step_size: An optax schedule for the minibatch steps.
        sample_weight: Row frequencies: a weight of 2 equals the row twice.
        known_labels: Each row's component, or −1 where it is unknown.
        noise: Add a uniform component, whose rows get the label −1.
        missing: "em" fits through NaN cells.

    Raises:
        FitError: Every start failed.

    >>> import rgpcm_jax as rg
    >>> x, _ = rg.datasets.wine()
    >>> rg.fit(x, 3, model="VE", scale=True).means.shape
    (3, 13)
    """
    grid = prepare(locals(), [find_model(model)], [whole_number(n_components, "n_components")])
    (best,) = fit_grid(grid).values()
    assert isinstance(best, Fit)
    _warn_unless_converged(best, grid.problem.options.tol)
    return best


def select(
    x: Any,
    n_components: int | Iterable[int] = range(1, 10),
    *,
    models: str | Iterable[str] = RGPCM,
    criterion: str = "icl",
    bounds: Bounds = "auto",
    schedule: str | Schedule | Any = "auto",
    init: str | Fit | Any = "auto",
    n_starts: int | None = None,
    scale: bool = False,
    tol: float | None = None,
    max_iter: int = 1000,
    inner_iter: int | Literal["converge"] | None = None,
    seed: int = 0,
    dtype: Any = "float64",
    devices: Any = None,
    progress: bool | None = None,
    batch_size: int | None = None,
    step_size: Callable[[Any], Any] | None = None,
    sample_weight: Any = None,
    known_labels: Any = None,
    noise: bool = False,
    missing: Literal["error", "em"] = "error",
) -> Selection:
    """Fit every model with every number of components, and choose by "icl", "bic" or "aic".

    The other options are those of `fit`. A cell that fails is marked in the table.

    >>> import rgpcm_jax as rg
    >>> x, _ = rg.datasets.wine()
    >>> rg.select(x, range(1, 5), models=["VI", "VE"], scale=True).best.model
    'VE'
    """
    found, components = check_models(models), check_components(n_components)
    criterion = choice(criterion, "criterion", CRITERIA)
    grid = prepare(locals(), found, components)
    fits, p = fit_grid(grid), grid.problem.data.p
    cells = {
        (model.name, g): (fits.get(Cell(model, g), "skipped"), model.n_parameters(g, p) + noise)
        for model in found
        for g in components
    }
    selection = Selection(cells, criterion)
    _warn_unless_converged(selection.best, grid.problem.options.tol)
    return selection


def convergence_study(
    x: Any,
    n_components: int | Iterable[int] = range(2, 7),
    *,
    models: str | Iterable[str] = STUDY_MODELS,
    n_starts: int = 50,
    init: str | Fit | Any = "points",
    bounds: Bounds = None,
    tie_tol: float = 0.01,
    scale: bool = False,
    tol: float | None = None,
    max_iter: int = 1000,
    inner_iter: int | Literal["converge"] | None = None,
    seed: int = 0,
    dtype: Any = "float64",
    devices: Any = None,
    progress: bool | None = None,
    sample_weight: Any = None,
    known_labels: Any = None,
    noise: bool = False,
    missing: Literal["error", "em"] = "error",
) -> Study:
    """Run the four regimes from the same starts, and count how often each is best or degenerate.

    A regime is best on a start if its log-likelihood is within `tie_tol` of the best of the four.
    The other options are those of `fit`, which repeats any run: start i of a study is start i of
    `fit` with the same `init`, `seed` and `bounds`, and that regime as its `schedule`.

    >>> import rgpcm_jax as rg
    >>> x, _ = rg.datasets.crabs()
    >>> len(rg.convergence_study(x, [2, 3], models="VI", n_starts=10, scale=True).runs)
    80
    """
    if not is_number(tie_tol) or tie_tol < 0:
        raise ValueError(f"tie_tol must be a number of at least 0, not {tie_tol!r}.")
    if isinstance(bounds, Ratio):
        raise ValueError("bounds: Ratio takes no schedule, so a study cannot use it. Give a pair.")
    components = check_components(n_components)
    grid = prepare(locals(), check_models(models), components)
    for g in components:
        if obstacle := grid.problem.obstacle(g):
            raise ValueError(obstacle)
    return Study(*study_grid(grid), float(tie_tol))


def _warn_unless_converged(best: Fit, tol: float) -> None:
    if not best.converged and tol > 0:
        warn(
            f"{best.model} with {best.n_components} components reached max_iter={best.n_iter} "
            "before it converged. Raise max_iter or tol."
        )
