"""Run by `test_devices` on four devices: in one process, or in two if a port and a rank are given."""

import re
import sys

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxrecon
from jaxrecon import examples, sampling
from jaxrecon._base.cores import side_by_side
from jaxrecon._base.sharding import on_host


def main():
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) > 1:
        address = f"127.0.0.1:{sys.argv[1]}"
        jax.distributed.initialize(
            address,
            2,
            int(sys.argv[2]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    k, x, edges = sampling.jittered(16), np.linspace(0, 1, 40), [0.3, 0.7]
    samples = examples.add_noise(np.tile(examples.f2.samples(k), (7, 1)), 20)
    operator = jaxrecon.plan(
        k, x, edges=edges, method=jaxrecon.Hybrid() if len(sys.argv) == 1 else jaxrecon.Frame()
    )
    np.testing.assert_allclose(
        jaxrecon.stream(jaxrecon.distribute(operator), samples), operator(samples), atol=1e-12
    )

    everywhere = jax.make_mesh((4,), ("batch",))
    with jax.set_mesh(everywhere):
        rows = jax.make_array_from_callback(
            (4, len(k)), NamedSharding(everywhere, jax.P("batch")), samples[:4].__getitem__
        )
        result = jaxrecon.reconstruct(k, rows, x, edges=edges, method=operator.method)
    assert result.values.addressable_shards[0].data.shape == (1, len(x))
    np.testing.assert_allclose(on_host(result.values), operator(samples[:4]), atol=1e-9)

    options = {"edges": edges, "steps": 4, "starts": 1}
    arguments = jaxrecon.Filter(), k, samples, x, np.tile(examples.f2(x), (7, 1))
    alone, spread = (
        jaxrecon.tune(*arguments, devices=devices, **options) for devices in (None, jax.devices())
    )
    assert spread.losses[-1] < spread.losses[0]
    np.testing.assert_allclose(spread.losses, alone.losses, rtol=1e-9)

    if len(sys.argv) == 1:
        batch = jax.device_put(
            samples[:4], NamedSharding(Mesh(jax.devices(), ("batch",)), PartitionSpec("batch"))
        )
        free = jaxrecon.plan(k, x, method=jaxrecon.Frame(), matrix_free=True)
        for function in (operator, jaxrecon.distribute(operator), jaxrecon.distribute(free)):
            compiled = jax.jit(lambda y, function=function: function(y)).lower(batch).compile()
            assert not re.search("all-gather|all-reduce|all-to-all|collective-permute", compiled.as_text())
            assert compiled(batch).addressable_shards[0].data.shape == (1, len(x))
        places = side_by_side(lambda _: jax.numpy.ones(()).device.id, range(8), 1, jax.devices())
        assert list(places) == [0, 1, 2, 3] * 2
    print(f"agreed on {jax.device_count()} devices")


if __name__ == "__main__":
    main()
