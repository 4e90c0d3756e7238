"""The hybrid in noise: the polynomials have a Gaussian prior, and the paper's stages take the detail.

It is linear once four things are known of a signal: its size, its noise, the cycles of its pieces and its
detail. They are stated, or gauged from its samples.

The polynomials are fitted in two ways. The plain fit weights all samples alike, and is the best in noise. The
cautious one relies on the frequencies above the frame's, so that detail does not spread over a piece. The
more the detail exceeds the noise, the more the cautious one counts.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from ..._base.batching import quick_if
from ..._base.numerics import epsilon, power, safe_divide, safe_sqrt, times
from ..._base.status import Status, flag
from ..problem.layout import Layout
from ..problem.sampling import Sampling
from ..stages.detail import DETAIL, Spectrum, detail_at
from ..stages.features import Features
from ..stages.frame import passband
from ..stages.omega import mode_numbers
from ..stages.polynomial import Basis, piece_degrees
from ..stages.prior import CYCLES, DECAY, SPREAD, Coordinates, Prior, PriorFit, Rows
from .base import Fit, Operator
from .hybrid_settings import HybridSettings
from .matrices import LinearMap
from .repaired import RepairedSizes, Stages, highest_mode, polynomial_weights

_STRONGER = 4.0  # the detail that the cautious fit allows for, over what `ridge` says
_EVEN = 10.0  # the detail's variance over the noise's, at which the two fits count alike


class Gauges(NamedTuple):
    """What a signal's reconstruction depends on, besides its samples."""

    size: Float[Array, ""]  # the rms to expect of the signal. The variances below are relative to its square
    noise: Float[Array, ""]  # the variance of a sample whose weight is the mean
    cycles: Float[Array, ""]
    detail: Float[Array, " bands"]  # the variance of a mode


class Posterior(Operator):
    """All that signals share. Called on samples, it is the linear method for the noise that is stated."""

    method: HybridSettings
    layout: Layout
    sizes: RepairedSizes
    rows: Rows
    in_band: Float[Array, " n"]
    plain: PriorFit
    degrees_fit: Bool[Array, ""]  # within the shapes that were compiled

    def __init__(self, method: HybridSettings, sampling: Sampling, layout: Layout, sizes: RepairedSizes):
        self.method, self.layout, self.sizes, self.rows = method, layout, sizes, Rows(sampling)
        self.in_band = passband(sampling, highest_mode(method, sampling))
        size = sizes.polynomials
        degrees = piece_degrees(layout.pieces, sampling.m, size, method.degree, method.max_degree)
        basis = Basis(layout.pieces, degrees, size, Features.of(method.features, sampling.m))
        columns = self.rows.of(basis.transforms(self.rows.frequencies))
        self.plain = PriorFit(basis, columns, sampling.weights, self.rows.share)
        self.degrees_fit = degrees.max() <= size.degree

    @property
    def sampling(self) -> Sampling:
        """Where the samples were taken."""
        return self.rows.sampling

    @property
    def status(self) -> Int[Array, ""]:
        return self.plain.status(self.sampling.m) | flag(Status.BAD_METHOD, ~self.degrees_fit)

    def prior(self, cycles: Array | None = None) -> Prior:
        """The method's, or the same with other cycles."""
        given = self.method.spread, self.method.cycles if cycles is None else cycles, self.method.decay
        return Prior(*map(self._setting, given, (SPREAD, CYCLES, DECAY)))

    def _setting(self, given: Any, usual: float) -> Array:
        return jnp.asarray(usual if given is None else given, self.in_band.dtype)

    @property
    def stated(self) -> Gauges:
        """From the method's settings, which are in the caller's units."""
        method, sampling = self.method, self.sampling
        size, noise, detail = map(self._setting, (method.size, method.noise, method.detail), (1, 0, DETAIL))
        relative = safe_divide(noise, size * sampling.length * jnp.sqrt(sampling.unit_weight))
        variance = jnp.maximum(relative, epsilon(size)) ** 2
        return Gauges(size, variance, jnp.asarray(self.prior().cycles), jnp.atleast_1d(detail) ** 2)

    def as_settings(self, gauges: Gauges) -> dict[str, Array]:
        """The way back."""
        unit = gauges.size * self.sampling.length * jnp.sqrt(self.sampling.unit_weight)
        noise, detail = unit * jnp.sqrt(gauges.noise), safe_sqrt(gauges.detail)
        return {"noise": noise, "size": gauges.size, "cycles": gauges.cycles, "detail": detail}

    def __call__(self, samples: Complex[Array, "*batch n"]) -> Fit:
        return self.linear(self.stated, samples)

    def linear(self, gauges: Gauges, samples: Complex[Array, "*batch n"]) -> Fit:
        """The reconstruction of any samples, with these gauges."""

        def one(samples: Array) -> Fit:
            rows = self.rows.of(samples)
            coordinates = self.plain.coordinates(rows)

            def in_full() -> Fit:
                cautious = self._cautious()
                fits = (self.plain, coordinates), (cautious, cautious.coordinates(rows))
                return self._with_detail(gauges, samples, self._coefficients(gauges, *fits))

            return quick_if(~gauges.detail.any(), lambda: self._smooth(gauges, samples, coordinates), in_full)

        return _over_batch(one, samples)

    def gauged(self, samples: Complex[Array, "*batch n"]) -> tuple[Fit, Gauges]:
        """Each signal's reconstruction, with the gauges that its own samples show."""
        spectrum = Spectrum(
            self.rows, self.in_band, highest_mode(self.method, self.sampling), self.plain.leverage()
        )
        return _over_batch(functools.partial(self._gauged, spectrum), samples)

    def _gauged(self, spectrum: Spectrum, samples: Complex[Array, " n"]) -> tuple[Fit, Gauges]:
        size = self._size(samples)
        relative = safe_divide(samples, size)
        rows = self.rows.of(relative)
        plain = self.plain, self.plain.coordinates(rows)
        prior, variance = self.plain.likeliest(plain[1], self.prior())
        gains = self.plain.gains(prior, variance)
        residual = rows - times(self.plain.coefficients(plain[1], prior, variance), self.plain.columns)
        noise, detail = spectrum(residual, gains)
        first = Gauges(size, noise, jnp.asarray(prior.cycles), detail)

        def in_full() -> tuple[Fit, Gauges]:
            fit = self._cautious()
            cautious, caution = (fit, fit.coordinates(rows)), self._caution(first)
            left = rows - times(self._coefficients(first, plain, cautious), fit.columns)
            # The cautious fit takes less of the detail into the polynomials, and less of the noise beside it.
            noise, detail = spectrum(left, gains * (1 - caution), caution)
            gauges = first._replace(noise=noise, detail=detail)
            theirs = fit.with_cycles(cautious[1], self.prior(), self._left_to(fit, gauges)).cycles
            gauges = gauges._replace(cycles=gauges.cycles * (theirs / gauges.cycles) ** self._caution(gauges))
            # Under `vmap`, a signal with no detail comes along, and must keep its gauges.
            gauges = jax.tree.map(lambda new, old: jnp.where(first.detail.any(), new, old), gauges, first)
            return self._with_detail(gauges, relative, self._coefficients(gauges, plain, cautious)), gauges

        fit, gauges = quick_if(
            ~detail.any(), lambda: (self._smooth(first, relative, plain[1]), first), in_full
        )
        return Fit(size * fit.values, size * fit.misfit, fit.status), gauges

    def _size(self, samples: Complex[Array, " n"]) -> Float[Array, ""]:
        """The signal's rms by Parseval's theorem, roughly. Samples that weigh little may be all noise."""
        sampling, peak = self.sampling, jax.lax.stop_gradient(abs(samples).max())
        spacing = jnp.minimum(2 * sampling.m / sampling.count, 1)
        return peak * safe_sqrt(
            spacing * power(safe_divide(samples, peak)) @ (2 * sampling.weights / (1 + sampling.weights))
        )

    def _cautious(self) -> PriorFit:
        weights, _ = polynomial_weights(
            self.sampling, self.in_band, jnp.asarray(self.method.ridge) / _STRONGER
        )
        return PriorFit(self.plain.basis, self.plain.columns, weights, self.rows.share)

    def _left_to(self, fit: PriorFit, gauges: Gauges) -> Float[Array, ""]:
        """The variance of all that this fit takes for noise."""
        detail = detail_at(gauges.detail, self.sampling.frequencies, self.sampling.m) * self.in_band
        return gauges.noise + fit.weights @ detail / self.sampling.count

    def _caution(self, gauges: Gauges) -> Float[Array, ""]:
        """The share of the cautious fit."""
        detail = self._left_to(self.plain, gauges) - gauges.noise
        return detail / (detail + _EVEN * gauges.noise)

    def _coefficients(self, gauges: Gauges, *fits: tuple[PriorFit, Coordinates]) -> Inexact[Array, " k"]:
        plain, cautious = (
            fit.coefficients(own, self.prior(gauges.cycles), self._left_to(fit, gauges)) for fit, own in fits
        )
        return plain + self._caution(gauges) * (cautious - plain)

    def _polynomials(self, samples: Complex[Array, " n"], coefficients: Inexact[Array, " k"]) -> Fit:
        values = self.plain.basis.evaluate(coefficients, self.layout.points).astype(samples.dtype)
        return Fit(values, samples - self.rows.samples(times(coefficients, self.plain.columns)), jnp.int32(0))

    def _smooth(self, gauges: Gauges, samples: Complex[Array, " n"], coordinates: Coordinates) -> Fit:
        """A signal with no detail is spared the cautious fit and the paper's stages."""
        return self._polynomials(
            samples, self.plain.coefficients(coordinates, self.prior(gauges.cycles), gauges.noise)
        )

    def _with_detail(
        self, gauges: Gauges, samples: Complex[Array, " n"], coefficients: Inexact[Array, " k"]
    ) -> Fit:
        stages, smooth = self._stages(), self._polynomials(samples, coefficients)
        rest = stages.fitted(samples, smooth.misfit, self._wiener(gauges))
        return Fit(
            smooth.values + rest.values, rest.misfit, (rest.status | stages.status) * gauges.detail.any()
        )

    def _stages(self) -> Stages:
        return Stages(self.method, self.sampling, self.layout, self.sizes)

    def _wiener(self, gauges: Gauges) -> Float[Array, " modes"]:
        detail = detail_at(gauges.detail, mode_numbers(self.sizes.frame.modes, self.in_band), self.sampling.m)
        return detail / (detail + gauges.noise)

    def for_plan(self, sampling: Sampling, layout: Layout) -> LinearMap:
        if not (stages := self._stages()).is_dense(sampling):
            return super().for_plan(sampling, layout)
        gauges, fits = self.stated, (self.plain, self._cautious())
        units = jnp.eye(len(sampling.weights), dtype=self.plain.columns.dtype)
        solved = jax.vmap(
            lambda row: self._coefficients(gauges, *((fit, fit.coordinates(row)) for fit in fits))
        )(units)
        # For real rows the map is Re(y·(first half − i·second half))·√2, which the mirror images share.
        projector = self.rows.samples(solved.T).T.conj() if self.rows.real else solved
        transforms = self.rows.samples(self.plain.columns)
        functions = self.plain.basis.evaluate(jnp.eye(len(transforms), dtype=transforms.dtype), layout.points)
        return stages.multiplied_out(projector, transforms, functions, self._wiener(gauges), sampling, layout)


def _over_batch(function: Any, samples: Complex[Array, "*batch n"]) -> Any:
    for _ in samples.shape[:-1]:
        function = jax.vmap(function)
    return function(samples)
