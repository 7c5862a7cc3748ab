"""`discover` on surveys and business tables."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import adjusted_rand_score
from typer.testing import CliRunner

import rgpcm_jax as rg
from rgpcm_jax.api.calls import read_input
from rgpcm_jax.cli.main import app
from rgpcm_jax.data.checks import checked
from rgpcm_jax.data.dates import ORIGIN, as_days
from rgpcm_jax.inference.population import _log_density, fit_copula
from tests.support import DATA, blobs

HARD = DATA / "hard"
CLASSES = np.arange(450) % 3


def items(levels, factor=0.0, apart=0.0, n=450, p=12, seed=0):
    """Answers from 0 up, with a common factor or with three classes of independent items."""
    rng = np.random.default_rng(seed)
    means = apart * (2 * np.repeat(np.eye(3), p // 3, axis=1) - 1)[np.arange(n) % 3]
    scores = means + factor * rng.normal(size=(n, 1)) + rng.normal(size=(n, p))
    cuts = np.arange(levels - 1) - (levels - 2) / 2 + rng.normal(0, 0.2, (p, 1))
    return (scores[..., None] > cuts).sum(-1)


def text_of(result):
    return " ".join(result.summary().split())


def test_two_answers_give_the_same_classes_however_they_are_written(tmp_path):
    x = items(2, apart=1.1)
    words = rg.discover(pd.DataFrame(np.array(["no", "yes"])[x])).best
    assert adjusted_rand_score(CLASSES, words.labels) > 0.85
    for table in (x, x + 1.0, pd.DataFrame(x > 0).add_prefix("q")):
        fit = rg.discover(table).best
        np.testing.assert_array_equal(fit.labels, words.labels)
        observed = pd.DataFrame(np.asarray(table, float)).groupby(fit.labels).mean()
        np.testing.assert_allclose(fit.means, observed, atol=0.04)
        assert (fit.covariances.shape, fit.sample(4)[0].dtype) == ((3, 12, 12), float)
        fit.save(tmp_path / "m")
        np.testing.assert_array_equal(rg.load(tmp_path / "m").predict(table), fit.labels)


@pytest.mark.filterwarnings("ignore:Left out of the fit")
def test_names_and_a_column_of_ids_do_not_change_which_columns_are_categories():
    words = np.array(["Disagree", "Neutral", "Agree"])
    frame = pd.DataFrame({"two": words[2 * items(2)[:, 0]], "three": words[items(3, seed=1)[:, 0]]})
    with_ids = frame.assign(id=[f"p{k}" for k in range(len(frame))])
    for table in (frame, with_ids, with_ids.to_numpy()):
        matrix = read_input(table, checked(kinds="auto"), careful=True)
        assert (matrix.categories.binary, matrix.categories.numeric) == ((0,), [1])


@pytest.mark.parametrize(("n_others", "n_binary"), [(50, 12), (51, 0)])
def test_items_stay_numbers_in_a_wide_table(n_others, n_binary):
    x = np.hstack([items(2), np.random.default_rng(1).normal(size=(450, n_others))])
    for table in (x, x.astype(object)):  # only the first takes the shortcut for plain numbers
        matrix = read_input(table, checked(kinds="auto"), careful=True)
        assert matrix.values.shape[1] == x.shape[1] - n_binary


@pytest.mark.slow
def test_items_beside_a_measurement_keep_their_places():
    frame = pd.read_csv(HARD / "redcap_raw.csv").iloc[:, 1:-1].iloc[:, [1, 2, 0, 3, 4, 5, 6, 7, 8]]
    fit, words = (rg.discover(own).best for own in (frame, frame.replace({0: "no", 1: "yes"})))
    assert (fit.n_components, fit.columns) == (2, tuple(frame))
    np.testing.assert_array_equal(fit.labels, words.labels)
    assert fit.weights @ fit.means == pytest.approx(frame.mean(), 0.01)


@pytest.mark.parametrize(
    ("factor", "reason"), [(0.0, "p = |beats every split by .* BIC"), (1.0, "one correlated popul")]
)
def test_one_population_of_items_is_one_cluster_for_the_reason_that_decided(factor, reason):
    found = rg.discover(items(2, factor))
    assert found.best.n_components == 1
    assert pd.Series(text_of(found)).str.contains(reason).item()


def test_one_column_of_text_points_to_no_alternative_that_is_absent():
    found = rg.discover(pd.DataFrame({"colour": np.resize(["red", "red", "green", "blue"], 200)}))
    assert (found.best.n_components, len(found.alternatives)) == (1, 1)
    assert "alternative" not in found.summary()


@pytest.mark.slow
def test_ratings_are_classes_or_one_population_with_the_classes_beside_it():
    assert adjusted_rand_score(CLASSES, rg.discover(items(4, apart=0.9)).best.labels) > 0.85
    found = rg.discover(items(4, factor=1.0))
    assert (found.best.n_components, found.best.model) == (1, "EE")
    assert any(f.n_components > 1 and f.model.endswith("I") for f in found.alternatives)


@pytest.mark.slow
@pytest.mark.parametrize("n", [120, 500])
def test_sixty_ratings_or_counts_with_a_common_factor_are_one_cluster(n):
    rng = np.random.default_rng(n)
    counts = rng.poisson(np.exp(rng.uniform(0, 1, 60) + 0.5 * rng.normal(size=(n, 1))))
    for x in (items(5, factor=1.2, n=n, p=60), counts):
        assert rg.discover(x).best.n_components == 1
    assert rg.discover(items(5, factor=0.3, apart=0.6, n=n, p=60)).best.n_components == 3


@pytest.mark.slow
def test_a_skewed_column_with_a_floor_gets_a_power():
    frame = pd.read_csv(HARD / "limits.csv", dtype=str).map(lambda cell: float(cell.lstrip("<")))
    fit, logged = rg.discover(frame).best, rg.discover(np.log(frame)).best
    assert abs(fit.powers[0]) < 0.5
    assert adjusted_rand_score(fit.labels, logged.labels) > 0.9 < fit.n_components - 1


@pytest.mark.costly
def test_each_cluster_has_its_own_share_of_zeros(tmp_path):
    rng, groups = np.random.default_rng(0), np.arange(600) % 2
    amounts = np.where(rng.random(600) < 0.15 + 0.6 * groups, 0, rng.normal(30, 4, 600))
    x = np.column_stack([rng.normal(3 * groups), amounts])
    fit = rg.fit(x, 2, model="VI", kinds="auto", init=groups)
    shares = (amounts == 0) @ fit.responsibilities / fit.responsibilities.sum(0)
    zero, sd = amounts[:, None] == 0, np.sqrt(fit.eigenvalues)
    second = np.where(
        zero, shares, (1 - shares) * stats.norm.pdf(x[:, 1:], fit.means[:, 1], sd[:, 1])
    )
    naive = np.log(stats.norm.pdf(x[:, :1], fit.means[:, 0], sd[:, 0]) * second @ fit.weights)
    np.testing.assert_allclose(fit.score_samples(x), naive, atol=0.02)
    assert (fit.n_parameters, fit.probabilities) == (11, None)
    assert "share of 0 in x1" in fit.summary()
    fit.save(tmp_path / "m")
    rows, labels = rg.load(tmp_path / "m").sample(5000)
    np.testing.assert_allclose(pd.Series(rows[:, 1] == 0).groupby(labels).mean(), shares, atol=0.04)
    x[0] = 3, np.nan
    assert fit.impute(x).shape == x.shape


@pytest.mark.parametrize("named", [True, False])
def test_a_column_beside_its_own_bands_is_named(named):
    age = np.random.default_rng(0).normal(45, 12, 300).round()
    band = pd.cut(age, [0, 30, 45, 60, 200], labels=list("cadb") if named else False)
    with pytest.warns(UserWarning, match="levels of column 'band' are ranges of column 'age'"):
        rg.fit(pd.DataFrame({"age": age, "band": band}), 1, kinds="auto")


def test_a_component_that_wins_no_row_gets_a_warning():
    given = rg.Parameters([0.9, 0.1], np.zeros((2, 3)), [1.0, 1.0])
    with pytest.warns(UserWarning, match="No row is most probably in cluster 1"):
        rg.fit(blobs(g=1)[0], 2, init=given, fixed=["weights", "means", "covariances"])


@pytest.mark.slow
def test_missing_cells_need_no_option_and_float32_serves():
    x, labels = blobs(300, apart=9)
    x[::6, 0] = np.nan
    assert adjusted_rand_score(labels, rg.discover(x, dtype="float32").best.labels) > 0.9
    with pytest.raises(ValueError, match="missing value"):
        rg.discover(x, missing="error")


@pytest.mark.slow
def test_the_command_finds_the_segments_of_customers(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(line):
        result = CliRunner().invoke(app, line.replace("FILE", str(HARD / "customers.csv")).split())
        assert result.exit_code == 0, result.output
        return " ".join(result.output.split())

    said = run("discover FILE --truth segment --kinds auto -o all.csv")
    assert "Left out as dates: signup_date, last_order." in said
    assert "Fitted through missing cells" in said
    assert "To save time, it rests on" in said
    labelled = pd.read_csv("all.csv")
    assert adjusted_rand_score(labelled.segment, labelled.label) > 0.8
    run("discover FILE --columns last_order,age --components 2 --save m -o fitted.csv")
    run("predict m FILE -o new.csv")
    pd.testing.assert_frame_equal(pd.read_csv("new.csv"), pd.read_csv("fitted.csv"))
    days = (pd.to_datetime(labelled.last_order) - ORIGIN).dt.days
    assert days.min() < rg.load("m").estimates["mean"][0, 0] < days.max()


def test_dates_in_several_spellings():
    spelt = ["2020-02-01", "01.02.2020", "1 Feb 2020", "Feb 1, 2020", "2020-02-01T00:00:00Z", "?"]
    np.testing.assert_array_equal(as_days(pd.Series(spelt)), [31] * 5 + [np.nan])
    assert as_days(pd.Series(["01/02/2020", "13/02/2020"])).tolist() == [31, 43]
    assert as_days(pd.Series(["02/01/2020", "02/13/2020"])).tolist() == [31, 43]
    with pytest.raises(ValueError, match="day or its month first"):
        as_days(pd.Series(["01/02/2020"]))


def test_the_copulas_likelihood_is_near_that_of_scipy():
    loadings = np.array([[0.7], [0.6], [-0.5], [0.4]])
    lower, upper = np.array([-np.inf, 0, -1, -np.inf]), np.array([0.3, np.inf, 0.5, np.inf])
    normal = stats.multivariate_normal(cov=loadings * loadings.T + np.diag(1 - loadings[:, 0] ** 2))
    found = _log_density(lower[:, None], upper[:, None], loadings)
    assert found[0] == pytest.approx(np.log(normal.cdf(upper, lower_limit=lower)), abs=0.01)
    points = np.array([[0.5], [-1], [2], [0]])
    assert _log_density(points, points, loadings)[0] == pytest.approx(normal.logpdf(points[:, 0]))
    x, weights = items(3).astype(float), np.ones(450)
    counts = np.array([np.bincount(column.astype(int)) for column in x.T])
    independent = fit_copula(x, [True] * 12, weights, np.ones((1, 450)))
    assert independent.deviance == pytest.approx(-2 * (counts * np.log(counts / 450)).sum())
