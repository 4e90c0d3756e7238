"""Partial Fourier, beside POCS. The error is that of the magnitude, within the band, against all lines."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Complex, Float
from scipy.ndimage import gaussian_filter

from jaxrecon import Auto, EdgeAdaptive, examples, reconstruct_image, sampling

from .faithful import central, plain, spectrum_of
from .image_problems import photograph, relative_error
from .image_rivals import Problem
from .timing import marked, table

Spectra = Complex[np.ndarray, "channels n n"]
_ITERATIONS = 20  # of POCS, which then stands still


def phased(image: Float[np.ndarray, "m m"], roughness: float, size: int, seed: int = 0) -> Spectra:
    """The central samples at 35 dB, under a smooth phase and a rough one of so many radians, 2 cells wide."""
    x, y = np.indices(image.shape) / len(image) - 0.5
    rough = gaussian_filter(np.random.default_rng(seed).normal(size=image.shape), 2 * len(image) / size)
    phase = 1 - 3 * x + 2 * y + 6 * x * x - 4 * x * y + roughness * rough / rough.std()
    spectrum = central(spectrum_of(image * np.exp(1j * phase)), size)
    return examples.add_noise(spectrum.ravel(), 35, seed=seed).reshape(1, size, size)


def pocs(spectra: Spectra, lines: Bool[np.ndarray, " n"], signed: bool) -> Spectra:
    """Haacke, Lindskog and Lin (1991), with the phase of the symmetric lines under a Hann window.

    Each step keeps the magnitude or, if `signed`, the part that has this phase.
    """
    k = np.arange(len(lines)) - len(lines) // 2
    window = np.cos(np.pi / 2 * np.clip(k / (1 - k[lines].min()), -1, 1)) ** 2
    phase, filled = np.exp(1j * np.angle(plain(spectra * lines * window))), spectra * lines
    for _ in range(_ITERATIONS):
        level = plain(filled) * phase.conj()
        filled = np.where(lines, spectra, spectrum_of((np.real(level) if signed else abs(level)) * phase))
    return filled


def errors(spectra: Spectra, eighths: int) -> list[float]:
    """Of `Auto()`, the better form of POCS, `EdgeAdaptive()` and zero filling."""
    size = spectra.shape[-1]
    k, lines = sampling.cartesian(size // 2), np.arange(size) >= size - size * eighths // 8
    kept = np.tile(lines, size)
    given = k[kept].astype("f4"), spectra.reshape(len(spectra), -1)[:, kept].astype("c8"), 2 * size
    auto, bare = (
        central(spectrum_of(np.asarray(reconstruct_image(*given, method=method).values)), size)
        for method in (Auto(), EdgeAdaptive())
    )
    truth = np.linalg.norm(plain(spectra), axis=0)

    def error(filled: Spectra) -> float:
        return relative_error(np.linalg.norm(plain(filled), axis=0), truth)

    projected = min(error(pocs(spectra, lines, signed)) for signed in (False, True))
    return [error(auto), projected, error(bare), error(spectra * lines)]


def partial(folder: Path) -> None:
    """From 5/8 and 6/8 of the lines."""
    rows = []
    for name, spectra in _scans(folder):
        for eighths in (5, 6):
            scores = errors(spectra / abs(spectra).max(), eighths)
            rows.append([name, f"{eighths}/8", *marked(scores, 3), f"{scores[0] / min(scores[1:3]):.2f}"])
    header = ["", "lines", "Auto()", "POCS", "EdgeAdaptive()", "zero filling", "over the better"]
    table("Partial Fourier: the relative rms error", header, rows)


def _scans(folder: Path) -> Iterator[tuple[str, Spectra]]:
    for name in ("brain", "brain_coarse"):
        scan = np.load(folder / f"{name}.npz")
        problem = Problem(scan["frequencies"], scan["samples"], round(len(scan["frequencies"]) ** 0.5))
        yield name, problem.gridded(problem.samples)
    scan = np.load(folder / "brain_volume.npz")
    k, middle = np.round(scan["frequencies"]).astype(int), np.zeros((1, 64, 64), complex)
    np.add.at(middle[0], (k[:, 0] + 32, k[:, 1] + 32), scan["samples"][0])
    yield "a slice of brain_volume", central(middle, 48)
    phantom, portrait = np.real(examples.random_image(seed=11).pixels(256)), photograph(256).T
    portrait = portrait * (np.hypot(*np.indices(portrait.shape) - 128) < 115)  # the phase does not repeat
    for kind, roughness in {"smooth": 0.0, "rough": 1.0}.items():
        yield f"a phantom, {kind} phase", phased(phantom, roughness, 64, 1)
        yield f"a photograph, {kind} phase", phased(portrait, roughness, 64, 2)
