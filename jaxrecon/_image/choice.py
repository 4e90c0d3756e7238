"""Choose an image's prior by how well it predicts samples that it has not seen.

A few priors are each fitted to a part of the samples, and the one that predicts the rest best is taken. To
supply what was not measured, the rest is the outer fifth of the band. To take the noise out, each sample is
split into two with independent noise, of which one is fitted and the other predicted; of the priors, those
that predict the outer fifth badly are left out. `denoise` leads from the first winner to the second.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from .._base.batching import each
from .._base.numerics import power, principal_mix, rounded, safe_divide
from .excerpt import excerpts
from .keeping import Prepared
from .noise import Quiet, against_noise, noise_of_pixels, quiet_parts, white_noise
from .operators.base import Images, Samples
from .pattern import RIM
from .priors.edges import EdgePrior
from .scan import Scan
from .scanner import Scanner
from .solving.rounds import solve

Errors = Float[Array, " candidates"]

# To supply what was not measured, it matters most how sharp the edges are. Noise adds to the strength.
EXTRAPOLATING = {  # strength, contrast, exponent, blur, reach, tolerance
    "sharp edges": EdgePrior(0.02, 0.08, 0.95, 0.08, 1.5, 2.0),
    "fine structure": EdgePrior(0.02, 0.04, 0.88, 0.08, 1.5, 2.0),
    "steep shading": EdgePrior(0.02, 0.04, 0.95, 0.08, 0.8, 1.2),
    "soft edges": EdgePrior(0.02, 0.04, 0.88, 0.16, 0.8, 1.2),
    "texture": EdgePrior(0.02, 0.08, 0.88, 0.3, 4.0, 2.0),
    "no edges": EdgePrior(0.002, 3.0, 0.88, 0.3, 10.0, 2.0),
}
# To take the noise out, the contrast counts in the noise.
DENOISING = {
    "steep shading": EdgePrior(2.0, 0.5, 1.03, 0.02, 1.2, 8.0),
    "fine structure": EdgePrior(3.0, 0.4, 1.0, 0.02, 3.0, 1.5),
    "shaded regions": EdgePrior(10.0, 0.35, 1.02, 0.03, 2.2, 1.0),
    "no edges": EdgePrior(5.0, 0.5, 1.03, 0.02, 0.7, 10.0),
}
# For a trial of something else than the prior: sharp edges, and strong enough for a noisy scan.
USUAL = EdgePrior(0.5, 0.05, 0.95, 0.08, 1.5, 2.0)
_SPLIT = 0.3  # the noise that splitting adds to the fitted samples, over their own. It raises that by 4%
# A weak prior sharpens the peaks of noise into specks, which pass for lesions. The smoothing times the
# contrast that prevents it, over the noise; and over all fine detail, texture too, by the dimension. A peak
# that is sharpened along three axes grows twice as tall as along two.
_NOISE_AS_EDGES = 1.0
_DETAIL_AS_EDGES = {2: 0.2, 3: 0.7}
_INVENTING = 1.25  # times the least error in the outer fifth, from which a denoiser makes up edges
_OUTER_ROUNDS, _SPLIT_ROUNDS = 6, 8  # of a trial. More choose no better
_STEPS = 8  # of the noise, to each doubling. The choice then stands still, as its derivative says


def choose(
    scan: Scan, noise: Float[Array, ""] | None, denoise: Float[ArrayLike, ""]
) -> tuple[EdgePrior, Float[Array, ""]]:
    """The prior for `keeping_samples`, and the noise, which is estimated if it is None.

    Noise is that of a sample of weight 1, in the units of `scan.samples`. A plain 0 for `denoise` spares
    the trials of denoising. Not differentiable, but in `denoise`.
    """
    varying, _, scale = Prepared.of(jax.lax.stop_gradient(scan))
    scanner, busy, still, noisier = excerpts(varying)
    unit = scale.min() / noisier
    whole = Scan(scanner, _strongest_mix(scanner, busy), whole=varying.whole)
    small = whole.on(scanner.pattern.grid.for_trials)
    if noise is None:
        sample = Scan(small.scanner, _typical_channel(scanner, still))
        quiet = quiet_parts(sample).times(sample.size)
    else:
        quiet = Quiet(*[safe_divide(jax.lax.stop_gradient(noise), unit)] * 2)
    detail = rounded(noise_of_pixels(varying, quiet.detail / noisier), _STEPS)
    inner = small.on(small.pattern.grid, small.pattern.depth <= RIM)

    white = rounded(noise_of_pixels(varying, quiet.noise / noisier), _STEPS)
    least = _DETAIL_AS_EDGES[len(scan.pattern.fov)] * detail
    candidates = _table(EXTRAPOLATING, detail)
    errors = _outer_errors(small, inner, _guarded(candidates, jnp.maximum(least, _NOISE_AS_EDGES * white)))
    # Noise that is taken out makes no specks, and the denoiser has its own strength.
    kept = (1 - jnp.asarray(denoise, white.dtype)) * white
    prior = _guarded(_best(candidates, errors), jnp.maximum(least, _NOISE_AS_EDGES * kept))
    if isinstance(denoise, float) and denoise == 0:
        return prior, quiet.noise * unit

    candidates = _table(DENOISING, detail)
    noise_of_inner = noise_of_pixels(inner, safe_divide(quiet.detail, whole.size * small.size * inner.size))
    invented = _outer_errors(small, inner, against_noise(candidates, noise_of_inner))
    allowed = invented <= _INVENTING * invented.min()
    errors = _split_errors(whole, quiet.times(safe_divide(1, whole.size)), candidates, allowed)
    denoiser = against_noise(_best(candidates, errors), detail)
    # Detail that cannot be told from texture is kept.
    share = jnp.where(quiet.noise < quiet.detail, safe_divide(quiet.noise, quiet.detail) ** 2, 1)
    share = jnp.asarray(denoise, share.dtype) * jnp.round(_STEPS * share) / _STEPS
    prior = jax.tree.map(lambda first, second: first ** (1 - share) * second**share, prior, denoiser)
    return prior, quiet.noise * unit


def _guarded(prior: EdgePrior, guard: Float[Array, ""]) -> EdgePrior:
    """So much stronger that its smoothing times its contrast is at least `guard`."""
    return dataclasses.replace(prior, strength=prior.strength + (guard / prior.contrast) ** 2)


def _table(candidates: dict[str, EdgePrior], like: Array) -> EdgePrior:
    """With an entry for each candidate in every setting."""
    return jax.tree.map(lambda *settings: jnp.array(settings, like.dtype), *candidates.values())


def _best(candidates: EdgePrior, errors: Errors) -> EdgePrior:
    return jax.tree.map(lambda settings: settings[errors.argmin()], candidates)


def outer_trial(scan: Scan, inner: Scan, prior: EdgePrior) -> tuple[Images, Float[Array, ""]]:
    """The image of `inner`, and its error in the samples of `scan` that `inner` lacks."""
    images = inner.size * solve(inner.system, prior, _OUTER_ROUNDS).images
    return images, scan.energy(scan.misfit(images) * (inner.pattern.trust == 0))


def _outer_errors(scan: Scan, inner: Scan, candidates: EdgePrior) -> Errors:
    errors = each(
        lambda prior: outer_trial(scan, inner, prior)[1], candidates, jnp.shape(candidates.strength)
    )
    return jnp.nan_to_num(errors, nan=jnp.inf)


def _split_errors(
    scan: Scan, quiet: Quiet, candidates: EdgePrior, allowed: Bool[Array, " candidates"]
) -> Errors:
    """If z is drawn like the noise of y, then y + αz and y - z/α have independent noise.

    Both signs of α are tried, so that most of what depends on the draw cancels.
    """
    draw, splits = quiet.noise * white_noise(scan), jnp.array([_SPLIT, -_SPLIT], scan.size.dtype)

    def error(prior: EdgePrior, split: Float[Array, ""]) -> Float[Array, ""]:
        fitted = Scan(scan.scanner, scan.samples + split * draw, whole=scan.whole)
        noise = noise_of_pixels(fitted, safe_divide(quiet.detail * jnp.hypot(1, split), fitted.size))
        images = fitted.size * solve(fitted.system, against_noise(prior, noise), _SPLIT_ROUNDS).images
        return scan.energy(scan.misfit(images) - draw / split)

    def of_both(prior: EdgePrior) -> Float[Array, ""]:
        return each(lambda split: error(prior, split), splits, splits.shape).sum()

    def if_allowed(entry: tuple[EdgePrior, Bool[Array, ""]]) -> Float[Array, ""]:
        return jax.lax.cond(entry[1], of_both, lambda _: jnp.full_like(scan.size, jnp.inf), entry[0])

    return jnp.nan_to_num(each(if_allowed, (candidates, allowed), allowed.shape), nan=jnp.inf)


def _stay_apart(scanner: Scanner, samples: Samples) -> bool:
    """Channels that have sensitivities, or weights of their own, have no one that stands in for all."""
    return scanner.combines or len(scanner.pattern.trust) > 1 or len(samples) == 1


def _strongest_mix(scanner: Scanner, samples: Samples) -> Samples:
    """One channel to try the priors on, so that many cost no more."""
    if _stay_apart(scanner, samples):
        return samples
    covariance = (samples * scanner.pattern.weights) @ samples.conj().T
    covariance = covariance.real.astype(covariance.dtype) if scanner.real else covariance
    return principal_mix(covariance)[None] @ samples


def _typical_channel(scanner: Scanner, samples: Samples) -> Samples:
    """The one of median power, to take the noise from."""
    if _stay_apart(scanner, samples):
        return samples
    powers = (scanner.pattern.weights * power(samples)).sum(axis=1)
    return samples[jnp.argsort(powers)[len(powers) // 2]][None]
