"""A small scene, whose shapes the tests share."""

import numpy as np

from benchmarks.scenes import Blob, Scene
from jaxrecon import sampling

K, SIZE = sampling.cartesian(12), 48
BODY = Blob(
    0.02 - 0.01j, lambda t: 0.33 + 0.03 * np.cos(3 * t + 1), lambda z: 1 + 0.3 * np.sin(3 * z.real - z.imag)
)
CORE = Blob(
    -0.06 + 0.07j, lambda t: 0.11 + 0.012 * np.sin(2 * t) + 0.008 * np.cos(3 * t), lambda z: z.imag - 0.6
)
SCENE = Scene([BODY, CORE])
Y, CURVES, AREAS = SCENE.samples(K), [BODY.points(), CORE.points()], [BODY.area, CORE.area]


def circle(centre, radius, count=32):
    z = centre + radius * np.exp(2j * np.pi * np.arange(count) / count)
    return np.column_stack([z.real, z.imag])


def distance(points, blob):
    """The furthest that any lies from the blob's outline, along its ray."""
    z = points @ [1, 1j] - blob.centre
    return abs(abs(z) - blob.radius(np.angle(z))).max()
