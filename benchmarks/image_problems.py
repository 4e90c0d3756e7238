"""Images and scores that the benchmarks and the tests share."""

import dataclasses
from pathlib import Path

import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact
from numpy.typing import ArrayLike

from jaxrecon import examples, sampling

from .image_rivals import Problem

SCANS = ("tubes", "brain", "disc", "bottle_radial", "brain_coarse", "tubes_bruker")


def patterns(m: int) -> dict[str, tuple[Float[np.ndarray, "n 2"], Float[np.ndarray, " n"] | None]]:
    """The frequencies of each pattern, and its density weights in closed form, for the peers."""
    full, spokes, arms = sampling.cartesian(m), sampling.radial(m), sampling.spiral(m)
    ring = np.pi * np.maximum(np.linalg.norm(spokes, axis=1), 0.25) / (len(spokes) / (2 * m))
    return {
        "Cartesian": (full, None),
        "partial Fourier": (full[full[:, 1] >= -m // 4], None),
        "radial": (spokes, ring),
        "spiral": (arms, np.full(len(arms), np.pi * m**2 / len(arms))),
    }


def far_from_edges(phantom: examples.Phantom, size: int, margin: float) -> Bool[np.ndarray, "size size"]:
    """The pixels whose centres are more than `margin` from every edge, to a quarter of a pixel."""
    from scipy.ndimage import distance_transform_edt

    line = (np.arange(4 * size) / 4 - size // 2) / size
    points = np.stack(np.meshgrid(line, line, indexing="ij"), axis=-1)
    inside = np.array([shape.covers(points) for shape in phantom.shapes])
    calm = ((inside == np.roll(inside, 1, 1)) & (inside == np.roll(inside, 1, 2))).all(axis=0)
    return np.asarray(distance_transform_edt(calm))[::4, ::4] > margin * 4 * size


def relative_error(values: ArrayLike, truth: Inexact[np.ndarray, "n0 n1"], among: ArrayLike = True) -> float:
    """‖values - truth‖/‖truth‖."""
    return float(
        np.linalg.norm(np.multiply(values - truth, among)) / np.linalg.norm(np.multiply(truth, among))
    )


def bumps(k: Float[np.ndarray, "n 2"], size: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The samples and the pixel means of a smooth image: four Gaussians."""
    from scipy.special import erf

    rng, borders = np.random.default_rng(seed), (np.arange(size + 1) - size // 2 - 0.5) / size
    samples, pixels = np.zeros(len(k), complex), np.zeros((size, size))
    for *centre, width, height in rng.uniform([-0.15, -0.15, 0.03, 0.5], [0.15, 0.15, 0.07, 1], (4, 4)):
        mass = 2 * np.pi * width**2 * height
        samples += mass * np.exp(-2 * (np.pi * width) ** 2 * (k**2).sum(axis=1) - 2j * np.pi * k @ centre)
        pixels += mass * np.outer(*(np.diff(erf((borders - c) / width / 2**0.5)) * size / 2 for c in centre))
    return samples, pixels


def texture(
    k: Float[np.ndarray, "n 2"], size: int, highest: int, side: float, seed: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The same for a square of this side, filled with random waves whose sizes fall as 1/frequency."""
    modes = np.arange(-highest, highest + 1)
    series = np.fft.fftshift(np.fft.fft2(np.random.default_rng(seed).normal(size=(len(modes),) * 2)))
    series /= np.sqrt(1 + modes[:, None] ** 2 + modes**2)
    series *= 0.4 / np.linalg.norm(series)
    series[highest, highest] = 1
    down, across = (side * np.sinc(side * (column[:, None] - modes)) for column in k.T)
    borders = (np.arange(size + 1) - size // 2 - 0.5) / size
    borders = borders if side == 1 else np.clip(borders, -side / 2, side / 2)
    widths, middles = np.diff(borders)[:, None], (borders[1:] + borders[:-1])[:, None] / 2
    means = size * widths * np.sinc(widths * modes) * np.exp(2j * np.pi * middles * modes)
    return ((down @ series) * across).sum(axis=1), (means @ series @ means.T).real


class Doubling:
    """Reconstruct a measured scan from its inner band, and predict the samples out to twice that."""

    def __init__(self, path: Path):
        scan = np.load(path)
        k, keep, areas = scan["frequencies"], int(scan["keep"]), scan.get("area")
        radius = abs(k).max(axis=1) if areas is None else np.linalg.norm(k, axis=1)
        inner, both = radius < keep, radius < 2 * keep
        # The file's areas have a scale of their own, and the peers' settings count on true ones.
        true = None if areas is None else areas[inner] * np.pi * keep**2 / areas[inner].sum()
        self.problem = Problem(k[inner], scan["samples"][:, inner], int(scan["size"]), true)
        self._frequencies, self._samples = k[both].astype(float), scan["samples"][:, both]
        self._weights, self._outer = np.ones(both.sum()) if areas is None else areas[both], ~inner[both]
        self._rim = radius[inner] >= 0.8 * keep

    @property
    def noisy(self) -> Problem:
        """With white noise added, as strong as the outer fifth of the band. `score` then judges denoising."""
        samples, rng = self.problem.samples, np.random.default_rng(0)
        level = np.sqrt(np.mean(abs(samples[:, self._rim]) ** 2) / 2)
        noise = level * (rng.normal(size=samples.shape) + 1j * rng.normal(size=samples.shape))
        return dataclasses.replace(self.problem, samples=(samples + noise).astype(samples.dtype))

    def score(self, values: ArrayLike, among: Bool[np.ndarray, " n"] | bool = True) -> float:
        """The rms error of the prediction, over the rms of the outer samples. Zero filling scores 1."""
        errors = abs(predicted(self._frequencies, values) - self._samples) ** 2 @ (self._weights * among)
        return float(np.sqrt(errors.sum() / (abs(self._samples) ** 2 @ (self._weights * self._outer)).sum()))

    def outer_score(self, values: ArrayLike) -> float:
        """The same for the errors beyond the band alone."""
        return self.score(values, self._outer)


class FaintDiscs:
    """Five discs, three cells wide, in the level part of a phantom whose band reaches `m`."""

    BODY = examples.Phantom(
        [
            examples.Ellipse((0, 0), (0.42, 0.36), 0.2, 1.0, (0.4, 0.2)),
            examples.Ellipse((0, 0), (0.1, 0.06), 1, 0.6),
        ]
    )

    def __init__(self, m: int):
        places = 0.22 * np.exp(2j * np.pi * (np.arange(5) + 0.3) / 5)
        self.discs = examples.Phantom(
            [examples.Ellipse((z.real, z.imag), (0.75 / m, 0.75 / m)) for z in places]
        )

    def samples(self, k: Float[np.ndarray, "n 2"], snr_db: float) -> Complex[np.ndarray, "2 n"]:
        """Without the discs and with them, under the same noise. On a lattice they are 4 times as large."""
        without = examples.add_noise(self.BODY.samples(k), snr_db)
        return np.stack([without, without + 2 * 10 ** (-snr_db / 20) * self.discs.samples(k)])

    def contrast(self, images: ArrayLike) -> float:
        """How much brighter the discs are in the second image than in the first."""
        without, with_them = abs(np.asarray(images)).reshape(2, *np.shape(images)[-2:])
        return float(np.average(with_them - without, weights=np.real(self.discs.pixels(without.shape))))


def predicted(k: Float[np.ndarray, "n 2"], values: ArrayLike) -> Complex[np.ndarray, "channels n"]:
    """The mean over the pixels of values·exp(-2πi k·x)."""
    import finufft

    images = np.ascontiguousarray(values, complex)
    down, across = (2 * np.pi * k.astype(float) / images.shape[-2:]).T.copy()
    return finufft.nufft2d2(down, across, images, isign=-1, eps=1e-9) / np.prod(images.shape[-2:])


def photograph(size: int) -> Float[np.ndarray, "size size"]:
    """Matplotlib's portrait of Grace Hopper, which is in the public domain, as pixel means from 0 to 1."""
    from matplotlib import cbook
    from PIL import Image

    with cbook.get_sample_data("grace_hopper.jpg") as file:  # pyright: ignore
        square = Image.open(file).convert("L").crop((0, 0, 512, 512))
    return np.asarray(square.resize((size, size), Image.Resampling.BOX), float) / 255


def through_coils(
    phantom: examples.Phantom, k: Float[np.ndarray, "n 2"], count: int, size: int = 1
) -> tuple[Complex[np.ndarray, "count n"], Complex[np.ndarray, "count size size"]]:
    """Exact samples through random maps, and those maps. Each is a sum of waves, which shift spectra."""
    rng, x = np.random.default_rng(0), (np.indices((size, size)) - size // 2) / size
    cycles, heights = 0.6 * rng.normal(size=(6, 2)), rng.normal(size=(count, 6, 2)) @ [1, 1j]
    waves = np.exp(2j * np.pi * np.tensordot(cycles, x, 1))
    return heights @ np.array([phantom.samples(k - shift) for shift in cycles]), np.tensordot(
        heights, waves, 1
    )
