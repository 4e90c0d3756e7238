"""What an image keeps: `python -m benchmarks.images faint unringing`, and with `--data` also `anatomy`."""

import functools
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Float, Inexact

from jaxrecon import Auto, Frame, examples, reconstruct_image, sampling, unring

from .image_problems import FaintDiscs, far_from_edges, patterns, relative_error
from .image_rivals import Problem, best_weight, mrdegibbs, pics
from .timing import marked, table

M, SIZE = 32, 128
_SNR = 30  # dB, of the scans with faint discs
_CUT = 3  # the band of a measured image over that of the copy that rings


def plain(spectrum: Inexact[np.ndarray, "..."], dimensions: int = 2) -> Inexact[np.ndarray, "..."]:
    """The inverse DFT along the last axes, with 0 in the middle of both."""
    axes = range(-dimensions, 0)
    return np.fft.fftshift(np.fft.ifftn(np.fft.ifftshift(spectrum, axes), axes=axes, norm="forward"), axes)


def spectrum_of(images: Inexact[np.ndarray, "... n0 n1"]) -> Inexact[np.ndarray, "... n0 n1"]:
    """The way back."""
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, (-2, -1)), norm="forward"), (-2, -1))


def central(spectra: Inexact[np.ndarray, "... m m"], size: int) -> Inexact[np.ndarray, "... size size"]:
    """The lowest frequencies."""
    band = slice(start := spectra.shape[-1] // 2 - size // 2, start + size)
    return spectra[..., band, band]


def cut_to_a_third(
    fine: Float[np.ndarray, "m m"],
) -> tuple[Float[np.ndarray, "n n"], Float[np.ndarray, "n n"]]:
    """The magnitude from a third of the band, which rings, and the means over 3² pixels."""
    n = len(fine) // _CUT
    means = np.roll(fine, _CUT // 2, (0, 1)).reshape(n, _CUT, n, _CUT).mean(axis=(1, 3))
    return abs(plain(central(spectrum_of(fine), n))), means


def faint() -> None:
    """The contrast of faint discs, over that in the plain image. BART has the weight with the least error."""
    discs, rows = FaintDiscs(M), []
    truth = discs.BODY.pixels(SIZE)
    for name, (k, areas) in patterns(M).items():
        pair = [Problem(k, samples[None], SIZE, areas) for samples in discs.samples(k, _SNR)]
        plain_contrast, *contrasts = (
            discs.contrast([reconstruct_image(k, p.samples, SIZE, method=method).values for p in pair])
            for method in (Frame(), Auto(), Auto(denoise=1))
        )
        for kind in "TG":
            run = functools.partial(pics, pair[0], kind)
            weight = best_weight(lambda w, run=run: relative_error(run(w)[0], truth), 0.008)[0]
            contrasts.append(discs.contrast([pics(problem, kind, weight) for problem in pair]))
        rows.append([name, *(f"{contrast / plain_contrast:.2f}" for contrast in contrasts)])
    table("Faint discs: their contrast", ["", "Auto()", "denoise=1", "BART TV", "BART TGV"], rows)

    given = abs(plain(discs.samples(sampling.cartesian(M), _SNR).reshape(2, 2 * M, 2 * M)))
    images = unring(given, (1, 2)), unring(given, (1, 2), denoise=1), [mrdegibbs(image) for image in given]
    shares = [f"{discs.contrast(pair) / discs.contrast(given):.2f}" for pair in images]
    table("The same in a magnitude image", ["unring", "denoise=1", "mrdegibbs"], [shares])


def unringing() -> None:
    """Magnitudes of phantoms, of 64² pixels: everywhere, and more than two pixels from the edges."""
    from dipy.denoise.gibbs import gibbs_removal

    cases = {
        "ellipses, clean": (examples.ellipses, np.inf),
        "polygons, 40 dB": (examples.polygons, 40),
        "random, 30 dB": (examples.random_image(seed=2), 30),
    }
    rows = []
    for name, (shapes, level) in cases.items():
        given = abs(
            plain(examples.add_noise(shapes.samples(sampling.cartesian(M)), level).reshape(2 * M, -1))
        )
        images = unring(given), given, mrdegibbs(given), gibbs_removal(given.copy())
        whole, far = (
            marked([relative_error(image, abs(shapes.pixels(2 * M)), among) for image in images], 4)
            for among in (True, far_from_edges(shapes, 2 * M, 1 / M))
        )
        rows.append([name, *(f"{a}, {b}" for a, b in zip(whole, far, strict=True))])
    table(
        "Magnitudes of phantoms: the relative rms error", ["", "unring", "input", "mrdegibbs", "DIPY"], rows
    )


def anatomy(folder: Path) -> None:
    """Magnitudes in vivo, cut to a third of their band, against the means over 3² of their own pixels."""
    rows = []
    for name, whole in _in_vivo(folder):
        n = min(whole.shape) // (2 * _CUT) * 2
        start = [(side - _CUT * n) // 2 for side in whole.shape]
        given, truth = cut_to_a_third(whole[start[0] :, start[1] :][: _CUT * n, : _CUT * n])
        errors = [relative_error(image, truth) for image in (unring(given), given, mrdegibbs(given))]
        rows.append([f"{name}, {n}²", *marked(errors, 4), f"{errors[0] / errors[2]:.2f}"])
    header = ["", "unring", "input", "mrdegibbs", "over mrdegibbs"]
    table("Magnitudes of anatomy: the relative rms error", header, rows)


def _in_vivo(folder: Path) -> Iterator[tuple[str, Float[np.ndarray, "n0 n1"]]]:
    import nibabel

    for name in ("brain", "brain_coarse"):
        scan = np.load(folder / f"{name}.npz")
        problem = Problem(scan["frequencies"], scan["samples"], round(len(scan["frequencies"]) ** 0.5))
        yield name, np.linalg.norm(plain(problem.gridded(problem.samples)), axis=0)
    for name in ("b0_dipy", "epi_head"):
        volume = nibabel.Nifti1Image.from_filename(folder.parent / "formats" / f"{name}.nii.gz").get_fdata()
        yield name, volume[:, :, volume.shape[2] // 2, 0]
