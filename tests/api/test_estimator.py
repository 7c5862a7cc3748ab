"""The scikit-learn estimator."""

import pickle

import jax
import numpy as np
import optax
import pytest
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import rgpcm_jax as rg
from tests.support import blobs

X = blobs(apart=12)[0] * [1, 2, 3] + 10


@pytest.mark.filterwarnings("ignore")
@pytest.mark.slow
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


@pytest.mark.slow
def test_parallel_grid_search_in_a_pipeline():
    pipeline = make_pipeline(
        StandardScaler(), rg.ConstrainedGaussianMixture(model="diag", random_state=0)
    )
    search = GridSearchCV(
        pipeline, {"constrainedgaussianmixture__n_components": [1, 3]}, cv=2, n_jobs=2
    ).fit(X)
    assert search.best_estimator_[-1].n_components_ == 3


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical"])
def test_every_parameter_of_scikit_learns_carries_over(kind, capsys):
    first = GaussianMixture(3, covariance_type=kind, random_state=0).fit(X)
    starts = {"weights_init": first.weights_, "means_init": first.means_ + 0.3}
    peer = GaussianMixture(
        3, covariance_type=kind, precisions_init=first.precisions_, tol=1e-10, verbose=1, **starts
    )
    ours = rg.ConstrainedGaussianMixture(**peer.get_params()).fit(X)
    assert "converged" in capsys.readouterr().out
    np.testing.assert_allclose(ours.means_, peer.fit(X).means_, atol=1e-3)
    assert rg.ConstrainedGaussianMixture(**GaussianMixture().get_params()).fit(X).converged_


def test_reg_covar_is_a_floor_and_a_warm_start_goes_on():
    assert rg.ConstrainedGaussianMixture(3, "diag", reg_covar=5).fit(X).covariances_.min() == 5
    model = rg.ConstrainedGaussianMixture(4, warm_start=True, max_iter=2, n_init=1, random_state=0)
    with pytest.warns(ConvergenceWarning):
        bounds = [model.fit(X).lower_bound_ for _ in range(3)]
    assert bounds[0] < bounds[1] < bounds[2]


@pytest.mark.parametrize("transform", [None, "power"])
def test_attributes_that_are_reordered_are_followed(transform):
    model = rg.ConstrainedGaussianMixture(3, transform=transform, n_init=2, random_state=0).fit(X)
    before, order = model.predict_proba(X), [2, 0, 1]
    for name in ("weights_", "means_", "covariances_", "precisions_cholesky_"):
        setattr(model, name, getattr(model, name)[order])
    np.testing.assert_allclose(model.predict_proba(X), before[:, order], atol=1e-9)


def test_attributes_set_by_hand_score_as_in_scikit_learn():
    peer = GaussianMixture(3, covariance_type="diag", random_state=0).fit(X)
    fresh = rg.ConstrainedGaussianMixture(3, "diag")
    for model in (fresh, clone(fresh).set_params(scale=True).fit(X)):
        model.weights_, model.means_, model.covariances_ = (
            peer.weights_,
            peer.means_,
            peer.covariances_,
        )
        np.testing.assert_allclose(model.score_samples(X), peer.score_samples(X))


def test_masks_and_frequencies_count():
    masked = np.ma.masked_array(X, np.arange(360).reshape(120, 3) % 17 == 0)
    model = rg.ConstrainedGaussianMixture(3, "diag", missing="em", n_init=2, random_state=0)
    direct = rg.fit(masked, 3, model="VI", missing="em", n_starts=2)
    assert model.fit(masked).fit_.loglik == direct.loglik
    counts = np.arange(120) % 4
    for criterion in (model.bic, model.aic):
        assert criterion(X, counts) == pytest.approx(criterion(np.repeat(X, counts, axis=0)))


def test_a_pickle_holds_devices_and_schedules_but_no_rows():
    options = {"devices": jax.devices(), "step_size": optax.constant_schedule(0.5)}
    model = clone(rg.ConstrainedGaussianMixture(3, "diag", batch_size=500, **options)).fit(X)
    content = pickle.dumps(model)
    again = pickle.loads(content)
    assert (again.devices, again.step_size(0)) == (tuple(jax.devices()), 0.5)
    assert X[7].tobytes() not in content
    assert again.selection_.summary() == model.selection_.summary()
    assert (again.predict(X) == model.fit_.labels).all()
    assert rg.ConstrainedGaussianMixture(devices="cpu").fit(X).converged_


@pytest.mark.filterwarnings("error", "ignore:The automatic floor")
def test_no_iterations_leave_the_start_as_in_scikit_learn():
    given = {"weights_init": [0.3, 0.7], "means_init": X[:2], "max_iter": 0, "n_components": 2}
    given["precisions_init"] = np.array([np.eye(3), 400 * np.eye(3)])
    ours = rg.ConstrainedGaussianMixture(**given).fit(X)
    for name in ("weights", "means", "precisions"):
        np.testing.assert_allclose(getattr(ours, f"{name}_"), given[f"{name}_init"], atol=1e-9)
    theirs = GaussianMixture(max_iter=0).fit(X)
    assert (ours.n_iter_, ours.lower_bound_) == (theirs.n_iter_, theirs.lower_bound_)
    assert (ours.converged_, ours.lower_bounds_) == (False, [])
    drawn = rg.ConstrainedGaussianMixture(3, max_iter=0, warm_start=True).fit(X)
    np.testing.assert_array_equal(drawn.means_.copy(), drawn.fit(X + 1).means_)
