"""The defaults of the calls that choose, of those that name a model, and the units of results."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal
from sklearn.metrics import adjusted_rand_score
from typer.testing import CliRunner

import rgpcm_jax as rg
from rgpcm_jax.cli.main import app
from tests.support import DATA, blobs, labelled

X, LABELS = blobs(apart=10)
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])
FEW = {"n_components": range(1, 5), "models": ["EI", "VI", "VV"]}
UNITS = np.array([1000, 1, 0.01])

pytestmark = pytest.mark.filterwarnings("ignore:Left out of the fit")


def log_likelihood(fit, x):
    parts = zip(fit.weights, fit.means, fit.covariances, strict=True)
    return np.log(sum(w * multivariate_normal(mean, cov).pdf(x) for w, mean, cov in parts)).sum()


def test_results_are_in_the_original_units():
    x = X * [30, 1, 0.1] + 5
    selection = rg.select(x, **FEW)
    fit = selection.best
    assert fit.loglik == pytest.approx(log_likelihood(fit, x))
    assert fit.loglik_trace[-1] == fit.loglik == pytest.approx(np.nanmax(fit.starts.loglik))
    assert selection.table.icl.min() == pytest.approx(fit.icl)
    np.testing.assert_allclose(fit.units.scale, x.std(0, ddof=1))
    np.testing.assert_allclose(fit.units.center + fit.units.scale * fit.params.means, fit.means)
    assert not hasattr(fit, "center") and not hasattr(fit, "scale")
    estimator = rg.ConstrainedGaussianMixture(3, fit.model, scale=True, random_state=0).fit(x)
    assert estimator.bic(x) == pytest.approx(fit.bic)


@pytest.mark.parametrize(
    "options",
    [{"transform": "power"}, {"kinds": {0: "censored"}}, {"missing": "em"}, {"n_axes": 2}],
    ids=str,
)
def test_the_likelihood_is_that_of_the_scored_rows(options):
    x = np.exp(X / 8) * [30, 1, 0.1]
    x[:, 0] = x[:, 0].clip(np.quantile(x[:, 0], 0.1))
    x[::9, 1] = np.nan if "missing" in options else x[::9, 1]
    fit = rg.fit(x, 3, model="VI", scale=True, n_starts=2, **options)
    assert fit.loglik == pytest.approx(fit.score_samples(x).sum())


def test_under_powers_the_centres_and_spreads_are_transformed_back():
    x = np.exp(np.random.default_rng(0).normal([3, -2], [0.5, 0.3], (4000, 2)))
    fit = rg.fit(x, 1, model="VI", transform="power")
    np.testing.assert_allclose(fit.means[0], np.median(x, 0), rtol=0.03)
    np.testing.assert_allclose(np.diag(fit.covariances[0]) ** 0.5, fit.means[0] * [0.5, 0.3], 0.05)


@pytest.mark.slow
def test_discover_is_in_the_original_units_through_imputed_cells():
    x = X * UNITS
    x[::7, 0] = np.nan
    fit = rg.discover(x, range(1, 5)).best
    assert fit.loglik == pytest.approx(fit.score_samples(x).sum())
    np.testing.assert_allclose(fit.weights @ fit.means, np.nanmean(x, 0), rtol=0.1)


def test_a_choice_does_not_depend_on_the_units():
    x = labelled("iris")[0].to_numpy()
    plain, other = rg.select(x).best, rg.select(x * [1000, 1, 0.01, 1000]).best
    assert (other.labels == plain.labels).all()
    assert other.loglik == pytest.approx(plain.loglik - 150 * np.log(1e4))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("options", "scaled"),
    [
        ({}, True),
        ({"bounds": None}, True),
        ({"schedule": "range"}, True),
        ({"bounds": (0.1, 9), "scale": True}, True),
        ({"bounds": (0.1, 9)}, False),
        ({"bounds": "sample"}, False),
        ({"schedule": [[1, 2], [0.5, 4]]}, False),
        ({"schedule": rg.Schedule("range", beta=2.0)}, False),
        ({"scale": False}, False),
        ({"models": "VI"}, False),
        ({"init": LABELS}, False),
    ],
    ids=lambda value: str(value)[:30],
)
def test_when_a_selection_standardises(options, scaled):
    fit = rg.select(X, 3, **{"models": ["EI", "VI"], "n_starts": 2} | options).best
    assert (fit.units.scale != 1).all() == scaled


@pytest.mark.filterwarnings("ignore")
def test_a_named_model_takes_numbers_as_they_are():
    x = FRAME.assign(patient_id=np.arange(120), a=FRAME.a.round().clip(0, 4))
    estimator = rg.ConstrainedGaussianMixture([2, 3], ["EI", "VI"], n_init=2).fit(x)
    named = rg.select(x, 3, models="VI", n_starts=2).best
    as_given = rg.select(x, 3, models=["EI", "VI"], n_starts=2, kinds="continuous").best
    for fit in (rg.fit(x, 3, model="VI", n_starts=2), estimator.fit_, named, as_given):
        assert fit.kinds == dict.fromkeys(x, "continuous")
    with pytest.raises(ValueError, match="missing value"):
        rg.select(FRAME.mask(FRAME > 8), 3, models="VI")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", ["floor", "counts", "overdispersed", "large"])
def test_one_population_of_tied_values_is_one_cluster(kind, seed):
    rng = np.random.default_rng(seed)
    x = {
        "floor": rng.normal(size=(300, 3)).clip(-0.5),
        "counts": rng.poisson(2, (300, 3)),
        "overdispersed": rng.negative_binomial(2, 0.3, (300, 3)),
        "large": rng.negative_binomial(3, 0.1, (300, 3)),
    }[kind]
    selection = rg.select(x, **FEW)
    assert selection.best.n_components == 1
    assert selection.table.icl.min() == pytest.approx(selection.best.icl)


@pytest.mark.slow
def test_a_skewed_population_does_not_hide_groups_of_counts():
    rng = np.random.default_rng(0)
    groups = np.arange(400) % 2
    one = rng.negative_binomial(3, 0.1, (400, 3))
    two = rng.poisson(np.where(groups[:, None], [20, 5, 40], [4, 15, 20]))
    found = rg.select_many([two, one, two], **FEW)
    assert [each.best.n_components for each in found] == [2, 1, 2]


def people(n=300):
    rng = np.random.default_rng(0)
    return pd.DataFrame({"age": rng.normal(45, 12, n).round(), "kg": rng.normal(75, 9, n)})


DERIVED = {
    "words": lambda x: pd.cut(x.age, [0, 35, 50, 200], labels=["young", "mid", "old"]).astype(str),
    "codes": lambda x: x.age // 10,
    "flag": lambda x: x.age > 50,
    "pounds": lambda x: (x.kg * 2.20462).round(1),
    "log": lambda x: np.log(x.kg),
    "total": lambda x: x.age + 2 * x.kg,
    "ratio": lambda x: x.kg / x.age**2,
}


@pytest.mark.parametrize("name", DERIVED)
@pytest.mark.parametrize("incomplete", [False, True])
def test_a_derived_column_is_left_out(name, incomplete):
    x = people().assign(**{name: DERIVED[name]})
    x.loc[: 20 * incomplete - 1, "age"] = np.nan
    with pytest.warns(UserWarning, match=f"Left out of the fit: column '{name}'"):
        fit = rg.select(x, [1, 2], models="VI").best
    assert (fit.n_components, list(fit.kinds)) == (1, ["age", "kg"])
    assert len(fit.predict(x)) == 300


@pytest.mark.filterwarnings("error:Left out")
def test_columns_that_are_only_related_or_are_named_stay():
    rng = np.random.default_rng(0)
    x = people()
    x = x.assign(near=x.kg + rng.normal(0, 0.5, 300), old=x.age + rng.normal(0, 3, 300) > 50)
    assert len(rg.select(x, [1, 2], models="VI").best.kinds) == 4
    far = pd.DataFrame(X + 1e6 * LABELS[:, None]).assign(kind=np.array([*"xyz"])[LABELS])
    assert len(rg.select(far, [2, 3], models="VI").best.kinds) == 4
    named = rg.select(
        FRAME.assign(id=np.arange(120)), [1, 2], models="VI", kinds={"id": "continuous"}
    )
    assert "id" in named.best.kinds


@pytest.mark.parametrize("first", [np.arange(120), 20240101 + np.arange(120) % 7 * 100])
def test_row_numbers_and_dates_are_left_out_of_an_array(first):
    x = np.c_[first, X]
    fit = rg.select(x, **FEW).best
    assert list(fit.kinds) == [1, 2, 3]
    assert adjusted_rand_score(LABELS, fit.predict(x)) == 1


@pytest.mark.parametrize(("name", "g"), [("values", 2), ("cheating", 2), ("gss82", 3)])
def test_latent_classes_get_the_published_number(name, g):
    x = pd.read_csv(DATA / "latent_classes" / f"{name}.csv").iloc[:, :4]
    selection = rg.select(x, range(1, 5))
    assert (selection.criterion, selection.best.n_components) == ("bic", g)
    assert rg.select(x, range(1, 3), criterion="icl").criterion == "icl"


def test_categories_alone_have_no_prior_and_still_score_a_new_pattern():
    x = pd.DataFrame({name: ["no"] * 30 + ["yes"] * 30 for name in "abc"})
    x.loc[[0, 1, 2], "a"] = x.loc[[3, 4, 5], "b"] = "maybe"
    fit = rg.fit(x, 2)
    assert fit.probabilities.to_numpy().min() < 1e-6
    new = fit.predict_proba(pd.DataFrame({"a": ["yes"], "b": ["no"], "c": ["yes"]}))
    assert new.sum() == pytest.approx(1)
    mixed = rg.fit(x.assign(size=X[:60, 0]), 2, model="VI")
    assert mixed.probabilities.to_numpy().min() > 1e-4


def test_a_declared_category_of_numbers_is_obeyed():
    codes = np.random.default_rng(0).integers(1, 5, (2, 120))
    x = FRAME.assign(party=pd.Categorical(codes[0]), grade=pd.Categorical(codes[1], ordered=True))
    kinds = rg.select(x, [2, 3], models="VI").best.kinds
    assert (kinds["party"], kinds["grade"]) == ("categorical", "ordinal")


@pytest.mark.parametrize("call", [rg.select, rg.discover])
@pytest.mark.parametrize("code", [-999, 9999, -99])
def test_a_code_for_missing_values_is_refused(call, code):
    x = FRAME.copy()
    x.loc[::10, "b"] = code
    with pytest.raises(ValueError, match=f"{code} in 12 rows of column 'b'"):
        call(x)


@pytest.mark.filterwarnings("error")
def test_missing_cells_are_fitted_through():
    x = FRAME.mask(np.random.default_rng(0).random(X.shape) < 0.05)
    selection = rg.select(x, range(2, 5), models="VI")
    assert adjusted_rand_score(LABELS, selection.best.labels) > 0.95
    assert "missing at random" in selection.summary()


def test_each_of_many_sets_is_read_for_itself():
    words = (
        pd.read_csv(DATA / "latent_classes" / "gss82.csv").iloc[:, :3].set_axis([*"abc"], axis=1)
    )
    for tables in ([FRAME, words], [words, FRAME]):
        found = rg.select_many(tables, range(1, 4), models=["VI", "VV"])
        for table, each in zip(tables, found, strict=True):
            assert (each.criterion == "bic") == (each.best.model == "LC") == (table is words)


def awkward(name):
    rng = np.random.default_rng(0)
    groups = np.arange(240) % 2
    x = pd.DataFrame(rng.normal(4 * groups[:, None], 1, (240, 2)).round(3), columns=["u", "v"])
    answers = np.where(rng.random((240, 6)) < 0.1 + 0.8 * groups[:, None], "yes", "no")
    words = pd.DataFrame(answers, columns=[*"abcdef"])
    return groups, {
        "words": words.assign(height=rng.normal(170, 8, 240).round(1)),
        "ids": x.assign(patient_id=rng.permutation(240) * 7, **{"Unnamed: 0": np.arange(240)}),
        "bands": x.assign(
            age=(age := rng.normal(50, 9, 240).round()), old=np.where(age > 50, "y", "n")
        ),
        "units": x * [1e5, 1e-2],
        "gaps": x.mask(rng.random(x.shape) < [0.1, 0]),
        "spellings": words.where(rng.random(words.shape) < 0.8, words.map(str.upper)),
        "dates": x.assign(day=np.where(rng.random(240) < 0.5, "2024-03-01", "2024-04-02")),
        "quantities": x.assign(u=x.u.map("{} kg".format), v=x.v.map("${}".format)),
        "limits": x.assign(u=x.u.astype(object).mask(x.u < -0.5, "<-0.5")),
        "boxes": words.where(words == "yes").assign(id=np.arange(240)),
        "lists": x[["u"]].assign(eats=[";".join(words.columns[row == "yes"]) for row in answers]),
    }[name]


AWKWARD = ["words", "ids", "bands", "units", "gaps", "spellings", "dates"]
WRITTEN = ["quantities", "limits", "boxes", "lists"]


@pytest.mark.parametrize("name", WRITTEN)
def test_new_rows_are_read_as_the_fitted_ones_were(name, tmp_path):
    x = awkward(name)[1]
    fit = rg.select(x, [1, 2], models="VI").best
    fit.save(tmp_path / "model")
    model = rg.load(tmp_path / "model")
    np.testing.assert_allclose(model.predict_proba(x), fit.responsibilities, atol=1e-9)
    np.testing.assert_allclose(model.predict_proba(x[3:5]), fit.responsibilities[3:5], atol=1e-9)
    if name == "quantities":
        with pytest.raises(ValueError, match="is in lb, but the model was fitted in kg"):
            model.predict(x.assign(u=x.u.str.replace("kg", "lb")))


@pytest.mark.slow
@pytest.mark.parametrize("name", AWKWARD + WRITTEN)
@pytest.mark.parametrize(("command", "call"), [("cluster", rg.select), ("discover", rg.discover)])
def test_python_and_the_command_find_the_same_clusters(name, command, call, tmp_path):
    groups, x = awkward(name)
    x.to_csv(tmp_path / "x.csv", index=False)
    result = CliRunner().invoke(
        app, [command, str(tmp_path / "x.csv"), "--components", "1-4", "--json"]
    )
    printed, fit = json.loads(result.stdout), call(x, range(1, 5)).best
    assert printed["kinds"] == fit.kinds
    assert printed["labels"] == fit.labels.tolist()
    assert adjusted_rand_score(groups, fit.labels) > 0.85


def test_the_command_obeys_nominal_columns_of_spss(tmp_path):
    import pyreadstat

    rng = np.random.default_rng(0)
    groups = np.arange(200) % 2
    codes = np.where(groups[:, None], rng.choice([1, 4], (200, 5)), rng.choice([2, 3], (200, 5)))
    x = pd.DataFrame(codes * 1.0, columns=[*"abcde"])
    pyreadstat.write_sav(x, tmp_path / "x.sav", variable_measure=dict.fromkeys(x, "nominal"))
    result = CliRunner().invoke(
        app, ["cluster", str(tmp_path / "x.sav"), "--components", "1-3", "--json"]
    )
    assert adjusted_rand_score(groups, json.loads(result.stdout)["labels"]) == 1
