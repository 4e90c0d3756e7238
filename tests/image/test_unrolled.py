"""`Unrolled`, against the same rounds written with `Encoding`."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxrecon
from benchmarks.timing import working_memory
from jaxrecon import (
    EdgeAdaptive,
    Encoding,
    InputError,
    Unrolled,
    examples,
    files,
    reconstruct_image,
    sampling,
)

from .. import calls
from ..common import close, difference
from .common import draw

K, SPOKES, MAPS = sampling.cartesian(4), sampling.golden_angle(4, 5, oversampling=2), examples.coils(2, 5)
Y = examples.ellipses.samples(K)
THROUGH_COILS = examples.simulate(examples.ellipses.pixels(33), SPOKES, sensitivities=MAPS)


def network(channels=2, dimensions=2):
    """It has leaves that are no arrays."""
    convolution = eqx.nn.Conv(dimensions, channels, channels, 3, padding=1, key=jax.random.key(0))
    return eqx.nn.Sequential([convolution, eqx.nn.Lambda(jnp.tanh)])


def test_the_rounds_alternate_the_network_with_solve():
    """The two kinds of density weights differ a little on the rim of the band."""
    net, unit = network(), np.linalg.norm(Y)  # the rms of the image, by Parseval's theorem
    A = Encoding(K, 16, weights="density")
    pixels = A.solve(Y, strength=0.3)
    for _ in range(2):
        real, imaginary = unit * net(jnp.stack([pixels.real, pixels.imag]) / unit)
        pixels = A.solve(Y, near=real + 1j * imaginary, strength=0.3)
    close(reconstruct_image(K, Y, method=Unrolled(net, 0.3, rounds=2), throw=False).values, pixels, 5e-3)


def test_a_start_and_a_function_that_changes_nothing():
    start = EdgeAdaptive(rounds=3, denoise=0)
    ours, first = (reconstruct_image(K, Y, method=m) for m in (Unrolled(lambda f: f, start=start), start))
    close(ours.values, first.values, 1e-9)


@pytest.mark.parametrize(
    ("options", "given"),
    [
        ({}, (6, 16, 16)),
        ({"real": True}, (3, 16, 16)),
        ({"sensitivities": examples.coils(3, 4)}, (2, 16, 16)),
    ],
)
def test_the_network_gets_real_channels(options, given):
    seen = []
    method = Unrolled(lambda image: seen.append(jax.typeof(image)) or image)
    jax.eval_shape(lambda y: reconstruct_image(K, y, method=method, **options).values, np.stack([Y] * 3))
    assert {(kind.shape, kind.dtype) for kind in seen} == {(given, np.dtype(float))}


@pytest.mark.slow
def test_batches_volumes_streams_and_devices():
    k, method = sampling.golden_angle(2, 30, dimensions=3), Unrolled(network(2, 3), rounds=2)
    y = examples.simulate(draw(3, 5, 5, 5), k)

    def values(y):
        return reconstruct_image(k, y, 8, method=method, throw=False).values

    close(jaxrecon.stream(jaxrecon.distribute(values), y, chunk_size=2)[2], values(y[2]), 1e-7)


@pytest.mark.slow
def test_gradients_in_the_weights_the_strength_the_maps_and_the_frequencies():
    net, where = network(), lambda net: net.layers[0].weight
    start = {"weight": where(net), "strength": np.array(0.3), "maps": MAPS, "k": 0.99 * SPOKES}

    @jax.jit
    def loss(given):
        method = Unrolled(eqx.tree_at(where, net, given["weight"]), given["strength"], rounds=2)
        image = reconstruct_image(
            given["k"], THROUGH_COILS, method=method, sensitivities=given["maps"], band=4
        )
        return (image.values * draw(16, 16)).sum().real

    slopes = jax.grad(loss)(start)
    for name, value in start.items():
        step = draw(*value.shape) if name == "maps" else draw(*value.shape).real
        expected = difference(lambda moved, name=name: loss(start | {name: moved}), value, step, 1e-5)
        assert (slopes[name] * step).sum().real == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_the_memory_of_a_gradient_does_not_grow_with_the_steps():
    def memory(steps):
        method = Unrolled(network(), rounds=2, steps=steps)
        loss = jax.grad(
            lambda y: abs(reconstruct_image(SPOKES, y, method=method, sensitivities=MAPS).values).sum()
        )
        return working_memory(loss, THROUGH_COILS)

    assert memory(500) == memory(5)


def test_mistakes_are_named(tmp_path):
    with pytest.raises(InputError, match="Does it pad"):
        reconstruct_image(K, Y, method=Unrolled(eqx.nn.Conv2d(2, 2, 3, key=jax.random.key(0))))
    with pytest.raises(ValueError, match=r"shape \(2, 16, 16\), which is \(channels"):
        reconstruct_image(K, Y, method=Unrolled(network(1)))
    with pytest.raises(InputError, match="Equinox module"):
        Unrolled(np.ones(3))
    with pytest.raises(InputError, match="is for signals"):
        Unrolled(network(), start=jaxrecon.Hybrid())
    with pytest.raises(InputError, match="tree_serialise_leaves"):
        files.save_method(tmp_path / "a.json", Unrolled(network()))


def test_its_images_can_be_written(tmp_path):
    files.write_image(tmp_path / "a.npz", reconstruct_image(K, Y, method=Unrolled(jnp.abs), throw=False))
    assert files.read_result(tmp_path / "a.npz")["settings"]["method"] == {"method": "Unrolled"}


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float32, jnp.float64])
@pytest.mark.parametrize("working", ["f4", "f8"])
def test_a_network_keeps_its_own_type(dtype, working):
    seen = []

    class Watched(calls.Network):
        def __call__(self, image):
            seen.append((image.dtype, self.layer.weight.dtype))
            return super().__call__(image)

    def values(y):
        return reconstruct_image(K.astype(working), y, method=Unrolled(Watched(dtype), rounds=1)).values

    y = Y.astype(np.result_type(working, "c8"))
    assert jax.eval_shape(values, y).dtype == y.dtype
    assert set(seen) == {(np.dtype(dtype), np.dtype(dtype))}


def test_a_networks_products_have_the_callers_precision_and_ours_stay_pinned():
    method = Unrolled(network(), rounds=1)
    for precision, word in [(None, "DEFAULT"), ("high", "HIGH"), ("highest", "HIGHEST")]:
        with jax.default_matmul_precision(precision):
            text = jax.jit(lambda y: reconstruct_image(K, y, method=method).values).lower(Y).as_text()
        theirs, ours = (
            [line for line in text.splitlines() if name in line] for name in ("convolution", "dot_general")
        )
        assert {re.search(r"precision (\w+)", line)[1] for line in theirs} == {word}
        assert all("HIGHEST" in line for line in ours)


@pytest.mark.slow
def test_a_network_in_bfloat16_trains_and_stays_so():
    def tuned(dtype):
        method = Unrolled(calls.Network(dtype), rounds=1)
        return jaxrecon.tune_image(
            method, calls.LATTICE, calls.SCANS, calls.PIXELS, steps=10, optimizer=optax.adam(0.03)
        )

    half, full = tuned(jnp.bfloat16), tuned(jnp.float32)
    assert half.method.network.layer.weight.dtype == jnp.bfloat16
    assert (half.method.network.layer.weight != calls.Network(jnp.bfloat16).layer.weight).any()
    assert half.losses[-1] < half.losses[0]
    np.testing.assert_allclose(half.losses, full.losses, rtol=0.05)
