"""Volumes: a shaded ellipsoid, and the time and memory for 128³ voxels."""

import functools

import numpy as np

from jaxrecon import Auto, Frame, reconstruct_image

from .image_rivals import bart
from .timing import peak_memory, race, table
from .volume_problems import ellipsoid_samples, ellipsoid_voxels, lattice, spokes


def ellipsoid() -> None:
    """From frequencies to ±12, to 48³ voxels. The errors more than a cell from its surface."""
    rows, (truth, far) = [], ellipsoid_voxels((48,) * 3, 1 / 24)
    for name, k in {"24³ on a lattice": lattice(24, 24, 24), "905 spokes of 24": spokes(12, 905, 24)}.items():
        given = k.astype("f4"), ellipsoid_samples(k).astype("c8")
        errors = [abs(reconstruct_image(*given, 48, method=m).values - truth)[far] for m in (Auto(), Frame())]
        rows.append([name, *(f"{np.sqrt(np.mean(e**2)):.4f}, {e.max():.3f}" for e in errors)])
    table("An ellipsoid: the rms error, and the largest", ["", "Auto()", "Frame()"], rows)


def volume() -> None:
    """64³ samples to 128³ voxels, beside 100 steps of BART's total variation."""
    k, size = lattice(64, 64, 64), 128
    samples, cube = ellipsoid_samples(k), (64,) * 3
    y, p = (np.pad(values.reshape(cube), 32) for values in (samples * size**1.5, np.ones(len(k))))
    command = "pics -w 1 -m -u 0.02 -i 100 -C 5 -R T:7:0:0.002 -p p y s"
    runs = {
        "ours": functools.partial(reconstruct_image, k.astype("f4"), samples.astype("c8"), size),
        "bart": functools.partial(bart, command, y=y, p=p, s=np.ones(y.shape)),
    }
    times = race(runs, 1)
    row = [f"{times['bart']:.0f}", f"{times['ours'] / times['bart']:.2f}", f"{peak_memory() / 1e9:.2f}"]
    table("A volume", ["BART TV, s", "Auto() over that", "peak GB"], [row])
