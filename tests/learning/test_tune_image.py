"""`tune_image`, judged by `reconstruct_image` on images that it has not seen; and checkpoints."""

import equinox as eqx
import jax
import numpy as np
import optax
import pytest

from jaxrecon import (
    Auto,
    EdgeAdaptive,
    Hybrid,
    InputError,
    Unrolled,
    examples,
    reconstruct_image,
    sampling,
    tune_image,
)

from ..common import close, rms
from ..image.test_unrolled import network

K, START = sampling.cartesian(8), EdgeAdaptive(1.0, rounds=4)
PHANTOMS = [examples.random_image(seed=seed) for seed in range(8)]
Y = examples.add_noise([phantom.samples(K) for phantom in PHANTOMS], 10)[:, None]
TRUTH = np.array([phantom.pixels(16) for phantom in PHANTOMS])


def error(method, images=slice(4, None), **options):
    values = reconstruct_image(K, Y[images], 16, method=method, throw=False, **options).values
    return rms(values.reshape(-1, 16, 16) - TRUTH[images])


def test_with_targets():
    tuned = tune_image(START, K, Y[:4], TRUTH[:4], free=["smoothing", "contrast"], steps=30, batch_size=2)
    close(tuned.losses[[0, -1]], [error(method, slice(4)) ** 2 for method in (START, tuned.method)], 1e-9)
    assert (len(tuned.losses), tuned.frequencies, tuned.method.blur) == (31, None, START.blur)
    assert error(tuned.method) < 0.7 * error(START)


class Gain(eqx.Module):
    value: jax.Array

    def __call__(self, image):
        turned = (image[0] + 1j * image[1]) * (self.value[0] + 1j * self.value[1:].sum())
        return jax.numpy.stack([turned.real, turned.imag])


@pytest.mark.slow
def test_a_complex_weight_learns_as_its_two_parts_do():
    options = {"free": ["network"], "steps": 4, "optimizer": optax.sgd(0.03)}
    whole, parts = (
        tune_image(Unrolled(Gain(jax.numpy.array(value)), rounds=1, steps=5), K, Y[:2], TRUTH[:2], **options)
        for value in ([1 + 0.5j], [1, 0.5])
    )
    assert parts.losses[-1] < parts.losses[0]
    close(whole.losses, parts.losses, 1e-9)


@pytest.mark.slow
def test_without_targets():
    assert error(tune_image(START, K, Y[:4], shape=16, steps=40).method) < 0.75 * error(START)


@pytest.mark.slow
def test_a_network_and_its_start_with_maps_and_weights_for_each_image(tmp_path):
    def fresh():
        return Unrolled(network(), 0.05, rounds=2, start=START)

    options = {
        "sensitivities": np.ones((4, 1, 3, 3)),
        "weights": np.ones(Y[:4].shape),
        "devices": jax.devices(),
    }
    tuned = tune_image(fresh(), K, Y[:4], TRUTH[:4], steps=40, optimizer=optax.adamw(0.05), **options).method
    assert error(tuned) < 0.8 * error(fresh())
    assert tuned.start.smoothing != START.smoothing
    eqx.tree_serialise_leaves(tmp_path / "a.eqx", tuned)
    assert error(eqx.tree_deserialise_leaves(tmp_path / "a.eqx", fresh())) == error(tuned)


@pytest.mark.slow
def test_learned_frequencies_stay_in_the_band_and_beat_their_start_outside_jit():
    fine, fov = jax.numpy.asarray([phantom.pixels(49) for phantom in PHANTOMS]), 2.0
    start, truth = sampling.golden_angle(6, 6) / fov, examples.pixel_means(fine, (12, 12))

    def simulate(k, number, key):
        return examples.simulate(fine[number], k, fov=fov, noise=0.01, seed=key)

    def error_at(k):
        y = simulate(k, np.s_[4:], jax.random.key(5))
        return rms(reconstruct_image(k, y, 12, fov=fov, method=START, throw=False).values[:, 0] - truth[4:])

    learned = tune_image(
        START, start, simulate, truth[:4], fov=fov, free=["frequencies"], steps=40
    ).frequencies
    assert abs(learned).max() <= 3
    assert error_at(learned) < 0.9 * error_at(start)


@pytest.mark.parametrize("kind", [EdgeAdaptive, Hybrid, lambda: Auto(0.5)])
def test_a_step_in_float32_loads_into_a_fresh_method(kind, tmp_path):
    with jax.enable_x64(False):
        stepped = optax.apply_updates(kind(), jax.tree.map(lambda _: jax.numpy.float32(0.25), kind()))
        stepped = jax.tree.map(jax.numpy.asarray, stepped)
        eqx.tree_serialise_leaves(tmp_path / "a.eqx", stepped)
        loaded = eqx.tree_deserialise_leaves(tmp_path / "a.eqx", kind())
    assert all(eqx.is_inexact_array(leaf) for leaf in jax.tree.leaves(loaded))
    close(jax.tree.leaves(loaded), np.add(jax.tree.leaves(kind()), 0.25), 1e-6)


@pytest.mark.parametrize(
    ("changes", "text"),
    [
        ({"samples": Y[:, 0]}, r"share their edges.*samples\[:, None\]"),
        ({"targets": TRUTH[:3]}, r"reconstructions have \(8, 16, 16\)"),
        ({"targets": TRUTH[0]}, "even for one image"),
        ({"targets": TRUTH * np.nan}, r"targets\[0, 0, 0\]"),
        ({"targets": None, "loss": rms}, "needs `targets`"),
        ({"method": Auto()}, "nothing to tune"),
        ({"method": Hybrid()}, "is for signals"),
        ({"free": ["network"]}, "lacks"),
        ({"free": ["frequencies"]}, "simulates"),
        ({"sensitivities": np.ones((3, 1, 4, 4))}, "one set, or 8"),
        ({"samples": Y * np.where(np.arange(8) == 5, np.nan, 1)[:, None, None]}, r"samples\[5, 0, 0\]"),
    ],
)
def test_mistakes_are_named(changes, text):
    with pytest.raises(InputError, match=text):
        tune_image(**{"method": START, "frequencies": K, "samples": Y, "targets": TRUTH} | changes)


@pytest.mark.slow
def test_a_start_that_stays_is_made_once_and_gives_the_same_losses():
    method = Unrolled(network(), 0.05, rounds=2, start=START)
    tuned = tune_image(method, K, Y[:4], TRUTH[:4], free=["network"], steps=6, batch_size=2)
    close(tuned.losses[[0, -1]], [error(each, slice(4)) ** 2 for each in (method, tuned.method)], 1e-9)
    assert tuned.losses[-1] < tuned.losses[0]
