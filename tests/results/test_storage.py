"""Saved models."""

import json
import zipfile

import numpy as np
import pandas as pd
import pytest

import rgpcm_jax as rg
from tests.support import DATA, labelled

X = labelled("iris")[0]


@pytest.fixture(scope="module")
def fit():
    return rg.fit(X, 3, model="VI", scale=True, noise=True, n_starts=4)


def test_a_loaded_model_is_the_same(fit, tmp_path):
    fit.save(tmp_path / "m")
    loaded = rg.load(tmp_path / "m")
    np.testing.assert_array_equal(loaded.predict_proba(X.iloc[:, ::-1]), fit.predict_proba(X))
    pd.testing.assert_frame_equal(loaded.starts, fit.starts)
    assert loaded.summary() == fit.summary()
    with pytest.raises(ValueError, match=r"predict\(x\)"):
        _ = loaded.labels


def test_format_version_1_still_opens():
    loaded, expected = rg.load(DATA / "format_1.rgpcm"), pd.read_csv(DATA / "format_1.csv")
    assert (loaded.model, loaded.n_components, loaded.columns) == ("VE", 3, tuple(X))
    np.testing.assert_array_equal(loaded.predict(expected), expected.label)
    np.testing.assert_allclose(loaded.score_samples(expected), expected.log_density, rtol=1e-10)
    assert "noise" in loaded.summary()


def test_damaged_foreign_and_newer_files(fit, tmp_path):
    path = tmp_path / "m"
    fit.save(path)
    whole = path.read_bytes()
    newer = json.dumps({"format": "rgpcm-jax model", "format_version": 99})
    for content, message in (
        (whole[:-140], "truncated"),
        (whole[:300] + bytes(99) + whole[399:], "damaged"),
        (b"a,b", "not an rgpcm"),
    ):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=message):
            rg.load(path)
    for name, message in (("header.json", "version 99.*Upgrade"), ("other", "not an rgpcm")):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(name, newer)
        with pytest.raises(ValueError, match=message):
            rg.load(path)


def test_a_failed_save_leaves_the_old_file(fit, tmp_path, monkeypatch):
    def full_disk(*_, **__):
        raise OSError("No space left on device")

    fit.save(tmp_path / "m")
    old = (tmp_path / "m").read_bytes()
    monkeypatch.setattr(np, "save", full_disk)
    with pytest.raises(OSError, match="No space"):
        fit.save(tmp_path / "m")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [old]


def version_of(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("header.json"))["format_version"]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"family": "t"},
        {"transform": "power"},
        {"noise": True},
        {"init": rg.Parameters(covariances=np.cov(X.T)), "fixed": "covariances"},
    ],
)
def test_every_model_is_written_in_the_present_format(options, tmp_path):
    fit = rg.fit(X, 2, model="VI", n_starts=2, **options)
    fit.save(tmp_path / "m")
    loaded = rg.load(tmp_path / "m")
    assert (version_of(tmp_path / "m"), loaded.summary()) == (5, fit.summary())
    np.testing.assert_array_equal(loaded.score_samples(X), fit.score_samples(X))
    np.testing.assert_array_equal(loaded.sample(9)[0], fit.sample(9)[0])
    with pytest.raises(ValueError, match="holds none"):
        loaded.bootstrap()


def test_format_version_2_still_opens():
    loaded, expected = rg.load(DATA / "format_2.rgpcm"), pd.read_csv(DATA / "format_2.csv")
    assert (loaded.family, loaded.noise, (loaded.powers != 1).any()) == ("t", True, True)
    np.testing.assert_array_equal(loaded.predict(expected), expected.label)
    np.testing.assert_allclose(loaded.score_samples(expected), expected.log_density, rtol=1e-10)


@pytest.mark.parametrize(
    ("name", "version", "kinds"),
    [
        ("format_3", 3, {"continuous", "ordinal", "censored", "categorical"}),
        ("format_3_axes", 3, {"continuous", "categorical"}),
        ("format_4", 4, {"continuous", "poisson", "categorical"}),  # and a user's Model
        ("format_5", 5, {"continuous", "categorical"}),
    ],
)
def test_later_formats_still_open(name, version, kinds):
    loaded, expected = rg.load(DATA / f"{name}.rgpcm"), pd.read_csv(DATA / f"{name}.csv")
    assert (version_of(DATA / f"{name}.rgpcm"), set(loaded.kinds.values())) == (version, kinds)
    np.testing.assert_array_equal(loaded.predict(expected), expected.label)
    np.testing.assert_allclose(loaded.score_samples(expected), expected.log_density, rtol=1e-8)


def test_old_likelihoods_are_converted_to_the_original_units(fit, tmp_path):
    """Write the fit as formats 1 and 4 held it: standardised, and without or with the constant."""
    constant = -len(X) * np.log(X.std()).sum()
    record = fit._without_rows()._record.with_loglik_raised(-constant)
    rg.Fit(record).save(tmp_path / "new")
    for version, more in ((1, {}), (4, {"unscaling": constant}), (3, {"allows_gaps": True})):
        with (
            zipfile.ZipFile(tmp_path / "new") as new,
            zipfile.ZipFile(tmp_path / "old", "w") as old,
        ):
            header = json.loads(new.read("header.json")) | {"format_version": version} | more
            for name in new.namelist():
                old.writestr(name, json.dumps(header) if name == "header.json" else new.read(name))
        loaded, known = rg.load(tmp_path / "old"), "allows_gaps" not in more
        assert loaded.loglik == pytest.approx(fit.loglik if known else record.loglik)
        assert loaded.icl - loaded.bic == pytest.approx(fit.icl - fit.bic)
        assert ("earlier release" in " ".join(loaded.summary().split())) != known


def test_a_model_that_unpacks_beyond_memory_is_refused(fit, tmp_path, monkeypatch):
    fit.save(tmp_path / "m")
    monkeypatch.setattr("rgpcm_jax.files.unpacking_limit", lambda _: 100)
    with pytest.raises(MemoryError, match="unpacks to"):
        rg.load(tmp_path / "m")
