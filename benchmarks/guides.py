"""Images from 24² samples at 30 dB, with a guide of other contrasts on 128² pixels."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxrecon import Method, examples, reconstruct_image, sampling

from .scenes import Blob, Plane, Scene, random_scene

SIZE, _BAND, _SNR_DB = 128, 12, 30
_SPOT, _CONTRAST = 1.5 / (2 * _BAND), 0.3  # a disc three cells wide


class Guided:
    """A random scene, and a spot in a level part of it that either the object or the guide may have."""

    def __init__(self, seed: int, size: int = SIZE):
        self.scene, self.size, self.k = random_scene(seed), size, sampling.cartesian(_BAND)
        self._rng, exact = np.random.default_rng(seed), self.scene.samples(self.k)
        self.samples = examples.add_noise(exact, _SNR_DB, seed=seed)
        self._others = [_recoloured(blob, self._rng) for blob in self.scene.blobs]
        self._noise = 0.01 * self._rng.normal(size=(SIZE, SIZE))
        places = self._rng.uniform(-0.35, 0.35, (500, 2)) @ [1, 1j]
        edges = np.concatenate([blob.outline() for blob in self.scene.blobs])
        clear = abs(places[:, None] - edges).min(axis=1) + _SPOT * (self.scene.blobs[0](places) != 0)
        self.spot = Blob(
            complex(places[clear.argmax()]),
            lambda angles: _SPOT + 0 * angles,
            lambda z: _CONTRAST + 0 * np.real(z),
        )

    def guide(self, with_spot: bool = False, shift: float = 0.0) -> Float[np.ndarray, "size size"]:
        """With noise of its own. It is shifted along axis 0 by so many pixels of the scan."""
        from scipy import ndimage

        pixels = Scene(self._others + [self.spot] * with_spot).pixels(SIZE)
        return (
            np.asarray(ndimage.shift(pixels, (shift * SIZE / (2 * _BAND), 0), order=1, mode="grid-wrap"))
            + self._noise
        )

    def image(self, guide: Any, method: Method | None = None, with_spot: bool = False) -> Any:
        """`reconstruct_image`'s."""
        samples = self.samples + with_spot * self.spot.samples(self.k)
        return reconstruct_image(self.k, samples, self.size, method=method, guide=guide, throw=False)

    def error(self, image: Any) -> float:
        """The rms over the pixels that no edge crosses."""
        return self.scene.error(np.asarray(image.values))

    def spot_share(self, with_it: Any, without: Any) -> float:
        """The mean difference over the spot, as a share of its contrast."""
        spot = Scene([self.spot]).pixels(self.size)
        return float(np.real(np.sum(np.asarray(with_it.values - without.values) * spot)) / np.sum(spot**2))


def _recoloured(blob: Blob, rng: np.random.Generator) -> Blob:
    level, slope = rng.uniform(0.2, 1) * rng.choice([-1, 1]), complex(*rng.uniform(-0.5, 0.5, 2))

    def shade(z: Plane) -> np.ndarray:
        return level + np.real((z - blob.centre) * slope)

    return dataclasses.replace(blob, shade=shade)
