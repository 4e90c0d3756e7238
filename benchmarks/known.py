"""Images whose edges are known, or are found: `python -m benchmarks.known [--data FOLDER] [SECTION ...]`."""

import argparse
import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxrecon import Auto, Frame, Outlines, examples, find_outlines, reconstruct_image, sampling

from .guides import Guided
from .image_problems import SCANS, Doubling, relative_error, texture
from .scenes import Scene, random_scene
from .timing import table
from .volume_problems import lattice

PATTERNS = {"lattice": lattice(41, 41), "spokes": sampling.radial(20), "spiral": sampling.spiral(20)}
_SIZE, _FIRST_SEED, _EACH = 82, 200, 4  # no constant has seen these seeds; scenes for each pattern


def _error(scene: Scene, k: np.ndarray, samples: np.ndarray, edges: Any, denoise: float = 0.0) -> float:
    image = reconstruct_image(k, samples, _SIZE, method=Auto(denoise=denoise), edges=edges)
    return scene.error(np.asarray(image.values))


def _timed(k: np.ndarray, samples: np.ndarray) -> tuple[Outlines, float]:
    start = time.perf_counter()
    return find_outlines(k, samples, throw=False), time.perf_counter() - start


def outlines() -> None:
    """Each pattern gets scenes of its own. The entries are the worst of them."""
    rows, seeds = [], iter(range(_FIRST_SEED, _FIRST_SEED + _EACH * len(PATTERNS)))
    for name, k in PATTERNS.items():
        given, right, found, areas, noisy, seconds = np.transpose(
            [_scores(next(seeds), k) for _ in range(_EACH)]
        )
        worst = [f"{errors.max():.0e}" for errors in (given, found, areas)]
        rows.append(
            [
                name,
                worst[0],
                f"{right.sum():.0f} of {_EACH}",
                *worst[1:],
                f"{noisy.max():.2f}",
                f"{seconds.max():.0f}",
            ]
        )
        print(*rows[-1], flush=True)
    header = ["", "curves given", "right count", "curves found", "areas", "40 dB, over Auto", "s to find"]
    table("Outlines: the rms error over the pixels that no edge crosses", header, rows)


def _scores(seed: int, k: np.ndarray) -> list[float]:
    scene = random_scene(seed)
    clean, true = scene.samples(k), np.sort([blob.area for blob in scene.blobs])[::-1]
    noisy = examples.add_noise(clean, 40, seed=seed)
    (exact, first), (rough, second) = _timed(k, clean), _timed(k, noisy)
    right = len(exact.areas) == len(true)
    return [
        _error(scene, k, clean, [blob.points() for blob in scene.blobs]),
        right,
        _error(scene, k, clean, exact),
        abs(exact.areas / true - 1).max() if right else np.inf,
        _error(scene, k, noisy, rough, 1) / _error(scene, k, noisy, None, 1),
        max(first, second),
    ]


def band() -> None:
    """How the error falls with the samples, if the curves are given."""
    scene, sides = random_scene(_FIRST_SEED), (9, 13, 17, 21, 29, 41)
    curves, errors = [blob.points() for blob in scene.blobs], {"curves given": [], "Auto() alone": []}
    for k in (lattice(side, side) for side in sides):
        for row, edges in zip(errors.values(), (curves, None), strict=True):
            row.append(f"{_error(scene, k, scene.samples(k), edges):.0e}")
    table(
        "The error by the band",
        ["", *(f"{side}²" for side in sides)],
        [[n, *row] for n, row in errors.items()],
    )


def guide() -> None:
    """The worst of six scenes."""
    scores = []
    for problem in map(Guided, range(_FIRST_SEED, _FIRST_SEED + 6)):
        guided, unguided = problem.image(problem.guide()), problem.error(problem.image(None))
        scores.append(
            [
                problem.error(guided) / unguided,
                -problem.spot_share(problem.image(problem.guide(), with_spot=True), guided),
                abs(problem.spot_share(problem.image(problem.guide(with_spot=True)), guided)),
                *(problem.error(problem.image(problem.guide(shift=shift))) / unguided for shift in (1, 0.25)),
            ]
        )
    header = ["error over that without", "a lesion's contrast", "ghost", "shifted by a pixel", "by a quarter"]
    table("A guide", header, [[f"{abs(score):.3f}" for score in np.max(scores, axis=0)]])


def harm() -> None:
    """Images that are no smooth regions, from 40² samples. The rms error over all pixels."""
    k, rows = sampling.cartesian(20), []
    images = {"polygons": (examples.polygons.samples(k), examples.polygons.pixels(80))}
    images |= {"texture all over": texture(k, 80, 60, 1), "a textured square": texture(k, 80, 60, 0.6)}
    for name, (samples, truth) in images.items():
        found = find_outlines(k, samples)
        errors = [
            relative_error(reconstruct_image(k, samples, 80, edges=e).values, truth) for e in (found, None)
        ]
        rows.append([name, len(found.curves), f"{errors[0] / errors[1]:.2f}"])
    table("With found outlines, over without", ["", "curves", "error"], rows)


def scans(folder: Path) -> None:
    """The same for the doubling score and the outer score."""
    rows = []
    for name in SCANS:
        scan = Doubling(folder / f"{name}.npz")
        given = scan.problem.frequencies, scan.problem.samples
        found, seconds = _timed(*given)
        sharp, soft = (
            reconstruct_image(*given, scan.problem.size, edges=e, throw=False).values for e in (found, None)
        )
        ratios = [f"{score(sharp) / score(soft):.3f}" for score in (scan.score, scan.outer_score)]
        rows.append([name, len(found.curves), *ratios, f"{seconds:.0f}"])
        print(*rows[-1], flush=True)
    table("With found outlines, over without", ["", "curves", "doubling", "outer", "s to find"], rows)


def tubes(folder: Path) -> None:
    """Areas from |k| < 24, beside those at half height in the plain image of the whole scan."""
    from scipy import ndimage
    from skimage import measure

    scan = np.load(folder / "tubes.npz")
    k, samples, size = scan["frequencies"], scan["samples"], 768
    inner = abs(k).max(axis=1) < 24
    found, whole = (
        find_outlines(k[inner], samples[:, inner]),
        reconstruct_image(k, samples, size, method=Frame()),
    )
    magnitude, rows = np.asarray(whole.magnitude), []
    for curve, area, centre in zip(found.curves, found.areas, found.centres, strict=True):
        within = measure.grid_points_in_poly(magnitude.shape, curve * size + size // 2)
        parts = np.asarray(measure.label(magnitude > np.median(magnitude[within]) / 2))
        bright = np.asarray(
            ndimage.binary_fill_holes(parts == np.bincount(parts[within])[1:].argmax() + 1)
        ).mean()
        rows.append(
            [f"({centre[0]:.3f}, {centre[1]:.3f})", f"{area:.5f}", f"{bright:.5f}", f"{area / bright:.3f}"]
        )
    table("The tubes' areas", ["centre", "from the outlines", "from the whole scan", "ratio"], rows)


def picture() -> None:
    """Draw outlines.png, for the docs."""
    from matplotlib.colors import LogNorm
    from matplotlib.figure import Figure

    scene, k = random_scene(_FIRST_SEED), PATTERNS["lattice"]
    clean, truth = scene.samples(k), scene.pixels(_SIZE)
    figure = Figure(figsize=(13, 3), dpi=85, layout="constrained")
    first, *panels = figure.subplots(1, 5, subplot_kw={"xticks": [], "yticks": []})
    first.imshow(truth, cmap="gray")
    first.set_title("the scene")
    for name, samples in {"clean": clean, "40 dB": examples.add_noise(clean, 40)}.items():
        for kind, edges in {"without": None, "with outlines": find_outlines(k, samples)}.items():
            values = reconstruct_image(k, samples, _SIZE, method=Auto(denoise=1), edges=edges).values
            errors, panel = np.where(scene.uncrossed(_SIZE), abs(values - truth), np.nan), panels.pop(0)
            panel.imshow(errors, cmap="magma", norm=LogNorm(1e-9, 0.1, clip=True))
            panel.set_title(f"{name}, {kind}")
    figure.colorbar(figure.axes[-1].images[0], label="error")
    figure.savefig("outlines.png")


if __name__ == "__main__":
    made = {f.__name__: f for f in (outlines, band, guide, harm, picture)}
    measured = {f.__name__: f for f in (scans, tubes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path)
    parser.add_argument("sections", nargs="*")
    options = parser.parse_args()
    available = [*made, *(measured if options.data else [])]
    if not set(options.sections) <= set(available):
        parser.error(f"The sections are {', '.join(made)}; and with --data, {', '.join(measured)}.")
    jax.config.update("jax_enable_x64", True)
    for section in options.sections or available:
        made[section]() if section in made else measured[section](options.data)
