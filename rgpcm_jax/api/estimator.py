"""The scikit-learn estimator."""

from collections.abc import Callable, Iterable
from copy import copy
from numbers import Integral
from typing import Any, Self, cast

import numpy as np
from jax import Device
from joblib import wrap_non_picklable_objects
from numpy.typing import ArrayLike, DTypeLike
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from rgpcm_jax import migration
from rgpcm_jax.api.attributes import NAMES, OnDemand, attributes_of, edited_fit, full_matrices
from rgpcm_jax.api.calls import prepare, select_on
from rgpcm_jax.data.checks import components_to_try, takes_options
from rgpcm_jax.data.options import DEFAULTS, Options, Parameters
from rgpcm_jax.engine.hardware import device_names, named_devices
from rgpcm_jax.errors import FitError, InputError, is_number
from rgpcm_jax.kernels.models import Model
from rgpcm_jax.results.fit import Fit
from rgpcm_jax.results.selection import Selection

SKLEARN_MODELS = {"full": "VV", "tied": "EE", "diag": "VI", "spherical": "GI"}
SKLEARN_STARTS = {"k-means++": "kmeans", "random": "partition", "random_from_data": "points"}
# These parameters cannot be copied or pickled directly, so clones share them.
SHARED = ("devices", "step_size")


@takes_options()
def select(x: object, n_components: object, *, models: object, options: Options) -> Selection:
    """Select among the models as they are named, with none of the care of the public `select`."""
    return select_on(*prepare(x, models, components_to_try(n_components), options))


class ConstrainedGaussianMixture(DensityMixin, BaseEstimator):
    """A `GaussianMixture` interface to `fit`, or to `select` for several `n_components` or models.

    It takes every parameter of `GaussianMixture`, and the options of `select`, with `n_init` for
    `n_starts` and `random_state` for `seed`. Even when it selects, it has the defaults of `fit`,
    and takes numbers as they are. Fitted attributes and scores are in the original units.
    `covariances_` and the precisions have scikit-learn's shapes under its names for the models
    ("full", "tied", "diag", "spherical"), and otherwise (G, p, p). `fit_` is the `Fit`, and
    `selection_` the `Selection`; in a pickle they hold no rows.

    `init_params` maps "kmeans" and "k-means++" to "kmeans", "random" to "partition", and
    "random_from_data" to "points". Scoring `means_init` and the like counts as the first iteration,
    and `max_iter=0` leaves the start as it is. Under `warm_start`, the last fit is the only start.
    If the fit has an eigenvalue below `reg_covar`, in fitted units, it is made again with that
    floor. `verbose` prints the best start's progress after the fit.

    After `scale=True`, "spherical" has the shape of "diag". Predictions follow attributes that you
    set or reorder by hand. Under a transform they can only be reordered, and `covariances_` is
    approximate and has an entry for each component.

    >>> import rgpcm_jax as rg
    >>> x, _ = rg.datasets.wine()
    >>> model = rg.ConstrainedGaussianMixture(3, "diag", scale=True, random_state=0)
    >>> model.fit(x).covariances_.shape
    (3, 13)
    """

    covariances_, precisions_, precisions_cholesky_ = map(OnDemand, range(3))

    def __init__(
        self,
        n_components: int | Iterable[int] = 1,
        model: str | Model | Iterable[str | Model] = "VV",
        *,
        covariance_type: str | None = None,
        criterion: str = DEFAULTS["criterion"],
        family: str | Iterable[str] | None = DEFAULTS["family"],
        transform: str | Iterable[str] | None = DEFAULTS["transform"],
        bounds: object = DEFAULTS["bounds"],
        reg_covar: float | None = None,
        schedule: object = DEFAULTS["schedule"],
        init: object = DEFAULTS["init"],
        init_params: str | None = None,
        weights_init: object = None,
        means_init: object = None,
        precisions_init: object = None,
        fixed: str | Iterable[str] | None = DEFAULTS["fixed"],
        warm_start: bool = False,
        n_init: int | None = DEFAULTS["n_starts"],
        scale: bool = DEFAULTS["scale"],
        tol: float | None = DEFAULTS["tol"],
        max_iter: int = DEFAULTS["max_iter"],
        inner_iter: object = DEFAULTS["inner_iter"],
        dtype: DTypeLike = DEFAULTS["dtype"],
        devices: str | Iterable[Device] | Device | None = DEFAULTS["devices"],
        progress: bool | None = DEFAULTS["progress"],
        verbose: int = 0,
        verbose_interval: int = 10,
        batch_size: int | None = DEFAULTS["batch_size"],
        step_size: Callable | None = DEFAULTS["step_size"],
        noise: bool = DEFAULTS["noise"],
        missing: str = DEFAULTS["missing"],
        kinds: object = DEFAULTS["kinds"],
        choose_columns: bool = DEFAULTS["choose_columns"],
        n_axes: int | None = DEFAULTS["n_axes"],
        random_state: object = None,
    ) -> None:
        self.n_components = n_components
        self.model = model
        self.covariance_type = covariance_type
        self.criterion = criterion
        self.family = family
        self.transform = transform
        self.bounds = bounds
        self.reg_covar = reg_covar
        self.schedule = schedule
        self.init = init
        self.init_params = init_params
        self.n_init = n_init
        self.weights_init = weights_init
        self.means_init = means_init
        self.precisions_init = precisions_init
        self.fixed = fixed
        self.warm_start = warm_start
        self.scale = scale
        self.tol = tol
        self.max_iter = max_iter
        self.inner_iter = inner_iter
        self.dtype = dtype
        self.devices = devices
        self.progress = progress
        self.verbose = verbose
        self.verbose_interval = verbose_interval
        self.batch_size = batch_size
        self.step_size = step_size
        self.noise = noise
        self.missing = missing
        self.kinds = kinds
        self.choose_columns = choose_columns
        self.n_axes = n_axes
        self.random_state = random_state

    @property
    def transform(self) -> object:
        """Hide this option from scikit-learn, which would take it for a transformer's method."""
        raise AttributeError(
            "This estimator has no transform method. The option is get_params()['transform']."
        )

    @transform.setter
    def transform(self, value: object) -> None:
        self.__dict__["transform"] = value

    def get_params(self, deep: bool = True) -> dict[str, object]:
        """Return the parameters by name."""
        return {name: vars(self)[name] for name in self._get_param_names()}

    def fit(
        self,
        X: ArrayLike,
        y: object = None,
        sample_weight: ArrayLike | None = None,
        known_labels: ArrayLike | None = None,
        survey_weight: ArrayLike | None = None,
    ) -> Self:
        """Fit the mixture. `y` is ignored: give partly known classes as `known_labels`."""
        earlier = self._current() if self.warm_start and hasattr(self, "means_") else None
        values = self._validate(X, reset=True)
        options = {name: value for name, value in self.get_params().items() if name in DEFAULTS}
        options |= {"n_starts": self.n_init, "seed": self._seed()}
        options |= {"sample_weight": sample_weight, "known_labels": known_labels}
        options["survey_weight"] = survey_weight
        options["init"] = earlier or self._start(values.shape[1])
        idle: bool = isinstance(self.max_iter, Integral) and self.max_iter == 0
        if idle:
            self.converged_ = False
            self.n_iter_ = 0
            if earlier:
                return self
            options |= self._start_only()
        g = self.n_components
        g = earlier.n_components if earlier and np.iterable(g) else g
        self.selection_ = self._select(values, g, options)

        fit = self.fit_ = self.selection_.best
        self.model_ = fit.model
        self.n_components_ = fit.n_components
        self.converged_, self.n_iter_ = (False, 0) if idle else (fit.converged, fit.n_iter)
        self._form = self._layout(), self.scale
        self._as_fitted = attributes_of(fit, *self._form)
        self.__dict__ = {name: value for name, value in vars(self).items() if name not in NAMES}
        self.__dict__.update({name: array.copy() for name, array in self._as_fitted.items()})
        trace = fit.loglik_trace[: self.n_iter_]
        self.lower_bounds_ = (trace / fit._record.n_observations).tolist()
        self.lower_bound_ = -np.inf if idle else self.lower_bounds_[-1]
        if self.verbose:
            self._recount()
        return self

    def fit_predict(self, X: ArrayLike, y: object = None, **fit_params: ArrayLike) -> np.ndarray:
        """Fit the mixture, and return each row's most probable component."""
        return self.fit(X, y, **fit_params).fit_.labels

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return each row's most probable component."""
        return self._current().predict(self._validate(X))

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Return each row's posterior probability of each component."""
        return self._current().predict_proba(self._validate(X))

    def score_samples(self, X: ArrayLike) -> np.ndarray:
        """Return each row's log-density."""
        return self._current().score_samples(self._validate(X))

    def score(
        self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the mean log-density of the rows."""
        deviance, n = self._deviance(X, sample_weight)
        return -deviance / 2 / n

    def bic(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return the BIC on `X`, whose rows may have frequency weights. Lower is better."""
        deviance, n = self._deviance(X, sample_weight)
        return float(deviance + self._current().n_parameters * np.log(n))

    def aic(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """Return Akaike's information criterion on `X`. Lower is better."""
        return self._deviance(X, sample_weight)[0] + 2 * self._current().n_parameters

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Draw rows from the mixture, and return them with their component labels."""
        return self._current().sample(n_samples, seed=self._seed())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "em"
        return tags

    def __sklearn_clone__(self) -> Self:
        bare = copy(self)
        bare.__dict__.update(dict.fromkeys(SHARED))
        new = BaseEstimator.__sklearn_clone__(bare)
        return new.set_params(**{name: getattr(self, name) for name in SHARED})

    def __copy__(self) -> Self:
        new = object.__new__(type(self))
        new.__dict__.update(vars(self))
        return new

    def __getstate__(self) -> dict[str, object]:
        state = dict(super().__getstate__())
        if "selection_" in state:
            state["selection_"] = self.selection_._without_rows()
            state["fit_"] = state["selection_"].best
        if self.devices is not None and not isinstance(self.devices, str):
            state["_device_names"] = device_names(state.pop("devices"))  # type: ignore[arg-type]
        if self.step_size is not None:
            state["step_size"] = wrap_non_picklable_objects(self.step_size, keep_wrapper=False)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._restore(migration.estimator(state))

    def _restore(self, state: dict[str, Any]) -> None:
        if "_device_names" in state:
            state["devices"] = named_devices(state.pop("_device_names"))
        super().__setstate__(state)

    def _layout(self) -> str:
        model = self.model if self.covariance_type is None else self.covariance_type
        return model.lower() if isinstance(model, str) else "full"

    def _start(self, p: int) -> object:
        given: list[Any] = [self.weights_init, self.means_init, self.precisions_init]
        if all(values is None for values in given):
            name = self.init_params
            return self.init if name is None else SKLEARN_STARTS.get(name, name)
        if self.precisions_init is not None:
            g = cast(int, self.n_components)
            given[2] = np.linalg.inv(full_matrices(given[2], self._layout(), g, p))
        return Parameters(*given)

    def _start_only(self) -> dict[str, object]:
        """Return options for `max_iter=0`: one iteration turns the start into scored parameters."""
        given = self.precisions_init is not None and self.bounds == "auto"
        bounds = None if given else self.bounds
        return {"max_iter": 1, "tol": 0, "schedule": "none", "bounds": bounds}

    def _select(self, x: object, n_components: object, options: dict[str, object]) -> Selection:
        """Run `select`, and again with `reg_covar` as the floor if the fit fails or is below it."""
        model = self.covariance_type or self.model
        floor = self.reg_covar
        if floor is not None and not (is_number(floor) and 0 <= floor < np.inf):
            raise InputError(f"reg_covar must be a number of at least 0, not {floor!r}.")
        names = list(model) if np.iterable(model) and not isinstance(model, str) else [model]
        options["models"] = [SKLEARN_MODELS.get(str(name).lower(), name) for name in names]
        upper = None
        try:
            selection = select(x, n_components, **options)
            if not floor or (selection.best.eigenvalues >= floor).all():
                return selection
            upper = max(floor, selection.best.bounds[1]) if isinstance(self.bounds, tuple) else None
        except FitError:
            if not floor:
                raise
        return select(x, n_components, **options | {"bounds": (floor, upper)})

    def _current(self) -> Fit:
        """Return the fit, rebuilt from the fitted attributes if the user has edited them."""
        check_is_fitted(self, "means_")
        now = {name: vars(self)[name] for name in NAMES if name in vars(self)}
        before = getattr(self, "_as_fitted", {})
        if before and all(np.array_equal(now[name], before.get(name, ())) for name in now):
            return self.fit_
        layout = self._form[0] if before else self._layout()
        return edited_fit(getattr(self, "fit_", None), before, now, layout)

    def _deviance(self, X: ArrayLike, sample_weight: ArrayLike | None) -> tuple[float, float]:
        """Return −2 log L and the number of observations."""
        densities = self.score_samples(X)
        weights = np.ones(len(densities)) if sample_weight is None else np.asarray(sample_weight)
        return float(-2 * weights @ densities), float(weights.sum())

    def _recount(self) -> None:
        """Print the best start's progress after the fit, because the starts run in parallel."""
        for k in range(self.verbose_interval, self.n_iter_ + 1, self.verbose_interval):
            print(f"  Iteration {k}: lower bound {self.lower_bounds_[k - 1]:.5f}")
        ending = "converged" if self.converged_ else "did not converge"
        print(f"The best start {ending}, with lower bound {self.lower_bound_:.5f}.")

    def _seed(self) -> int:
        if isinstance(self.random_state, Integral):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _validate(self, X: Any, reset: bool = False) -> Any:
        """Check shape and names as scikit-learn does. Bad cells are located and reported later."""
        if isinstance(X, np.ma.MaskedArray):
            X = np.ma.filled(X.astype(float), np.nan)
        if hasattr(X, "columns"):
            names = getattr(self, "feature_names_in_", None)
            if not reset and names is not None and sorted(map(str, X.columns)) == sorted(names):
                X = X[list(names)]
            validate_data(self, X, reset=reset, skip_check_array=True)
            return X
        dtype = [np.float64, np.float32] if self.kinds is None else None
        return validate_data(self, X, reset=reset, dtype=dtype, ensure_all_finite=False)
