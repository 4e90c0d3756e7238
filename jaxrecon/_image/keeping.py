"""Keep the samples: the prior supplies what was not measured, and what was measured is put back."""

import dataclasses

from jaxtyping import Array, Float

from .encoding import Images
from .plain import least_squares
from .scan import Scan
from .solver import Prior, solve

_STEPS = 6  # one is exact on a lattice. Elsewhere, more would reach for what the samples barely determine
_DAMPING = 0.1  # off a lattice, where samples that disagree would pile up at the border


def keeping_samples(scan: Scan, prior: Prior, rounds: int, denoise: Float[Array, ""]) -> Images:
    """f + (1 - denoise) A⁺(y - Af), where f is the prior's image of all but the offset."""
    varying, offset = scan.levelled()
    smooth = solve(varying.system, prior, rounds)
    # No real image can explain an imaginary part, so the steps would blow up one that rounding has left.
    shortfall = smooth.shortfall.real + 0j if scan.scanner.real else smooth.shortfall
    system = dataclasses.replace(varying.system, right=shortfall)
    lost = least_squares(system, steps=_STEPS, damping=_DAMPING * scan.scanner.looseness)
    return offset + varying.size * (smooth.images + (1 - denoise) * lost)
