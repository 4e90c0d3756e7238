"""Keep the samples: the prior supplies what was not measured, and what was measured is put back."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact

from .._base.numerics import power, safe_divide
from .operators.base import Images
from .partial import completed
from .pattern import RIM
from .priors.base import Prior
from .scan import Scan
from .solving.plain import restoring
from .solving.rounds import solve

_CENTRE = 0.1499  # a depth in the band. A lattice may have a row at a round one
_UNUSUAL = 4.0  # times the power that is expected there


class Prepared(NamedTuple):
    """A scan as the prior is to see it, and the way back."""

    scan: Scan
    offset: Inexact[Array, "channels *ones"]
    scale: Float[Array, "#channels *ones"]

    @classmethod
    def of(cls, scan: Scan) -> "Prepared":
        """Without its offset, and with any channel that is far noisier than the others turned down."""
        varying, offset = scan.levelled()
        if scan.scanner.combines or len(scan.samples) == 1:
            return cls(varying, offset, scan.per_image(varying.size))
        excess = _excess_noise(varying)
        even = Scan(scan.scanner, varying.samples / excess, whole=varying.whole)
        return cls(even, offset, scan.per_image(varying.size * even.size * excess))


def _excess_noise(scan: Scan) -> Float[Array, "channels 1"]:
    """By how much each channel is too noisy to share its edges; 1 for most.

    Such a channel has more power at the rim of the band than the others, and not because it is brighter.
    """
    powers = scan.pattern.weights * power(scan.samples)
    rim, centre = (
        powers @ among.astype(powers.dtype)
        for among in (scan.pattern.depth > RIM, scan.pattern.depth < _CENTRE)
    )
    usual = jnp.argsort(rim)[(len(rim) - 1) // 2]
    expected = rim[usual] * jnp.maximum(safe_divide(centre, centre[usual]), 1)
    return jnp.sqrt(jnp.maximum(safe_divide(rim, _UNUSUAL * expected), 1))[:, None]


def keeping_samples(scan: Scan, prior: Prior, rounds: int, denoise: Float[Array, ""] | float) -> Images:
    """f + (1 - denoise) A⁺(y - Af), where f is the prior's image of all but the offset."""
    varying, offset, scale = Prepared.of(scan)
    smooth = solve(varying.system, prior, rounds)
    lost = restoring(dataclasses.replace(varying.system, right=smooth.shortfall))
    return completed(scan, offset + scale * (smooth.images + (1 - denoise) * lost))
