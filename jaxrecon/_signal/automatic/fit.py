"""The linear part of the search: fit the terms of nodes that stand still."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._base.numerics import leverage, power, rescaled, safe_divide, times, times_real
from .band import NEAR_LAGS, Band
from .criterion import Columns, Solution
from .nodes import JUMP, Nodes, Terms
from .spectrum import rounding_level
from .squares import Squares

_SLACK = 0.2  # radians at the top of the band, by which a node may be off while its terms are chosen
_UNEVEN = 1.5  # noise often makes the mean over `NEAR_LAGS` so many times too high
_LEAST_FREEDOM = 0.1  # keeps a sample that is fitted exactly from claiming that there is no noise
# What the model of a node leaves out, as shares of its power. A neighbour may gain that much by chance.
_SHARP_ERROR = 1e-5  # the terms beyond the last
_SOFT_ERROR = 1e-3  # a blur is seldom just Gaussian
_NEW_ERROR = 0.01  # a node that has had no round to take more terms
_NEXT_TERM = 0.1  # of the last term on offer: terms fall at least this fast
_SHADE_CELLS = 4.0  # beyond which that error falls off


class Design(eqx.Module):
    """The columns of some nodes. With `helpers` each free node has one more, for a small shift."""

    band: Band
    terms: Terms
    nodes: Nodes
    waves: Complex[Array, "nodes n"]
    used: Bool[Array, " k"]
    node: Int[Array, " k"]
    rank: Int[Array, " k"]  # 0 for the helper, 1 for the lead
    squares: Squares

    def __init__(self, band: Band, terms: Terms, nodes: Nodes, size: int, *, helpers: bool):
        self.band, self.terms, self.nodes, self.waves = band, terms, nodes, nodes.waves(band)
        ends, index = jnp.cumsum(nodes.terms + helpers * nodes.free), jnp.arange(size)
        self.used = index < ends[-1]
        self.node = jnp.minimum((ends[None, :] <= index[:, None]).sum(axis=1), len(nodes) - 1)
        self.rank = jnp.where(self.used, index - (ends - nodes.terms)[self.node] + 1, 0)
        lead, term = nodes.lead[self.node], jnp.maximum(self.rank - 1, 0)
        shift = jnp.where((self.rank == 0)[:, None], _SLACK * band.relative[None], 1) * self.used[:, None]
        matrix = rescaled(self.waves[self.node], terms.rows[lead, term] * shift)
        self.squares = Squares(matrix, self.used, terms.weights, terms.ridges[lead, term])

    def columns(self, node_price: Float[Array, " nodes"], term_price: Float[Array, ""]) -> Columns:
        """For `prune`. A free node's price falls on its helper, which goes only with the whole node."""
        price = jnp.where(self.rank == 0, node_price[self.node], term_price)
        price = jnp.where((self.rank == 1) & self.nodes.free[self.node], -jnp.inf, price)
        return Columns(jnp.where(self.used, self.node, -1), self.rank, price)

    def per_node(self, values: Float[Array, " k"]) -> Float[Array, " nodes"]:
        """The sum over each node's terms."""
        own = (self.node[None, :] == jnp.arange(len(self.nodes))[:, None]) & (self.rank > 0)[None, :]
        return own.astype(self.band.m.dtype) @ values.astype(self.band.m.dtype)


class Fit(eqx.Module):
    """The weighted least-squares fit of a design."""

    design: Design
    solution: Solution
    residual: Complex[Array, "channels n"]

    def __init__(self, design: Design):
        samples, weights = design.band.samples, design.terms.weights
        solution, self.residual = design.squares.by_normal_equations(samples)
        rounding = rounding_level(weights) * len(samples) * weights.sum()
        self.design, self.solution = design, dataclasses.replace(solution, misfit=solution.misfit + rounding)

    def freedom(self) -> Float[Array, " n"]:
        """The share of each sample's noise that is left in the residual."""
        weights = self.design.terms.weights
        fitted = weights * leverage(self.design.squares.matrix, self.solution.root)
        return jnp.where(weights > 0, jnp.maximum(1 - fitted, _LEAST_FREEDOM), 0)

    def shade(self) -> Float[Array, " nodes"]:
        """The gain that each node could have by mimicking what the model of its neighbours leaves out."""
        design, nodes = self.design, self.design.nodes
        energy = power(self.solution.coefficients).sum(axis=0) * design.squares.energies
        whole = design.per_node(energy)
        last = design.per_node(energy * (design.rank == nodes.terms[design.node]))
        lasting = jnp.where(nodes.blur == 0, _SHARP_ERROR, _SOFT_ERROR) * whole
        # What more terms will soon take up only has to keep new nodes away.
        passing = _NEXT_TERM * last * ((nodes.terms > 2) & (nodes.age > 0)) + _NEW_ERROR * whole * (
            nodes.age == 1
        )
        errors = lasting[None, :] + (nodes.age == 0)[:, None] * passing[None, :]
        cells = design.band.m * abs(nodes.position[:, None] - nodes.position[None, :]) / nodes.spread[None, :]
        return jnp.where(jnp.eye(len(nodes), dtype=bool), 0, errors / (1 + (cells / _SHADE_CELLS) ** 3)).max(
            axis=1
        )

    def table(self, coefficients: Complex[Array, "channels k"]) -> Complex[Array, "channels nodes terms"]:
        """The coefficients of each node's terms."""
        design = self.design
        shape = len(coefficients), len(design.nodes), design.terms.rows.shape[1]
        values = coefficients * (design.rank > 0)[None]
        return jnp.zeros(shape, values.dtype).at[:, design.node, jnp.maximum(design.rank - 1, 0)].add(values)

    def amplitudes(self) -> Complex[Array, "channels nodes 2"]:
        """The coefficients of each node's first two powers of u."""
        powers = self.design.terms.powers[self.design.nodes.lead]
        return (self.table(self.solution.coefficients)[..., None] * powers[None]).sum(axis=2)

    def shapes(self, coefficients: Complex[Array, "channels k"]) -> Complex[Array, "channels nodes n"]:
        """The sum of each node's terms, without its wave."""
        design, table = self.design, self.table(coefficients)
        rows = design.terms.rows
        own = design.nodes.lead[:, None] == jnp.arange(len(rows))[None, :]
        by_lead = (table[:, :, None, :] * own[None, :, :, None]).reshape(*table.shape[:2], -1)
        return times_real(by_lead, rows.reshape(-1, rows.shape[-1]))


def roughness(
    design: Design, local: Complex[Array, "channels nodes n"], usual: Float[Array, ""]
) -> Float[Array, " nodes"]:
    """How many times larger a residual is near each node than `usual`; at least 1.

    `local` is the weighted residual, moved so that each node in turn lies at 0.
    """
    jumps = design.band.shifts[:, : len(NEAR_LAGS)] * design.terms.rows[JUMP, 0][:, None]
    return jnp.maximum(safe_divide(power(times(local, jumps)).sum(axis=0).mean(axis=-1), _UNEVEN * usual), 1)
