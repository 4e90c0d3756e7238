"""`Auto`: choose a `Hybrid` from one signal's samples, given its edges.

Polynomials, remainder and noise are told apart as in `_spectrum`. Each choice then minimises one
estimate of the mean squared error, Mallows' Cp: a degree, a band of modes or a part of a filter's
passband stays if it gains more than twice what noise alone would.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from .._base import nufft
from .._base.linalg import substitute
from .._base.numerics import epsilon, power, safe_divide, safe_sqrt, turn
from .._methods.hybrid import Hybrid
from .._problem.layout import Pieces, Points
from .._problem.sampling import Sampling
from .._stages.filter import ALPHA, FAR
from .._stages.hdaf import transfer
from .._stages.omega import mode_numbers
from .._stages.polynomial import Basis, PolynomialSize, factor, stable_degrees
from .._stages.profile import profile_at
from .spectrum import Bands, settle

_ROUNDS, _FREE_ROUNDS = 10, 6
_COST = 3.0  # of a choice made after seeing the data, in units of the noise's variance; Cp has 2
_NEGLIGIBLE = 1e-11  # a misfit with less power than this, next to the largest sample, is not reported
_CUT_OFFS = (0, 0.6, 0.42, 0.3, 0.21, 0.15, 0.1)  # of the filters to choose from, over m; 0 for none


class Model(eqx.Module):
    """How the samples divide into polynomials, remainder and noise."""

    degrees: Int[Array, " pieces"]
    spectrum: Float[Array, " bands"]  # of remainder and noise, over the noise's variance
    modes: Float[Array, ""]
    variance: Float[Array, ""]  # of the noise in a sample of weight 1, over size²
    noise: Float[Array, ""]  # to report: where the fit is poor, all that might be noise
    size: Float[Array, ""]  # the largest sample
    poor_fit: Bool[Array, ""]

    @property
    def ridge(self) -> Float[Array, " bands"]:
        """The Wiener filter, as a ridge. Without a remainder it shuts out even the mode 0."""
        return jax.lax.rsqrt(jnp.maximum(self.spectrum - 1, jnp.where(self.modes > 0, 1 / 16, 1e-16)))

    def method(self, alpha: Array | float = 0.0, kappa: Array | float = 0.0) -> Hybrid:
        """The hybrid that follows. Its remainder is good up to the edges, so δ is 0."""
        return Hybrid(0.0, alpha, kappa, modes=self.modes.astype(int), degree=self.degrees, ridge=self.ridge)


def fit_model(
    sampling: Sampling,
    pieces: Pieces,
    samples: Complex[Array, " n"],
    noise: Float[Array, ""] | None,
    ceiling: Float[Array, ""],
    sizes: PolynomialSize,
) -> Model:
    """Alternate between the degrees and the spectrum of what they leave. Not differentiable.

    `noise` is its rms if that was stated, and `ceiling` what the search for edges left over.
    """
    sampling, pieces, samples, noise = jax.lax.stop_gradient((sampling, pieces, samples, noise))
    size, bands, m = abs(samples).max(), Bands(sampling), sampling.m
    samples, stated = safe_divide(samples, size), None if noise is None else safe_divide(noise, size) ** 2
    ceiling = jax.lax.stop_gradient(safe_divide(ceiling, size) ** 2)
    basis = Basis(pieces, stable_degrees(pieces, m, sizes.degree), sizes.degree, sizes.columns)
    # An edge that is blurred or a little misplaced leaves a spike and its derivative. These are fitted
    # too, before all but the constants, lest a high degree be chosen only to mimic them.
    spikes = turn(-jnp.outer(pieces.breaks[1:-1], sampling.frequencies))
    spikes = jnp.concatenate([spikes, spikes * (sampling.frequencies / m)[None]])
    inner = jnp.tile((pieces.widths[:-1] > 0) & (pieces.breaks[1:-1] < 0.5), 2)
    used = jnp.concatenate([basis.used, inner])
    columns = jnp.concatenate([basis.transforms(sampling.frequencies), spikes * inner[:, None]])

    def step(state: tuple[Model, Array, Array]) -> tuple[Model, Array, Array]:
        old, rounds, _ = state
        # With the chosen columns first, QR gives their residual and the gain of each other one.
        chosen = jnp.concatenate([basis.used & (basis.degree <= old.degrees[basis.piece]), inner])
        rank = jnp.concatenate([jnp.where(basis.degree == 0, 0, 2), jnp.ones(len(inner), int)])
        order = jnp.argsort(jnp.where(chosen, rank, 4 - used))
        spectrum = profile_at(old.spectrum, sampling.frequencies, m)
        root = safe_sqrt(sampling.weights / spectrum)
        q, r = factor(columns[order], used[order], root**2)
        z = ((samples * root).conj() @ q).conj()
        fitted = jnp.where(chosen[order], z, 0)
        clean = samples * root - q @ fitted
        freedom = (root > 0) * jnp.maximum(1 - power(q) @ chosen[order].astype(m.dtype), 0.05)
        unit = safe_divide(power(clean).sum(), freedom.sum())
        # The method that is chosen has no spikes, so if they are real and explain much, that is remainder.
        polynomial_places, spike_places = jnp.split(jnp.argsort(order), [sizes.columns])
        heights, significance = _coefficients(r, z, chosen[order], spike_places)
        blurred = significance.max(initial=0) > 3 * _COST * unit
        blurred &= power(fitted[spike_places]).sum() > power(clean).sum()
        residual = (clean + blurred * (heights @ columns[sizes.columns :]) * root) * jnp.sqrt(spectrum)

        variance, level, last, poor_fit = _divide(sampling, bands, residual, freedom, stated, ceiling)
        new = jnp.clip(bands.spectrum(power(residual), freedom) / variance, 2, epsilon(m) ** -1.7)
        new = jnp.where(jnp.arange(bands.size) <= last, settle(old.spectrum, bands.correlated(new)), 1)
        variance = jnp.where(abs(jnp.log2(variance / old.variance)) < 0.1, old.variance, variance)
        # Gains count in units of the residual as this round weighted it, which may still be coloured.
        unit = jnp.maximum(unit, variance / spectrum.min())
        degrees = _degrees(basis, power(z[polynomial_places]) / unit, poor_fit)
        # Early rounds weight wrongly, so degrees may not go for good; later they only grow.
        degrees = jnp.where(rounds < _FREE_ROUNDS, degrees, jnp.maximum(degrees, old.degrees))
        reach = jnp.ceil(m * jnp.minimum((last + 1.5) / bands.size, 1) ** 2)
        modes = jnp.where(last < 0, 0, jnp.minimum(jnp.where(last >= bands.top, m, reach), sampling.reach))
        white = (last < 0) & (old.spectrum == 1).all() & (degrees <= old.degrees).all()
        done = white | ((variance == old.variance) & (degrees == old.degrees).all())
        return Model(degrees, new, modes, variance, jnp.sqrt(level) * size, size, poor_fit), rounds + 1, done

    # Half of the samples are kept back at first, to gauge the noise.
    first = basis.used & (jnp.arange(sizes.columns) < sampling.count / 2)
    degrees = jnp.full(len(pieces), -1).at[basis.piece].max(jnp.where(first, basis.degree, -1))
    start = Model(
        degrees, jnp.ones(bands.size, m.dtype), 0 * m, jnp.ones_like(m), size, size, jnp.array(False)
    )
    state = start, jnp.array(0), jnp.array(False)
    return jax.lax.while_loop(lambda state: ~state[2] & (state[1] < _ROUNDS), step, state)[0]


def _coefficients(
    r: Complex[Array, "k k"], z: Complex[Array, " k"], chosen: Bool[Array, " k"], places: Int[Array, " j"]
) -> tuple[Complex[Array, " j"], Float[Array, " j"]]:
    """The coefficients at these places in the fit of the chosen columns, and the loss without each."""
    rows = substitute(r.T, jax.nn.one_hot(places, len(z), dtype=r.dtype), "lower") * chosen[None, :]
    coefficients = rows @ z
    return coefficients, safe_divide(power(coefficients), power(rows).sum(axis=1))


def _degrees(basis: Basis, gains: Float[Array, " k"], poor_fit: Bool[Array, ""]) -> Int[Array, " pieces"]:
    """The degree of each piece that gains most, net of its cost."""
    table = jnp.zeros((len(basis.pieces), basis.highest + 2), gains.dtype).at[:, 1:].set(-_COST)
    # Where the model does not hold, a degree above 3 mostly spreads the misfit over its piece.
    table = table.at[:, 5:].multiply(jnp.where(poor_fit, 4, 1))
    gains = jnp.minimum(gains, 1e3) * basis.used  # or rounding in the sum would hide the small ones
    return table.at[basis.piece, basis.degree + 1].add(gains).cumsum(axis=1).argmax(axis=1) - 1


def _divide(
    sampling: Sampling,
    bands: Bands,
    residual: Complex[Array, " n"],
    freedom: Float[Array, " n"],
    stated: Float[Array, ""] | None,
    ceiling: Float[Array, ""],
) -> tuple[Float[Array, ""], Float[Array, ""], Int[Array, ""], Bool[Array, ""]]:
    """The variance to work with and to report, the last band above the noise, and whether the fit is poor."""
    powers, counts = bands.sums(power(residual)), bands.sums(freedom)
    level, rounding = safe_divide(powers, counts)[bands.top], epsilon(freedom) ** 1.7
    variance = (level if stated is None else stated) + rounding
    gains = jnp.cumsum(powers / variance - 2 * counts)
    last = jnp.where(gains.max() > 2 * _COST, gains.argmax(), -1)
    if stated is not None:
        return variance, stated, last, (last >= bands.top) & (level > _NEGLIGIBLE)
    # Noise is level over the upper half of the band and even over the domain. What is not is signal.
    signal = ((last + 1) ** 2 > bands.size**2 / 2) | _localised(sampling, residual, bands.index == bands.top)
    signal |= level > 4 * ceiling
    signal &= level > rounding
    variance = jnp.where(signal, level * epsilon(level) ** 0.5 + rounding, variance)
    return variance, level, jnp.where(signal, bands.size - 1, last), signal & (level > _NEGLIGIBLE)


def _localised(
    sampling: Sampling, residual: Complex[Array, " n"], band: Bool[Array, " n"]
) -> Bool[Array, ""]:
    """Whether this band of the residual comes from a small part of the domain, as noise does not."""
    size, count = len(residual), (band & (sampling.weights > 0)).sum(dtype=sampling.m.dtype)
    sides = jnp.stack([band & (sampling.frequencies > 0), band & (sampling.frequencies < 0)])
    image = power(nufft.to_grid(sampling.frequencies / size, jnp.where(sides, residual[None], 0), size, 1e-3))
    spectrum = power(residual) * band

    def uneven(powers: Array, count: Array | int) -> Array:
        # For noise the shares are exponential, and the mean of this is ½ give or take 0.11/√count.
        shares = safe_divide(powers, powers.sum(axis=-1, keepdims=True)) * count
        return 0.5 - safe_divide(-jnp.expm1(-shares).sum(), shares.sum())

    limit = jnp.maximum(0.6 / jnp.sqrt(count), 0.04)
    return ((uneven(image, size) > limit) | (uneven(spectrum, count) > 1.5 * limit)) & (spectrum.sum() > 0)


def choose_filter(
    model: Model, sampling: Sampling, pieces: Pieces, series: Complex[Array, " modes"]
) -> tuple[Float[Array, " pieces"], Float[Array, " pieces"]]:
    """α and κ for each piece, so that only the pieces that need the higher modes keep their noise.

    The adaptive filter is taken to be constant over a few zones of distance from the edges.
    """
    sampling, pieces, series = jax.lax.stop_gradient((sampling, pieces, safe_divide(series, model.size)))
    m, count = sampling.m, len(series)
    modes = mode_numbers(count // 2, m)
    kept = (abs(modes) <= model.modes) / (1 + profile_at(model.ridge, modes, m) ** 2)
    position = modes / count
    piece = (pieces.breaks[None, 1:-1] <= position[:, None]).sum(axis=1)
    zones = jnp.array([1, 3, 9, FAR], m.dtype)
    cells = m * jnp.minimum(*pieces.distances(Points(position, piece)))
    zone = (zones[None, 1:] <= cells[:, None]).sum(axis=1)
    cut_offs = jnp.array(_CUT_OFFS, m.dtype)
    alphas, kappas = ALPHA * (cut_offs > 0), ALPHA / 2 * cut_offs**2

    def risk(setting: tuple[Array, Array]) -> Array:
        sigma = transfer(setting[1] * zones[:, None], setting[0] / 2 * jnp.outer(zones, (modes / m) ** 2))
        lost = safe_divide(series, kept)[None] - sigma * series[None]
        lost = jnp.fft.fftshift(jnp.fft.ifft(jnp.fft.ifftshift(lost, axes=1), norm="forward"), axes=1)
        pointwise = power(lost) / model.variance + 2 * (sigma @ kept)[:, None]
        return jax.ops.segment_sum(pointwise[zone, jnp.arange(count)], piece, len(pieces)) / count

    best = (jax.lax.map(risk, (alphas, kappas)) + _COST * (cut_offs > 0)[:, None]).argmin(axis=0)
    return alphas[best], kappas[best]
