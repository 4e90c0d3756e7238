"""Edges, pieces and points on the unit domain."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int

from ..._base.numerics import safe_divide, scale_rows
from ..._base.status import Status, flag
from .sampling import Sampling


class Points(eqx.Module):
    """Places on the unit domain, each with the piece that it belongs to."""

    position: Float[Array, " p"]
    piece: Int[Array, " p"]


class Pieces(eqx.Module):
    """The intervals between the edges. Repeated edges, and edges at an end, leave empty ones."""

    breaks: Float[Array, " pieces+1"]

    @classmethod
    def between(cls, edges: Float[Array, " e"]) -> "Pieces":
        """From sorted edges on the unit domain."""
        half = jnp.full(1, 0.5, edges.dtype)
        return cls(jnp.concatenate([-half, edges, half]))

    def __len__(self) -> int:
        return len(self.breaks) - 1

    @property
    def edges(self) -> Float[Array, " pieces-1"]:
        """The inner breaks. An empty slice of a concatenation stops jaxlib 0.10 compiling on one core."""
        return self.breaks[1:-1] if len(self) > 1 else jnp.zeros(0, self.breaks.dtype)

    @property
    def widths(self) -> Float[Array, " pieces"]:
        """Each piece's length; 0 for those that are empty up to rounding."""
        widths = jnp.diff(self.breaks)
        return jnp.where(widths > 4 * jnp.finfo(widths.dtype).eps, widths, 0)

    def each(self, setting: ArrayLike) -> Float[Array, " pieces"]:
        """A setting that is one number, or one per piece, as the latter."""
        return jnp.broadcast_to(jnp.asarray(setting, self.breaks.dtype), len(self))

    def distances(self, points: Points) -> tuple[Float[Array, " p"], Float[Array, " p"]]:
        """How far each point is from the left and the right end of its piece."""
        return points.position - self.breaks[points.piece], self.breaks[points.piece + 1] - points.position

    def local(self, points: Points) -> Float[Array, " p"]:
        """Each point's coordinate in [-1, 1] on its own piece."""
        left, right = self.distances(points)
        return safe_divide(left - right, self.widths[points.piece])


def in_order(edges: Any, domain: Any) -> Any:
    """The edges sorted, with the domain's upper end in place of any that are not within it."""
    xp = np if isinstance(edges, np.ndarray) and isinstance(domain, np.ndarray) else jnp
    return xp.sort(xp.where((edges >= domain[0]) & (edges <= domain[1]), edges, domain[1]), axis=-1)


class Layout(eqx.Module):
    """The caller's edges and points, checked and moved to the unit domain."""

    edges: Float[Array, " e"]  # sorted, in the caller's units
    pieces: Pieces
    points: Points
    inside: Bool[Array, " p"]
    wave: Complex[Array, " p"] | None  # the carrier, if there is one
    status: Int[Array, ""]
    real: bool = eqx.field(static=True)

    def __init__(
        self,
        sampling: Sampling,
        domain: Float[ArrayLike, " 2"],
        edges: Float[ArrayLike, " e"],
        x: Float[ArrayLike, " p"],
    ):
        (a, b), edges, x = jnp.asarray(domain), jnp.asarray(edges), jnp.asarray(x)
        self.edges, valid = in_order(edges, domain), (edges >= a) & (edges <= b)
        self.pieces = Pieces.between(jnp.where(self.edges < b, sampling.position(self.edges), 0.5))
        self.inside = (x >= a) & (x <= b)
        self.status = flag(Status.BAD_EDGES, ~valid.all()) | flag(Status.BAD_POINTS, ~jnp.isfinite(x).all())
        x = jnp.where(self.inside, x, sampling.centre)
        # Comparing in the caller's units keeps rounding from moving a point across an edge.
        passed = (self.edges[None, :] <= x[:, None]) & (self.edges[None, :] < b)
        self.points = Points(sampling.position(x), passed.sum(axis=1))
        self.real = sampling.real
        self.wave = None if sampling.carrier is None else sampling.wave(self.points.position)

    def present(self, values: Inexact[Array, "*batch p"]) -> Inexact[Array, "*batch p"]:
        """Values as the caller gets them: real if the signal is, and 0 outside the domain."""
        values = values if self.wave is None else scale_rows(values, self.wave)
        return scale_rows(values.real if self.real else values, self.inside.astype(values.real.dtype))
