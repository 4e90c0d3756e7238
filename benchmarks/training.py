"""What training gains on unseen photographs, in float32: `python -m benchmarks.training [STEPS]`."""

import sys
import time
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int, PRNGKeyArray

from jaxrecon import EdgeAdaptive, Frame, Method, Unrolled, examples, reconstruct_image, sampling, tune_image

from .learning import train
from .timing import table

M, SPOKES, NOISE = 16, 10, 1e-3  # 51 spokes would leave no gap
SHAPE, FINE = (2 * M,) * 2, 6 * M + 1
K, MAPS = sampling.golden_angle(M, SPOKES, oversampling=2).astype("f4"), examples.coils(4, 16)
SEEN = "astronaut", "coffee", "chelsea", "rocket", "coins", "immunohistochemistry", "brick", "text"
UNSEEN = "camera", "stereo_motorcycle", "page", "retina"
_WIDTH, _LAYERS, _ROUNDS, _BATCH = 24, 5, 3, 2
_GAIN, _SMALL = 6**0.5, 0.1  # which make He's start of Equinox's; of a correction, next to the image


def crops(names: tuple[str, ...], count: int) -> Float[np.ndarray, "count fine fine"]:
    """Random squares from scikit-image's photographs, in grey from 0 to 1."""
    from skimage import data, transform

    photographs = [getattr(data, name)() for name in names]
    photographs = [p[0] if isinstance(p, tuple) else p for p in photographs]
    rng, squares = np.random.default_rng(0), []
    for number in range(count):
        grey = np.atleast_3d(photographs[number % len(names)]).mean(axis=2) / 255
        side = rng.integers(FINE, min(grey.shape) + 1)
        down, across = rng.integers(np.array(grey.shape) - side + 1)
        square = transform.resize(grey[down:, across:][:side, :side], (FINE, FINE))
        squares.append(np.rot90(np.asarray(square), int(rng.integers(4))))
    return np.array(squares, "f4")


class Correction(eqx.Module):
    """A few convolutions, whose result is added to the image. At first it is 0."""

    layers: list[eqx.nn.Conv2d]

    def __init__(self, key: PRNGKeyArray):
        widths = [1, *[_WIDTH] * (_LAYERS - 1), 1]
        sizes = zip(widths, widths[1:], jax.random.split(key, _LAYERS), strict=False)
        *inner, last = (eqx.nn.Conv2d(a, b, 3, padding=1, key=k) for a, b, k in sizes)
        self.layers = [*inner, jax.tree.map(jnp.zeros_like, last)]

    def __call__(self, image: Float[Array, "1 n n"]) -> Float[Array, "1 n n"]:
        hidden = image - image.mean()
        for layer in self.layers[:-1]:
            hidden = jax.nn.relu(_GAIN * layer(hidden))
        return image + _SMALL * self.layers[-1](hidden)


class Problem:
    """Photographs, their true means, and their samples."""

    def __init__(self, names: tuple[str, ...], count: int):
        self.fine = jnp.asarray(crops(names, count))
        self.truth, self.samples = examples.pixel_means(self.fine, SHAPE), self.at(K)

    def at(self, k: Any) -> Complex[Array, "count 4 n"]:
        """All samples at these frequencies."""
        return examples.simulate(self.fine, k, sensitivities=MAPS, noise=NOISE, seed=1)

    def simulate(self, k: Array, number: Int[Array, ""], key: PRNGKeyArray) -> Complex[Array, "4 n"]:
        """One image's, with new noise."""
        return examples.simulate(self.fine[number], k, sensitivities=MAPS, noise=NOISE, seed=key)

    def images(self, method: Method, k: Any = K, shape: Any = SHAPE) -> Float[Array, "count n n"]:
        """By `reconstruct_image`, outside `jit`."""
        options: dict[str, Any] = {"sensitivities": MAPS, "real": True, "throw": False}
        return reconstruct_image(k, self.at(k), shape, method=method, **options).values

    def psnr(self, images: Float[Array, "count n n"]) -> float:
        """The mean over the images, in dB."""
        return float(np.mean(-10 * np.log10(((images - self.truth) ** 2).mean(axis=(1, 2)))))


def network_after(method: Method, seen: Problem, unseen: Problem, steps: int) -> Float[Array, "count n n"]:
    """It corrects the method's image from that on the working grid, with no second look at the samples."""

    def corrected(network: Correction, fine: Array, means: Array) -> Array:
        scale = jnp.sqrt((fine**2).mean(axis=(1, 2), keepdims=True))
        change = scale * jax.vmap(network)((fine / scale)[:, None])[:, 0] - fine
        return means + examples.pixel_means(change, SHAPE)

    def loss(network: Correction, key: PRNGKeyArray) -> Array:
        index = jax.random.choice(key, len(fine), (_BATCH,), replace=False)
        return jnp.log(((corrected(network, fine[index], means[index]) - seen.truth[index]) ** 2).mean())

    (fine, means), new = ([part.images(method, shape=n) for n in (4 * M, SHAPE)] for part in (seen, unseen))
    return corrected(train(Correction(jax.random.key(0)), loss, 2e-3, steps), *new)


def main(steps: int = 2000) -> None:
    """Print the table."""
    seen, unseen, rows = Problem(SEEN, 768), Problem(UNSEEN, 48), []
    options: dict[str, Any] = {"sensitivities": MAPS, "real": True, "batch_size": _BATCH}
    clock = time.perf_counter()

    def note(name: str, images: Array) -> None:
        nonlocal clock
        rows.append([name, f"{unseen.psnr(images):.2f}", f"{time.perf_counter() - clock:.0f}"])
        print(*rows[-1], file=sys.stderr)
        clock = time.perf_counter()

    note("Frame()", unseen.images(Frame()))
    note("EdgeAdaptive()", unseen.images(EdgeAdaptive()))
    few, true = seen.samples[:48], seen.truth[:48]
    tuned = tune_image(EdgeAdaptive(), K, few, true, steps=60, **options).method
    note("tuned with targets", unseen.images(tuned))
    blind = tune_image(EdgeAdaptive(), K, few, shape=SHAPE, steps=60, **options).method
    note("tuned without", unseen.images(blind))
    note("tuned with targets, then a network", network_after(tuned, seen, unseen, steps))

    unrolled = Unrolled(Correction(jax.random.key(0)), rounds=_ROUNDS, start=tuned, steps=8)
    free = ["network", "strength"]
    unrolled = tune_image(unrolled, K, seen.samples, seen.truth, free=free, steps=steps, **options).method
    note("tuned with targets, then Unrolled", unseen.images(unrolled))
    moved = tune_image(tuned, K, seen.simulate, true, band=M, free=["frequencies"], steps=60, **options)
    note("tuned with targets, on learned frequencies", unseen.images(tuned, moved.frequencies))
    table("Training on photographs", ["", "PSNR, dB", "s"], rows)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
