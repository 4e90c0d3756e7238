"""Curves, regions and pixel means, against closed forms."""

import jax
import numpy as np
import pytest
from scipy.integrate import quad

from jaxrecon import examples
from jaxrecon._image.grid import Grid
from jaxrecon._image.outlines import curves
from jaxrecon._image.outlines.fit import likeliest
from jaxrecon._image.outlines.means import background_means, region_means
from jaxrecon._image.outlines.regions import Box, Region

from ...common import close
from .common import BODY, circle, distance

EVEN = 2 * np.pi * np.arange(64) / 64
UNEVEN = np.sort(np.random.default_rng(0).uniform(0, 2 * np.pi, 400))
FREQUENCIES = np.vstack([[0, 0], np.random.default_rng(0).uniform(-20, 20, (50, 2))])


@pytest.mark.parametrize(
    ("angles", "tolerance"), [(EVEN, 1e-13), (EVEN[::-1], 1e-13), (np.append(EVEN, 0), 1e-13), (UNEVEN, 2e-6)]
)
def test_a_curve_goes_through_its_points(angles, tolerance):
    curve = curves.through(BODY.centre + BODY.radius(angles) * np.exp(1j * angles))
    z = curves.trace(curve)
    assert distance(np.column_stack([z.real, z.imag]), BODY) < tolerance
    close(abs(curves.area(curve)), np.pi * (0.33**2 + 0.03**2 / 2), tolerance)


def test_the_centroid_is_that_of_the_area():
    """A cardioid's lies 5a/6 from its cusp."""
    curve = curves.through(0.1j + 0.2 * (1 + np.cos(EVEN)) * np.exp(1j * EVEN))
    close(curves.centroid(curve), 0.1j + 0.2 * 5 / 6, 1e-14)


def test_which_curves_cross():
    rings = [circle(*ring) @ [1, 1j] for ring in ((0, 0.3), (0, 0.299), (0.3, 0.1))]
    eight = 0.1 * np.cos(EVEN + 0.1) + 0.05j * np.sin(2 * EVEN + 0.2)
    crossed = curves.crossings([curves.through(z) for z in (*rings, eight)])
    assert np.argwhere(np.triu(crossed)).tolist() == [[0, 2], [1, 2], [3, 3]]


def test_the_transforms_of_a_shaded_ellipse():
    ellipse = examples.Ellipse((0.05, -0.1), (0.3, 0.15), 0.7, 0.8, (1.0, -2.0))
    curve = curves.through(0.05 - 0.1j + np.exp(0.7j) * (0.3 * np.cos(EVEN) + 0.15j * np.sin(EVEN)))
    box = Box.around(curve)
    columns = Region.within(curve, box.nodes(np.full(2, 20), 1)).transforms(FREQUENCIES, 1)
    coefficients = [ellipse.shade(box.centre), -2 * box.half[1], box.half[0]]
    close(columns @ coefficients, ellipse.samples(FREQUENCIES), 1e-12)


def test_the_transform_of_the_background():
    region = Region.background(Box.whole(FREQUENCIES).nodes(np.full(2, 20), 0), FREQUENCIES)
    close(region.transforms(FREQUENCIES, 0)[:, 0], np.sinc(FREQUENCIES).prod(axis=1), 1e-11)


@pytest.mark.parametrize("grid", [Grid.plain((8, 7)), Grid((4, 4), (2, 2), (8, 8), (0, 0))])
def test_the_means_over_pixels_that_an_edge_crosses(grid):
    """Of u·v within a disc, which reaches into the half pixel across the border."""
    centre, radius = 0.15 + 0.02j, 0.33
    curve = curves.through(circle(centre, radius) @ [1, 1j])
    half = Box.around(curve).half

    def integral(low, high):
        def strip(x):
            reach = np.sqrt(max(radius**2 - x**2, 0))
            return x * np.diff(np.clip([low[1], high[1]], -reach, reach) ** 2)[0] / 2

        return quad(strip, low[0], high[0], limit=200, epsabs=1e-13)[0] / half.prod()

    expected, pixel = np.zeros(grid.size), 1 / np.array(grid.size)
    for i, j in np.ndindex(grid.size):
        for turn in (0, 1):
            middle = np.array([grid.centres(0)[i] + turn - centre.real, grid.centres(1)[j] - centre.imag])
            expected[i, j] += integral(middle - pixel / 2, middle + pixel / 2) / pixel.prod()
    close(jax.jit(region_means)(curve, np.array([[[0.0, 0], [0, 1]]]), grid)[0], expected, 1e-6)


def test_the_means_of_the_background_wrap_around():
    means = jax.jit(background_means)(np.array([[[1.0, 0], [1, 0]]]), Grid.plain((4, 3)))[0]
    close(means, np.outer([1, 0.5, 1, 1.5], np.ones(3)), 1e-14)


def test_a_law_is_found_from_its_draws():
    shapes = np.array([0.3, 0.6, 0.9])[:, None] ** np.arange(20)
    draws = np.random.default_rng(0).normal(size=(500, 20)) ** 2 * 4 * shapes[1]
    close(likeliest(shapes, draws.sum(axis=0), np.full(20, 500.0)) / shapes[1], 4, 1e-12)
