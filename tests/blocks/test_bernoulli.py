"""A block of yes-or-no columns, which the engine and the race fit as they are."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

from rgpcm_jax.blocks.gaussian.models import find_model
from rgpcm_jax.em.block import Arrangement, Block, Fitted, Specification
from rgpcm_jax.em.kernel import Evidence, Kernel
from rgpcm_jax.engine.data import objects
from rgpcm_jax.options.checks import checked
from rgpcm_jax.problem.matrix import as_matrix
from rgpcm_jax.problem.pose import pose
from rgpcm_jax.search.candidates import candidates_for
from rgpcm_jax.search.race import open_search, race


class Tally(NamedTuple):
    counts: np.ndarray
    yes: np.ndarray


@dataclass(frozen=True)
class BernoulliKernel(Kernel):
    def density(self, chance, log_weights):
        def evidence(x):
            log_joint = log_weights[:, None] + jnp.log(chance) @ x + jnp.log1p(-chance) @ (1 - x)
            return Evidence(log_joint, lambda z: Tally(z.sum(1), z @ x.T))

        return evidence

    def update(self, tally, previous, bounds, choice):
        return jnp.clip(tally.yes / jnp.maximum(tally.counts, 1e-9)[:, None], 1e-6, 1 - 1e-6)


@dataclass(frozen=True)
class Bernoulli(Block):
    """The rows come centred, so that a yes is above 0."""

    first: int
    last: int

    def n_parameters(self, g):
        return g * (self.last - self.first)

    def encode(self, x, weights):
        return (x[..., self.first : self.last, :] > 0).astype(x.dtype)

    def arrange(self, work):
        return Arrangement(BernoulliKernel(), self.encode)

    def first_statistics(self, pieces):
        each = [(z.sum(-1), z @ self.encode(x.mT, None).mT) for x, z in pieces]
        return Tally(*map(sum, zip(*each, strict=True)))

    def begin(self, tally, previous):
        return np.full_like(tally.yes, 0.5), tally

    def fitted(self, chance):
        return FittedBernoulli(self, chance)


class FittedBernoulli(Fitted):
    def statistics(self, counts):
        return Tally(counts, counts[:, None] * self.params)

    def draw(self, labels, rng):
        return rng.binomial(1, self.params[labels])

    def estimates(self):
        return {"chance": self.params}

    members = estimates


@pytest.mark.parametrize("blocks", [(Bernoulli(0, 12),), (Bernoulli(0, 5), Bernoulli(5, 12))])
def test_the_race_finds_three_latent_classes(blocks, monkeypatch):
    monkeypatch.setenv("RGPCM_NO_CACHE", "1")  # kept programs know only the package's own source
    chances = 0.1 + 0.8 * np.repeat(np.eye(3), 4, axis=1)
    x = np.random.default_rng(0).binomial(1, chances[np.arange(600) % 3])
    problem, spec = pose(as_matrix(x), checked()), Specification(blocks)
    cells, ids = [(find_model("VI"), g, "gaussian") for g in range(1, 8)], np.arange(7)
    candidates = candidates_for([problem], cells, bounded=False).changed(
        spec=objects(spec, 7), n_parameters=[spec.n_parameters(g) for g in ids + 1]
    )
    with open_search(candidates) as search:
        race(search, ids)
    (winner,) = search.leading(ids, "bic", 1)
    assert (candidates.g[winner], candidates.n_parameters[winner]) == (3, 38)
    assert search.count(ids)[1:].min() < search.count(winner) == 32
    weights, fitted = search.mixture(winner)
    found = np.hstack([block.estimates()["chance"] for block in fitted])
    np.testing.assert_allclose(found[np.argsort(found.argmax(1))], chances, atol=0.08)
    joint = np.log(np.where(x[:, None], found, 1 - found)).sum(2)
    naive = logsumexp(joint, 1, b=weights).sum() + problem.data.offset
    assert search.best([winner]).loglik[0] == pytest.approx(naive, rel=1e-10)
