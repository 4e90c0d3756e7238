"""From undersampled samples alone to an image, beside BART's `ecalib` and `pics`."""

import functools
from pathlib import Path

import numpy as np
from jaxtyping import Complex, Float

from jaxrecon import Auto, examples, find_sensitivities, reconstruct_image, sampling

from .image_problems import relative_error, through_coils
from .image_rivals import Problem, bart, best_weight
from .timing import marked, race, table

_SIZE, _LINES = 64, 16


def calibration(folder: Path) -> None:
    """Every second to fourth line, and 16 at the centre. The truth is the magnitude from all samples."""
    scan, k = np.load(folder / "brain_coarse.npz"), sampling.cartesian(_SIZE // 2)
    scans = {
        "brain_coarse": (np.round(scan["frequencies"]), scan["samples"] / abs(scan["samples"]).max()),
        "simulated, 30 dB": (
            k,
            examples.add_noise(through_coils(examples.random_image(seed=7), k, 8)[0], 30),
        ),
    }
    rows = []
    for name, (k, samples) in scans.items():
        for factor in (2, 3, 4):
            kept = (k[:, 1] % factor == 0) | (abs(k[:, 1] + 0.5) < _LINES / 2)
            rows.append([name, factor, *_compared(k.astype("f4"), samples.astype("c8"), kept)])
    header = ["", "factor", "Auto()", "denoise=1", "BART wavelets", "BART TV", "Auto()'s time over BART's"]
    table("From the samples alone: the relative rms error", header, rows)


def _compared(
    k: Float[np.ndarray, "n 2"], samples: Complex[np.ndarray, "channels n"], kept: np.ndarray
) -> list[str]:
    def magnitude(spectra: np.ndarray) -> np.ndarray:
        return np.linalg.norm(np.fft.fftshift(np.fft.ifft2(spectra, norm="ortho"), (1, 2)), axis=0)

    grid = Problem(k, samples, _SIZE).gridded
    truth, given = (
        magnitude(np.fft.ifftshift(grid(samples), (1, 2))),
        np.moveaxis(grid(samples * kept), 0, -1)[:, :, None],
    )

    def ours(denoise: float) -> np.ndarray:
        """Within the band, as the truth is."""
        maps = find_sensitivities(k[kept], samples[:, kept], 2 * _SIZE)
        image = reconstruct_image(
            k[kept], samples[:, kept], 2 * _SIZE, sensitivities=maps, method=Auto(denoise=denoise)
        )
        spectra = np.fft.fftshift(
            np.fft.fft2(
                np.fft.ifftshift(np.asarray(maps) * np.asarray(image.values), (1, 2)), norm="forward"
            ),
            (1, 2),
        )
        band = slice(_SIZE // 2, -_SIZE // 2)
        return magnitude(np.fft.ifftshift(spectra[:, band, band], (1, 2)))

    def theirs(prior: str, weight: float) -> np.ndarray:
        maps = bart("ecalib -m 1 y", y=given)[:, :, None]
        return abs(bart(f"pics -S -i 100 -R {prior}:3:0:{weight} y s", y=given, s=maps))

    def error(image: np.ndarray) -> float:
        """Where there is signal, since BART's maps crop the rest; and at the best scale."""
        inside = truth > 0.1 * truth.max()
        return relative_error(
            image * (image[inside] @ truth[inside]) / (image[inside] @ image[inside]), truth, inside
        )

    errors = [error(ours(share)) for share in (0, 1)]
    errors += [
        best_weight(lambda weight, prior=prior: error(theirs(prior, weight)), 0.004)[1] for prior in "WT"
    ]
    times = race({"ours": functools.partial(ours, 0), "bart": functools.partial(theirs, "T", 0.004)}, 1)
    return [*marked(errors, 4), f"{times['ours'] / times['bart']:.1f}"]
