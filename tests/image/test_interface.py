"""Bad input, warnings, batches and gradients of `reconstruct_image`."""

import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxrecon
from jaxrecon import (
    EdgeAdaptive,
    Frame,
    Hybrid,
    InputError,
    ReconstructionWarning,
    Status,
    examples,
    files,
    reconstruct_image,
    sampling,
)
from jaxrecon._base import compiling

from ..common import as_on_a_gpu, close, difference

K, SPOKES = sampling.cartesian(8), sampling.radial(8)
PHANTOM = examples.ellipses
Y = examples.add_noise(PHANTOM.samples(K), 30)
QUICK = EdgeAdaptive(rounds=4)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"frequencies": np.zeros((256, 3))}, "three dimensions"),
        ({"frequencies": K.T}, "transpose"),
        ({"frequencies": K[:, 0]}, "use `reconstruct`"),
        ({"samples": Y[1:]}, "last axis"),
        ({"shape": (8, 8, 8)}, "two axes"),
        ({"shape": 0}, "whole number"),
        ({"shape": 10**5}, "too many"),
        ({"fov": (1, 1, 1)}, "one for each axis"),
        ({"fov": -1}, "`fov` must be finite"),
        ({"weights": np.ones(5)}, "one per frequency"),
        ({"weights": np.r_[1, -1, np.ones(254)]}, r"weights\[1\]"),
        ({"sensitivities": np.ones((4, 4, 1))}, "a map for each"),
        ({"sensitivities": np.full((1, 4, 4), np.nan)}, r"sensitivities\[0, 0, 0\]"),
        ({"samples": np.r_[Y[:5], np.nan, Y[6:]]}, r"samples\[5\] is"),
        ({"frequencies": np.vstack([K[:-1], [0, np.inf]])}, r"frequencies\[255, 1\]"),
        ({"method": eqx.tree_at(lambda m: m.denoise, EdgeAdaptive(denoise=0.5), 1.5)}, "`method` has a"),
        ({"method": EdgeAdaptive(smoothing=[1, 2])}, "batch of images"),
        ({"method": Hybrid()}, "is for signals"),
        ({"method": EdgeAdaptive}, r"write EdgeAdaptive\(\)"),
    ],
)
def test_bad_input_is_named(options, text):
    with pytest.raises(InputError, match=text):
        reconstruct_image(**{"frequencies": K, "samples": Y, "method": Frame()} | options)


def test_signals_and_images_point_to_each_other():
    with pytest.raises(InputError, match="reconstruct_image"):
        jaxrecon.reconstruct(K, Y, [0.5])
    with pytest.raises(InputError, match="for a volume"):
        jaxrecon.reconstruct(np.zeros((256, 3)), Y, [0.5])
    with pytest.raises(InputError, match="is for images"):
        jaxrecon.reconstruct(K[:, 0], Y, [0.5], method=QUICK)
    with pytest.raises(InputError, match="give `shape`"):
        jax.jit(reconstruct_image)(K, Y)


DENSE = sampling.cartesian(16)
DOUBTFUL = {
    "radians": (2 * np.pi * DENSE / 4, DENSE / 4 * 2, Status.UNDERSAMPLED),
    "cycles per pixel": (DENSE / 32, DENSE, Status.NARROW_BAND),
    "radians per pixel": (DENSE * np.pi / 16, DENSE, Status.NARROW_BAND),
    "larger than `fov`": (DENSE * 0.6, DENSE, Status.OUTSIDE_DOMAIN),
    "real=True": (DENSE * [0.45, 0.9] + [7.2, 0], DENSE * [0.45, 0.9] + [7.2, 0], Status.ONE_SIDED),
}


@pytest.mark.parametrize("cause", DOUBTFUL)
def test_a_warning_names_the_cause(cause):
    given, true, bit = DOUBTFUL[cause]
    run = jax.jit(lambda k, y: reconstruct_image(k, y, 104, method=Frame()).status)
    assert run(given, PHANTOM.samples(true)) & bit


def test_warnings_speak_of_images():
    with pytest.warns(ReconstructionWarning, match="too wide for `fov`.*radians"):
        reconstruct_image(2 * np.pi * K, Y, method=Frame())
    with pytest.warns(ReconstructionWarning, match="`real`"):
        reconstruct_image(K, 1j * Y, method=Frame(), real=True)


@pytest.mark.parametrize("method", [QUICK, EdgeAdaptive(rounds=4, denoise=0)], ids=["bare", "keeping"])
def test_without_frequency_0_the_mean_stays_0_and_is_warned_of(method):
    with pytest.warns(ReconstructionWarning, match="mean is not known"):
        values = reconstruct_image(K, Y, weights=K.any(axis=1), method=method).values
    close(values.mean(), 0, 1e-9)


@pytest.mark.slow
def test_a_batch_is_its_images_and_a_bad_one_spoils_no_other():
    batch, weights = np.array([Y, 0 * Y, 2j * Y[::-1], Y])[:, None], np.ones((4, 1, len(K)))
    batch[0, 0, 3], batch[3, 0, 3], weights[3, 0, 3] = np.nan, np.nan, 0
    image = reconstruct_image(K, batch, weights=weights, throw=False)
    assert image.status.tolist() == [Status.BAD_SAMPLES, 0, 0, 0]
    assert np.isnan(image.values[0]).all()
    assert (image.values[1] == 0).all()
    assert image.method.contrast.shape == image.noise.shape == (4,)
    mapped = jax.vmap(lambda y, w: reconstruct_image(K, y, weights=w).values)(batch, weights)
    close(mapped[1:], image.values[1:], 1e-6)


def test_stream_and_distribute():
    def run(y):
        return reconstruct_image(K, y, method=QUICK).magnitude

    scales = np.arange(1.0, 6)[:, None, None]
    close(jaxrecon.stream(jaxrecon.distribute(run), scales * Y, chunk_size=2), scales * run(Y)[None], 1e-8)


def test_the_first_call_which_is_not_compiled_gives_the_same_image(monkeypatch):
    images = []
    for patience in (np.inf, 0):
        monkeypatch.setattr(compiling, "PATIENCE", patience)
        images.append(reconstruct_image(K, Y, method=QUICK).values)
    close(*images, 1e-9)


def test_traced_frequencies_and_float32_give_the_same_image():
    expected = reconstruct_image(K, Y, 32, method=QUICK).values
    with jax.enable_x64(False):
        values = jax.jit(lambda k, y: reconstruct_image(k, y, 32, method=QUICK).values)(K, Y)
    assert values.dtype == np.complex64
    close(values, expected, 2e-3)


def summary(point):
    k, y, maps, method = point
    return (
        reconstruct_image(k, y, 32, sensitivities=maps, method=method).magnitude
        * np.cos(np.arange(32) ** 2)[None]
    ).sum()


POINT = (
    SPOKES,
    np.stack([PHANTOM.samples(SPOKES), PHANTOM.samples(SPOKES - 0.2)]),
    np.exp(0.3j * np.arange(18).reshape(2, 3, 3) ** 0.5),
    EdgeAdaptive(rounds=9),
)


@pytest.mark.slow
def test_gradients_agree_with_finite_differences():
    value, (leaves, tree) = jax.jit(summary), jax.tree.flatten(POINT)
    slopes = jax.tree.leaves(jax.jit(jax.grad(summary))(POINT))
    for index, (leaf, slope) in enumerate(zip(leaves, slopes, strict=True)):
        direction = (
            np.cos(np.arange(leaf.size) ** 2).reshape(leaf.shape)
            * abs(leaf).mean()
            * (1 + 1j if np.iscomplexobj(leaf) else 1)
        )
        whole = tree.unflatten([direction if i == index else 0 * other for i, other in enumerate(leaves)])
        assert (slope * direction).sum().real == pytest.approx(
            difference(value, POINT, whole, 1e-7), rel=0.01
        )


@pytest.mark.slow
def test_the_gradient_of_the_automatic_image_is_true_too():
    def loss(y):
        return (reconstruct_image(K, y).magnitude * np.cos(np.arange(32) ** 2)[None]).sum()

    direction = np.exp(1j * np.arange(len(Y)) ** 2)
    slope = (jax.jit(jax.grad(loss))(Y) @ direction).real
    assert slope == pytest.approx(difference(loss, Y, direction, 1e-8), rel=0.01)


@pytest.mark.slow
def test_values_and_gradients_lower_for_cuda():
    function = jax.jit(jax.grad(lambda k, y: reconstruct_image(k, y, 32).magnitude.sum(), (0, 1)))
    with as_on_a_gpu(), jax.enable_x64(False):
        text = jax.export.export(function, platforms=["cuda"])(
            K.astype("f4"), np.tile(Y, (3, 1, 1)).astype("c8")
        ).mlir_module()
    assert "fft" in text
    assert not re.search(r"custom_call @\S*(callback|lapack)", text)


@pytest.mark.slow
def test_training_lowers_the_error_on_unseen_images():
    phantoms = [examples.random_image(seed=seed) for seed in range(8)]
    samples = examples.add_noise([phantom.samples(K) for phantom in phantoms], 20)[:, None]
    truths = np.array([phantom.pixels(32) for phantom in phantoms])

    @eqx.filter_jit
    @eqx.filter_value_and_grad
    def loss(method, samples, truths):
        return jnp.mean((reconstruct_image(K, samples, method=method, real=True).values[:, 0] - truths) ** 2)

    method, optimiser = QUICK, optax.adam(0.1)
    state = optimiser.init(method)
    for _ in range(20):
        updates, state = optimiser.update(loss(method, samples[:4], truths[:4])[1], state)
        method = eqx.apply_updates(method, updates)
    assert loss(method, samples[4:], truths[4:])[0] < 0.8 * loss(QUICK, samples[4:], truths[4:])[0]


def test_a_method_that_training_took_through_0_is_stored(tmp_path):
    trained = eqx.tree_at(lambda method: method.blur, QUICK, np.array(-0.25))
    files.save_method(tmp_path / "m.json", trained)
    assert eqx.tree_equal(files.load_method(tmp_path / "m.json"), EdgeAdaptive(blur=0.25, rounds=4))
