"""The one criterion by which edges, their terms and the degrees of the pieces are all chosen:

    freedom · log(misfit) + Σ price  →  least.

The misfit is the weighted sum of squares. With the noise unknown, the first term is the negative log
likelihood; each price is the log of the odds against a term that has not yet been seen in the data.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._base.numerics import power, safe_divide

TERM_PRICE = 3.0  # noise alone pays for one term in twenty
_FREEDOM_PER_TERM = 1.5  # a term that was picked for its fit uses up more than one sample
_LEAST_FREEDOM = 4.0  # the priors keep even a fit of as many terms as samples from being free
_ENOUGH = 10.0  # samples, with fewer of which no jump could pay the full price
_LENIENCY = 1.5  # the power by which prices fall below that: as the freedom does, and a little faster


class Evidence(eqx.Module):
    """What turns a change of the misfit into a log likelihood."""

    samples: Float[Array, ""]  # independent ones, in each channel
    copies: Float[Array, ""]  # 2 if the residual is that of a real signal, whose halves say the same
    channels: int = eqx.field(static=True)

    def freedom(self, terms: Array) -> Float[Array, ""]:
        """The samples to spare after a fit of so many terms."""
        spare = jnp.maximum(
            self.samples - _FREEDOM_PER_TERM * terms.astype(self.samples.dtype), _LEAST_FREEDOM
        )
        return self.channels * spare / self.copies

    @property
    def leniency(self) -> Float[Array, ""]:
        """Few samples can show only a few things, so each is likelier than among many."""
        return jnp.minimum(self.samples / _ENOUGH, 1) ** _LENIENCY

    def price(self, odds: Float[Array, "*shape"] | float) -> Float[Array, "*shape"]:
        """The price of a term in all channels at once, which noise pays as seldom as `odds` in one."""
        others = (self.channels - 1) / self.copies
        odds = odds * self.leniency
        return odds + others + jnp.sqrt(jnp.maximum(odds, 0) * others)


class Columns(eqx.Module):
    """The terms on offer. Those of one group are nested: a term needs all that rank below it."""

    group: Int[Array, " k"]
    rank: Int[Array, " k"]
    price: Float[Array, " k"]  # -inf for a term that cannot go while the one below it stays


class Solution(eqx.Module):
    """A weighted least-squares fit, in a form from which terms can be dropped one by one."""

    coefficients: Complex[Array, "channels k"]
    root: Complex[Array, "k k"]  # their covariance is root · rootᴴ, for noise of variance 1
    misfit: Float[Array, ""]
    kept: Bool[Array, " k"]

    @property
    def losses(self) -> Float[Array, " k"]:
        """What the misfit would grow by without each term."""
        return self.kept * safe_divide(power(self.coefficients).sum(axis=0), power(self.root).sum(axis=1))


class _Elimination(eqx.Module):
    """A `Solution` in real numbers, which a CPU works through three times as fast."""

    coefficients: Complex[Array, "channels k"]
    root: Float[Array, "k 2*k"]  # real parts, then imaginary ones
    misfit: Float[Array, ""]
    kept: Bool[Array, " k"]

    def without(self, term: Int[Array, ""]) -> "_Elimination":
        """The same fit with one coefficient held at 0."""
        row, dropped, size = self.root[term], self.coefficients[:, term], len(self.kept)
        turned, variance = jnp.concatenate([-row[size:], row[:size]]), row @ row
        real, imaginary = (safe_divide(self.root @ v, variance) for v in (row, turned))
        return _Elimination(
            self.coefficients - jnp.outer(dropped, jax.lax.complex(real, imaginary)),
            self.root - jnp.outer(real, row) - jnp.outer(imaginary, turned),
            self.misfit + safe_divide(power(dropped).sum(), variance),
            self.kept.at[term].set(False),
        )


def prune(
    solution: Solution,
    columns: Columns,
    evidence: Evidence,
    doubt: Float[Array, " k"] | float = 1.0,
    shade: Float[Array, " k"] | float = 0.0,
    highest_first: bool = False,
) -> Solution:
    """Drop terms for as long as the criterion falls. Each loss counts for 1/`doubt` of itself, less `shade`.

    A term is judged together with those above it, since it may be worth keeping for their sake.
    """
    same = columns.group[:, None] == columns.group[None, :]
    above = (same & (columns.rank[None, :] >= columns.rank[:, None])).astype(columns.price.dtype)
    bound = jnp.isneginf(columns.price)
    price, has_bound = jnp.where(bound, 0, columns.price), above @ bound.astype(above.dtype) > 0

    def weakest(fit: _Elimination) -> tuple[Int[Array, ""], Bool[Array, ""]]:
        """The top term of the tail that pays least, and whether that tail fails to pay."""
        kept = fit.kept.astype(price.dtype)
        losses = safe_divide(power(fit.coefficients).sum(axis=0), jnp.einsum("kj,kj->k", fit.root, fit.root))
        loss, cost, count = (above @ (v * kept) for v in (losses / doubt - shade, price, 1))
        net = evidence.freedom(kept.sum()) * jnp.log1p(safe_divide(jnp.maximum(loss, 0), fit.misfit)) - cost
        net = jnp.where(has_bound & (count == 1), -jnp.inf, net)  # it has lost the term that it served
        net = jnp.where(fit.kept & ~bound, net, jnp.inf)
        tail = (
            jnp.where(net < 0, jnp.tanh(net / 100) - count - columns.rank, jnp.inf) if highest_first else net
        ).argmin()
        return jnp.where(fit.kept & same[tail], columns.rank, -1).argmax(), net[tail] < 0

    def drop(state: tuple[_Elimination, Array, Array]) -> tuple[_Elimination, Array, Array]:
        fit = state[0].without(state[1])
        return fit, *weakest(fit)

    root = jnp.concatenate([solution.root.real, solution.root.imag], axis=1)
    start = _Elimination(solution.coefficients, root, solution.misfit, solution.kept)
    end = jax.lax.while_loop(lambda state: state[2], drop, (start, *weakest(start)))[0]
    return Solution(end.coefficients, jax.lax.complex(*jnp.split(end.root, 2, axis=1)), end.misfit, end.kept)
