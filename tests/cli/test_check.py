"""`rgpcm check`, and the counting behind `make gpu-compile`."""

import json
from itertools import count

import jax
import numpy as np
import pytest
from jax import lax

import rgpcm_jax as rg
from benchmarks.hlo import per_iteration
from rgpcm_jax.cli import check
from tests.cli.test_commands import X, rgpcm


def test_a_disagreement_or_an_answer_that_varies_gives_status_1(monkeypatch):
    def sound(factor=1, **options):
        return check.of_fits([rg.fit(X * factor, 3, n_starts=2, **options)])

    monkeypatch.setattr(check, "problems", lambda: {"sound": sound})
    assert "Only a CPU was found" in rgpcm("check").stdout

    def drifting(devices, dtype):
        return sound(1.01 if dtype == "float32" else 1)

    def varying(devices, dtype):
        return sound(1 + 1e-9 * next(calls))

    calls = count()
    monkeypatch.setattr(check, "problems", lambda: {"drifting": drifting, "varying": varying})
    rows = json.loads(rgpcm("check --json", 1).stdout)["results"]
    assert [row["agrees"] for row in rows] == [True, False, False, False]
    assert [row["repeats"] for row in rows] == [True, True, False, False]


@pytest.mark.slow
def test_the_real_problems_agree():
    assert json.loads(rgpcm("check --json").stdout)["agrees"]


def test_branches_and_open_loops_count_as_waits():
    def waits(step):
        scan = jax.jit(lambda a: lax.scan(lambda a, _: (step(a), None), a, length=25)[0])
        return per_iteration(scan.lower(np.ones((40, 40), "f4")).compile().as_text(), 25)["waits"]

    def branch(a):
        return lax.cond(a.sum() > 0, lambda: a @ a, lambda: a.T @ a)

    def loop(a):
        return lax.while_loop(lambda a: a.sum() < 9, branch, a)

    assert [waits(step) for step in (lambda a: a @ a, branch, loop)] == [0, 1, 2]
