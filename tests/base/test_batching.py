"""`one_by_one` changes how `vmap` works, and not what comes of it."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrecon._base.batching import one_by_one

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
