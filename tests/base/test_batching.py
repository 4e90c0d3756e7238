"""`one_by_one` and `quick_if` change how `vmap` works, and not what comes of it."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrecon._base.batching import one_by_one, quick_if
from jaxrecon._base.tracing import differentiated

from ..common import close

ROWS = np.random.default_rng(0).normal(size=(2, 3, 4))


@jax.jit
def plain(item):
    row, scale, _ = item
    return jnp.sin(scale * row).sum(), row.argmax()


def test_a_batch_becomes_a_loop():
    mapped = jax.vmap(jax.vmap(lambda row: one_by_one(plain)((row, 2.0, None))))
    close(mapped(ROWS), [np.sin(2 * ROWS).sum(axis=2), ROWS.argmax(axis=2)], 1e-14)
    assert "scan" in str(jax.make_jaxpr(mapped)(ROWS))


def test_derivatives_pass_through_on_either_side_of_vmap():
    def value(row, scale):
        return one_by_one(plain)((row, scale, 7))[0]

    rows = ROWS[0]
    close(jax.vmap(jax.grad(value), (0, None))(rows, 2.0), 2 * np.cos(2 * rows), 1e-14)
    slope = jax.grad(lambda scale: jax.vmap(value, (0, None))(rows, scale).sum())
    close(slope(2.0), (rows * np.cos(2 * rows)).sum(), 1e-13)
    close(jax.grad(slope)(2.0), -(rows**2 * np.sin(2 * rows)).sum(), 1e-13)


def test_a_batch_takes_the_quick_way_only_if_all_can():
    way = jax.vmap(lambda enough: quick_if(enough, lambda: 0, lambda: 1))
    assert way(np.array([True, True])).tolist() == [0, 0]
    assert way(np.array([True, False])).tolist() == [1, 1]


def test_a_quick_way_with_no_derivative_is_left_when_one_is_taken():
    @jax.jit
    def cube(x):
        return quick_if(~differentiated(x), lambda: jax.lax.stop_gradient(x**3), lambda: x**3)

    assert not jax.jit(differentiated)(2.0)
    assert [cube(2.0), jax.grad(cube)(2.0), jax.jit(jax.grad(jax.grad(cube)))(2.0)] == [8, 12, 12]
