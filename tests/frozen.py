"""Calls whose results are recorded in `data/frozen.json`, most of them since commit b10bc25.

`python -m tests.frozen NAME...` records those named again. That is for a change that means to alter
a result, and its commit must say why.
"""

import json
import sys
import warnings
from functools import partial

import numpy as np

import rgpcm_jax as rg
from tests.support import DATA, blobs, labelled

PATH = DATA / "frozen.json"
X, LABELS = blobs()
RNG = np.random.default_rng(0)
INCOMPLETE = np.where(RNG.random(X.shape) < 0.06, np.nan, X)
HEAVY = X + 0.7 * RNG.standard_t(3, (120, 1))
NOISY = np.vstack([blobs(apart=8)[0], RNG.uniform(-8, 16, (12, 3))])
NARROW = RNG.normal(size=(400, 3)) * np.repeat([0.1, 10], 200)[:, None]
WEIGHTS, KNOWN = np.arange(120) % 3 + 0.5, np.where(np.arange(120) < 9, LABELS, -1)
IRIS, WINE, CRABS, DIABETES = (labelled(name)[0] for name in ("iris", "wine", "crabs", "diabetes"))
START = rg.Parameters([0.2, 0.3, 0.5], X[:3], np.eye(3)[None] * np.ones((3, 1, 1)))

fit = partial(partial, rg.fit, n_starts=4)
select, discover = partial(partial, rg.select), partial(partial, rg.discover)

QUICK = {
    **{f"fit {model}": fit(X, 3, model=model) for model in rg.GPCM},
    **{f"fit from {kind}": fit(X, 4, init=kind) for kind in ("kmeans", "points", "hierarchical")},
    "fit from labels": fit(X, 3, init=LABELS, bounds=None, schedule="range"),
    "fit from parameters": fit(X, 3, init=START),
    "fit with weights held": fit(X, 3, model="EI", fixed="weights"),
    "fit with covariances held": fit(X, 3, model="VI", init=START, fixed="covariances"),
    "fit with a ratio": fit(X, 3, bounds=rg.Ratio(2)),
    "fit with sample bounds": fit(X * [1, 10, 100], 3, bounds="sample", scale=True, seed=5),
    "fit with cv": fit(X, 4, bounds="cv"),
    "fit with frequencies": fit(X, 3, sample_weight=WEIGHTS),
    "fit with known labels": fit(X, 3, known_labels=KNOWN),
    "fit with noise": fit(NOISY, 3, noise=True),
    "fit with missing cells": fit(INCOMPLETE, 3, missing="em"),
    "fit of t": fit(HEAVY, 3, family="t"),
    "fit with powers": fit(np.exp(X / 2), 3, transform="power"),
    "fit that opens the floor": fit(NARROW, 2),
    "raced fit": partial(rg.fit, X, 3),
    "select from four starts": select(X, range(1, 5), n_starts=4, criterion="bic"),
    "raced select": select(X),
}
SLOW = {
    "fit in float32": fit(X, 3, dtype="float32"),
    "fit of everything": fit(
        INCOMPLETE,
        3,
        family="t",
        noise=True,
        missing="em",
        sample_weight=WEIGHTS,
        known_labels=KNOWN,
    ),
    "fit from a t fit": lambda: rg.fit(
        HEAVY, 3, model="VE", family="t", init=rg.fit(HEAVY, 3, model="VE", family="t", n_starts=2)
    ),
    "fit of 16 columns": fit(blobs(400, 16, 2)[0], 2),
    "fit of 70 columns": fit(blobs(300, 70, 2, 9)[0], 2, n_starts=1),
    "fit of more columns than rows": fit(blobs(20, 30, 2, 12)[0], 2),
    "fit of many rows": fit(blobs(20_000)[0], 3, model="EE"),
    "fit on minibatches": fit(blobs(20_000)[0], 3, init=blobs(20_000)[1], batch_size=500),
    "select on wine": select(WINE, scale=True),
    "select on crabs": select(CRABS, range(1, 6), models=rg.GPCM, scale=True, n_starts=3),
    "select of forms": select(
        np.exp(HEAVY / 4), [2, 3], models="VV", family=["gaussian", "t"], transform=[None, "power"]
    ),
    "discover on iris": discover(IRIS),
    "discover on diabetes": discover(DIABETES),
    "discover with missing cells": discover(INCOMPLETE, range(1, 5), missing="em"),
    "discover of one cluster": discover(blobs(g=1)[0], range(1, 5)),
}
CALLS = QUICK | SLOW


def outcome(name):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        found = CALLS[name]()
    best = getattr(found, "best", found)
    labels = "".join(".0123456789"[label + 1] for label in best.labels[:400])
    return {"model": best.model, "loglik": best.loglik, "labels": labels}


if __name__ == "__main__":
    recorded = json.loads(PATH.read_text()) | {name: outcome(name) for name in sys.argv[1:]}
    lines = (f" {json.dumps(name)}: {json.dumps(found)}" for name, found in recorded.items())
    PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n")
