"""The jobs of `benchmarks.gpu`, each with a check against closed forms or plain NumPy."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxrecon
from jaxrecon import Encoding, Hybrid, PiecewisePolynomial, Unrolled, examples, reconstruct, sampling

from . import gpu_rivals
from .image_problems import relative_error
from .problems import Steps
from .training import Correction

M, X = 128, (np.arange(256) + 0.5) / 256
CLEAN = 1e-3  # the rms error that float32 may leave of a signal of size 1, from clean samples
_SMALLER = 16  # a CPU's batch, next to a GPU's
_PHANTOMS = 4  # that take turns in a batch


class Setting(NamedTuple):
    """What is at hand."""

    on_cpu: bool
    scan: Path | None

    def batch(self, on_a_gpu: int) -> int:
        """How many items to take."""
        return on_a_gpu // _SMALLER if self.on_cpu else on_a_gpu


@dataclasses.dataclass(frozen=True)
class Job:
    """A function to be compiled and timed. Its result is right if `error` of it is within `limit`."""

    name: str
    items: int
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    error: Callable[[Any], float]
    limit: float
    peers: Mapping[str, Callable[[], gpu_rivals.Peer]] = dataclasses.field(default_factory=dict)


def _worst_rms(truth: np.ndarray) -> Callable[[Any], float]:
    return lambda values: float(np.sqrt(np.mean(abs(values - truth) ** 2, axis=-1)).max())


def plan(setting: Setting) -> Iterator[Job]:
    """Real signals that share their edges, at m = 512 and 1024 points."""
    count, k, x = setting.batch(65536), sampling.jittered(512), (np.arange(1024) + 0.5) / 1024
    gains = np.linspace(0.5, 1, count, dtype="f4")[:, None]
    operator = jaxrecon.plan(k, x, edges=examples.f2.edges, real=True)
    arguments, truth = (
        (operator, gains * examples.f2.samples(k).astype("c8")),
        gains * examples.f2(x).astype("f4"),
    )
    yield Job("a plan", count, lambda operator, y: operator(y), arguments, _worst_rms(truth), CLEAN)


def _fixed(method: jaxrecon.Method, k: Any, y: Any, edges: Any) -> Any:
    return reconstruct(k, y, X, edges=edges, method=method, real=True).values


def own_edges(setting: Setting) -> Iterator[Job]:
    """Clean signals of three pieces. Polynomials alone are a least squares that PyTorch can solve too."""
    count, k, degree = setting.batch(16384), sampling.jittered(M), 10
    signals = Steps.drawn(count)
    arguments, error = (signals.samples(k), signals.edges), _worst_rms(signals(X))
    yield Job("own edges", count, functools.partial(_fixed, Hybrid(), k), arguments, error, CLEAN)
    peers = {
        f"PyTorch, by {way}": functools.partial(
            gpu_rivals.pytorch, way, k, *arguments, X, degree, setting.on_cpu
        )
        for way in ("QR", "Cholesky")
    }
    polynomials = functools.partial(_fixed, PiecewisePolynomial(degree), k)
    yield Job("own edges, polynomials alone", count, polynomials, arguments, error, CLEAN, peers)


def own_frequencies(setting: Setting) -> Iterator[Job]:
    """The same, each with its own jitter too."""
    signals = Steps.drawn(count := setting.batch(8192))
    k = np.array([sampling.jittered(M, seed=seed) for seed in range(count)], "f4")
    arguments, function = (k, signals.samples(k), signals.edges), functools.partial(_fixed, Hybrid())
    yield Job("own frequencies", count, function, arguments, _worst_rms(signals(X)), CLEAN)


def gradient(setting: Setting) -> Iterator[Job]:
    """Of the mean squared error at 30 dB in δ, α, κ and the prior. It is checked by central differences."""
    signals, k = Steps.drawn(count := setting.batch(4096)), sampling.jittered(M)
    # The prior is too wide. At the best one the slopes would be lost in the differences.
    start, step = np.array([0.25 / M, 2 * np.pi, 1.2, 3.0, 4.0, 1.0], "f4"), 0.02
    data = examples.add_noise(signals.samples(k), 30).astype("c8"), signals.edges, signals(X)

    def loss(logarithms: Any, y: Any, edges: Any, truth: Any) -> Any:
        delta, alpha, kappa, spread, cycles, decay = start * jnp.exp(logarithms)
        method = Hybrid(delta, alpha, kappa, spread=spread, cycles=cycles, decay=decay)
        return jnp.mean((_fixed(method, k, y, edges) - truth) ** 2)

    def error(slopes: Any) -> float:
        at = jax.jit(loss)
        changes = [at(move, *data) - at(-move, *data) for move in step * np.eye(len(start), dtype="f4")]
        return relative_error(slopes, np.array(changes) / (2 * step))

    yield Job("own edges, with the gradient", count, jax.grad(loss), (0 * start, *data), error, 0.05)


def auto(setting: Setting) -> Iterator[Job]:
    """Nothing is given, at 30 dB. The error is the median of the signals' rms."""
    signals, k = Steps.drawn(count := setting.batch(2048)), sampling.jittered(M)
    y, truth = examples.add_noise(signals.samples(k), 30).astype("c8"), signals(X)

    def error(values: Any) -> float:
        return float(np.median(np.sqrt(np.mean((values - truth) ** 2, axis=-1))))

    noise = 10 ** (-30 / 20) * float(np.sqrt(np.mean(truth**2)))  # in a plain Fourier sum, which also rings
    yield Job("Auto", count, lambda y: reconstruct(k, y, X, real=True).values, (y,), error, noise)


def _fourier_sum(samples: Any, side: int) -> Any:
    """Of the frequencies of `sampling.cartesian`, on twice as many pixels."""
    padded = np.pad(samples.reshape(-1, side, side), [(0, 0), *[(side // 2,) * 2] * 2])
    return np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(padded, (1, 2)), norm="forward"), (1, 2))


def _phantoms(count: int, m: int, size: int) -> tuple[Any, Any]:
    """Samples at 40 dB, each image with its own noise, and the pixel means."""
    phantoms, turns = (
        [examples.random_image(seed=seed) for seed in range(_PHANTOMS)],
        np.arange(count) % _PHANTOMS,
    )
    clean = np.array([phantom.samples(sampling.cartesian(m)) for phantom in phantoms])[turns]
    truth = np.array([phantom.pixels(size) for phantom in phantoms], "f4")[turns]
    return examples.add_noise(clean, 40).astype("c8")[:, None], truth


def images(setting: Setting) -> Iterator[Job]:
    """`Auto` from 128² samples to 256² pixels. Each error is over that of the plain Fourier sum."""
    count, k = setting.batch(128), sampling.cartesian(64)
    y, truth = _phantoms(count, 64, 256)
    plain = relative_error(_fourier_sum(y, 128), truth)

    def values(y: Any) -> Any:
        return jaxrecon.reconstruct_image(k, y).values[:, 0]

    yield Job("images", count, values, (y,), lambda found: relative_error(found, truth) / plain, 0.8)
    if setting.scan is None:
        return
    # The scan has 256² samples. The inner ones are given, and the others are to be predicted.
    scan, whole = np.load(setting.scan), np.zeros((256, 256), "c8")
    whole[*(np.round(scan["frequencies"]).astype(int).T + 128) % 256] = scan["samples"][0]
    phases, outer = np.exp(1j * np.arange(count, dtype="f4"))[:, None, None], np.ones(whole.shape, bool)
    outer[64:192, 64:192] = False

    def error(found: Any) -> float:
        spectra = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(found, (1, 2)), norm="forward"), (1, 2))
        return relative_error(spectra, phases * whole, outer)

    yield Job("images of a measured brain", count, values, (phases * whole[~outer],), error, 1.0)


def nufft(setting: Setting) -> Iterator[Job]:
    """Images of 256² to 201 spokes of 512 samples, and back. Plain sums check a few entries."""
    count, side, tolerance = setting.batch(64), 256, 1e-4
    k, rng = (sampling.radial(side, spokes=201) / 2).astype("f4"), np.random.default_rng(0)
    x = np.indices((side, side)).reshape(2, -1).T - side // 2
    operator, some = Encoding(k / side, side, fov=side, tolerance=tolerance), np.s_[::997]
    for kind, shape in {2: (side, side), 1: (len(k),)}.items():
        given = (rng.normal(size=(count, *shape, 2)) @ [1, 1j]).astype("c8")
        cycles = -x @ k[some].T.astype(float) if kind == 2 else k.astype(float) @ x[some].T
        exact = given.reshape(count, -1) @ np.exp(2j * np.pi * cycles / side)

        def error(found: Any, exact: Any = exact) -> float:
            return relative_error(found.reshape(count, -1)[:, some], exact)

        problem = kind, 2 * np.float32(np.pi) * k / side, given, side, tolerance
        peers = {
            "nufftax": functools.partial(gpu_rivals.nufftax, *problem),
            "FINUFFT" if setting.on_cpu else "cuFINUFFT": functools.partial(
                gpu_rivals.finufft, *problem, setting.on_cpu
            ),
        }
        name, function = ("NUFFT", Encoding.__call__) if kind == 2 else ("its adjoint", Encoding.adjoint)
        yield Job(name, count, function, (operator, given), error, 2 * tolerance, peers)


def training(setting: Setting) -> Iterator[Job]:
    """A step of Adam on `Unrolled` at 128². The error is the next loss over this one."""
    count, k, optimizer = setting.batch(32), sampling.cartesian(32), optax.adam(1e-4)
    method, data = Unrolled(Correction(jax.random.key(0)), rounds=3, steps=8), _phantoms(count, 32, 128)
    arrays, rest = eqx.partition(method, eqx.is_inexact_array)

    def loss(arrays: Any, y: Any, truth: Any) -> Any:
        values = jaxrecon.reconstruct_image(k, y, method=eqx.combine(arrays, rest), real=True).values
        return jnp.mean((values[:, 0] - truth) ** 2)

    def step(arrays: Any, state: Any, y: Any, truth: Any) -> Any:
        before, slopes = jax.value_and_grad(loss)(arrays, y, truth)
        updates, state = optimizer.update(slopes, state)
        return optax.apply_updates(arrays, updates), state, before

    def error(result: Any) -> float:
        return float(jax.jit(loss)(result[0], *data) / result[2])

    yield Job("a training step", count, step, (arrays, optimizer.init(arrays), *data), error, 0.9999)


JOBS = {f.__name__: f for f in (plan, own_edges, own_frequencies, gradient, auto, images, nufft, training)}
