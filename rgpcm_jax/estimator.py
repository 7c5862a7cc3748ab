"""The scikit-learn estimator."""

from numbers import Integral
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, DensityMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from rgpcm_jax.engine.memory import require
from rgpcm_jax.fitting.api import select
from rgpcm_jax.inputs import as_matrix
from rgpcm_jax.results.fit import Fit

SKLEARN_MODELS = {"full": "VV", "tied": "EE", "diag": "VI", "spherical": "GI"}
OWN_PARAMETERS = (
    "n_components",
    "model",
    "covariance_type",
    "n_init",
    "init_params",
    "random_state",
)


class ConstrainedGaussianMixture(DensityMixin, BaseEstimator):
    """`GaussianMixture`'s interface to `fit`. Given several `n_components` or `model`, it selects.

    Parameters are those of `fit`, with `n_init` for `n_starts` and `random_state` for `seed`.
    `covariance_type` stands for `model` and `init_params` for `init`. Fitted attributes and scores
    are in the original units. `covariances_` and the precisions have scikit-learn's shapes under
    its names for the models ("full", "tied", "diag", "spherical"), and otherwise (G, p, p).
    `fit_` is the `Fit`, and `selection_` the `Selection`.

    >>> import rgpcm_jax as rg
    >>> x, _ = rg.datasets.wine()
    >>> rg.ConstrainedGaussianMixture(3, "diag", random_state=0).fit(x).covariances_.shape
    (3, 13)
    """

    def __init__(
        self,
        n_components: Any = 1,
        model: Any = "VV",
        *,
        covariance_type: str | None = None,
        criterion: str = "icl",
        bounds: Any = "auto",
        schedule: Any = "auto",
        init: Any = "auto",
        init_params: str | None = None,
        n_init: int | None = None,
        scale: bool = False,
        tol: float | None = None,
        max_iter: int = 1000,
        inner_iter: Any = None,
        dtype: Any = "float64",
        devices: Any = None,
        progress: bool | None = None,
        batch_size: int | None = None,
        step_size: Any = None,
        noise: bool = False,
        missing: str = "error",
        random_state: Any = None,
    ) -> None:
        self.n_components, self.model, self.covariance_type = n_components, model, covariance_type
        self.criterion, self.bounds, self.schedule = criterion, bounds, schedule
        self.init, self.init_params, self.n_init = init, init_params, n_init
        self.scale, self.tol, self.max_iter, self.inner_iter = scale, tol, max_iter, inner_iter
        self.dtype, self.devices, self.progress = dtype, devices, progress
        self.batch_size, self.step_size = batch_size, step_size
        self.noise, self.missing, self.random_state = noise, missing, random_state

    def fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, known_labels: Any = None
    ) -> Self:
        """Fit the mixture. `y` is ignored: give partly known classes as `known_labels`."""
        options = {k: v for k, v in self.get_params(deep=False).items() if k not in OWN_PARAMETERS}
        if self.init_params is not None:
            theirs = {"k-means++": "kmeans", "random": "partition", "random_from_data": "points"}
            options["init"] = theirs.get(self.init_params, self.init_params)
        model = self.model if self.covariance_type is None else self.covariance_type
        names = list(model) if np.iterable(model) and not isinstance(model, str) else [model]
        values = self._validate(X, reset=True)
        self.selection_ = select(
            X if hasattr(self, "feature_names_in_") else values,
            self.n_components,
            models=[SKLEARN_MODELS.get(str(name).lower(), name) for name in names],
            n_starts=self.n_init,
            seed=self._seed(),
            sample_weight=sample_weight,
            known_labels=known_labels,
            **options,
        )
        fit = self.fit_ = self.selection_.best
        self.model_, self.n_components_ = fit.model, fit.n_components
        self.weights_, self.means_ = fit.weights, fit.center + fit.scale * fit.means
        self.converged_, self.n_iter_ = fit.converged, fit.n_iter
        weights = (
            np.ones(len(values)) if sample_weight is None else np.asarray(sample_weight, float)
        )
        seen = weights @ ~np.isnan(values) if self.missing == "em" else weights.sum()
        per_row = (fit.loglik_trace - (seen * np.log(fit.scale)).sum()) / weights.sum()
        self.lower_bound_, self.lower_bounds_ = float(per_row[-1]), per_row.tolist()

        layout = model.lower() if isinstance(model, str) else "full"
        self.covariances_, self.precisions_, self.precisions_cholesky_ = _spreads(
            fit, layout, self.scale
        )
        return self

    def fit_predict(self, X: Any, y: Any = None, **fit_params: Any) -> np.ndarray:
        """Fit, and give the rows' components."""
        return self.fit(X, y, **fit_params).fit_.labels

    def predict(self, X: Any) -> np.ndarray:
        """Each row's most probable component."""
        values = self._validate(X)
        return self.fit_.predict(values)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each row's probability of each component."""
        values = self._validate(X)
        return self.fit_.predict_proba(values)

    def score_samples(self, X: Any) -> np.ndarray:
        """Each row's log-density."""
        values = self._validate(X)
        return self.fit_.score_samples(values)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log-density of the rows."""
        return float(np.average(self.score_samples(X), weights=sample_weight))

    def bic(self, X: Any) -> float:
        """The Bayesian information criterion on `X`; lower is better."""
        densities = self.score_samples(X)
        return float(-2 * densities.sum() + self.fit_.n_parameters * np.log(len(densities)))

    def aic(self, X: Any) -> float:
        """Akaike's information criterion on `X`; lower is better."""
        return float(-2 * self.score_samples(X).sum() + 2 * self.fit_.n_parameters)

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Draw rows, and give them with their components."""
        check_is_fitted(self)
        return self.fit_.sample(n_samples, seed=self._seed())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "em"
        return tags

    def _seed(self) -> int:
        if isinstance(self.random_state, Integral):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _validate(self, X: Any, reset: bool = False) -> np.ndarray:
        """scikit-learn's checks of shape and names. Ours then find and place bad cells."""
        if not reset:
            check_is_fitted(self)
        if hasattr(X, "columns"):
            names = getattr(self, "feature_names_in_", None)
            if not reset and names is not None and sorted(map(str, X.columns)) == sorted(names):
                X = X[list(names)]
            validate_data(self, X, reset=reset, skip_check_array=True)
            return as_matrix(X).values
        return validate_data(
            self, X, reset=reset, dtype=[np.float64, np.float32], ensure_all_finite=False
        )


def _spreads(fit: Fit, layout: str, scaled: bool) -> list[np.ndarray]:
    """Covariances, precisions and their factors in the original units, shaped as `layout` asks."""
    if layout in ("diag", "spherical"):
        variances = fit.eigenvalues * fit.scale**2
        if layout == "spherical" and not scaled:  # a sphere in scaled units is none in the original
            variances = variances[:, 0]
        return [variances, 1 / variances, variances**-0.5]
    g, p = fit.means.shape
    require(64 * g * p * p, "Writing out the covariances", "Use model='diag', or rgpcm_jax.fit.")
    factors = fit.eigenvectors / np.sqrt(fit.eigenvalues)[:, None] / fit.scale[:, None]
    # scikit-learn's factor is the upper triangle U with U U′ = Σ⁻¹.
    upper = np.linalg.qr(factors[:, ::-1].mT).R.mT[:, ::-1, ::-1]
    upper = upper * np.sign(np.diagonal(upper, axis1=1, axis2=2))[:, None]
    matrices = [fit.covariances * np.outer(fit.scale, fit.scale), factors @ factors.mT, upper]
    return [stack[0] for stack in matrices] if layout == "tied" else matrices
