"""Seeded problems of every kind that users bring, for the sweep and the tests."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Complex, Float, Inexact
from numpy.random import Generator
from numpy.typing import ArrayLike

from jaxrecon import Piecewise, examples, sampling

from .problems import X, away

SIZES = (4, 8, 16, 32, 64, 128, 256)
LEVELS = (np.inf, 60.0, 40.0, 30.0, 20.0)


@dataclasses.dataclass
class Problem:
    """Samples on [0, 1], and the truth at `X`."""

    frequencies: Float[np.ndarray, " n"]
    samples: Complex[np.ndarray, " n"]
    truth: Inexact[np.ndarray, " p"]
    singular: Sequence[float]  # where the truth jumps, or is infinite
    real: bool = False
    fits_the_model: bool = False  # a few sharp edges, smooth pieces, the whole band and white noise

    def error(self, values: ArrayLike) -> float:
        """The rms error, more than a quarter of a cell from each singular place."""
        kept = away(X, self.singular, 0.25 / abs(self.frequencies).max())
        return float(np.sqrt(np.mean(abs(np.asarray(values) - self.truth)[kept] ** 2)))


def _problem(f: Piecewise, k: np.ndarray, snr_db: float, rng: Generator, **more: bool) -> Problem:
    samples = examples.add_noise(f.samples(k), snr_db, seed=int(rng.integers(1 << 30)))
    return Problem(k, samples, f(X), list(f.edges), **more)


def _pattern(m: int, rng: Generator) -> np.ndarray:
    return sampling.jittered(m, jitter=rng.choice([0, 0.25, 0.25]), seed=int(rng.integers(1 << 30)))


def _places(count: int, gap: float, rng: Generator) -> np.ndarray:
    """Sorted, and at least `gap` from each other and from the ends."""
    return np.sort(rng.uniform(0, 1 - gap * (count + 1), count)) + gap * np.arange(1, count + 1)


def _signal(m: int, rng: Generator) -> Piecewise:
    """Up to five jumps, at least two cells apart, between pieces that the band resolves."""
    edges = _places(int(rng.integers(1, min(m // 8, 4) + 2)), min(2 / m, 0.3), rng)
    if m >= 32:
        return examples.random_signal(edges, seed=int(rng.integers(1 << 30)))
    levels = np.cumsum(rng.uniform(0.5, 1.5, len(edges) + 1) * rng.choice([-1, 1], len(edges) + 1))
    slopes = rng.normal(0, 0.5, len(levels)) * rng.integers(2)
    return Piecewise([np.poly1d(pair) for pair in zip(slopes, levels, strict=True)], edges.tolist())


def _plus(f: Piecewise, extra: Callable[[np.ndarray], np.ndarray], breaks: Sequence[float] = ()) -> Piecewise:
    return Piecewise(
        [lambda x: f(x) + extra(x)] * (len(f.edges) + len(breaks) + 1), sorted([*f.edges, *breaks])
    )


def jumps(m: int, snr_db: float, rng: Generator) -> Problem:
    """The textbook case, down to a few cycles."""
    return _problem(_signal(m, rng), _pattern(m, rng), snr_db, rng, fits_the_model=True)


def half_spectrum(m: int, snr_db: float, rng: Generator) -> Problem:
    """A real signal, declared so."""
    return _problem(_signal(m, rng), _pattern(m, rng)[m:], snr_db, rng, real=True, fits_the_model=True)


def one_sided(m: int, snr_db: float, rng: Generator) -> Problem:
    """A complex signal, seen at positive frequencies alone."""
    problem, phase = _problem(_signal(m, rng), _pattern(2 * m, rng)[2 * m :], snr_db, rng), np.exp(1j)
    return dataclasses.replace(problem, samples=phase * problem.samples, truth=phase * problem.truth)


def hole(m: int, snr_db: float, rng: Generator) -> Problem:
    """A real object on a zero background, with no samples near 0."""
    inner, (start, end) = _signal(m, rng), rng.uniform([0.05, 0.75], [0.25, 0.95])
    edges = [edge for edge in inner.edges if start + 2 / m < edge < end - 2 / m]
    first = int(np.searchsorted(inner.edges, (start + (edges or [end])[0]) / 2))
    f = Piecewise([0, *inner.pieces[first : first + len(edges) + 1], 0], [start, *edges, end])
    k = rng.uniform(2, 2 + m / 8) + np.arange(m + 1) + rng.uniform(0, 0.3, m + 1)
    return _problem(f, k, snr_db, rng, real=True)


def distant_band(m: int, snr_db: float, rng: Generator) -> Problem:
    """A signal that rides on a carrier."""
    problem, carrier = _problem(_signal(m, rng), _pattern(m, rng), snr_db, rng), m * rng.uniform(2, 20)
    truth = problem.truth * np.exp(2j * np.pi * carrier * X)
    return dataclasses.replace(problem, frequencies=problem.frequencies + carrier, truth=truth)


def bad_samples(m: int, snr_db: float, rng: Generator) -> Problem:
    """A few spikes, from a tenth of the largest sample to ten times it."""
    problem = _problem(_signal(m, rng), _pattern(m, rng), snr_db, rng)
    bad = rng.choice(2 * m + 1, int(rng.integers(1, 2 + m // 32)), replace=False)
    spikes = 10 ** rng.uniform(-1, 1, len(bad)) * np.exp(2j * np.pi * rng.random(len(bad)))
    problem.samples[bad] += abs(problem.samples).max() * spikes
    return problem


def uneven_noise(m: int, snr_db: float, rng: Generator) -> Problem:
    """Noise that rises or falls with frequency."""
    problem = _problem(_signal(m, rng), _pattern(m, rng), np.inf, rng)
    noise = (
        examples.add_noise(problem.samples, min(snr_db, 50), seed=int(rng.integers(1 << 30)))
        - problem.samples
    )
    shape = (0.05 + abs(problem.frequencies) / m) ** rng.choice([-1, 1, 2])
    problem.samples += noise * shape / np.sqrt(np.mean(shape**2))
    return problem


def many_steps(m: int, snr_db: float, rng: Generator) -> Problem:
    """A step every four to eight cells."""
    count = min(max(int(m / rng.uniform(4, 8)), 1), 45)
    heights = np.cumsum(rng.uniform(0.3, 1, count + 1) * rng.choice([-1, 1], count + 1))
    return _problem(
        Piecewise(heights.tolist(), _places(count, 1.5 / m, rng).tolist()), _pattern(m, rng), snr_db, rng
    )


def blurred_edge(m: int, snr_db: float, rng: Generator) -> Problem:
    """A smooth step, up to two cells wide, among sharp ones."""
    at, width = rng.uniform(0.2, 0.8), rng.uniform(0.1, 2) / m
    return _problem(
        _plus(_signal(m, rng), lambda x: np.tanh((x - at) / width)), _pattern(m, rng), snr_db, rng
    )


def ramp(m: int, snr_db: float, rng: Generator) -> Problem:
    """A straight rise over up to four cells."""
    at, width = rng.uniform(0.2, 0.6), min(rng.uniform(0.3, 4) / m, 0.3)
    f = _plus(_signal(m, rng), lambda x: np.clip((x - at) / width, 0, 1), [at, at + width])
    return _problem(f, _pattern(m, rng), snr_db, rng)


def cusp(m: int, snr_db: float, rng: Generator) -> Problem:
    """A power of the distance from a point."""
    at, exponent = rng.uniform([0.2, 0.3], [0.8, 0.8])
    return _problem(
        _plus(_signal(m, rng), lambda x: 2 * abs(x - at) ** exponent, [at]), _pattern(m, rng), snr_db, rng
    )


def point_mass(m: int, snr_db: float, rng: Generator) -> Problem:
    """The truth is the regular part."""
    problem, at = _problem(_signal(m, rng), _pattern(m, rng), snr_db, rng), rng.uniform(0.1, 0.9)
    problem.samples += rng.uniform(0.5, 4) / m * np.exp(-2j * np.pi * problem.frequencies * at)
    return dataclasses.replace(problem, singular=[*problem.singular, at])


def oscillation(m: int, snr_db: float, rng: Generator) -> Problem:
    """A tone of up to half the band, switched on and off."""
    start, end, rate, phase = rng.uniform([0.1, 0.6, 0.1 * m, 0], [0.4, 0.9, 0.5 * m, 2 * np.pi])
    f = Piecewise([0, lambda x: np.cos(2 * np.pi * rate * x + phase), 0], [start, end])
    return _problem(f, _pattern(m, rng), snr_db, rng)


def rough(m: int, snr_db: float, rng: Generator) -> Problem:
    """A random walk, with detail far above the band."""
    k, modes = _pattern(m, rng), np.arange(1, 4 * m)
    series = (rng.normal(size=len(modes)) + 1j * rng.normal(size=len(modes))) / modes / 4
    modes, series = np.r_[modes, -modes], np.r_[series, series.conj()]
    gaps = k[:, None] - modes
    samples = examples.add_noise((np.sinc(gaps) * np.exp(-1j * np.pi * gaps)) @ series, snr_db, seed=m)
    return Problem(k, samples, (np.exp(2j * np.pi * np.outer(X, modes)) @ series).real, [])


def wrong_domain(m: int, snr_db: float, rng: Generator) -> Problem:
    """The signal reaches beyond the domain, or the domain is too wide for the frequencies."""
    f, k = _signal(m, rng), sampling.jittered(m, seed=int(rng.integers(1 << 30)))
    scale = rng.uniform(1.05, 1.5) if rng.random() < 0.5 else rng.uniform(0.3, 0.5)
    start, stretch = (1 - scale) * rng.random(), 1 / min(scale, 1)
    k = k * stretch
    samples = examples.add_noise(
        scale * f.samples(scale * k) * np.exp(-2j * np.pi * k * start), snr_db, seed=m
    )
    return Problem(k, samples, f((X - start) / scale), [start + scale * at for at in (0, *f.edges, 1)])


def lines(m: int, snr_db: float, rng: Generator) -> Problem:
    """A spectrum of Lorentzian lines, from a decay that is cut off with 1 to 70% of its height to go."""
    count, left, real = int(rng.integers(1, m // 6 + 2)), 10 ** rng.uniform(-2, -0.15), rng.random() < 0.5
    at, sizes, width = _places(count, 1 / m, rng), rng.uniform(0.3, 1, count), -np.log(left) / (2 * np.pi * m)
    f = Piecewise([lambda x: 1 / (1 + (np.subtract.outer(x, at) / width) ** 2) @ sizes])
    return _problem(f, _pattern(m, rng)[m * real :], snr_db, rng, real=real)


def tones(m: int, snr_db: float, rng: Generator) -> Problem:
    """Up to three, as fast as the band allows, with or without jumps."""
    sizes, rates, turns = rng.uniform([0.2, 1, 0], [1, m - 1, 1], (int(rng.integers(1, 4)), 3)).T
    base, real = _signal(m, rng) if rng.random() < 0.5 else Piecewise([0]), rng.random() < 0.5
    f = _plus(base, lambda x: np.cos(2 * np.pi * np.add(np.multiply.outer(x, rates), turns)) @ sizes)
    return _problem(f, _pattern(m, rng)[m * real :], snr_db, rng, real=real)


def boundary_layers(m: int, snr_db: float, rng: Generator) -> Problem:
    """A fall from each end within a tenth of a cell to three cells: exponential, or like 1/x."""
    widths, sizes = 10 ** rng.uniform(-1, 0.5, 2) / m, rng.normal(size=2)
    fall = (lambda t: np.exp(-t)) if rng.random() < 0.5 else (lambda t: 1 / (1 + t))
    f = Piecewise([lambda x: sizes[0] * fall(x / widths[0]) + sizes[1] * fall((1 - x) / widths[1])])
    return _problem(f, _pattern(m, rng), snr_db, rng)


def decades(m: int, snr_db: float, rng: Generator) -> Problem:
    """A real sum of decays, at frequencies that are spread evenly over three to five decades."""
    k = np.geomspace(10 ** rng.uniform(-2, -1), 10 ** rng.uniform(2, 3), min(2 * m, 64) + 1)
    times, sizes = 10 ** rng.uniform(-2.5, -0.7, 3), rng.uniform(0.3, 1, 3)
    f = Piecewise([lambda x: np.exp(-np.divide.outer(x, times)) @ sizes])
    return _problem(f, k, snr_db, rng, real=True)


def damped_modes(m: int, snr_db: float, rng: Generator) -> Problem:
    """A periodic signal whose upper modes have been through an exponential filter."""
    k, f = sampling.uniform(m), _signal(m, rng)
    turn, order, strength = rng.random(), rng.choice([2, 4, 8, 16]), 10 ** rng.uniform(0, 1.5)
    damping = np.exp(-strength * (k / m) ** order + 2j * np.pi * k * turn)
    samples = examples.add_noise(f.samples(k) * damping, snr_db, seed=m)
    return Problem(k, samples, f((X + turn) % 1), (np.r_[0, f.edges] - turn) % 1)


KINDS = {
    kind.__name__: kind
    for kind in (
        *(jumps, half_spectrum, one_sided, hole, distant_band, bad_samples, uneven_noise, many_steps),
        *(blurred_edge, ramp, cusp, point_mass, oscillation, rough, wrong_domain),
        *(lines, tones, boundary_layers, decades, damped_modes),
    )
}


def sweep(seed: int = 0) -> dict[tuple[str, int, float], Problem]:
    """One problem of each kind, size and level of noise."""
    return {
        (name, m, level): kind(m, level, np.random.default_rng([seed, i, m, j]))
        for i, (name, kind) in enumerate(KINDS.items())
        for m in SIZES
        for j, level in enumerate(LEVELS)
    }
