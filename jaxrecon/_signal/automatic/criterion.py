"""The one information criterion by which edges, their terms and the degrees of the pieces are all chosen:

    dof · log(misfit) + Σ penalty  →  least.

The misfit is the weighted sum of squares, and dof its degrees of freedom. With the noise unknown, the first
term is the negative log likelihood. Each penalty is the log of the prior odds against a term.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._base.numerics import power, safe_divide

SIGNIFICANT = 3.0  # log odds that noise alone gives one time in twenty
DECISIVE = 6.0  # and one time in 400
TERM_PENALTY = 2.2  # above Akaike's, which is 2 for a complex coefficient and 1 for a real one
FEW = 32.0  # independent samples, with fewer of which the residual tells little of the noise
_DOF_PER_TERM = 1.5  # a term that was picked for its fit uses up more than one sample
_LEAST_DOF = 4.0  # the ridges keep even a fit of as many terms as samples from being exact
FEWEST = 10.0  # samples, with fewer of which no jump could gain its full penalty


class Criterion(eqx.Module):
    """What turns a change of the misfit into a log likelihood."""

    samples: Float[Array, ""]  # independent ones, in each channel
    redundancy: Float[Array, ""]  # 2 if the residual is that of a real signal, whose halves say the same
    channels: int = eqx.field(static=True)

    def dof(self, terms: Array) -> Float[Array, ""]:
        """Of the residual, after a fit of so many terms."""
        spare = self.samples - _DOF_PER_TERM * terms.astype(self.samples.dtype)
        return self.channels * jnp.maximum(spare, _LEAST_DOF) / self.redundancy

    def penalty(self, log_odds: Float[Array, "*shape"] | float) -> Float[Array, "*shape"]:
        """The threshold with the same false-alarm rate over all channels as `log_odds` has in one."""
        others = (self.channels - 1) / self.redundancy
        single = (
            log_odds * jnp.minimum(self.samples / FEWEST, 1) ** 1.5
        )  # with fewer, it falls as their gain does
        return single + others + jnp.sqrt(jnp.maximum(single, 0) * others)


class Columns(NamedTuple):
    """The terms to choose from. Those of one group are nested: a term needs all that rank below it."""

    group: Int[Array, " k"]
    rank: Int[Array, " k"]
    penalty: Float[Array, " k"]  # -inf for a term that goes only together with the one below it


class Solution(NamedTuple):
    """A weighted least-squares fit."""

    coefficients: Complex[Array, "channels k"]
    root: Complex[Array, "k k"]  # their covariance is root · rootᴴ, for noise of variance 1
    misfit: Float[Array, ""]
    used: Bool[Array, " k"]

    @property
    def losses(self) -> Float[Array, " k"]:
        """What the misfit would grow by without each term."""
        return self.used * safe_divide(power(self.coefficients).sum(axis=0), power(self.root).sum(axis=1))


def prune(
    solution: Solution, columns: Columns, criterion: Criterion, discount: Float[Array, " k"] | float = 0.0
) -> Bool[Array, " k"]:
    """Backward elimination: the terms that stay, if the weakest goes for as long as the criterion falls.

    A term is judged together with those above it, since it may be worth keeping for their sake. `discount`
    is taken off each term's loss.
    """
    same = columns.group[:, None] == columns.group[None, :]
    tails = (same & (columns.rank[None, :] >= columns.rank[:, None])).astype(columns.penalty.dtype)
    tied = jnp.isneginf(columns.penalty)
    penalty, holds_tied = jnp.where(tied, 0, columns.penalty), tails @ tied.astype(tails.dtype) > 0

    def drop_weakest(state: tuple[Solution, Array]) -> tuple[Solution, Array]:
        coefficients, root, misfit, used = state[0]
        variances = jnp.einsum("kj,kj->k", root, root)
        losses = safe_divide(power(coefficients).sum(axis=0), variances)
        per_term = jnp.stack([losses - discount, penalty, jnp.ones_like(losses)], axis=1)
        loss, cost, count = (tails @ (used[:, None] * per_term)).T
        net = criterion.dof(used.sum()) * jnp.log1p(safe_divide(jnp.maximum(loss, 0), misfit)) - cost
        net = jnp.where(holds_tied & (count == 1), -jnp.inf, net)  # its tied term has gone
        net = jnp.where(used & ~tied, net, jnp.inf)
        top, drops = jnp.where(used & same[net.argmin()], columns.rank, -1).argmax(), net.min() < 0

        # Holding one coefficient at 0 changes the others, and their covariance, by a matrix of rank one.
        real, imaginary = jnp.split(root[top], 2)
        rows = jnp.stack([root[top], jnp.concatenate([-imaginary, real])])
        shares = safe_divide(root @ rows.T, variances[top])
        coefficients -= jnp.outer(coefficients[:, top], jax.lax.complex(*shares.T))
        root = root - jnp.outer(shares[:, 0], rows[0]) - jnp.outer(shares[:, 1], rows[1])
        return Solution(coefficients, root, misfit + losses[top], used.at[top].set(used[top] & ~drops)), drops

    # A CPU works through real numbers three times as fast, so the root's two parts lie side by side.
    start = solution._replace(root=jnp.concatenate([solution.root.real, solution.root.imag], axis=1))
    end, _ = jax.lax.while_loop(lambda state: state[1], drop_weakest, (start, jnp.array(True)))
    return end.used
