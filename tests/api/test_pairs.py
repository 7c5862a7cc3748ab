"""Every pair of options together: what must always hold, or else a refusal before any compiling."""

import warnings
from functools import partial
from itertools import combinations

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rgpcm_jax as rg

N, TIGHT = 150, {"tol": 1e-11, "max_iter": 3000}
SHRUNK = rg.Model(
    "shrunk",
    orientation="own",
    eigenvalues=lambda v, shares, bounds: jnp.clip((v + shares @ v) / 2, *bounds),
    n_parameters=lambda g, p: g * p * (p + 1) // 2,
)
EXPONENTIAL = rg.Distribution(
    "exponential",
    statistics=lambda row: row,
    estimate=lambda mean: {"mean": mean},
    log_density=lambda params, row: -(jnp.log(params["mean"]) + row / params["mean"]).sum(),
    n_parameters=lambda p: p,
)
KINDS = "ordinal", "censored", "worded", "categorical", "poisson", "distribution"
OPTIONS = "model", "missing", "frequencies", "survey", "known", "noise", "t", "powers", "n_axes"
FORMS = "array", "pandas", "polars"
FEATURES = (*KINDS, *OPTIONS, "fixed weights", "fixed means", "float32", *FORMS)
REFUSED = [
    *(("noise", kind) for kind in KINDS),
    *(("n_axes", other) for other in ("ordinal", "censored", "worded", "powers")),
    ("frequencies", "survey"),
    ("powers", "fixed means"),
]


def covering(size=7):
    """Sets of features, among which is every pair that is supported."""
    barred = {*map(frozenset, [*REFUSED, *combinations(FORMS, 2)])}
    left, rng, cases = (
        {*map(frozenset, combinations(FEATURES, 2))} - barred,
        np.random.default_rng(0),
        [],
    )
    while left:
        case = sorted(min(left, key=sorted))
        while len(case) < size:
            free = [
                f for f in FEATURES if f not in case and not any({f, g} in barred for g in case)
            ]
            gains = [sum({f, g} in left for g in case) + rng.random() for f in free]
            if max(gains, default=0) < 1:
                break
            case.append(free[np.argmax(gains)])
        left -= {*map(frozenset, combinations(case, 2))}
        cases.append(tuple(case))
    return cases


def build(case):
    """A frame, the kinds of its columns, the arguments with a value for each row, and the rest."""
    rng, classes = np.random.default_rng(1), np.arange(N) % 5 // 3
    z = rng.normal(size=(N, 6)) + 2.0 * classes[:, None] * [1, -1, 1, 1, 1, 1]
    words = np.array(["Never", "Rarely", "Sometimes", "Often"])
    columns = {
        "ordinal": (z[:, 3].round().clip(-1, 3), "ordinal"),
        "censored": (np.maximum(z[:, 4], 0), "censored"),
        "worded": (words[z[:, 5].round().clip(0, 3).astype(int)], "ordinal"),
        "categorical": (np.array([*"abc"])[rng.binomial(2, 0.25 + 0.5 * classes)], "categorical"),
        "poisson": (rng.poisson(2 + 3 * classes) * 1.0, "poisson"),
        "distribution": (rng.exponential(1 + 2 * classes), EXPONENTIAL),
    }
    x = pd.DataFrame(np.exp(z[:, :3] / 4) * [1, 10, 3], columns=[*"uvw"])
    x = x.assign(**{name: columns[name][0] for name in KINDS if name in case})
    if "noise" in case:
        x.iloc[:10, :3] *= rng.uniform(0.2, 3, (10, 3))
    if "missing" in case:
        x = x.mask(np.arange(N)[:, None] % 37 == np.arange(x.shape[1]))
    rows = {
        "frequencies": ("sample_weight", rng.integers(0, 4, N)),
        "survey": ("survey_weight", rng.uniform(50, 200, N)),
        "known": ("known_labels", np.where(np.arange(N) % 7 == 0, classes, -1)),
    }
    options = {
        "model": {"model": SHRUNK},
        "missing": {"missing": "em"},
        "noise": {"noise": True},
        "t": {"family": "t"},
        "powers": {"transform": "power"},
        "n_axes": {"n_axes": 2},
    }
    return (
        x,
        {name: columns[name][1] for name in KINDS if name in case},
        {"init": classes} | dict(own for name, own in rows.items() if name in case),
        {key: value for name in case for key, value in options.get(name, {}).items()},
    )


def in_form(x, case):
    if "polars" in case:
        return pl.from_pandas(x)
    return x.to_numpy() if "array" in case else x


def fitted(case, x, kinds, rows, **options):
    kinds = {x.columns.get_loc(name): kind for name, kind in kinds.items()} or None
    with warnings.catch_warnings(action="ignore"):
        return rg.fit(in_form(x, case), 2, kinds=kinds, scale=True, **TIGHT | rows | options)


def held(case):
    return tuple(name.split()[1] for name in case if name.startswith("fixed"))


@pytest.mark.costly
@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=[pytest.mark.slow] * (k > 0)) for k, case in enumerate(covering())],
    ids="-".join,
)
def test_what_must_always_hold(case, tmp_path):
    x, kinds, rows, options = build(case)
    fit = partial(fitted, case, kinds=kinds, **options)
    first, given = fit(x, rows=rows), in_form(x, case)
    assert max(np.mean(first.labels == rows["init"]), 0) > 0.8

    def assert_same(other, z, tolerance=5e-3):
        assert_allclose(other.loglik, first.loglik, atol=20 * tolerance)
        assert_allclose(z, first.predict_proba(given), atol=10 * tolerance)

    order = np.random.default_rng(2).permutation(N)
    other = fit(x.iloc[order, ::-1], rows={name: own[order] for name, own in rows.items()})
    assert_same(other, other.predict_proba(in_form(x.iloc[:, ::-1], case)))
    if "frequencies" in case:
        again = np.arange(N).repeat(rows["sample_weight"])
        other = fit(
            x.iloc[again], rows={k: v[again] for k, v in rows.items() if k != "sample_weight"}
        )
        assert_same(other, other.predict_proba(given))
    if "float32" in case:
        options["dtype"] = "float32"
        other = fit(x, rows=rows, dtype="float32", tol=None)
        assert_same(other, other.predict_proba(given), 0.02)
        first = other
    if fixed := held(case):
        # Its axes stay, since its rows do. Without the true labels, a free fit would move.
        start = fit(x, rows=rows | {"init": np.arange(N) % 4 // 3}, max_iter=2)
        first = fitted(case, x, kinds, rows | {"init": start}, fixed=fixed, **options)
        if "weights" in fixed:
            assert_allclose(*(f.weights / f.weights.sum() for f in (first, start)), atol=1e-5)
        if "means" in fixed:
            assert_allclose(first.means, start.means, atol=1e-5)
        assert first.loglik > start.loglik

    free = rows.get("known_labels", -np.ones(N)) < 0
    assert_array_equal(first.predict(given)[free], first.labels[free])
    first.save(tmp_path / "model")
    saved = rg.load(tmp_path / "model", distributions=[EXPONENTIAL])
    assert_allclose(saved.score_samples(given), first.score_samples(given), rtol=1e-9)
    assert saved.summary() == first.summary()
    holes = x.mask(np.arange(N)[:, None] % 11 == np.arange(x.shape[1]))
    filled = pd.DataFrame(np.asarray(first.impute(in_form(holes, case)), object), columns=x.columns)
    assert filled.notna().all(axis=None) and (filled.eq(holes) | holes.isna()).all(axis=None)


@pytest.mark.parametrize("case", REFUSED, ids="-".join)
def test_the_other_pairs_are_refused_before_anything_compiles(case, compilations):
    x, kinds, rows, options = build(case)
    if fixed := held(case):
        options |= {"fixed": fixed, "init": rg.Parameters(means=x[:2])}
    with pytest.raises(ValueError, match=r"noise=True|n_axes|not both|transform"):
        fitted(case, x, kinds, rows, **options)
    assert not compilations
