"""Images, beside BART, SigPy, MRtrix and DIPY: `python -m benchmarks.images [--data FOLDER] [SECTION ...]`.

Each peer gets, for each image, the best of its weights as judged by the score; jaxrecon gets the samples
alone. FOLDER holds the measured scans, without which their sections are left out.
"""

import argparse
import functools
import itertools
import multiprocessing
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrecon import (
    Auto,
    EdgeAdaptive,
    Frame,
    Method,
    examples,
    find_sensitivities,
    reconstruct_image,
    sampling,
)

from .calibration import calibration, lesions, spokes
from .encoding import operator
from .faithful import anatomy, faint, unringing
from .image_problems import (
    SCANS,
    Doubling,
    bumps,
    far_from_edges,
    patterns,
    photograph,
    predicted,
    relative_error,
    texture,
)
from .image_rivals import Images, Problem, bart, best_weight, pics, sigpy_total_variation
from .partial import partial
from .studies import head, series
from .timing import marked, peak_memory, race, seconds, table
from .volumes import ellipsoid, volume

M, SIZE = 32, 128
PEERS: dict[str, Callable[[Problem, float], Images]] = {
    "BART TV": lambda problem, weight: pics(problem, "T", weight),
    "BART TGV": lambda problem, weight: pics(problem, "G", weight),
    "SigPy TV": sigpy_total_variation,
}
GRID = [
    EdgeAdaptive(smoothing, contrast, blur=blur)
    for smoothing, contrast, blur in itertools.product((0.1, 0.2, 0.4, 0.8, 1.6), (1, 3, 9), (0.08, 0.3))
]


def ours(problem: Problem, method: Method) -> Images:
    """By jaxrecon."""
    return np.asarray(
        reconstruct_image(problem.frequencies, problem.samples, problem.size, method=method).values
    )


def peers(problem: Problem, score: Callable[[Images], float], weight: float) -> list[float]:
    """Each one's best score."""
    return [best_weight(lambda w, run=run: score(run(problem, w)), weight)[1] for run in PEERS.values()]


def phantom() -> None:
    """Random shaded phantoms at 40 dB, more than 1/64 from their edges. Each pattern has one of its own."""
    rows = []
    for seed, (name, (k, areas)) in enumerate(patterns(M).items()):
        shapes = examples.random_image(seed=seed)
        problem = Problem(k, examples.add_noise(shapes.samples(k), 40, seed=seed)[None], SIZE, areas)
        truth, far = shapes.pixels(SIZE), far_from_edges(shapes, SIZE, 1 / 64)
        score = functools.partial(relative_error, truth=truth[None], among=far)
        scores = [score(ours(problem, Auto(denoise=share))) for share in (0, 1)] + peers(
            problem, score, 0.008
        )
        rows.append([name, *marked(scores, 4)])
    table("Phantoms: the relative rms error", ["", "Auto()", "denoise=1", *PEERS], rows)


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
        problem = Problem(k, examples.add_noise(clean, level)[None], SIZE)
        errors = [relative_error(ours(problem, m)[0], truth) for m in (Auto(), Auto(denoise=1), Frame())]
        rows.append([name, *marked(errors, 4)])
    table("No harm: the relative rms error", ["", "Auto()", "denoise=1", "Frame()"], rows)


def parity() -> None:
    """A photograph, simulated from its own pixels on spokes to ±16."""
    k, errors = sampling.radial(16), []
    for size in (32, 33):
        pixels = photograph(size)
        values = reconstruct_image(k, predicted(k, pixels[None] + 0j)[0], size).values
        errors.append(f"{relative_error(np.asarray(values), pixels):.3f}")
    table("Even and odd sizes: the relative rms error", ["32²", "33²"], [errors])


def _first_weight(problem: Problem) -> float:
    """Spokes that disagree need far more smoothing than a Cartesian scan."""
    return 0.001 if problem.areas is None else 0.016


def outer(folder: Path) -> None:
    """Each measured scan is reconstructed from its inner band, and predicts the samples beyond it."""
    rows = []
    for name in SCANS:
        scan = Doubling(folder / f"{name}.npz")
        auto, *fixed = (scan.outer_score(ours(scan.problem, method)) for method in (Auto(), *GRID))
        theirs = peers(scan.problem, scan.outer_score, _first_weight(scan.problem))
        rows.append([name, *marked([auto, min(fixed), *theirs], 3), f"{auto / min(fixed):.3f}"])
    table("Outer scores", ["", "Auto()", "the best EdgeAdaptive", *PEERS, "over the best"], rows)


def noisy(folder: Path) -> None:
    """The same from noisier samples, and the inner band counts too."""
    rows = []
    for name in SCANS:
        scan = Doubling(folder / f"{name}.npz")
        scores = [scan.score(ours(scan.noisy, Auto(denoise=1))), *peers(scan.noisy, scan.score, 0.016)]
        rows.append([name, *marked(scores, 3)])
    table("Noisy scores", ["", "denoise=1", *PEERS], rows)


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

    def with_maps(used: Any, denoise: float) -> float:
        image = reconstruct_image(
            k[~held], y[:, ~held], shape, sensitivities=used, method=Auto(denoise=denoise)
        )
        return relative_error(predicted(k[held], used * np.asarray(image.values)), y[:, held])

    found = np.asarray(find_sensitivities(k[~held], y[:, ~held], shape))
    scores = [with_maps(used, share) for used in (found, first) for share in (0, 1)]
    scores += [best_weight(functools.partial(theirs, prior), 0.004)[1] for prior in "WT"]
    header = ["Auto(), our maps", "denoise=1", "Auto(), BART's maps", "denoise=1", "BART wavelets", "BART TV"]
    table("The error of the held-out samples", header, [marked(scores, 3)])


def speed(folder: Path) -> None:
    """`Auto` beside 100 steps of BART's total variation, on the inner bands of two scans."""
    rows = []
    for name in ("tubes", "bottle_radial"):
        problem = Doubling(folder / f"{name}.npz").problem
        chosen = reconstruct_image(problem.frequencies, problem.samples, problem.size).method
        methods = {"fixed": chosen, "auto": Auto(), "denoised": Auto(denoise=1)}
        runs = {key: functools.partial(ours, problem, method) for key, method in methods.items()}
        for run in runs.values():
            run()  # the first call of a shape is not compiled
        times = race(runs | {"bart": functools.partial(pics, problem, "T", _first_weight(problem), 100)}, 5)
        ratios = [f"{times[key] / times['bart']:.2f}" for key in methods]
        rows.append([name, f"{times['bart']:.2f}", *ratios, f"{_time_in_ffts(runs['auto']):.0%}"])
    header = ["", "BART TV, s", "the chosen EdgeAdaptive", "Auto()", "denoise=1", "Auto() in FFTs"]
    table("Time, over BART's", header, rows)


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

    scan = np.load(folder / "brain_coarse.npz")
    problem = Problem(scan["frequencies"], scan["samples"], 256)
    plain, kept = (np.linalg.norm(ours(problem, method), axis=0) for method in (Frame(), Auto()))
    low, high = np.percentile(plain[64:192, 64:192], [1, 99])
    panels = {
        "plain Fourier": (plain, low, high),
        "jaxrecon": (kept, low, high),
        "what was taken out": (plain - kept, (low - high) / 2, (high - low) / 2),
    }
    figure = Figure(figsize=(10.5, 3.8), dpi=90, layout="constrained")
    for panel, (title, (image, black, white)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        panel.imshow(image, cmap="gray", vmin=black, vmax=white)
        panel.set(title=title, xticks=[], yticks=[])
    figure.savefig("scan.png")


MADE = {f.__name__: f for f in (faint, unringing, phantom, harm, parity, growth, operator, ellipsoid, volume)}
MADE |= {f.__name__: f for f in (spokes, lesions, series, head)}
MEASURED = {
    f.__name__: f for f in (outer, noisy, anatomy, coils, calibration, partial, speed, memory, picture)
}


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
