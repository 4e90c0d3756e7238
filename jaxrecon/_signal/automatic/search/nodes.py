"""The model behind the search: at high frequencies, a spectrum is all edges.

Integrating by parts, with ω = 2πλ and J_k the jump of the k-th derivative at t,

    f̂(λ) ~ Σ_t exp(-iωt) Σ_k J_k / (iω)^(k+1).

The places t are the *nodes*: the singularities, and the domain's two ends. With u = m/λ, a jump has the terms
u, u², …; a kink starts at u², and a point mass is the term u⁰. A Gaussian blur adds the factor exp(-blur/u²).
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int

from ...._base.numerics import epsilon, quick_turn, rescaled, safe_divide, safe_sqrt
from ...._base.tracing import stored
from ..band import Band

MASS, JUMP, KINK = 0, 1, 2  # the power of u that a node starts with
SOFT = 0.3  # the blur, of σ = 0.12 cells, from which a node is no longer an edge
_SOFT_TERMS = 2  # more would only shift and reshape the blur
_DECAY = 0.15  # from one term to the next, if the signal bends within a cell: about 1/2π


def most_terms(like: Array) -> int:
    """Of one node. In float32 the later ones are lost in rounding."""
    return 8 if like.dtype == np.float64 else 4


class Nodes(eqx.Module):
    """A fixed number of slots. Those with no terms are empty, unless they are fixed."""

    position: Float[Array, " nodes"]
    blur: Float[Array, " nodes"]  # 2π²σ², with σ in cells
    order: Int[Array, " nodes"]  # MASS, JUMP or KINK
    terms: Int[Array, " nodes"]
    fixed: Bool[Array, " nodes"]  # an end, or an edge that was given
    age: Int[Array, " nodes"]  # in rounds
    last_step: Float[Array, "nodes 2"]  # of position and blur

    @classmethod
    def new(
        cls,
        position: Float[Array, " nodes"],
        order: ArrayLike,
        terms: ArrayLike,
        blur: ArrayLike = 0.0,
        fixed: ArrayLike = False,
    ) -> "Nodes":
        """Nodes that have not been fitted yet."""
        whole, real = jnp.zeros(len(position), jnp.int32), jnp.zeros_like(position)
        order, terms = ((whole + v).astype(jnp.int32) for v in (order, terms))
        return cls(position, real + blur, order, terms, (whole + fixed) > 0, whole, jnp.stack([real] * 2, 1))

    def __len__(self) -> int:
        return len(self.position)

    def __getitem__(self, index: Array | slice) -> "Nodes":
        return jax.tree.map(lambda field: field[index], self)

    @property
    def empty(self) -> Bool[Array, " nodes"]:
        """The slots that a new node may take."""
        return (self.terms == 0) & ~self.fixed

    @property
    def free(self) -> Bool[Array, " nodes"]:
        """Those that are there, and may move."""
        return (self.terms > 0) & ~self.fixed

    @property
    def sharp(self) -> Bool[Array, " nodes"]:
        """The free ones that count as edges."""
        return self.free & (self.order != MASS) & (self.blur < SOFT)

    @property
    def unknowns(self) -> Int[Array, ""]:
        """The terms and the places, in all."""
        return (self.terms + self.free).sum()

    @property
    def max_terms(self) -> Int[Array, " nodes"]:
        """The most that each may have."""
        highest = jnp.where(self.blur < SOFT, most_terms(self.position), _SOFT_TERMS)
        return jnp.where(self.order == MASS, 1, highest + 1 - self.order)

    @property
    def sigma(self) -> Float[Array, " nodes"]:
        """Of the blur, in cells."""
        return safe_sqrt(self.blur / 2) / np.pi

    @property
    def width(self) -> Float[Array, " nodes"]:
        """How many times wider than a sharp one each looks in the band."""
        return jnp.sqrt(1 + jnp.maximum(self.blur, 0))

    def waves(self, band: Band) -> Complex[Array, "nodes n"]:
        """The factor that all terms of a node share."""
        phases = quick_turn(-jnp.outer(self.position, band.frequencies))
        return stored(rescaled(phases, envelope(self.blur, band)))


def envelope(blur: Float[Array, " k"], band: Band) -> Float[Array, "k n"]:
    """The factor by which each blur damps the samples."""
    return jnp.exp(-jnp.outer(blur, band.relative**2))


class Expansion(eqx.Module):
    """For each order L, the terms u^L, u^(L+1), …, made orthonormal under the weights."""

    weights: Float[Array, " n"]
    rows: Float[Array, "orders terms n"]
    powers: Float[Array, "orders terms 2"]  # the coefficients of u^L and of u^(L+1) in each
    ridges: Float[Array, "orders terms"]  # one over the prior variance of each coefficient

    def __init__(self, band: Band, weights: Float[Array, " n"], amplitude: Float[Array, ""]):
        """`amplitude` is the size to expect of the term u. Samples of weight 0 get no terms."""
        used = weights > 0
        u = jnp.where(used, band.m / jnp.where(used, band.frequencies, 1), 0)
        # Two more entries of each row, of weight 0, hold its coefficients for `powers`.
        first = jnp.stack([used.astype(u.dtype), u, u**2])
        first = jnp.concatenate([first, jnp.broadcast_to(jnp.array([1, 0], u.dtype), (3, 2))], axis=1)
        factor, is_last = jnp.pad(u, (0, 2))[None], (np.arange(len(u) + 2) > len(u))[None]
        moments = jnp.pad(jnp.stack([weights, weights * u], axis=1), [(0, 2), (0, 0)])

        def step(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            """Stieltjes' recurrence."""
            before, row = state
            square, moment = jnp.split(row**2 @ moments, 2, axis=1)
            square = jnp.maximum(square, epsilon(u) ** 2)
            size, mean = jnp.sqrt(square), moment / square
            row = row * (1 / size)
            raised = jnp.where(is_last, row[:, -2:-1], factor * row)
            return (row, raised - mean * row - size * before), (row, size[:, 0])

        _, (rows, sizes) = jax.lax.scan(step, (0 * first, first), length=most_terms(u))
        rows = rows.transpose(1, 0, 2)
        self.weights, self.rows, self.powers = weights, rows[..., :-2], rows[..., -2:]
        expected = amplitude * jnp.array([1, 1, _DECAY], u.dtype)[:, None] / _DECAY
        self.ridges = safe_divide(1.0, (expected * jnp.cumprod(_DECAY * sizes.T, axis=1)) ** 2)
