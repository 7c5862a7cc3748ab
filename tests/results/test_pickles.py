"""Pickles: what a new one holds, and that those of every release still open."""

import copy
import gzip
import io
import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import rgpcm_jax as rg
from tests.results.users_functions import EXPONENTIAL, SHRUNK
from tests.support import DATA, blobs, labelled

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def stored(name):
    return pickle.loads(gzip.decompress((DATA / name).read_bytes()))


def round_trip(thing):
    """Return the copy, and the names that its pickle takes from our package."""
    names = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("rgpcm_jax"):
                names.add(name)
            return super().find_class(module, name)

    content = pickle.dumps(thing)
    assert b"UserFunction" not in content  # which could hide in the pickle of a lambda
    return Watching(io.BytesIO(content)).load(), names


def assert_same_but_for_units(result, table):
    """Earlier releases gave the criteria of the standardised columns."""
    new, old = pd.DataFrame(result.table.to_dict("list")), pd.DataFrame(table)
    if isinstance(result, rg.Selection):
        gain = np.nanmedian(new.loglik - old.loglik)
        old["loglik"] += gain
        old[["bic", "icl", "aic", "sabic"]] -= 2 * gain
    pd.testing.assert_frame_equal(new, old)


@pytest.fixture(scope="module")
def last_release():
    return stored("results_59908e6.pickle.gz")


@pytest.mark.parametrize("kind", ["ratio", "t, noise, power", "gaps", "mixed", "span", "axes"])
def test_a_fit_of_the_last_release_opens_and_then_names_no_inner_class(last_release, kind):
    old, x, scores, labels = last_release["fits"][kind]
    new, names = round_trip(old)
    assert names <= {"Fit", "Ratio"}
    for fit in old, new:
        np.testing.assert_allclose(fit.score_samples(x), scores, rtol=1e-9)
        np.testing.assert_array_equal(fit.labels, labels)
        assert fit.loglik == pytest.approx(fit._fitted("weights").weights @ scores)
        assert not hasattr(fit, "center")
    assert new.summary() == old.summary()


def test_the_other_results_of_the_last_release_open(last_release):
    for result, table in last_release["results"].values():
        for own in result, round_trip(result)[0]:
            assert_same_but_for_units(own, table)
    assert "Stability" in last_release["results"]["discovery"][0].summary()
    model, x, scores = last_release["estimator"]
    np.testing.assert_allclose(model.score_samples(x), scores, rtol=1e-9)
    assert (model.schedule, model.devices) == (rg.Schedule("range", 5), (jax.devices()[0],))
    run, params, status, ratio, schedule, parameters = last_release["others"]
    assert (type(run), type(run.params)) == (rg.kernels.Run, rg.kernels.StudentParams)
    assert (type(params), status) == (rg.kernels.Params, rg.kernels.Status.EMPTY)
    assert (ratio, schedule, parameters.weights) == (
        rg.Ratio(2),
        rg.Schedule("lower", 4),
        [0.5] * 2,
    )


def test_a_users_functions_survive_from_the_last_release():
    found = stored("functions_59908e6.pickle.gz")
    options = {"model": found["model"], "kinds": {2: found["distribution"]}, "n_starts": 2}
    fresh = rg.fit(found["x"], 2, **options)
    np.testing.assert_allclose(found["fit"].score_samples(found["x"]), found["scores"], rtol=1e-9)
    pd.testing.assert_frame_equal(
        found["fit"].bootstrap(9).table, fresh.bootstrap(9).table, rtol=1e-4
    )


@pytest.mark.parametrize(
    "options",
    [
        {"model": SHRUNK, "kinds": {2: EXPONENTIAL}},
        {"model": "VI", "kinds": {0: "ordinal"}, "missing": "em", "scale": True},
        pytest.param(
            {"bounds": rg.Ratio(2), "family": "t", "sample_weight": 1 + np.arange(120) % 2},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_copy_refits_as_the_original_does(options):
    x = np.abs(blobs(g=2)[0] * 3).round(1) + 0.1
    x[:, 0] = x[:, 0].round()
    x[0, 1] = np.nan if "missing" in options else 1
    fit = rg.fit(x, 2, n_starts=2, **options)
    fit.remark = "mine"
    again, names = round_trip(fit)
    assert names <= {"Fit", "Model", "Distribution", "Ratio"}
    assert again.remark == copy.deepcopy(fit).remark == "mine"
    assert again.summary() == fit.summary()
    pd.testing.assert_frame_equal(again.bootstrap(9).table, fit.bootstrap(9).table, rtol=1e-7)


def test_an_estimator_and_a_discovered_fit_name_no_inner_class():
    x = blobs()[0]
    model = rg.ConstrainedGaussianMixture([2, 3], n_init=2, devices=jax.devices()).fit(x)
    again, names = round_trip(model)
    assert names == {"ConstrainedGaussianMixture", "Selection", "Fit"}
    assert again.fit_ is again.selection_.best
    np.testing.assert_array_equal(again.predict_proba(x), model.predict_proba(x))
    assert round_trip(rg.discover(x, 3, missing="em").best)[1] == {"Fit"}


def test_a_pickle_of_a_later_format_is_refused(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("rgpcm_jax.results.pickling.VERSION", 99)
        content = pickle.dumps(rg.load(DATA / "format_1.rgpcm"))
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        pickle.loads(content)


def test_a_pickled_estimator_still_loads():
    model = pickle.loads((DATA / "estimator_0.1.0.pickle").read_bytes())
    x = labelled("iris")[0].to_numpy()[::3]
    assert (model.predict(x) == model.fit_.labels).all()
    assert model.score(x) == pytest.approx(model.lower_bound_)
    assert "VV" in model.selection_.summary()
    assert model.get_params()["n_init"] == 2


def test_pickled_results_still_load():
    found = stored("results_b10bc25.pickle.gz")
    x, wide = labelled("iris")[0][::3], blobs(7, 8, 2, 9)[0] + 0.1
    models = found | {"discovery": found["discovery"].best}
    for name, scores in found["scores"].items():
        rows = wide if name == "wide" else x
        np.testing.assert_allclose(models[name].score_samples(rows), scores, rtol=1e-9)
    assert found["fit"].bootstrap(9).n_failed == 0
    assert "Stability" in found["discovery"].summary()


def test_selections_that_held_every_fit_still_load():
    found = stored("results_2a59207.pickle.gz")
    results = found["results"]
    for name, table in found["tables"].items():
        assert_same_but_for_units(results[name], table)
        assert results[name].summary()
    assert results["selection"]["VI", 3].bootstrap(9).n_failed == 0
    assert results["mixed"].best is results["mixed"].alternatives[0]


def test_a_pickled_fit_on_principal_axes_still_loads():
    found = stored("axes_2a59207.pickle.gz")
    fit, x = found["fit"], found["x"]
    np.testing.assert_allclose(fit.score_samples(x), found["scores"], rtol=1e-9)
    np.testing.assert_allclose(fit.impute(x), found["imputed"], rtol=1e-9)
    means = fit.units.center + fit.units.scale * found["means"]
    np.testing.assert_allclose(fit.relabel([1, 0]).means, means[::-1], rtol=1e-9)
    np.testing.assert_array_equal(fit.labels, found["labels"])
    assert "principal axes: 2 of them" in fit.summary()
