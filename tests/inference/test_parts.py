"""The parts of `discover`'s rule, each by itself."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import kstest

from rgpcm_jax.api.calls import prepare
from rgpcm_jax.data.checks import checked
from rgpcm_jax.inference import one_cluster
from rgpcm_jax.inference.rule import vote
from rgpcm_jax.search.select import search_grid

ROWS = np.arange(100)
HALVES, ODD = ROWS // 50, ROWS % 2


def ballot(labels, icl, g=None):
    """A finished search of 100 rows, with a fit for each partition."""
    labels, icl = np.array(labels), np.array(icl, float)
    data = SimpleNamespace(total_weight=100, frequencies=lambda rows: np.ones(len(rows)))
    problems = [SimpleNamespace(data=data, some_rows=ROWS)] * len(icl)
    standings = SimpleNamespace(
        candidates=SimpleNamespace(problem=problems, g=np.array(g or labels.max(1) + 1)),
        leading=lambda ids, _: ids[np.argsort(icl[ids])],
        labels=lambda ids, rows: labels[ids],
        score=lambda ids, _: icl[ids],
    )
    return vote(standings, np.arange(len(icl))).tolist()


def test_fits_that_agree_outvote_a_lone_leader_unless_it_leads_by_far():
    near = [np.where(k > ROWS, 1, HALVES) for k in (2, 0, 4)]
    assert ballot([ODD, *near], [0, 5, 6, 7]) == [1, 2, 3, 0]
    # A vote loses a factor of e for each 4√n = 40 in ICL, so three of these count as 0.4.
    assert ballot([ODD, *near], [0, 80, 81, 82])[0] == 0


def test_a_fit_with_an_empty_cluster_comes_last():
    assert ballot([HALVES, HALVES, ODD], [0, 1, 2], g=[3, 2, 2]) == [1, 2, 0]


def p_value(x, seed):
    standings, ids = search_grid(*prepare(x, "EE", [1], checked(scale=True, seed=seed)))
    return one_cluster.split_p_value(standings, ids[0])


@pytest.mark.slow
def test_the_p_values_of_one_cluster_are_uniform_and_those_of_two_are_small(monkeypatch):
    monkeypatch.setattr(one_cluster, "LEVEL", 1.0)  # so that only an unbeaten gain stops it early
    rng, root = np.random.default_rng(0), np.array([[1, 0.8], [0, 0.6]])
    found = [p_value(rng.normal(size=(100, 2)) @ root, seed) for seed in range(40)]
    assert kstest(found, "uniform").pvalue > 0.01
    assert p_value(rng.normal(size=(100, 2)) + 4 * np.c_[HALVES, 0 * ROWS], 0) <= 0.05
