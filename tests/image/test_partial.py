"""Partial Fourier: the mirror image is used where the phase bears it out, and only there."""

import jax
import numpy as np
import pytest

from benchmarks.faithful import plain, spectrum_of
from benchmarks.image_problems import photograph, relative_error, through_coils
from benchmarks.partial import errors, phased
from jaxrecon import EdgeAdaptive, examples, reconstruct_image, sampling, unring

from ..common import close, difference
from .common import draw

N, KEEP = 48, EdgeAdaptive(denoise=0)
K = sampling.cartesian(N // 2)
TEXTURE = (0.5 + photograph(192)[::-1] + 0.5 * draw(192, 192).real) * examples.ellipses.pixels(192)
SMOOTH = phased(TEXTURE, 0, N)


@pytest.mark.parametrize(("roughness", "bound"), [(0, 1.0), (1, 1.05)])
def test_as_good_as_the_better_of_pocs_and_the_prior_alone(roughness, bound):
    ours, projected, alone, _ = errors(phased(TEXTURE, roughness, N), 5)
    assert (projected < alone) == (roughness == 0)
    assert ours < bound * min(projected, alone)


def missing_error(kept, values, truth=SMOOTH):
    band = slice(N // 2, -N // 2)
    return relative_error(spectrum_of(np.asarray(values))[..., band, band], truth, ~kept.reshape(N, N))


@pytest.mark.parametrize("kept", [K[:, 0] < 9, (K[:, 0] > -13) & (K[:, 1] > -13)], ids=["echo", "both axes"])
def test_either_side_of_any_axis_and_the_samples_stay(kept):
    given = K[kept], SMOOTH.reshape(1, -1)[:, kept], 2 * N
    image, bare = reconstruct_image(*given, method=KEEP), reconstruct_image(*given, method=EdgeAdaptive())
    assert image.residual < 1e-12
    assert missing_error(kept, image.values) < 0.8 * missing_error(kept, bare.values)


def test_a_complex_image_with_an_empty_side():
    """Taken as measured, its zeros would blur it."""
    whole, partial = (plain(SMOOTH[0] * lines) for lines in (1, np.arange(N) >= 18))
    truth = abs(np.asarray(unring(whole)))
    assert relative_error(abs(unring(partial)), truth) < 0.4 * relative_error(abs(partial), abs(whole))


@pytest.mark.slow
def test_through_coils_with_skipped_lines():
    y, maps = through_coils(examples.ellipses, K, 4, 2 * N)
    kept = (K[:, 1] > -9) & ((K[:, 1] % 2 == 0) | (K[:, 1] < 8))
    image = reconstruct_image(K[kept], y[:, kept], 2 * N, sensitivities=maps, method=KEEP)
    assert image.residual < 2e-3
    assert relative_error(image.values, examples.ellipses.pixels(2 * N)) < 0.03


@pytest.mark.slow
def test_traced_frequencies_and_gradients():
    k = sampling.cartesian(8)
    kept = k[:, 1] > -4
    k, y = k[kept], phased(TEXTURE, 0.1, 16).ravel()[kept]

    def values(k, y):
        return reconstruct_image(k, y, band=8, method=EdgeAdaptive(rounds=3, denoise=0)).values

    close(jax.jit(values)(k, y), values(k, y), 1e-5)
    loss, step = jax.jit(lambda y: (values(k, y) * draw(32, 32)).sum().real), draw(len(k))
    assert (jax.grad(loss)(y) * step).sum().real == pytest.approx(difference(loss, y, step, 1e-8), rel=1e-4)
    assert np.isfinite(jax.grad(loss)(0 * y)).all()
