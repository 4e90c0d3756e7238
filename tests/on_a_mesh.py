"""The caller's mesh, sharding and device are kept. `test_devices` runs these on four CPU devices."""

import functools
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType

import jaxrecon
from jaxrecon import EdgeAdaptive, Filter, InputError, Unrolled, examples
from jaxrecon._learning import loop

from . import calls
from .calls import CALLS, LATTICE, OWN_EDGES, PIXELS, SCANS, TRUTH, K, X, Y, agree

TRAFFIC = re.compile("all-gather|all-reduce|all-to-all|collective-permute")
QUICK = {"shared_edges", "nufft"}
ROUNDING = 1e-7  # after the solvers' tolerances
slow = pytest.mark.slow
kinds = pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto], ids=["explicit", "automatic"])


def mesh_of(kind, shape=(4,), names=("batch",)):
    return jax.make_mesh(shape, names, axis_types=(kind,) * len(shape))


def put(batch, mesh, *spec):
    return jax.device_put(batch, jax.NamedSharding(mesh, jax.P(*spec)))


def lies(array, mesh, *spec):
    return array.sharding.is_equivalent_to(jax.NamedSharding(mesh, jax.P(*spec)), array.ndim)


@functools.cache
def alone(name):
    return jax.device_get(CALLS[name].function(CALLS[name].batch))


@functools.cache
def plan():
    return jaxrecon.plan(K, X, edges=OWN_EDGES[0], method=Filter())


@kinds
@pytest.mark.parametrize("name", [pytest.param(name, marks=[slow] * (name not in QUICK)) for name in CALLS])
def test_a_call_under_jit_keeps_its_batch_sharded(name, kind):
    with jax.set_mesh(mesh := mesh_of(kind)):
        batch = put(CALLS[name].batch, mesh, "batch")
        compiled = jax.jit(CALLS[name].function).lower(batch).compile()
        result = compiled(batch)
    agree(result, alone(name), ROUNDING)
    assert lies(result, mesh, "batch")
    # These two look at the whole batch: for its strongest slice, and for its largest weight.
    assert name in ("unring", "own_maps") or not TRAFFIC.search(compiled.as_text())


@slow
@pytest.mark.parametrize("is_set", [True, False])
@pytest.mark.parametrize("name", ["plan", "own_frequencies", "unring", "own_maps", "simulate"])
def test_a_plain_call_keeps_one_axis_of_a_larger_mesh(name, is_set):
    mesh = mesh_of(AxisType.Explicit if is_set else AxisType.Auto, (2, 2), ("model", "data"))
    with jax.set_mesh(mesh if is_set else None):
        result = CALLS[name].function(put(CALLS[name].batch, mesh, "data"))
    agree(result, alone(name), ROUNDING)
    assert lies(result, mesh, "data")


@slow
def test_all_that_auto_returns_is_sharded_and_a_bad_signal_is_named():
    with jax.set_mesh(mesh := mesh_of(AxisType.Explicit)):
        result = jaxrecon.reconstruct(K, put(Y, mesh, "batch"), X, throw=False)
        with pytest.raises(InputError, match=r"samples\[2, 0\]"):
            jaxrecon.reconstruct(K, put(Y * np.array([1, 1, np.nan, 1])[:, None], mesh, "batch"), X)
    assert result.edges.shape == (4, 2)
    assert all(lies(leaf, mesh, "batch") for leaf in jax.tree.leaves(result))


@slow
@kinds
@pytest.mark.parametrize("name", ["own_edges", "unrolled", "solve"])
def test_gradients(name, kind):
    call = CALLS[name]
    with jax.set_mesh(mesh := mesh_of(kind)):
        slope = jax.jit(call.slope)(put(call.batch, mesh, "batch"))
    agree(slope, jax.jit(call.slope)(call.batch), ROUNDING)


@slow
def test_the_gradient_in_shared_settings_sums_over_the_devices():
    def loss(method, y):
        return (jaxrecon.reconstruct(K, y, X, edges=OWN_EDGES, method=method, real=True).values ** 2).sum()

    with jax.set_mesh(mesh := mesh_of(AxisType.Explicit, (2, 2), ("data", "model"))):
        slope = jax.jit(jax.grad(loss))(Filter(), put(Y, mesh, "data"))
    agree(slope, jax.jit(jax.grad(loss))(Filter(), Y), 1e-9)


@slow
@kinds
def test_the_callers_own_vmap(kind):
    with jax.set_mesh(mesh := mesh_of(kind)):
        result = jax.jit(jax.vmap(CALLS["own_edges"].function))(put((Y, OWN_EDGES), mesh, "batch"))
    agree(result, alone("own_edges"), ROUNDING)
    assert kind == AxisType.Auto or lies(result, mesh, "batch")


@slow
@pytest.mark.parametrize("name", ["plan", "own_edges", "image_of_spokes", "nufft"])
def test_the_callers_own_shard_map(name):
    with jax.set_mesh(mesh := mesh_of(AxisType.Explicit)):
        mapped = jax.shard_map(CALLS[name].function, out_specs=jax.P("batch"), check_vma=False)
        agree(jax.jit(mapped)(put(CALLS[name].batch, mesh, "batch")), alone(name), ROUNDING)


def test_a_later_axis_of_the_batch_or_the_samples_axis_may_be_the_sharded_one():
    y, operator = np.stack([Y, 2 * Y]), jaxrecon.plan(K[1:], X, method=jaxrecon.Frame())
    with jax.set_mesh(mesh := mesh_of(AxisType.Explicit)):
        by_signal, by_sample = (
            operator(put(y[..., 1:], mesh, *spec)) for spec in [(None, "batch"), (None, None, "batch")]
        )
    agree((by_signal, by_sample), (operator(y[..., 1:]),) * 2, 1e-12)
    assert lies(by_signal, mesh, None, "batch")


@slow
def test_what_takes_no_batch_works_while_a_mesh_is_set():
    def run():
        disc = examples.Ellipse((0.1, 0.0), (0.25, 0.25)).samples(LATTICE)
        found = jaxrecon.find_outlines(LATTICE, jnp.asarray(disc))
        sharp = jaxrecon.reconstruct_image(LATTICE, disc, 16, edges=found, method=jaxrecon.Frame())
        bars = jaxrecon.plan(K, X, method=Filter()).error_bars(0.1)
        constants = jaxrecon.theory.frame_constants(K, 8)
        return (
            found.areas,
            sharp.values,
            sharp.x,
            bars,
            np.asarray(constants.lower),
            examples.f2.samples(jnp.asarray(K)),
        )

    expected = run()
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        agree(run(), expected, ROUNDING)


@pytest.mark.parametrize(
    "name", ["plan", *(pytest.param(n, marks=slow) for n in ("auto", "find_edges", "image", "unring"))]
)
def test_a_result_stays_on_its_device(name):
    device = jax.devices()[2]
    result = CALLS[name].function(jax.device_put(CALLS[name].batch, device))
    assert (result.devices(), result.committed) == ({device}, True)
    agree(result, alone(name), ROUNDING)


def scaled(batch):
    return {"values": plan()(batch["samples"]) * batch["gain"][:, None], "sums": batch["gain"] + 1}


@pytest.mark.parametrize("way", ["plain", "jit"])
@pytest.mark.parametrize(
    "kind", [None, AxisType.Explicit, AxisType.Auto], ids=["none", "explicit", "automatic"]
)
@pytest.mark.parametrize("count", [3, 4, 7])
def test_distribute_takes_a_pytree_and_shards_a_batch_of_any_size(count, kind, way):
    batch = {"samples": np.tile(Y, (2, 1))[:count], "gain": np.arange(count, dtype=float)}
    expected, spread = scaled(batch), jaxrecon.distribute(scaled)
    with jax.set_mesh(mesh := kind and mesh_of(kind)):
        result = (eqx.filter_jit(lambda batch: spread(batch)) if way == "jit" else spread)(batch)
    agree(result, expected, 1e-12)
    assert result["values"].addressable_shards[0].data.size == count * len(X) // 4
    assert mesh is None or result["values"].sharding.mesh == mesh


@kinds
def test_distribute_keeps_the_axis_that_the_batch_is_on(kind):
    mesh = mesh_of(kind, (2, 2), ("model", "data"))
    for devices in (None, mesh, jax.devices()):
        result = jaxrecon.distribute(plan(), devices)(put(Y, mesh, "data"))
        assert lies(result, mesh, "data")
    agree(result, plan()(Y), 1e-12)


def test_distribute_goes_to_the_devices_that_it_is_given():
    elsewhere = jax.device_put((plan(), Y), jax.devices()[0])
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        result = jaxrecon.distribute(elsewhere[0], jax.devices()[2:])(elsewhere[1])
    assert result.devices() == set(jax.devices()[2:])
    agree(result, plan()(Y), 1e-12)


@pytest.mark.parametrize("kind", [None, AxisType.Explicit])
def test_distribute_has_a_gradient_and_takes_random_keys(kind):
    keys, y = jax.random.split(jax.random.key(0), 3), Y[:3]

    def noisy(both):
        return plan()(both[0]) + jax.vmap(lambda key: jax.random.normal(key, X.shape))(both[1])

    def slope(function):
        return jax.grad(lambda y: jnp.sum(abs(function((y, keys))) ** 2))(y)

    expected = slope(noisy), noisy((y, keys))
    with jax.set_mesh(kind and mesh_of(kind)):
        spread = jaxrecon.distribute(noisy)
        agree((slope(spread), jaxrecon.stream(spread, (y, keys), chunk_size=2)), expected, 1e-12)


@pytest.mark.parametrize("way", ["plain", "grad"])
@pytest.mark.parametrize("count", [3, 4])
def test_distribute_takes_a_closure_over_arrays_on_explicit_axes(count, way):
    def run(spread):
        operator, gain = jaxrecon.plan(K, X, edges=OWN_EDGES[0], method=Filter()), jnp.linspace(1, 2, len(X))
        function = spread(lambda y: operator(y) * gain[None])
        return (
            function(Y[:count]) if way == "plain" else jax.grad(lambda y: function(y).real.sum())(Y[:count])
        )

    expected = run(lambda function: function)
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        result = run(jaxrecon.distribute)
    agree(result, expected, 1e-12)
    assert way == "grad" or not result.is_fully_replicated


def test_a_network_that_closes_over_its_weights_is_told_what_to_do():
    with jax.set_mesh(mesh := mesh_of(AxisType.Explicit)):
        network, y = calls.Network(), put(SCANS, mesh, "batch")
        with pytest.raises(NotImplementedError, match=r"eqx\.Partial"):
            jaxrecon.reconstruct_image(LATTICE, y, method=Unrolled(lambda image: network(image)))


@slow
def test_a_model_with_a_layer_trains_on_a_sharded_batch():
    def slopes(y, edges):
        layer = jaxrecon.Layer(K, X, method=Filter(), real=True)
        return eqx.filter_jit(eqx.filter_grad(lambda layer: (layer(y, edges=edges) ** 2).mean()))(
            layer
        ).offsets

    expected = slopes(Y, OWN_EDGES)
    with jax.set_mesh(mesh := mesh_of(AxisType.Explicit)):
        agree(slopes(*put((Y, OWN_EDGES), mesh, "batch")), expected, 1e-9)


def test_what_jax_does_on_automatic_axes_with_no_mesh_set():
    mesh, operator = mesh_of(AxisType.Auto), plan()
    y, expected = put(Y, mesh, "batch"), operator(Y)
    agree(jax.jit(lambda gain: gain * operator(2 * y))(0.5), expected, 1e-12)
    agree(jax.jit(jaxrecon.distribute(operator))(Y), expected, 1e-12)
    mapped = jax.jit(jax.vmap(operator, spmd_axis_name="batch"))(put(np.stack([Y] * 4), mesh, "batch"))
    agree(mapped, np.stack([expected] * 4), 1e-12)
    assert lies(jax.jit(lambda y: operator(y))(y), mesh, "batch")


def test_stream_leaves_the_devices_to_distribute():
    spread = jaxrecon.distribute(jax.device_put(plan(), jax.devices()[3]), jax.devices()[:2])
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        values = jaxrecon.stream(spread, Y, chunk_size=2)
    agree(values, plan()(Y), 1e-12)


@kinds
def test_stream_takes_a_sharded_batch(kind):
    y = np.tile(Y, (3, 1))
    with jax.set_mesh(mesh := mesh_of(kind)):
        values = jaxrecon.stream(jaxrecon.distribute(plan()), put(y, mesh, "batch"), chunk_size=5)
    agree(values, plan()(y), 1e-12)


@slow
def test_tune_takes_the_mesh_that_is_set():
    def losses(y):
        return jaxrecon.tune(Filter(), K, y, X, TRUTH, edges=OWN_EDGES, steps=3, starts=1).losses

    expected = losses(Y)
    with jax.set_mesh(mesh := mesh_of(AxisType.Explicit)):
        agree(losses(put(Y, mesh, "batch")), expected, 1e-9)


@slow
def test_tune_image_sends_the_devices_only_the_images_of_a_step(monkeypatch):
    sizes, descend = [], loop.descend

    def watched(*arguments):
        sizes.append(max(leaf.size for leaf in jax.tree.leaves(arguments) if eqx.is_array(leaf)))
        return descend(*arguments)

    def losses(**options):
        method, y, truth = (
            Unrolled(calls.Network(float), rounds=1),
            np.tile(SCANS, (5, 1, 1)),
            np.tile(PIXELS, (5, 1, 1)),
        )
        return jaxrecon.tune_image(method, LATTICE, y, truth, steps=3, batch_size=4, **options).losses

    expected = losses()
    monkeypatch.setattr(loop, "descend", watched)
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        agree(losses(devices=jax.devices()), expected, ROUNDING)
    assert sizes == [SCANS.size] * 3


@slow
def test_a_simulation_may_hold_arrays_that_were_made_under_the_mesh():
    def learned():
        fine = jnp.asarray(PIXELS)

        def simulate(k, number, key):
            return examples.simulate(fine[number], k, noise=0.01, seed=key)

        options = {"steps": 2, "batch_size": 4, "free": ["smoothing"]}
        return jaxrecon.tune_image(EdgeAdaptive(rounds=2), LATTICE, simulate, PIXELS, **options).losses

    expected = learned()
    with jax.set_mesh(mesh_of(AxisType.Explicit)):
        agree(learned(), expected, ROUNDING)
