"""From undersampled samples alone to an image, beside BART's `ecalib` and `pics`, and `nlinv`."""

import functools
from pathlib import Path

import numpy as np
from jaxtyping import Complex, Float

from jaxrecon import Auto, Frame, Image, Method, examples, find_sensitivities, reconstruct_image, sampling

from .faithful import central, plain, spectrum_of
from .image_problems import FaintDiscs, relative_error, through_coils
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
            rows.append([name, factor, *_compared(k.astype("f4"), samples.astype("c8"), _lines(k, factor))])
    header = ["", "factor", "Auto()", "denoise=1", "BART wavelets", "BART TV", "time", "each further slice"]
    table("From the samples alone: the relative rms error, and the time over BART's", header, rows)


def _compared(
    k: Float[np.ndarray, "n 2"], samples: Complex[np.ndarray, "channels n"], kept: np.ndarray
) -> list[str]:
    def magnitude(spectra: np.ndarray) -> np.ndarray:
        return np.linalg.norm(plain(spectra), axis=0)

    grid = Problem(k, samples, _SIZE).gridded
    truth, given = magnitude(grid(samples)), np.moveaxis(grid(samples * kept), 0, -1)[:, :, None]

    def ours(method: Method) -> np.ndarray:
        """Within the band, as the truth is."""
        maps, image = _from_the_samples(k[kept], samples[:, kept], method)
        return magnitude(central(spectrum_of(maps * np.asarray(image.values)), _SIZE))

    def theirs(prior: str, weight: float) -> np.ndarray:
        maps = bart("ecalib -m 1 y", y=given)[:, :, None]
        return abs(bart(f"pics -S -i 100 -R {prior}:3:0:{weight} y s", y=given, s=maps))

    errors = [_error(ours(Auto(denoise=share)), truth) for share in (0, 1)]
    errors += [
        best_weight(lambda w, prior=prior: _error(theirs(prior, w), truth), 0.004)[1] for prior in "WT"
    ]
    methods = {"auto": Auto(), "fixed": _from_the_samples(k[kept], samples[:, kept], Auto())[1].method}
    runs = {name: functools.partial(ours, method) for name, method in methods.items()}
    runs["fixed"]()  # the first call of a shape is not compiled
    times = race(runs | {"bart": functools.partial(theirs, "T", 0.004)}, 3)
    return [*marked(errors, 4), *(f"{times[name] / times['bart']:.1f}" for name in methods)]


def _from_the_samples(k: np.ndarray, samples: np.ndarray, method: Method) -> tuple[np.ndarray, Image]:
    maps = find_sensitivities(k, samples, 2 * _SIZE)
    return np.asarray(maps), reconstruct_image(k, samples, 2 * _SIZE, sensitivities=maps, method=method)


def _error(image: np.ndarray, truth: np.ndarray) -> float:
    """Where there is signal, since BART's maps crop the rest; and at the best scale."""
    inside = truth > 0.1 * truth.max()
    scale = (image[inside] @ truth[inside]) / (image[inside] @ image[inside])
    return relative_error(scale * image, truth, inside)


def _lines(k: Float[np.ndarray, "n 2"], factor: int) -> np.ndarray:
    return (k[:, 1] % factor == 0) | (abs(k[:, 1] + 0.5) < _LINES / 2)


def spokes() -> None:
    """8 coils on spokes with an oversampled readout, at 30 dB, beside `nlinv` at its best number of steps."""
    phantom, lattice, rows = examples.random_image(seed=7), sampling.cartesian(_SIZE // 2), []
    disc = (np.linalg.norm(lattice, axis=1) <= _SIZE / 2).reshape(_SIZE, _SIZE)
    truth = np.linalg.norm(
        plain(through_coils(phantom, lattice, 8)[0].reshape(8, *disc.shape) * disc), axis=0
    )
    for count in (50, 33, 25):
        k = sampling.radial(_SIZE, spokes=count) / 2
        y, errors = examples.add_noise(through_coils(phantom, k, 8)[0], 30), []
        for share in (0, 1):
            maps, image = _from_the_samples(k.astype("f4"), y.astype("c8"), Auto(denoise=share))
            spectra = central(spectrum_of(maps * np.asarray(image.values)), _SIZE) * disc
            errors.append(_error(np.linalg.norm(plain(spectra), axis=0), truth))
        t, y = np.pad(k, [(0, 0), (0, 1)]).reshape(count, -1, 3).T, y.reshape(8, count, -1).T[None]
        images = (abs(bart(f"nlinv -t t -i {steps} y", t=t, y=y)) for steps in range(8, 17))
        rows.append([count, *marked([*errors, min(_error(image, truth) for image in images)], 4)])
    header = ["spokes", "Auto()", "denoise=1", "nlinv"]
    table("Spokes, of the 101 that leave no gap: the relative rms error", header, rows)


def lesions() -> None:
    """The contrast of faint discs at 30 dB, through 8 coils, over that in the plain image from all lines."""
    discs, k, rows = FaintDiscs(_SIZE // 2), sampling.cartesian(_SIZE // 2), []
    without = examples.add_noise(through_coils(discs.BODY, k, 8)[0], 30)
    pair = np.stack([without, without + 2 * 10 ** (-30 / 20) * through_coils(discs.discs, k, 8)[0]]).astype(
        "c8"
    )
    whole = discs.contrast(reconstruct_image(k, pair, 2 * _SIZE, method=Frame()).magnitude)
    for factor in (2, 3, 4):
        kept, shares = _lines(k, factor), []
        for method in (Auto(), Auto(denoise=1)):
            images = [_from_the_samples(k[kept].astype("f4"), y[:, kept], method)[1].magnitude for y in pair]
            shares.append(f"{discs.contrast(images) / whole:.2f}")
        rows.append([factor, *shares])
    table("Faint discs in an undersampled scan: their contrast", ["factor", "Auto()", "denoise=1"], rows)
