"""Other libraries' reconstructions on [0, 1]. Each gives `pixels` values, at `grid(pixels)`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

Frequencies = Float[np.ndarray, " n"]
Samples = Complex[np.ndarray, "... n"]
Image = Complex[np.ndarray, "... p"]


def grid(pixels: int) -> Float[np.ndarray, " p"]:
    """Pixel centres, with pixel P // 2 at ½ as these libraries have it."""
    return 0.5 + (np.arange(pixels) - pixels // 2) / pixels


def finufft_plan(frequencies: Frequencies, pixels: int, signals: int) -> Callable[[Samples], Image]:
    """FINUFFT's planned type 1 at 1e-12, on all cores."""
    import finufft

    plan: Any = finufft.Plan(1, (pixels,), signals, eps=1e-12, isign=1)
    plan.setpts(2 * np.pi * frequencies / pixels)
    return plan.execute


def gridding(frequencies: Frequencies, samples: Samples, pixels: int, weights: str) -> Image:
    """FINUFFT's adjoint, with the spacing as weights, or with none."""
    density = np.gradient(frequencies) if weights == "spacing" else 1
    return finufft_plan(frequencies, pixels, 1)(samples * density * np.exp(1j * np.pi * frequencies))


def _for_sigpy(frequencies: Frequencies, samples: Samples, pixels: int) -> tuple[Any, Samples]:
    import sigpy

    operator = sigpy.linop.NUFFT((pixels,), frequencies[:, None], oversamp=2, width=6)
    return operator, samples * np.exp(1j * np.pi * frequencies) * np.sqrt(pixels)


def least_squares(frequencies: Frequencies, samples: Samples, pixels: int, ridge: float) -> Image:
    """SigPy's conjugate gradients."""
    import sigpy

    operator, data = _for_sigpy(frequencies, samples, pixels)
    app: Any = sigpy.app.LinearLeastSquares
    return app(operator, data, lamda=ridge, max_iter=100, show_pbar=False).run()


def total_variation(
    frequencies: Frequencies, samples: Samples, pixels: int, weight: float, steps: int = 2000
) -> Image:
    """SigPy's primal-dual solver."""
    import sigpy

    operator, data = _for_sigpy(frequencies, samples, pixels)
    gradient: Any = sigpy.linop.FiniteDifference((pixels,))
    prox = sigpy.prox.L1Reg(gradient.oshape, weight)
    return np.asarray(
        sigpy.app.LinearLeastSquares(
            operator, data, proxg=prox, G=gradient, max_iter=steps, show_pbar=False
        ).run()
    )


def unringing(
    frequencies: Frequencies, samples: Samples, pixels: int, neighbours: int
) -> Float[np.ndarray, " p"]:
    """Least squares, then DIPY's sub-voxel shifts, on an image whose rows are all the signal."""
    from dipy.denoise.gibbs import gibbs_removal

    image = np.tile(np.real(least_squares(frequencies, samples, pixels, 0.0)), (9, 1))
    # DIPY returns magnitudes, so the signal is lifted above 0 meanwhile.
    lift = 1 - image.min()
    return gibbs_removal(image + lift, n_points=neighbours)[4] - lift
