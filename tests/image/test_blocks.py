"""Volumes in blocks. The limit is lowered, so that a small volume counts as large."""

import numpy as np
import pytest

from benchmarks.faithful import plain
from benchmarks.volume_problems import ellipsoid_samples, ellipsoid_voxels, lattice
from jaxrecon import EdgeAdaptive, Frame, reconstruct_image, unring
from jaxrecon._image.tiling import Tiling
from jaxrecon._verbs import blocks
from jaxrecon._verbs.large import LargeScans

from ..common import close, rms
from .common import draw

CELLS = (41, 10, 12)
K = lattice(*CELLS)
SAMPLES = ellipsoid_samples(K)


@pytest.fixture
def in_blocks(monkeypatch):
    """Blocks of at most 24 cells along an axis."""

    def lower(channels=1):
        monkeypatch.setattr(blocks, "MOST_CELLS", 1)
        monkeypatch.setattr(blocks, "_FOR_A_BLOCK", 24**3 * (channels + 2))

    return lower


@pytest.mark.parametrize("finer", [1, 2, 3])
def test_blocks_blend_into_what_they_were_cut_from(finer):
    volume, tiling = draw(2, 45, 64, 7), Tiling((45, 64, 7), 30**3)
    assert (len(tiling.corners), tiling.block) == (12, (30, 30, 7))

    def refined(array):
        """Pixel n // 2 stays in the middle."""
        for axis, n in enumerate(array.shape[1:], 1):
            array = array.take((np.arange(finer * n) - finer * n // 2) // finer + n // 2, axis, mode="wrap")
        return array

    total = np.zeros_like(refined(volume))
    for corner in tiling.corners:
        tiling.blend(total, corner, refined(tiling.cut(volume, corner)))
    close(total, refined(volume), 1e-12)


@pytest.mark.slow
def test_unringing_in_blocks_leaves_no_seams(in_blocks):
    ringing = plain(SAMPLES.reshape(CELLS), 3).real
    whole = np.asarray(unring(ringing, (0, 1, 2), throw=False))
    in_blocks()
    ours = np.asarray(unring(ringing, (0, 1, 2), throw=False))
    truth, far = ellipsoid_voxels(CELLS, 0.1)
    assert rms((ours - truth)[far]) < 1.2 * rms((whole - truth)[far]) < 0.25 * rms((ringing - truth)[far])
    assert 0 < abs(ours - whole)[far].max() < 0.01


@pytest.mark.parametrize("finer", [1, 2])
def test_the_samples_are_put_back_into_the_whole(in_blocks, finer):
    in_blocks(2)
    fov, shape, y = (2, 1, 0.5), tuple(finer * n for n in CELLS), np.outer([1, 2j], SAMPLES)
    ours = LargeScans(shape, fov, False, False)(K / fov, y, None, None, Frame())
    whole = reconstruct_image(K / fov, y, shape, fov=fov, method=Frame())
    assert ours.status == 0
    close(ours.values, whole.values, 1e-10)


@pytest.mark.slow
def test_raw_samples_within_a_ball(in_blocks):
    in_blocks()
    k = K[np.linalg.norm(K / CELLS, axis=1) <= 0.5]
    shape, y, method = tuple(2 * n for n in CELLS), ellipsoid_samples(k)[None], EdgeAdaptive(denoise=0)
    ours = LargeScans(shape, (1, 1, 1), False, True)(k, y, None, None, method)
    whole = reconstruct_image(k, y, shape, method=method)
    truth, far = ellipsoid_voxels(shape, 0.1)
    assert rms((ours.values[0] - truth)[far]) < 1.3 * rms((whole.values[0] - truth)[far])
    assert rms(ours.edges - whole.edges) < 0.05
    assert ours.residual < 1e-9
