"""Results stay as they were recorded."""

import json

import pytest

from tests.frozen import PATH, QUICK, SLOW, outcome

RECORDED = json.loads(PATH.read_text())


@pytest.mark.parametrize(
    "name", [*QUICK, *(pytest.param(name, marks=pytest.mark.slow) for name in SLOW)]
)
def test_labels_and_likelihood(name):
    found, recorded = outcome(name), RECORDED[name]
    assert (found["model"], found["labels"]) == (recorded["model"], recorded["labels"])
    # A run stops within 1e-8 of its optimum, or 1e-6 in float32, and rounding decides where.
    rounding = 1e-5 if "float32" in name else 1e-7
    assert found["loglik"] == pytest.approx(recorded["loglik"], rel=rounding)
