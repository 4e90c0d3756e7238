"""Each operator has its adjoint, its normal operator and that one's diagonal."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.volume_problems import lattice
from jaxrecon._image.grid import Grid
from jaxrecon._image.operators.composed import OfReal, Shifted, ThroughCoils
from jaxrecon._image.operators.lattice import OnLattice
from jaxrecon._image.operators.nonuniform import OffLattice

from ..common import close
from .common import draw, waves

SIZE = (6, 9)
WHOLE = lattice(4, 5)
ANYWHERE = WHOLE + draw(20, 2).real / 4
RESPONSE, WEIGHTS, MAPS = draw(1, 20), abs(draw(2, 20)), draw(2, *SIZE, seed=1)
GRID = Grid(
    (2, 3), (3, 3), SIZE, (0.25, 0.0)
)  # a working pixel straddles the border, and another lies beyond


def on():
    return OnLattice(WHOLE, SIZE, RESPONSE, WEIGHTS)


def off(k=ANYWHERE, overhanging=False):
    return OffLattice(jnp.asarray(k), GRID.spans(overhanging, float), RESPONSE, WEIGHTS, 1e-10)


OPERATORS = {
    "on a lattice": on,
    "off it": off,
    "overhanging": lambda: off(overhanging=True),
    "shifted": lambda: Shifted(on(), jnp.array([0.5, -0.2]), SIZE),
    "through coils": lambda: ThroughCoils(on(), MAPS),
    "of real images": lambda: OfReal(on()),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_the_adjoint_and_the_normal_operator(name):
    images, samples = draw(1 if name == "through coils" else 2, *SIZE), draw(2, 20, seed=1)

    @jax.jit
    def faults():
        A = OPERATORS[name]()
        products = jnp.vdot(A.forward(images), samples) - jnp.vdot(images, A.adjoint(samples))
        return products.real, A.normal(images) - A.adjoint(WEIGHTS * A.forward(images))

    products, normal = faults()
    close(products, 0, 1e-11)
    close(normal, 0, 1e-6)


@pytest.mark.parametrize("name", ["on a lattice", "shifted", "through coils"])
def test_the_diagonal(name):
    @jax.jit
    def both(images):
        A = OPERATORS[name]()
        mode = A.filtered(images, jnp.zeros((1, *SIZE)).at[0, 1, 2].set(1))
        return A.diagonal()[0, 1, 2], jnp.vdot(mode, A.normal(mode)[:1]) / jnp.vdot(mode, mode)

    close(*both(draw(1, *SIZE)), 1e-10)


@pytest.mark.parametrize("overhanging", [False, True])
def test_whole_frequencies_need_no_lattice(overhanging):
    def results(A):
        return A.forward(MAPS), A.normal(MAPS), A.diagonal()

    for pair in zip(*jax.jit(lambda: (results(on()), results(off(WHOLE, overhanging))))(), strict=True):
        close(*pair, 1e-6)


def test_pixels_at_the_border_lie_on_either_side():
    images, cycles = np.zeros((1, *SIZE)) + 0j, ANYWHERE / SIZE
    images[0, 0, 4], images[0, 5, 4] = 1, 10
    at = waves(cycles[:, :1], (9,))  # the places -4, …, 4 along the first axis
    inside, outside = jax.jit(lambda: [off(overhanging=side).forward(images) for side in (False, True)])()
    close(inside, RESPONSE * ((at[:, 1] + at[:, 7]) / 2 + 10 * at[:, 6]), 1e-8)
    close(outside, RESPONSE * (at[:, 1] + 10 * at[:, 0]), 1e-8)
