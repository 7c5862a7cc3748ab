"""First partitions of weighted rows: k-means and Ward's hierarchy. A row of weight 0 is padding."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from rgpcm_jax.kernels.algebra import einsum
from rgpcm_jax.kernels.block import Scalar

LLOYD_STEPS = 30
# Each new centre is the best of this many rows.
SEED_TRIES = 3

Points = Float[Array, "n d"]
Centres = Float[Array, "G d"]
Weights = Float[Array, " n"]


def squared_distances(centres: Centres, x: Points) -> Float[Array, "G n"]:
    norms = (centres**2).sum(1)[:, None] + (x**2).sum(1)[None]
    return jnp.maximum(norms - 2 * einsum("gd,nd->gn", centres, x), 0)


def spread_seeds(x: Points, weights: Weights, first: Array, draws: Array) -> Centres:
    """Greedy k-means++: after row `first`, draw rows by their squared distance from the centres.

    `draws` has `SEED_TRIES` uniform numbers for each further centre.
    """

    def add(nearest: Weights, shares: Array) -> tuple[Weights, Array]:
        mass = jnp.cumsum(weights * nearest)
        rows = x[(mass[None] >= shares[:, None] * mass[-1]).argmax(1)]
        tried = jnp.minimum(nearest[None], squared_distances(rows, x))
        best = einsum("tn,n->t", tried, weights).argmin()
        return tried[best], rows[best]

    seed = x[first][None]
    _, others = lax.scan(add, squared_distances(seed, x)[0], draws)
    return jnp.concatenate([seed, others])


class _Lloyd(NamedTuple):
    centres: Centres
    counts: Float[Array, " G"]  # of the rows nearest to each centre
    means: Centres  # of those rows
    moved: Bool[Array, ""]
    n_steps: Array


def kmeans(
    x: Points, weights: Weights, first: Array, draws: Array, g: Array | int
) -> tuple[Centres, Scalar]:
    """Run Lloyd's algorithm with `g` centres. Any others that `draws` has room for are padding.

    Also return Σ n_g ‖mean‖² of the groups, which grows as they tighten.
    """
    seeds = spread_seeds(x, weights, first, draws)
    real = jnp.arange(len(seeds)) < g

    def groups_of(centres: Centres) -> tuple[Array, Centres]:
        distances = jnp.where(real[:, None], squared_distances(centres, x), jnp.inf)
        members = jax.nn.one_hot(distances.argmin(0), len(seeds), dtype=x.dtype, axis=0)
        members *= weights[None]
        counts = members.sum(1)
        return counts, einsum("gn,nd->gd", members, x) / jnp.where(counts > 0, counts, 1)[:, None]

    def improve(last: _Lloyd) -> _Lloyd:
        counts, means = groups_of(last.means)
        # A step that would leave a group empty is not taken.
        moved = (means != last.means).any() & ((counts > 0) == real).all()
        return _Lloyd(
            centres=jnp.where(moved, last.means, last.centres),
            counts=jnp.where(moved, counts, last.counts),
            means=jnp.where(moved, means, last.means),
            moved=moved,
            n_steps=last.n_steps + 1,
        )

    start = _Lloyd(seeds, *groups_of(seeds), moved=jnp.array(True), n_steps=jnp.int32(0))
    end = lax.while_loop(lambda last: last.moved & (last.n_steps < LLOYD_STEPS), improve, start)
    return end.centres, (end.counts * (end.means**2).sum(1)).sum()


class Mergers(NamedTuple):
    """A hierarchy. Its nodes are the n rows, and then merger k as node n + k."""

    children: Int[Array, "n 2"]
    costs: Float[Array, " n"]  # the added sum of squares, and infinity beyond the last merger


class _Forest(NamedTuple):
    """The groups so far. Each has the place of its first row, and other places have size 0."""

    means: Points
    sizes: Weights
    nodes: Int[Array, " n"]
    costs: Weights  # of the merger that made each group
    mergers: Mergers
    n_mergers: Array


def ward(x: Points, real: Bool[Array, " n"]) -> Mergers:
    """Grow Ward's hierarchy, in which merging i and j costs n_i n_j / (n_i + n_j) ‖μ_i − μ_j‖².

    Two groups that are each other's cheapest stay so whatever else merges. So each round merges
    all such pairs at once, and a few dozen rounds give the tree of the serial algorithm.
    """
    n = len(x)
    places = jnp.arange(n, dtype=jnp.int32)

    def merge_pairs(last: _Forest) -> _Forest:
        alive = last.sizes > 0
        harmonic = 1 / (1 / last.sizes[:, None] + 1 / last.sizes[None])
        costs = harmonic * squared_distances(last.means, last.means)
        allowed = alive[:, None] & alive[None] & (places[:, None] != places[None])
        # Exact symmetry ensures at least one pair in each round.
        costs = jnp.where(allowed, jnp.minimum(costs, costs.T), jnp.inf)
        partner = costs.argmin(1)
        paired = alive & (partner[partner] == places)
        stays = paired & (places < partner)

        sizes = last.sizes + last.sizes[partner]
        pull = last.sizes[partner] / jnp.where(stays, sizes, 1)
        means = last.means + pull[:, None] * (last.means[partner] - last.means)
        # Rounding must not put a merger before those of its parts.
        cost = jnp.maximum(costs.min(1), jnp.maximum(last.costs, last.costs[partner]))
        number = jnp.where(stays, last.n_mergers + jnp.cumsum(stays, dtype=jnp.int32) - 1, n)
        children = jnp.stack([last.nodes, last.nodes[partner]], axis=1)
        return _Forest(
            means=jnp.where(stays[:, None], means, last.means),
            sizes=jnp.where(stays, sizes, jnp.where(paired, 0, last.sizes)),
            nodes=jnp.where(stays, n + number, last.nodes),
            costs=jnp.where(stays, cost, last.costs),
            mergers=Mergers(
                children=last.mergers.children.at[number].set(children, mode="drop"),
                costs=last.mergers.costs.at[number].set(cost, mode="drop"),
            ),
            n_mergers=last.n_mergers + stays.sum(dtype=jnp.int32),
        )

    none = Mergers(jnp.zeros((n, 2), jnp.int32), jnp.full(n, jnp.inf, x.dtype))
    rows = _Forest(x, real.astype(x.dtype), places, jnp.zeros(n, x.dtype), none, jnp.int32(0))
    return lax.while_loop(lambda last: (last.sizes > 0).sum() > 1, merge_pairs, rows).mergers
