"""Covariates, outcomes and checks of fit, against general solvers and published figures."""

import json
import warnings
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import expit, logsumexp
from scipy.stats import chi2_contingency
from scipy.stats.contingency import crosstab
from typer.testing import CliRunner

import rgpcm_jax as rg
from rgpcm_jax.cli.main import app
from rgpcm_jax.inference.patterns import is_identified
from tests.support import DATA, blobs, survey

pytestmark = pytest.mark.filterwarnings("ignore:Left out of this step")
CLASSES = {"kinds": "categorical", "bounds": None}


def table(name):
    return pd.read_csv(DATA / "latent_classes" / f"{name}.csv")


@cache
def cheating():
    return table("cheating"), rg.fit(table("cheating").iloc[:, :4], 2, tol=1e-12, **CLASSES)


@cache
def simulated(n=1500, seed=1):
    """The second class has the log odds −1 + age + 0.8 urban, and an income that is 1 higher."""
    rng = np.random.default_rng(seed)
    age, urban = rng.normal(size=n), rng.random(n) < 0.4
    second = rng.random(n) < expit(-1 + age + 0.8 * urban)
    items = pd.DataFrame(rng.random((n, 6)) < np.where(second, 0.75, 0.25)[:, None]).add_prefix("q")
    others = {
        "age": age,
        "place": np.where(urban, "town", "farm"),
        "luck": rng.normal(size=n),
        "income": second + rng.normal(size=n),
        "vote": np.where(rng.random(n) < 0.2 + 0.5 * second, "yes", "no"),
    }
    return items, pd.DataFrame(others), rg.fit(items, 2, kinds="categorical")


def test_the_two_step_estimates_of_the_cheating_data():
    x, fit = cheating()
    with pytest.warns(UserWarning, match="missing 'GPA': 4 rows"):
        found = fit.regress(x[["GPA"]])
    assert_allclose(found.table.estimate, [-0.041, -0.807], atol=2e-3)
    assert found.table.covariate.tolist() == ["intercept", "GPA"]
    assert_allclose(found.table.odds_ratio, np.exp(found.table.estimate))
    assert_allclose(found.tests.p_value, found.table.p_value[1:])
    assert "4 rows" in found.summary()
    assert_allclose(fit.regress(x.GPA, reference=1).table.estimate, -found.table.estimate, 1e-5)


def test_covariates_agree_with_a_general_solver_and_the_delta_method():
    items, others, fit = simulated()
    found, y = fit.regress(others[["age", "place", "luck"]]), items.to_numpy(float)
    c = np.column_stack([np.ones(len(y)), others.age, others.place == "town", others.luck])

    def loglik(first, beta):
        """The first step's logits of 12 probabilities and a weight, and any covariates."""
        theta, logit = expit(first[:12].reshape(6, 2)), first[12] if beta is None else c @ beta
        joint = y @ np.log(theta) + (1 - y) @ np.log(1 - theta)
        return logsumexp(joint + np.log(expit(np.multiply.outer(logit, [-1, 1]))), axis=1).sum()

    def hessian(f, at):
        steps = 1e-3 * np.eye(len(at))
        rows = [
            [f(at + a + b) - f(at + a - b) - f(at - a + b) + f(at - a - b) for a in steps]
            for b in steps
        ]
        return np.array(rows) / 4e-6

    shares = np.append(fit.probabilities.to_numpy()[1::2], fit.weights[1])
    first = np.log(shares / (1 - shares))
    beta = minimize(lambda b: -loglik(first, b), np.zeros(4)).x
    assert_allclose(found.table.estimate, beta, atol=1e-4)
    both = -hessian(lambda v: loglik(v[:13], v[13:]), np.append(first, beta))
    second = np.linalg.inv(both[13:, 13:])
    slope = second @ both[13:, :13]
    variance = second + slope @ np.linalg.inv(-hessian(lambda v: loglik(v, None), first)) @ slope.T
    assert_allclose(found.table.se, np.sqrt(np.diag(variance)), rtol=0.1)
    assert found.table.se[0] > 1.1 * np.sqrt(second[0, 0])  # so the first step does count
    assert (np.abs(found.table.estimate - [-1, 1, 0.8, 0]) < 3 * found.table.se).all()
    assert (found.tests.p_value < 0.001).tolist() == [True, True, False]


def test_outcomes_undo_the_errors_of_the_labels():
    _, others, fit = simulated()
    found, z = fit.compare(others[["income", "vote", "luck"]]), fit.responsibilities
    d = np.array([[z[fit.labels == s, t].sum() / z[:, t].sum() for s in (0, 1)] for t in (0, 1)])
    w, income = np.linalg.inv(d)[fit.labels], found.table[:2]
    assert_allclose(income.estimate, others.income @ w / w.sum(0))
    errors = w * (others.income.to_numpy()[:, None] - income.estimate.to_numpy()) / w.sum(0)
    assert_allclose(income.se, np.sqrt((errors**2).sum(0)), rtol=0.15)
    naive = others.income.groupby(fit.labels).mean().diff()[1]
    assert naive < 0.85 < income.estimate.diff()[1] < 1.15
    assert_allclose(found.table.query("level == 'yes'").estimate, [0.2, 0.7], atol=0.05)
    overall = found.tests[found.tests["first"].isna()]
    assert (overall.p_value < 0.001).tolist() == [True, True, False]
    assert overall.df.tolist() == [1, 1, 1]
    assert len(found.plot().axes) == 4


@pytest.mark.costly
def test_frequencies_are_repeated_rows_and_survey_weights_have_no_scale():
    x, fit = cheating()
    counted = x.fillna(0).value_counts().reset_index().replace({"GPA": {0: np.nan}})
    merged = rg.fit(counted.iloc[:, :4], 2, sample_weight=counted["count"], tol=1e-12, **CLASSES)
    for name in ("regress", "compare"):
        a, b = getattr(fit, name)(x.GPA), getattr(merged, name)(counted.GPA)
        assert_allclose(a.table.estimate, b.table.estimate, atol=2e-3)
        assert_allclose(a.table.se, b.table.se, rtol=0.2)
        assert a.notes == b.notes
    assert_allclose(fit.dependence(0).residual, merged.dependence(0).residual, atol=1e-2)
    items, others, plain = simulated()
    weights = np.where(np.arange(len(items)) % 2, 100.0, 900.0)
    surveyed = rg.fit(items, 2, kinds="categorical", survey_weight=weights)
    for name in ("regress", "compare"):  # Kish's design effect is 1.64
        a, b = (getattr(own, name)(others.luck).table.se for own in (surveyed, plain))
        assert_allclose(a / b, np.sqrt(1.64), rtol=0.15)


@pytest.mark.parametrize(
    "options",
    [
        {"model": "VI", "missing": "em"},
        pytest.param({"model": "VI", "noise": True}, marks=pytest.mark.slow),
        pytest.param({"model": "EI", "family": "t", "n_axes": 2}, marks=pytest.mark.slow),
        pytest.param({"model": "VI", "transform": "power"}, marks=pytest.mark.slow),
        pytest.param({"model": "VI", "kinds": "auto", "dtype": "float32"}, marks=pytest.mark.slow),
        pytest.param({"model": "VI", "kinds": {0: "poisson"}}, marks=pytest.mark.slow),
        pytest.param({"model": "VI", "known_labels": np.r_[:30] % 3}, marks=pytest.mark.slow),
    ],
)
def test_they_work_from_profiles_with_any_option(options):
    rng, labels = np.random.default_rng(3), np.arange(240) % 3
    x = 3.0 * np.eye(3)[labels] + rng.normal(size=(240, 3)) + 6
    x[:, 0] = x[:, 0].round() if "kinds" in options else x[:, 0]
    x[:12:2, 1] = np.nan if "missing" in options else x[:12:2, 1]
    x[:16] += rng.uniform(-9, 9, (16, 3)) * ("noise" in options)
    if "known_labels" in options:
        options = options | {"known_labels": np.where(np.arange(240) < 30, labels, -1)}
    fit, other = rg.fit(x, 3, **options), pl.DataFrame({"y": labels + rng.normal(size=240)})
    means = fit.compare(other).table.estimate[:3]
    assert_allclose(np.sort(means), [0, 1, 2], atol=0.35)
    slopes = fit.regress(other, reference=int(means.argmin())).table.query("covariate == 'y'")
    assert_allclose(np.sort(slopes.estimate[:2]), [1, 2], atol=0.6)
    assert fit.dependence(39).p_value.max() > 0.05


def test_bad_covariates_get_a_cause_and_a_remedy(tmp_path):
    items, others, fit = simulated()
    for bad, message in [
        (others[:-1], "1,499 rows, but 1,500 were fitted"),
        (others.sample(frac=1, random_state=0), "another index"),
        (others.assign(months=12 * others.age), "'months' is collinear"),
        (others.assign(town=others.place == "town"), "'town' at level True is collinear"),
        (others.assign(same=3), "'same' has only one value"),
        (others.assign(name=others.luck.astype(str) + "x"), "names or free text"),
        (others.assign(age=np.inf), "infinite"),
        (others.assign(age=np.nan), "is empty"),
    ]:
        with pytest.raises(ValueError, match=message):
            fit.regress(bad)
    with pytest.raises(ValueError, match="reference takes"):
        fit.regress(others, reference=2)
    with pytest.raises(ValueError, match="one class"):
        rg.fit(items, 1, kinds="categorical").compare(others)
    with pytest.warns(UserWarning, match="by construction"):
        fit.compare(items.q0)
    fit.save(tmp_path / "m")
    with pytest.raises(ValueError, match="needs the rows"):
        rg.load(tmp_path / "m").regress(others)


@pytest.mark.slow
def test_separation_and_blurred_classes_are_reported():
    items, others, fit = simulated()
    sure = pd.DataFrame({"age": others.age, "all": items.all(axis=1)})
    with pytest.warns(UserWarning, match="separated by 'all'"):
        found = fit.regress(sure)
    assert found.table.se.isna().tolist() == [False, False, True]
    assert "not finite" in found.summary()
    x = np.random.default_rng(0).normal(size=(120, 3))
    with pytest.warns(UserWarning, match="blurred"):
        rg.fit(x, 2, model="1I", fixed="weights").compare(np.arange(120.0))
    far = rg.Parameters(weights=[0.999, 0.001], means=np.zeros((2, 3)))
    with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match="too blurred"):
        rg.fit(x, 2, model="1I", init=far, fixed=("weights", "means")).compare(np.arange(120.0))


def test_residuals_of_one_class_are_the_textbook_ones():
    x, _ = survey()
    numbers = pd.DataFrame(blobs(300)[0][:, :2], columns=["a", "b"])
    found = rg.fit(numbers.join(x.iloc[:, :2]), 1, model="VI").dependence(0)
    found = found.set_index(["first", "second"]).residual
    assert_allclose(found["q0", "q1"], chi2_contingency(pd.crosstab(x.q0, x.q1))[0] / 4)
    assert_allclose(found["a", "b"], numbers.a.corr(numbers.b))
    between = numbers.a.groupby(x.q0).transform("mean")
    assert_allclose(found["a", "q0"], between.std() / numbers.a.std())
    assert rg.fit(numbers, 2, model="VV").dependence().empty


@pytest.mark.slow
def test_dependence_is_found_where_it_is_and_nowhere_else(tmp_path):
    items, _, fit = simulated()
    assert "far from independent" not in fit.summary()
    assert 0.2 < fit.dependence().p_value.mean() < 0.8
    copied = np.random.default_rng(0).random(len(items)) < 0.4
    fit = rg.fit(items.assign(q5=items.q5.mask(copied, items.q2)), 2, kinds="categorical")
    worst = fit.dependence().sort_values("residual").iloc[-1]
    assert (worst["first"], worst.second, worst.p_value) == ("q2", "q5", 0.005)
    assert "far from independent: q2 and q5" in " ".join(fit.summary().split())
    fit.save(tmp_path / "m")
    assert rg.load(tmp_path / "m").summary() == fit.summary()


def test_the_enumeration_has_the_published_figures():
    selection = rg.select(table("gss82"), range(1, 4), criterion="bic", **CLASSES)
    found = selection.enumeration(19).set_index("n_components")
    assert_allclose(found.loglik, [-2872.230, -2783.268, -2754.545], atol=0.01)
    assert_allclose(found.loc[3, ["g2", "df"]].astype(float), [21.892, 15], atol=0.02)
    assert_allclose(found.caic, -2 * found.loglik + found.n_parameters * (np.log(1202) + 1))
    cube = crosstab(*table("gss82").to_numpy().T).count
    assert_allclose(found.chi2[1], chi2_contingency(cube)[0])
    assert_allclose(found.p_value, [np.nan, 0.05, 0.05])
    assert selection[3].loglik == found.loglik[3]
    with pytest.raises(KeyError, match="not tried"):
        selection[4]


def test_classes_that_are_not_identified_are_marked():
    found = rg.select(table("values"), range(1, 5), **CLASSES).enumeration()
    assert found.identified.tolist() == [True, True, False, False]
    assert found.df.tolist() == [11, 6, 1, -4]
    # The ranks of small tensors are known: 3 × 3 × 3 is defective at 4, and 2 × 2 × 2 full at 2.
    known = {((3, 3, 3), 3): True, ((3, 3, 3), 4): False, ((2, 2, 2), 2): True, ((9, 9), 2): False}
    known |= {((2,) * 5, 5): True, ((2,) * 5, 6): False, ((2,) * 200, 9): True}
    assert {case: is_identified(*case) for case in known} == known


def test_the_summary_leads_with_it_when_bic_and_icl_disagree():
    x = table("cheating").iloc[:, :4]
    summary = rg.select(x, range(1, 4), kinds="categorical").summary()
    assert summary.startswith("BIC and ICL disagree on the number of clusters: BIC prefers 2")
    best = rg.select(x, range(1, 4), criterion="bic", **CLASSES).best
    assert_allclose(best.loglik, -440.0271, atol=1e-3)
    assert "disagree" not in rg.select(survey(q=9)[0], range(1, 3)).summary()


def test_the_command_relates_columns_that_it_does_not_fit():
    file = str(DATA / "latent_classes" / "cheating.csv")
    line = ["cluster", file, "--kinds", "categorical", "--bounds", "none", "--components"]
    done = CliRunner().invoke(
        app, [*line, "2", "--covariates", "gpa", "--outcomes", "GPA", "--json"]
    )
    found = json.loads(done.stdout)
    assert "GPA" not in found["columns"]
    assert_allclose(found["covariates"]["table"][1]["estimate"], -0.807, atol=5e-3)
    assert found["outcomes"]["tests"][0]["p_value"] < 0.05
    assert "Odds ratios" in CliRunner().invoke(app, [*line, "2", "--covariates", "GPA"]).stdout
    done = CliRunner().invoke(app, [*line, "1", "--outcomes", "GPA"])
    assert done.exit_code == 0 and "nothing to relate" in done.stderr
