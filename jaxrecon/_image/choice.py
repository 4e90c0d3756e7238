"""The prior that suits an image, given its noise and its texture.

Where the object is as quiet as the noise it is taken to be piecewise smooth, and is smoothed hard up to its
edges. Texture turns that into light smoothing, in the ratio of noise to signal as in a Wiener filter.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.numerics import epsilon, rounded, safe_divide
from .gauge import Gauge
from .scan import Scan
from .solver import Prior

# The extremes, from a search over shaded phantoms, random textures and measured scans. The strength
# counts in the noise's share of noise and texture, and the contrast in the size of both together.
_SHADED = Prior(strength=6.0, contrast=0.6, exponent=1.05, blur=0.04, reach=2.0, tolerance=0.6)
_CURVED = _SHADED._replace(strength=3.0, reach=0.7, tolerance=30.0)
_TEXTURED = Prior(strength=0.03, contrast=6.6, exponent=0.95, blur=0.04, reach=1.0, tolerance=4.0)
_UNDERSAMPLED = Prior(strength=0.05, contrast=4.5, exponent=0.95, blur=0.25, reach=2.5, tolerance=0.5)
_FULL, _SPARSE = 0.42, 0.3  # the sampled shares of the band between which that takes over: texture is unseen
_STREAKS = 1.5  # the texture that stands for noise that is not white at all
# To each doubling. Settings that move in steps stand still under a small change, as derivatives assume.
_STEPS = Prior(strength=3, contrast=5, exponent=28, blur=2, reach=6, tolerance=1)
_HALF_TEXTURED = 0.33  # the texture's power over the noise's at which the prior lies halfway
_HALF_CURVED = 0.4  # and the same for `Gauge.curvature`
_DOMINANT = 50.0  # and that from which the contrast doubles, or texture would be taken for edges
_FAINTEST = 0.01  # the contrast below which a measured scan's edges are not worth sharpening
_ANATOMY, _WIDEST_BLUR = 0.027, 0.5  # from a texture of this size on, edges are seldom alone in a cell
# Off a lattice the border is barely determined, and blows up under a weaker prior than these two make.
_QUIETEST_OFF, _WEAKEST_OFF = 4e-3, 0.02
_QUIETEST = 1e-4  # of the image's rms. The pixels themselves are not that exact


def choose(scan: Scan, found: Gauge) -> Prior:
    """A geometric mean of the extremes."""
    loose = scan.scanner.looseness
    # Samples that disagree leave streaks, which are weaker than their noise and are not level.
    noise = jnp.maximum(
        found.noise * _per_pixel(scan) * jnp.sqrt(found.whiteness), _QUIETEST + loose * _QUIETEST_OFF
    )
    texture = jnp.hypot(found.texture * _per_pixel(scan), noise * _STREAKS * (1 - found.whiteness))
    busy = 1 - 1 / (1 + (texture**2 / (_HALF_TEXTURED * noise**2)) ** 2)
    smooth = _between(_SHADED, _CURVED, found.curvature / (found.curvature + _HALF_CURVED))
    prior = _between(_between(smooth, _TEXTURED, busy), _UNDERSAMPLED, _sparseness(scan))
    detail, dominant = jnp.hypot(noise, texture), texture**2 / (texture**2 + _DOMINANT * noise**2)
    prior = prior._replace(
        strength=prior.strength * (noise / detail) ** 2 + epsilon(noise) ** 0.75 + loose * _WEAKEST_OFF,
        contrast=jnp.hypot(prior.contrast * detail * (1 + dominant), busy * _FAINTEST),
        blur=prior.blur + _WIDEST_BLUR * busy * texture**4 / (texture**4 + _ANATOMY**4),
    )
    return Prior(
        *(rounded(jnp.asarray(setting), int(steps)) for setting, steps in zip(prior, _STEPS, strict=True))
    )


def _between(first: Prior, second: Prior, share: Float[Array, ""]) -> Prior:
    return Prior(*(a ** (1 - share) * b**share for a, b in zip(first, second, strict=True)))


def _sparseness(scan: Scan) -> Float[Array, ""]:
    pattern = scan.pattern
    share = pattern.areas.sum() / (pattern.pixel.prod() * scan.system.right[0].size)
    return jnp.clip((_FULL - share) / (_FULL - _SPARSE), 0, 1)


def _per_pixel(scan: Scan) -> Float[Array, ""]:
    """The rms noise in an image of the whole band, for samples with noise of 1."""
    pattern = scan.pattern
    per_mode = safe_divide((pattern.weights * pattern.areas[None]).sum(), pattern.weights.sum())
    return jnp.sqrt(per_mode * pattern.pixel.prod() * scan.system.right.size)
