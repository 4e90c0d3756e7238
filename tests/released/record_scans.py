"""What release 2280657 added: volumes, outlines, networks, the operator, and settings for imperfect data.

`python -m tests.released.record_scans FOLDER`, with that release installed, made the files in `scans/`.
The tests hold today's code to them, so they are never made anew. Values are pinned only for fixed methods
on clean samples, so that a default which gets better can be judged against the truth.
"""

import json
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxrecon
from jaxrecon import (
    Auto,
    EdgeAdaptive,
    Filter,
    Frame,
    Hybrid,
    PiecewisePolynomial,
    Unrolled,
    examples,
    files,
    reconstruct,
    reconstruct_image,
    sampling,
)

from .record import surface

K, X, EDGES = sampling.jittered(64), (np.arange(100) + 0.5) / 100, np.array([0.3, 0.7])
Y = examples.f2.samples(K)
LATTICE, SPOKES = sampling.cartesian(8), sampling.golden_angle(8, spokes=13)
CUBE = np.indices((6, 6, 6)).reshape(3, -1).T - 3.0
PHANTOM, MAPS = examples.ellipses.samples(LATTICE), examples.coils(2, 16)
DISC = examples.Ellipse((0.1, 0.0), (0.25, 0.2))
RIM = np.c_[0.1 + 0.25 * np.cos(turn := np.arange(16) * np.pi / 8), 0.2 * np.sin(turn)]
SUFFIXES = (".npz", ".mat", ".h5")


class Network(eqx.Module):
    """Its weights come from a checkpoint."""

    layer: eqx.nn.Conv2d

    def __init__(self):
        self.layer = eqx.nn.Conv2d(2, 2, 3, padding=1, dtype=jnp.float64, key=jax.random.key(0))

    def __call__(self, image):
        return image + 0.1 * jnp.tanh(self.layer(image))


METHODS = {
    "auto_denoise": Auto(0.002, max_edges=5, denoise=0.5),
    "edge_adaptive_keeping": EdgeAdaptive(0.8, 2.0, rounds=4, denoise=0),
    "edge_adaptive_half": EdgeAdaptive(0.8, 2.0, rounds=4, denoise=0.5),
    "hybrid_imperfect": Hybrid(
        0.0,
        degree=[4, 7, 9],
        features=[[0.5, 1e-4, 1], [0, 0, -1]],
        shrinkage=1e-3,
        carrier=2.0,
        trust=np.linspace(0, 2, len(K)),
    ),
}


def signal(method, **options):
    return reconstruct(K, Y, X, edges=EDGES, method=method, throw=False, **options).values


def image(method, k=LATTICE, y=PHANTOM, shape=16, **options):
    return reconstruct_image(k, y, shape, method=method, throw=False, **options).values


def encoding():
    A = jaxrecon.Encoding(SPOKES, 16, sensitivities=MAPS, weights="density")
    pixels = examples.ellipses.pixels(16)
    parts = A(pixels)[0, ::4], A.adjoint(A(pixels))[::4], A.normal(pixels)[::4], A.solve(A(pixels), 0, 1)[::4]
    return np.concatenate([np.ravel(part) / abs(part).max() for part in parts])


CALLS = {
    "hybrid": lambda: signal(Hybrid()),
    "hybrid_real": lambda: signal(Hybrid(), real=True),
    "hybrid_imperfect": lambda: signal(METHODS["hybrid_imperfect"]),
    "hybrid_published": lambda: signal(Hybrid.published(38)),
    "filter": lambda: signal(Filter()),
    "frame": lambda: signal(Frame()),
    "polynomial": lambda: signal(PiecewisePolynomial()),
    "plan": lambda: jaxrecon.plan(K, X, edges=EDGES)(Y),
    "keeping": lambda: image(METHODS["edge_adaptive_keeping"]),
    "half": lambda: image(METHODS["edge_adaptive_half"], SPOKES, examples.ellipses.samples(SPOKES)),
    "volume": lambda: image(EdgeAdaptive(rounds=4), CUBE, np.sinc(0.6 * CUBE).prod(axis=1), 6),
    "curves": lambda: image(Frame(), y=DISC.samples(LATTICE), edges=[RIM]),
    "encoding": encoding,
}


def model():
    """Every kind of method that a checkpoint may hold, and an array behind them."""
    return {
        "layer": jaxrecon.Layer(K, X, edges=EDGES, method=Filter(), real=True),
        "methods": [Hybrid(0.01), Filter(), *METHODS.values()],
        "unrolled": Unrolled(Network(), rounds=2, start=EdgeAdaptive(rounds=4)),
        "z": np.arange(3.0),
    }


def write_results(folder):
    """A file of each kind in each format. Returns the arrays that they hold."""
    from jaxrecon.files._outlines import write_outlines  # what `jaxrecon edges -o` calls

    spoiled = examples.add_noise([Y, examples.f1.samples(K)], 40)
    spoiled[0, 20] += 1
    result = reconstruct(K, spoiled, X[::20], throw=False)
    volume = reconstruct_image(CUBE, np.sinc(0.6 * CUBE).prod(axis=1), (3, 4, 5), throw=False)
    found = jaxrecon.find_outlines(LATTICE, DISC.samples(LATTICE))
    for suffix in (*SUFFIXES, ".csv"):
        files.write_result(folder / f"signal{suffix}", X[::20], result, domain=(0, 1))
        write_outlines(folder / f"outlines{suffix}", {0: found}, {"fov": (1.0, 1.0)})
    for suffix in SUFFIXES:
        files.write_image(folder / f"volume{suffix}", volume)
    stored = {kind: files.read_result(folder / f"{kind}.npz") for kind in ("signal", "volume", "outlines")}
    return {f"{kind}.{key}": own[key] for kind, own in stored.items() for key in own.keys() - {"settings"}}


def main(folder):
    jax.config.update("jax_enable_x64", True)
    (folder / "surface.json").write_text(json.dumps(surface()) + "\n")
    for name, method in METHODS.items():
        files.save_method(folder / f"{name}.json", method)
    trained = jax.tree.map(lambda leaf: 0.9 * leaf + 0.01 if eqx.is_inexact_array(leaf) else leaf, model())
    eqx.tree_serialise_leaves(folder / "model.eqx", trained)
    expected = {name: call() for name, call in CALLS.items()} | write_results(folder)
    expected |= {"model": np.hstack([np.ravel(leaf) for leaf in jax.tree.leaves(trained)])}
    expected |= {"model.layer": trained["layer"](Y), "model.unrolled": image(trained["unrolled"])}
    np.savez_compressed(folder / "expected.npz", **expected)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
