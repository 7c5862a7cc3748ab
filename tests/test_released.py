"""Every name, argument and flag of each release."""

import inspect
import json

import jax
import numpy as np
import optax
import pytest
import typer
from typer.testing import CliRunner

import rgpcm_jax as rg
from rgpcm_jax.cli.main import app
from tests.support import DATA, blobs

X, LABELS = blobs(apart=12)
RELEASES = [json.loads(path.read_text()) for path in sorted(DATA.glob("released_*.json"))]
MOVED = {"center", "scale"}  # to `Fit.units`, as CHANGELOG.md says
OPTIONS = {
    **{"bounds": (0.01, 50), "init": "kmeans", "n_starts": 2, "scale": True, "tol": 1e-4},
    **{"max_iter": 200, "inner_iter": "converge", "seed": 1, "dtype": "float64"},
    **{"devices": jax.devices()[:1], "progress": False, "sample_weight": np.ones(120)},
    **{"known_labels": np.full(120, -1), "noise": False, "missing": "em"},
}


def find(path):
    found = rg
    for name in path.split("."):
        found = getattr(found, name)
    return found


def each(section):
    return [item for release in RELEASES for item in release[section].items()]


def test_arguments_keep_their_names_and_places():
    for path, arguments in each("signatures"):
        now = inspect.signature(find(path)).parameters
        for place, (name, positional, _) in enumerate(arguments):
            assert not positional or list(now)[place] == name, path


@pytest.mark.parametrize(("command", "flags"), each("flags"))
def test_flags_keep_their_names(command, flags):
    parameters = typer.main.get_command(app).commands[command].params
    now = {name for flag in parameters for name in (*flag.opts, *flag.secondary_opts)}
    assert set(flags) <= now


def test_calls_take_every_option_and_results_keep_their_members():
    schedule = rg.Schedule("range", 5, 1.0, optax.linear_schedule(0, 1, 4))
    more = {"schedule": schedule, "batch_size": 500, "step_size": optax.constant_schedule(0.5)}
    results = {
        "Fit": rg.fit(x=X, n_components=3, model="VVI", **OPTIONS, **more),
        "Selection": rg.select(X, [2, 3], models=["VI"], criterion="aic", **OPTIONS, **more),
        "Study": rg.convergence_study(X, 3, models="VI", tie_tol=0.1, **OPTIONS),
        "Estimator": rg.ConstrainedGaussianMixture(3, "diag", n_init=2).fit(X),
    }
    results |= {"Discovery": rg.discover(X, 3), "Bootstrap": results["Fit"].bootstrap(9)}
    assert {name for release in RELEASES for name in release["names"]} <= set(rg.__all__)
    assert all(rg.kernels.Status[name] == value for name, value in each("status"))
    for kind, members in each("members"):
        assert all(hasattr(results[kind], name) for name in set(members) - MOVED), kind
    for key, columns in each("columns"):
        kind, member = key.split(".")
        assert list(getattr(results[kind], member))[: len(columns)] == columns
    assert results["Fit"].loglik == pytest.approx(results["Selection"]["VI", 3].loglik)


@pytest.mark.slow
def test_commands_take_every_flag(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = [f"{a:.3f},{b:.3f},{c:.3f},{k},1,,x" for (a, b, c), k in zip(X, LABELS, strict=True)]
    rows[0] = rows[0].replace(",,", ",0,")
    (tmp_path / "d.csv").write_text("\n".join(["a,b,c,t,w,k,note", *rows]))
    reading = "d.csv --header --decimal . --encoding utf-8 --sheet s --json"
    shared = (
        f"{reading} --columns a,b,c --drop note --weights w --missing --components 3 --models VI "
        "--bounds 0.01,none --scale --noise --n-starts 2 --init points --tol 1e-4 --max-iter 300 "
        "--inner-iter 2 --seed 3 --dtype float64 --devices 1 --no-progress -o o.csv --plot p.png"
    )
    lines = {
        f"cluster {shared} --truth t --known k --criterion bic --schedule lower --batch-size 500 "
        "--save m --plot-kind traces": "model n_components loglik bic icl aic n_parameters "
        "converged criterion bounds n_rows columns labels ari",
        f"cluster {shared} --family gaussian,t --transform none --fixed weights --bootstrap 9 "
        "--lrt 3 --grid --keep-formulas --skip-rows 0 --missing-codes -999": "sabic entropy family "
        "degrees_of_freedom powers clusters bootstrap likelihood_ratio_test",
        f"discover {reading} --columns a,b,c --truth t --components 3 --seed 1": "alternatives "
        "stability p_value ari",
        f"predict m {reading} --output p.csv": "n_rows labels probabilities",
        f"study {shared} --tie-tol 0.1 --plot-kind degenerate": "n_runs table",
    }
    for line, keys in lines.items():
        result = CliRunner().invoke(app, line.split())
        assert result.exit_code == 0, result.output
        assert set(keys.split()) <= set(json.loads(result.stdout))
