"""The linear part of the search: fit the terms of nodes that stand still, and keep the significant ones."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ...._base.linalg import inverse_root
from ...._base.numerics import epsilon, gram, leverage, power, rescaled, times_real
from ..band import Band
from ..criterion import DECISIVE, SIGNIFICANT, TERM_PENALTY, Columns, Criterion, Solution, prune
from ..spectrum import LEAST_DOF, rounding_level
from .nodes import JUMP, Expansion, Nodes

_SHIFT = 0.2  # radians at the top of the band, by which a node may be off while its terms are chosen
# A node is picked from about 2m places, which alone would make its penalty log 2m. The rest keeps the chance
# of a false node in noise near one in a hundred.
_PLACE_PENALTY = 1.72
_CROWD_REBATE = 0.8  # per log of the edges that there are: each makes the next one likelier
# The share of a node's power that its model leaves out, and that a neighbour may gain by mimicking it:
_SHARP_ERROR, _SOFT_ERROR = 1e-5, 1e-3  # an expansion is never exact, and a blur seldom just Gaussian
_NEW_ERROR = 0.01  # until it has had a round to take more terms
_ERROR_REACH = 4.0  # cells, beyond which that error falls off


class Fit(eqx.Module):
    """The weighted least-squares fit of some nodes, in `size` columns.

    With `shifts`, each free node has one more column: its derivative by its place.
    """

    band: Band
    expansion: Expansion
    nodes: Nodes
    waves: Complex[Array, "nodes n"]
    node: Int[Array, " k"]  # of each column
    rank: Int[Array, " k"]  # 0 for the shift, 1 for the first term
    matrix: Complex[Array, "k n"]
    energies: Float[Array, " k"]  # the weighted power of each column
    solution: Solution
    residual: Complex[Array, "channels n"]

    def __init__(self, band: Band, expansion: Expansion, nodes: Nodes, size: int, *, shifts: bool):
        self.band, self.expansion, self.nodes, self.waves = band, expansion, nodes, nodes.waves(band)
        ends, index = jnp.cumsum(nodes.terms + shifts * nodes.free), jnp.arange(size)
        used, weights = index < ends[-1], expansion.weights
        self.node = jnp.minimum((ends[None, :] <= index[:, None]).sum(axis=1), len(nodes) - 1)
        self.rank = jnp.where(used, index - (ends - nodes.terms)[self.node] + 1, 0)
        order, term = nodes.order[self.node], jnp.maximum(self.rank - 1, 0)
        factors = jnp.where((self.rank == 0)[:, None], _SHIFT * band.relative[None], 1) * used[:, None]
        self.matrix = rescaled(self.waves[self.node], expansion.rows[order, term] * factors)

        overlaps, ridges = gram(self.matrix, weights), jnp.where(used, expansion.ridges[order, term], 1)
        self.energies = jnp.diag(overlaps).real
        # A ridge at rounding level keeps the factorisation safe when two columns are the same.
        root = inverse_root(
            overlaps
            + jnp.diag(ridges + 8 * epsilon(weights) * (ends[-1] + 1).astype(weights.dtype) * self.energies)
        )
        root *= used[:, None]
        coefficients, residual = jnp.zeros((len(band.samples), size), root.dtype), band.samples
        for _ in range(2):  # the second pass wins back the digits that normal equations lose
            slope = jnp.einsum("kn,cn->ck", self.matrix, rescaled(residual.conj(), weights[None])).conj()
            step = (slope - coefficients * ridges[None]) @ root.conj() @ root.T
            coefficients, residual = coefficients + step, residual - step @ self.matrix
        misfits = (power(residual) + rounding_level(weights)) @ weights + power(coefficients) @ ridges
        self.solution, self.residual = Solution(coefficients, root, misfits.sum(), used), residual

    def per_node(self, values: Array) -> Float[Array, " nodes"]:
        """The sum over each node's terms."""
        own = (self.node[None, :] == jnp.arange(len(self.nodes))[:, None]) & (self.rank > 0)[None, :]
        return own.astype(self.band.m.dtype) @ values.astype(self.band.m.dtype)

    def dof(self) -> Float[Array, " n"]:
        """The share of each sample's noise that is left in the residual."""
        weights = self.expansion.weights
        fitted = weights * leverage(self.matrix, self.solution.root)
        return jnp.where(weights > 0, jnp.maximum(1 - fitted, LEAST_DOF), 0)

    def variance(self, criterion: Criterion) -> Float[Array, ""]:
        """Of a whitened sample: the change of the misfit that is worth 1 in the criterion."""
        return self.solution.misfit / criterion.dof(self.nodes.unknowns) + epsilon(self.band.m) ** 4

    def amplitudes(self) -> Complex[Array, "channels nodes 2"]:
        """The coefficients of each node's first two powers of u."""
        powers = self.expansion.powers[self.nodes.order]
        return (self._by_node(self.solution.coefficients)[..., None] * powers[None]).sum(axis=2)

    def jumps(self) -> Complex[Array, "nodes channels"]:
        """The height of each jump, in the units of the band's samples."""
        return 2j * np.pi * self.band.m * self.amplitudes()[..., 0].T * (self.nodes.order == JUMP)[:, None]

    def envelopes(self, coefficients: Complex[Array, "channels k"]) -> Complex[Array, "channels nodes n"]:
        """The sum of each node's terms, without its wave."""
        rows, table = self.expansion.rows, self._by_node(coefficients)
        own = self.nodes.order[:, None] == jnp.arange(len(rows))[None, :]
        by_order = (table[:, :, None, :] * own[None, :, :, None]).reshape(*table.shape[:2], -1)
        return times_real(by_order, rows.reshape(-1, rows.shape[-1]))

    def _by_node(self, coefficients: Complex[Array, "channels k"]) -> Complex[Array, "channels nodes terms"]:
        shape = len(coefficients), len(self.nodes), self.expansion.rows.shape[1]
        values = coefficients * (self.rank > 0)[None]
        return jnp.zeros(shape, values.dtype).at[:, self.node, jnp.maximum(self.rank - 1, 0)].add(values)


def node_penalties(
    nodes: Nodes, m: Float[Array, ""], criterion: Criterion, severity: Array | float = 1.0
) -> Float[Array, " nodes"]:
    """For each node with its first term. A false mass is a spike, and any smooth peak resembles a kink."""
    edges = (nodes.sharp & (nodes.age > 0)).sum(dtype=m.dtype) * (severity <= 1)
    odds = severity * (_PLACE_PENALTY * jnp.log(2 * m) - _CROWD_REBATE * jnp.log1p(edges))
    return criterion.penalty(odds + DECISIVE * (nodes.order != JUMP)) + SIGNIFICANT * (nodes.blur != 0)


def significant_terms(
    fit: Fit, penalties: Float[Array, " nodes"], criterion: Criterion
) -> Int[Array, " nodes"]:
    """How many each node keeps. Its penalty falls on its shift, which goes only with the whole node."""
    penalty = jnp.where(fit.rank == 0, penalties[fit.node], criterion.penalty(TERM_PENALTY))
    penalty = jnp.where((fit.rank == 1) & fit.nodes.free[fit.node], -jnp.inf, penalty)
    columns = Columns(jnp.where(fit.solution.used, fit.node, -1), fit.rank, penalty)
    kept = prune(fit.solution, columns, criterion, _model_error_gain(fit)[fit.node] * (fit.rank == 0))
    return fit.per_node(kept).astype(jnp.int32)


def _model_error_gain(fit: Fit) -> Float[Array, " nodes"]:
    """What each node could gain by mimicking what the model of its neighbours leaves out."""
    nodes, energy = fit.nodes, fit.per_node(power(fit.solution.coefficients).sum(axis=0) * fit.energies)
    shares = _NEW_ERROR * jnp.outer(nodes.age == 0, nodes.age == 1)
    shares += jnp.where(nodes.blur != 0, _SOFT_ERROR, _SHARP_ERROR)[None, :] * ~jnp.eye(
        len(nodes), dtype=bool
    )
    cells = fit.band.m * abs(nodes.position[:, None] - nodes.position[None, :]) / nodes.width[None, :]
    return (shares * energy[None, :] / (1 + (cells / _ERROR_REACH) ** 3)).max(axis=1)
