"""Stage 3, stable extrapolation: within δ of an edge, continue the values from further inside.

A polynomial of degree M is fitted to the filtered values at 4M² + 1 equally spaced nodes of a
window, which keeps the fit well conditioned (Demanet and Townsend, "Stable extrapolation of
analytic functions"). This is the paper's equation 4.2, and `share` is the choice between the filter
and the extrapolation that defines its hybrid.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact, Int

from ..._base.linalg import solve
from ..._base.loops import recurrence
from ..._base.numerics import safe_divide, scale_rows, smoothstep, softmin
from ..._base.status import Status, flag
from ..._base.tracing import concrete
from ..problem.extent import Extent
from ..problem.layout import Layout, Pieces, Points

_WINDOW = 5  # length of a local window, in units of δ
_HAND_OVER = 0.25  # length of the smooth hand-over beyond δ, in units of δ
_LARGEST_GROWTH = 1e5  # of an error at the nodes on its way to an edge, before that is reported
_TRACED_DEGREE = 16  # what shapes allow for if M is hidden by `jit`
OFF = -1  # as a bound on M


def _chebyshev(t: Float[Array, " p"], degree: int) -> Float[Array, "degrees p"]:
    """T_0(t), …, T_degree(t), outside [-1, 1] too."""
    _, rows = recurrence(
        lambda T, _: ((T[1], 2 * t * T[1] - T[0]), T[0]), (jnp.ones_like(t), t), None, length=degree + 1
    )
    return rows


class Extrapolation(eqx.Module):
    """The linear map from filtered values at `places` to final values at the points."""

    places: Points  # the points, then the windows' nodes
    fit: Float[Array, "nodes degrees"]  # node values → Chebyshev coefficients
    window: Int[Array, " p"]
    share: Float[Array, " p"]  # 1 within δ of an edge, 0 far away
    chebyshev: Float[Array, "degrees p"]
    status: Int[Array, ""]

    def __init__(
        self,
        pieces: Pieces,
        points: Points,
        delta: Float[ArrayLike, "#pieces"],
        degree: Int[ArrayLike, ""],
        highest: int,
        *,
        local: bool,
        smooth: bool,
    ):
        """With `local` each end of a piece has a short window; the paper has one across the piece.

        Shapes are those of degree `highest`; nodes and terms that `degree` does not need are masked.
        """
        widths, (left, right) = pieces.widths, pieces.distances(points)
        delta, degree = pieces.each(delta), jnp.asarray(degree)
        narrow = ((widths > 0) & (widths <= 2 * delta)).any() & (not smooth)
        delta = softmin(delta, widths / (6 if local else 3)) if smooth else jnp.minimum(delta, 0.49 * widths)
        start, length = pieces.breaks[:-1] + delta, widths - 2 * delta
        owner, self.window = jnp.arange(len(pieces)), points.piece
        if local:
            short = softmin(_WINDOW * delta, length)
            start, length = jnp.concatenate([start, start + length - short]), jnp.tile(short, 2)
            owner, self.window = jnp.tile(owner, 2), points.piece + len(pieces) * (right < left)

        steps, last = jnp.arange(4 * highest**2 + 1), jnp.maximum(4 * degree**2, 1)
        fractions = jnp.minimum(steps, last).astype(widths.dtype) / last.astype(widths.dtype)
        nodes = Points((start[:, None] + jnp.outer(length, fractions)).ravel(), jnp.repeat(owner, len(steps)))
        self.places = jax.tree.map(lambda *parts: jnp.concatenate(parts), points, nodes)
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
        self.status = (
            flag(Status.BAD_METHOD, degree > highest)
            | flag(Status.UNSTABLE, abs(self.chebyshev).max(initial=1) > _LARGEST_GROWTH)
            | flag(Status.NARROW_PIECE, narrow)
        )

    def __call__(self, filtered: Inexact[Array, "*batch places"]) -> Inexact[Array, "*batch p"]:
        """Replace the filtered values near the edges by their extrapolation."""
        at_points, at_nodes = jnp.split(filtered, [len(self.share)], axis=-1)
        coefficients = at_nodes.reshape(*at_nodes.shape[:-1], -1, len(self.fit)) @ self.fit
        terms = coefficients[..., self.window, :]
        extrapolated = (terms * jnp.broadcast_to(self.chebyshev.T, terms.shape)).sum(axis=-1)
        return at_points + scale_rows(extrapolated - at_points, self.share)


class NoExtrapolation(eqx.Module):
    """The stage when δ is 0: the filtered values at the points are final."""

    places: Points

    @property
    def status(self) -> Int[Array, ""]:
        """Nothing can go wrong."""
        return jnp.int32(0)

    def __call__(self, filtered: Inexact[Array, "*batch p"]) -> Inexact[Array, "*batch p"]:
        return filtered


def extrapolation(
    layout: Layout,
    delta: Float[ArrayLike, "#pieces"],
    degree: Int[ArrayLike, ""],
    highest: int,
    *,
    local: bool,
    smooth: bool,
) -> Extrapolation | NoExtrapolation:
    """The stage, for a `highest` from `highest_degree`."""
    if highest == OFF:
        return NoExtrapolation(layout.points)
    return Extrapolation(layout.pieces, layout.points, delta, degree, highest, local=local, smooth=smooth)


def highest_degree(delta: ArrayLike | None, degree: ArrayLike | None, default: int) -> int:
    """A bound on M for these settings, or `OFF` if δ is known to be 0."""
    if (known := concrete(delta)) is not None and not known.any():
        return OFF
    if degree is None:
        return default
    return _TRACED_DEGREE if (known := concrete(degree)) is None else int(known)


def place_count(extent: Extent, highest: int) -> int:
    """At about how many places the filter is needed."""
    return extent.points + (0 if highest == OFF else extent.pieces * (4 * highest**2 + 1))


def default_delta(m: Float[ArrayLike, ""]) -> Float[Array, ""]:
    """A quarter of a cell. The remainder has no jumps, so a longer reach only amplifies its errors."""
    return 0.25 / jnp.asarray(m)
