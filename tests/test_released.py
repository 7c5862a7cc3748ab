"""Every name, argument and flag of release 0.1.0. Add to this file, and never take from it."""

import inspect
import json
import pickle

import jax
import numpy as np
import optax
import pytest
import typer
from typer.testing import CliRunner

import rgpcm_jax as rg
from rgpcm_jax.cli.main import app
from tests.support import DATA, blobs, labelled

X, LABELS = blobs(apart=12)
RELEASED = json.loads((DATA / "released_0.1.0.json").read_text())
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


@pytest.mark.parametrize("path", RELEASED["signatures"])
def test_arguments_keep_their_names_places_and_defaults(path):
    now = inspect.signature(find(path)).parameters
    for place, (name, positional, default) in enumerate(RELEASED["signatures"][path]):
        assert not positional or list(now)[place] == name
        # The plot of a selection follows its criterion unless one is named.
        assert repr(now[name].default) == default or path == "Selection.plot"


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_flags_keep_their_names(command):
    parameters = typer.main.get_command(app).commands[command].params
    now = {name for flag in parameters for name in (*flag.opts, *flag.secondary_opts)}
    assert set(RELEASED["flags"][command]) <= now


def test_calls_take_every_option_and_results_keep_their_members():
    schedule = rg.Schedule("range", 5, 1.0, optax.linear_schedule(0, 1, 4))
    more = {"schedule": schedule, "batch_size": 500, "step_size": optax.constant_schedule(0.5)}
    results = {
        "Fit": rg.fit(x=X, n_components=3, model="VVI", **OPTIONS, **more),
        "Selection": rg.select(X, [2, 3], models=["VI"], criterion="aic", **OPTIONS, **more),
        "Study": rg.convergence_study(X, 3, models="VI", tie_tol=0.1, **OPTIONS),
        "Estimator": rg.ConstrainedGaussianMixture(3, "diag", n_init=2).fit(X),
    }
    assert set(RELEASED["names"]) <= set(rg.__all__)
    assert {status.name: status for status in rg.kernels.Status} == RELEASED["status"]
    for kind, result in results.items():
        assert all(hasattr(result, name) for name in RELEASED["members"][kind]), kind
    for key, columns in RELEASED["columns"].items():
        kind, member = key.split(".")
        assert list(getattr(results[kind], member))[: len(columns)] == columns
    assert results["Fit"].loglik == pytest.approx(results["Selection"]["VI", 3].loglik)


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
        f"predict m {reading} --output p.csv": "n_rows labels probabilities",
        f"study {shared} --tie-tol 0.1 --plot-kind degenerate": "n_runs table",
    }
    for line, keys in lines.items():
        result = CliRunner().invoke(app, line.split())
        assert result.exit_code == 0, result.output
        assert set(keys.split()) <= set(json.loads(result.stdout))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_pickled_estimator_still_loads():
    model = pickle.loads((DATA / "estimator_0.1.0.pickle").read_bytes())
    x = labelled("iris")[0].to_numpy()[::3]
    assert (model.predict(x) == model.fit_.labels).all()
    assert model.score(x) == pytest.approx(model.lower_bound_)
    assert "VV" in model.selection_.summary()
    assert model.get_params()["n_init"] == 2
