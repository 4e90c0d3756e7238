"""Stage 3, stable extrapolation: within δ of an edge, continue the values from further inside.

A polynomial of degree M is fitted to the filtered values at 4M² + 1 equally spaced nodes of a
window, which keeps the fit well conditioned (Demanet and Townsend, "Stable extrapolation of
analytic functions").
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, Int

from ._linalg import solve
from ._numerics import safe_divide, scale_rows, smoothstep, softmin
from ._problem import Pieces, Points

_WINDOW = 5  # length of a local window, in units of δ
_HAND_OVER = 0.25  # length of the smooth hand-over beyond δ, in units of δ


def _chebyshev(t: Float[Array, " p"], degree: int) -> Float[Array, "degrees p"]:
    """T_0(t), …, T_degree(t), outside [-1, 1] too."""
    _, rows = jax.lax.scan(
        lambda T, _: ((T[1], 2 * t * T[1] - T[0]), T[0]), (jnp.ones_like(t), t), length=degree + 1
    )
    return rows


class Extrapolation(eqx.Module):
    """The windows' nodes, and the linear map from values there to values near the edges."""

    nodes: Points
    fit: Float[Array, "nodes degrees"]  # node values → Chebyshev coefficients
    window: Int[Array, " p"]
    share: Float[Array, " p"]  # 1 within δ of an edge, 0 far away
    chebyshev: Float[Array, "degrees p"]

    def __init__(
        self,
        pieces: Pieces,
        points: Points,
        delta: Float[Array, " pieces"],
        degree: Int[Array, ""],
        highest: int,
        *,
        local: bool,
        smooth: bool,
    ):
        """With `local` each end of a piece has a short window; the paper has one across the piece.

        Shapes are those of degree `highest`; nodes and terms that `degree` does not need are masked.
        """
        widths, (left, right) = pieces.widths, pieces.distances(points)
        delta = softmin(delta, widths / (6 if local else 3)) if smooth else jnp.minimum(delta, 0.49 * widths)
        start, length = pieces.breaks[:-1] + delta, widths - 2 * delta
        owner, self.window = jnp.arange(len(pieces)), points.piece
        if local:
            short = softmin(_WINDOW * delta, length)
            start, length = jnp.concatenate([start, start + length - short]), jnp.tile(short, 2)
            owner, self.window = jnp.tile(owner, 2), points.piece + len(pieces) * (right < left)

        steps, last = jnp.arange(4 * highest**2 + 1), jnp.maximum(4 * degree**2, 1)
        fractions = jnp.minimum(steps, last).astype(widths.dtype) / last.astype(widths.dtype)
        self.nodes = Points(
            (start[:, None] + jnp.outer(length, fractions)).ravel(), jnp.repeat(owner, len(steps))
        )
        used = jnp.arange(highest + 1) <= degree
        design = jnp.where(
            used[:, None] & (steps <= last)[None, :], _chebyshev(2 * fractions - 1, highest), 0
        )
        self.fit = solve(design @ design.T + jnp.diag(~used), design.T, "full")

        distance, reach = jnp.minimum(left, right), delta[points.piece]
        if smooth:
            self.share = (reach > 0) * smoothstep(1 - safe_divide(distance - reach, _HAND_OVER * reach))
        else:
            self.share = (distance < reach).astype(widths.dtype)
        t = safe_divide(2 * (points.position - start[self.window]), length[self.window]) - 1
        self.chebyshev = jnp.where(used[:, None], _chebyshev(jnp.where(self.share > 0, t, 0), highest), 0)

    def __call__(
        self, at_points: Inexact[Array, "*batch p"], at_nodes: Inexact[Array, "*batch nodes"]
    ) -> Inexact[Array, "*batch p"]:
        """Replace the filtered values near the edges by their extrapolation."""
        coefficients = at_nodes.reshape(*at_nodes.shape[:-1], -1, len(self.fit)) @ self.fit
        terms = coefficients[..., self.window, :]
        extrapolated = (terms * jnp.broadcast_to(self.chebyshev.T, terms.shape)).sum(axis=-1)
        return at_points + scale_rows(extrapolated - at_points, self.share)

    @property
    def growth(self) -> Float[Array, ""]:
        """Roughly how much an error at the nodes can grow on its way to an edge."""
        return abs(self.chebyshev).max(initial=1)
