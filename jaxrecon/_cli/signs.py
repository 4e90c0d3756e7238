"""Give a magnitude image back the signs of its ringing.

Beside an edge on a dark background the ringing goes below 0. A magnitude has those lobes folded up, so that
the background looks like a faint glow and no longer like ringing.
"""

import numpy as np

from .._methods.edge_adaptive import EdgeAdaptive
from .._verbs.image import reconstruct_image
from ..files._scan import Slice

_ROUGH = EdgeAdaptive(0.1, rounds=6)  # only the strong edges matter
_DARK, _LOBE = 0.05, 0.15  # the background's share of the whole image's brightness, and of that nearby
_NEARBY = 13  # fine pixels, which hold an edge and its first lobes


def unfolded(piece: Slice, shape: tuple[int, int], fov: tuple[float, float]) -> Slice:
    """The samples of the signed image. `piece` holds the whole DFT of a magnitude of this shape."""
    from scipy.ndimage import maximum_filter

    def pixels(samples: np.ndarray) -> np.ndarray:
        return np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(samples.reshape(shape)))).real

    frequencies, samples, weights = piece
    options = {"fov": fov, "method": _ROUGH, "real": True, "weights": weights, "throw": False}
    doubled = 2 * shape[0], 2 * shape[1]
    fine = np.asarray(
        reconstruct_image(frequencies.astype(np.float32), samples[0], doubled, **options).values
    )
    if not np.isfinite(fine).all():
        return piece
    bright = fine > np.maximum(_DARK * np.percentile(fine, 99), _LOBE * maximum_filter(fine, _NEARBY))
    band = tuple(slice(n - n // 2, 2 * n - n // 2) for n in shape)
    ringing = pixels(np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(fine * bright)))[band])
    dark = ~bright[shape[0] % 2 :: 2, shape[1] % 2 :: 2]
    signed = np.where(dark & (ringing < 0), -1, 1) * pixels(samples)
    spectrum = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(signed)))
    return piece._replace(samples=spectrum.reshape(1, -1).astype(samples.dtype))
