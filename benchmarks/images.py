"""Images, beside BART and SigPy: `python -m benchmarks.images [--data FOLDER] [SECTION ...]`.

Each peer gets, for each image, the best of its weights as judged by the score; jaxrecon gets the samples
alone. FOLDER holds the measured scans, without which their sections are left out.
"""

import argparse
import functools
import multiprocessing
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrecon import Frame, examples, reconstruct_image, sampling

from .image_problems import (
    SCANS,
    Doubling,
    bumps,
    far_from_edges,
    patterns,
    predicted,
    relative_error,
    texture,
)
from .image_rivals import Images, Problem, bart, pics, sigpy_total_variation
from .timing import peak_memory, race, seconds, table

M, SIZE = 32, 128
PEERS: dict[str, Callable[[Problem, float], Images]] = {
    "BART TV": lambda problem, weight: pics(problem, "T", weight),
    "BART TGV": lambda problem, weight: pics(problem, "G", weight),
    "SigPy TV": sigpy_total_variation,
}
_STEP, _MOST_STEPS = 2.0, 8  # the factor between the weights that are tried


def best(score: Callable[[float], float], weight: float) -> float:
    """The lowest score, found by doubling or halving the weight for as long as that gains 1%."""
    lowest = score(weight)
    for factor in (_STEP, 1 / _STEP):
        steps = 0
        while steps < _MOST_STEPS and (tried := score(weight * factor)) < lowest:
            lowest, weight, steps = (
                tried,
                weight * factor,
                steps + 1 if tried < 0.99 * lowest else _MOST_STEPS,
            )
        if steps:
            break
    return lowest


def contest(problem: Problem, score: Callable[[Images], float], weight: float) -> list[float]:
    """Our score, then each peer's best."""
    ours = reconstruct_image(problem.frequencies, problem.samples, problem.size).values
    return [score(np.asarray(ours))] + [
        best(lambda w, run=run: score(run(problem, w)), weight) for run in PEERS.values()
    ]


def _marked(scores: list[float], digits: int) -> list[str]:
    return [f"**{s:.{digits}f}**" if s == min(scores) else f"{s:.{digits}f}" for s in scores]


def phantom() -> None:
    """Shaded ellipses at 40 dB, more than 1/64 from their edges."""
    truth, far, rows = examples.ellipses.pixels(SIZE), far_from_edges(examples.ellipses, SIZE, 1 / 64), []
    for name, (k, areas) in patterns(M).items():
        problem = Problem(k, examples.add_noise(examples.ellipses.samples(k), 40)[None], SIZE, areas)
        rows.append([name, *_marked(contest(problem, lambda v: relative_error(v[0], truth, far), 0.008), 4)])
    table("A phantom: the relative rms error", ["", "jaxrecon", *PEERS], rows)


def harm() -> None:
    """Images that are not piecewise smooth, or are very noisy."""
    k, rows = sampling.cartesian(M), []
    cases = {
        "smooth, 40 dB": (bumps(k, SIZE), 40),
        "texture all over, 40 dB": (texture(k, SIZE, 2 * M, 1), 40),
        "a textured square, 40 dB": (texture(k, SIZE, 2 * M, 0.8), 40),
        "texture all over, 10 dB": (texture(k, SIZE, 2 * M, 1), 10),
        "ellipses, 10 dB": ((examples.ellipses.samples(k), examples.ellipses.pixels(SIZE)), 10),
    }
    for name, ((clean, truth), level) in cases.items():
        images = (reconstruct_image(k, examples.add_noise(clean, level), method=m) for m in (None, Frame()))
        ours, plain = (relative_error(image.values, truth) for image in images)
        rows.append([name, f"{ours:.4f}", f"{plain:.4f}", f"{ours / plain:.3f}"])
    table("No harm: the relative rms error", ["", "Auto", "Frame", "ratio"], rows)


def unringing() -> None:
    """`jaxrecon image` on magnitude images of 64² pixels, beside DIPY."""
    import nibabel
    from dipy.denoise.gibbs import gibbs_removal

    cases = {
        "ellipses, clean": (examples.ellipses, np.inf),
        "polygons, 40 dB": (examples.polygons, 40),
        "random, 30 dB": (examples.random_image(seed=2), 30),
    }
    spectra = np.array([examples.add_noise(p.samples(sampling.cartesian(M)), db) for p, db in cases.values()])
    spectra = np.fft.ifftshift(spectra.reshape(-1, 2 * M, 2 * M), (1, 2))
    given = abs(np.fft.fftshift(np.fft.ifft2(spectra, norm="forward"), (1, 2)))
    with tempfile.TemporaryDirectory() as folder:
        nibabel.Nifti1Image(np.moveaxis(given, 0, -1), np.eye(4)).to_filename(Path(folder, "in.nii"))
        subprocess.run(
            [sys.executable, "-m", "jaxrecon", "image", "in.nii", "-o", "out.nii"], cwd=folder, check=True
        )
        ours = np.moveaxis(nibabel.Nifti1Image.from_filename(Path(folder, "out.nii")).get_fdata(), -1, 0)
    rows = []
    for (name, (shapes, _)), image, mended in zip(cases.items(), given, ours, strict=True):
        truth, images = abs(shapes.pixels(2 * M)), (mended, image, gibbs_removal(image.copy()))
        regions = True, far_from_edges(shapes, 2 * M, 1 / M)
        rows.append(
            [
                name,
                *(
                    cell
                    for among in regions
                    for cell in _marked([relative_error(v, truth, among) for v in images], 4)
                ),
            ]
        )
    header = [
        f"{name}{where}" for where in ("", ", 2 pixels from edges") for name in ("jaxrecon", "input", "DIPY")
    ]
    table("Magnitude images: the relative rms error", ["", *header], rows)


def _first_weight(problem: Problem) -> float:
    """Spokes that disagree need far more smoothing than a Cartesian scan."""
    return 0.001 if problem.areas is None else 0.016


def doubling(folder: Path) -> None:
    """The measured scans."""
    scans = {name: Doubling(folder / f"{name}.npz") for name in SCANS}
    rows = [
        [name, *_marked(contest(scan.problem, scan.score, _first_weight(scan.problem)), 3)]
        for name, scan in scans.items()
    ]
    table("Doubling scores", ["", "jaxrecon", *PEERS], rows)


def coils(folder: Path) -> None:
    """An undersampled brain with ESPIRiT maps predicts a tenth of its samples, from outside the centre."""
    scan, shape = np.load(folder / "brain_undersampled.npz"), (180, 230)
    k, y = scan["frequencies"], scan["samples"] / abs(scan["samples"]).max()
    outer = np.flatnonzero(abs(k + 0.5).max(axis=1) > 12)
    held = np.isin(np.arange(len(k)), np.random.default_rng(0).choice(outer, len(k) // 10, replace=False))
    given = np.moveaxis(Problem(k[~held], y[:, ~held], 0).gridded(y[:, ~held], shape), 0, -1)[:, :, None]
    maps = bart("ecalib -m 1 y", y=given)
    first = np.moveaxis(maps, -1, 0)

    def score(image: Any) -> float:
        return relative_error(predicted(k[held], first * image), y[:, held])

    def theirs(prior: str, weight: float) -> float:
        image = bart(f"pics -S -i 100 -R {prior}:3:0:{weight} y s", y=given, s=maps[:, :, None])
        fitted = predicted(k[~held], first * image)  # its FFT has a scale and a sign of its own
        return score(image * np.vdot(fitted, y[:, ~held]) / np.vdot(fitted, fitted))

    ours = reconstruct_image(k[~held], y[:, ~held], shape, sensitivities=first).values
    scores = [score(np.asarray(ours)), *(best(functools.partial(theirs, prior), 0.004) for prior in "WT")]
    table("The error of the held-out samples", ["jaxrecon", "BART wavelets", "BART TV"], [_marked(scores, 3)])


def speed(folder: Path) -> None:
    """`Auto` beside 100 steps of BART's total variation, on the inner bands of two scans."""
    rows = []
    for name in ("tubes", "bottle_radial"):
        problem = Doubling(folder / f"{name}.npz").problem
        ours = functools.partial(reconstruct_image, problem.frequencies, problem.samples, problem.size)
        fixed = functools.partial(ours, method=ours().method)
        fixed()  # the first call of a shape is not compiled
        theirs = functools.partial(pics, problem, "T", _first_weight(problem), 100)
        times = race({"auto": ours, "fixed": fixed, "bart": theirs}, 5)
        ratio, ffts = times["auto"] / times["bart"], _time_in_ffts(ours)
        rows.append([name, *(f"{t:.2f}" for t in times.values()), f"{ratio:.2f}", f"{ffts:.0%}"])
    table("Seconds", ["", "Auto", "its EdgeAdaptive alone", "BART TV", "Auto over BART", "in FFTs"], rows)


def _time_in_ffts(run: Callable[[], Any]) -> float:
    """As a share of a call, by JAX's profiler."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            whole = seconds(run)
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
        events = (event for plane in profile.planes for line in plane.lines for event in line.events)
        return sum(event.duration_ns for event in events if event.name.startswith("fft.")) / 1e9 / whole


def growth() -> None:
    """Ten times the pixels."""
    bands = {m: sampling.cartesian(m).astype(np.float32) for m in (40, 128)}
    samples = {
        m: examples.add_noise(examples.ellipses.samples(k), 40).astype(np.complex64) for m, k in bands.items()
    }
    runs = {f"{4 * m}²": functools.partial(reconstruct_image, k, samples[m]) for m, k in bands.items()}
    for run in runs.values():
        run()  # the first call of a shape is not compiled
    times = race(runs, 3)
    table(
        "Growth",
        ["pixels", "s", "ratio"],
        [[n, f"{t:.2f}", f"{t / times['160²']:.1f}"] for n, t in times.items()],
    )


def memory(folder: Path) -> None:
    """The whole radial scan with its 4 coils, to 512²."""
    scan = np.load(folder / "bottle_radial.npz")
    time = seconds(lambda: reconstruct_image(scan["frequencies"], scan["samples"], 512))
    table(
        "The whole radial scan, compilation included",
        ["s", "peak GB"],
        [[f"{time:.0f}", f"{peak_memory() / 1e9:.2f}"]],
    )


def picture(folder: Path) -> None:
    """Draw scan.png, for the README."""
    from matplotlib.figure import Figure

    problem = Doubling(folder / "tubes.npz").problem
    run = functools.partial(reconstruct_image, problem.frequencies, problem.samples, problem.size)
    images = {
        "plain Fourier": run(method=Frame()).values,
        "BART, TGV": pics(problem, "G", 0.001),
        "jaxrecon": run().values,
    }
    figure = Figure(figsize=(10.5, 2.5), dpi=110, layout="constrained")
    for panel, (title, values) in zip(figure.subplots(1, 3), images.items(), strict=True):
        panel.imshow(abs(values[0, :104, 52:220]), cmap="gray", vmin=0, vmax=0.5 * problem.peak)
        panel.set(title=title, xticks=[], yticks=[])
    figure.savefig("scan.png")


MADE = {f.__name__: f for f in (phantom, harm, unringing, growth)}
MEASURED = {f.__name__: f for f in (doubling, coils, speed, memory, picture)}


def _run(name: str, folder: Path) -> None:
    jax.config.update("jax_enable_x64", True)
    MADE[name]() if name in MADE else MEASURED[name](folder)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("sections", nargs="*")
    options = parser.parse_args()
    available = [*MADE, *(MEASURED if options.data else [])]
    if not set(options.sections) <= set(available):
        parser.error(f"The sections are {', '.join(MADE)}; and with --data, {', '.join(MEASURED)}.")
    for section in options.sections or available:  # a process each, so that memory is its own
        process = multiprocessing.get_context("spawn").Process(target=_run, args=(section, options.data))
        process.start()
        process.join()
        if process.exitcode:
            parser.exit(process.exitcode)
