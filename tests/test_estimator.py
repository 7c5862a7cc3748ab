"""The scikit-learn estimator."""

import pickle

import numpy as np
import pytest
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import rgpcm_jax as rg
from tests.support import blobs

X = blobs(apart=12)[0] * [1, 2, 3] + 10


@pytest.mark.filterwarnings("ignore")
def test_check_estimator():
    results = check_estimator(rg.ConstrainedGaussianMixture())
    assert sum(result["status"] == "passed" for result in results) > 35


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical"])
def test_attributes_and_scores_are_scikit_learns(kind):
    scale = kind != "spherical"  # the other three do not depend on the units
    ours = rg.ConstrainedGaussianMixture(
        3, covariance_type=kind, bounds=None, scale=scale, tol=1e-14, random_state=0
    ).fit(X)
    peer = GaussianMixture(
        3, covariance_type=kind, reg_covar=0, tol=1e-13, means_init=ours.means_, random_state=0
    ).fit(X)
    for name in (
        "weights_",
        "means_",
        "covariances_",
        "precisions_",
        "precisions_cholesky_",
        "lower_bound_",
    ):
        np.testing.assert_allclose(
            getattr(ours, name), getattr(peer, name), rtol=1e-4, atol=1e-6, strict=True
        )
    for name in ("score", "bic", "aic", "score_samples", "predict_proba", "predict"):
        np.testing.assert_allclose(getattr(ours, name)(X), getattr(peer, name)(X), atol=1e-4)


def test_several_values_select():
    model = rg.ConstrainedGaussianMixture(range(1, 6), ["diag", "full"], random_state=0).fit(X)
    assert (model.n_components_, len(model.selection_.table)) == (3, 10)
    assert (pickle.loads(pickle.dumps(model)).predict(X) == model.fit_predict(X)).all()


def test_parallel_grid_search_in_a_pipeline():
    pipeline = make_pipeline(
        StandardScaler(), rg.ConstrainedGaussianMixture(model="diag", random_state=0)
    )
    search = GridSearchCV(
        pipeline, {"constrainedgaussianmixture__n_components": [1, 3]}, cv=2, n_jobs=2
    ).fit(X)
    assert search.best_estimator_[-1].n_components_ == 3
