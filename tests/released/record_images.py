"""What release 5021fea added: images.

`python -m tests.released.record_images FOLDER`, with that release installed, made the files in `images/`.
The tests hold today's code to them, so they are never made anew.
"""

import json
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np

from jaxrecon import Auto, EdgeAdaptive, Frame, examples, files, reconstruct_image, sampling

from .record import surface

K, SPOKES = sampling.cartesian(8), sampling.radial(8)
Y = examples.add_noise(examples.ellipses.samples(K), 30)
CHANNELS = examples.add_noise([examples.ellipses.samples(K), 1j * examples.polygons.samples(K)], 30)
MAPS = np.cos(np.outer([1, 2], np.arange(32 * 32)) / 2000).reshape(2, 32, 32) * [[[1]], [[1j]]]
KEPT = np.s_[..., 1::3, ::2]  # of the pixels, to keep the file small

METHODS = {
    "auto": Auto(),
    "auto_noise": Auto(0.002),
    "edge_adaptive": EdgeAdaptive(),
    "edge_adaptive_set": EdgeAdaptive(1.5, 0.7, exponent=1.1, blur=0.3, reach=2.0, tolerance=0.6, rounds=5),
}
PROBLEMS = {
    "lattice": {},
    "coarse": {"shape": (16, 11)},
    "real": {"real": True, "weights": np.linspace(0, 2, len(K))},
    "shifted": {"frequencies": (K + 0.5) / 2, "fov": 2.0},
    "spokes": {"frequencies": SPOKES, "samples": examples.add_noise(examples.ellipses.samples(SPOKES), 30)},
    "channels": {"samples": CHANNELS},
    "coils": {"samples": CHANNELS, "sensitivities": MAPS},
}
CALLS = {
    f"{problem}.{name}": options | {"method": method}
    for problem, options in PROBLEMS.items()
    for name, method in {"edge_adaptive": EdgeAdaptive(), "frame": Frame()}.items()
} | {
    "lattice.edge_adaptive_set": {"method": METHODS["edge_adaptive_set"]},
    "lattice.frame_5": {"method": Frame(5)},
}
SUFFIXES = (".npz", ".mat", ".h5")


def call(**options):
    return reconstruct_image(**{"frequencies": K, "samples": Y} | options, throw=False)


def main(folder):
    jax.config.update("jax_enable_x64", True)
    (folder / "surface.json").write_text(json.dumps(surface()) + "\n")
    expected = {}
    for name, options in CALLS.items():
        image = call(**options)
        expected |= {name: image.values[KEPT], f"{name}.residual": image.residual}

    image = call(samples=CHANNELS[:, None], shape=(6, 5))
    for suffix in SUFFIXES:
        files.write_image(folder / f"result{suffix}", image, source="phantoms")
    stored = {name: getattr(image, name) for name in ("values", "magnitude", "edges", "status", "residual")}
    stored |= {"noise": image.noise, "x0": image.x[0], "x1": image.x[1]}
    for name in ("smoothing", "contrast", "exponent", "blur", "reach", "tolerance"):
        stored[f"chosen_{name}"] = getattr(image.method, name)
    expected |= {f"result.{name}": array for name, array in stored.items()}

    chosen = call()
    for name, method in (METHODS | {"chosen": chosen.method}).items():
        files.save_method(folder / f"{name}.json", method)

    leaves, structure = jax.tree.flatten(EdgeAdaptive())
    trained = structure.unflatten([np.asarray(leaf + 0.05 * (i + 1)) for i, leaf in enumerate(leaves)])
    eqx.tree_serialise_leaves(folder / "edge_adaptive.eqx", trained)
    eqx.tree_serialise_leaves(folder / "model.eqx", (Auto(0.002), Auto(), trained, np.arange(3.0)))
    expected |= {"chosen": chosen.values[KEPT], "trained": call(method=trained).values[KEPT]}
    np.savez_compressed(folder / "expected.npz", **expected)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
