"""What release 2a04467 offered, computed and wrote.

`python tests/released/record.py FOLDER`, with that release installed, made the files in `files/`. The
tests hold today's code to them, so they are never made anew. A later release adds its own.
"""

import dataclasses
import inspect
import json
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import typer

import jaxrecon
from jaxrecon import Auto, Filter, Frame, Hybrid, PiecewisePolynomial, examples, files, sampling
from jaxrecon._cli.commands import app

K, X, EDGES = sampling.jittered(64), (np.arange(500) + 0.5) / 500, np.array([0.3, 0.7])
Y = examples.add_noise(examples.f2.samples(K), 30)
KEPT = slice(1, None, 4)  # of the values, to keep the file small
LOG = {"frequencies": sampling.log(64), "samples": examples.f2.samples(sampling.log(64))}

METHODS = {
    "auto": Auto(0.01, max_edges=5),
    "hybrid": Hybrid(),
    "hybrid_set": Hybrid(
        [0.01, 0.02, 0.005], 5.0, [1, 0.5, 0.7], modes=30, degree=[4, 7, 9], ridge=[0.05, 0.3, 2]
    ),
    "hybrid_low": Hybrid(0.0, max_degree=6, extrapolation_degree=2),
    "hybrid_published": Hybrid.published(38),
    "hybrid_smoothed": Hybrid(0.02, 5.0, 0.7, extrapolation_degree=3, variant="smoothed"),
    "filter": Filter(),
    "filter_published": Filter.published(),
    "frame": Frame(),
    "frame_20": Frame(20),
    "polynomial": PiecewisePolynomial(),
    "polynomial_set": PiecewisePolynomial([3, 5, 8]),
}
CALLS = {name: {"method": method} for name, method in METHODS.items() if name != "auto"} | {
    "hybrid_real": {"method": Hybrid(), "real": True},
    "hybrid_matrix_free": {"method": Hybrid(), "matrix_free": True},
    "hybrid_weighted": {"method": Hybrid(), "weights": np.linspace(0, 2, len(K))},
    "hybrid_log": {"method": Hybrid(), **LOG},
    "frame_log": {"method": Frame(), **LOG},
}
SUFFIXES = (".npz", ".csv", ".tsv", ".mat", ".h5")
CLASSES_WITH_FUNCTIONS = ("Plan", "Layer", "Piecewise", "Encoding", "files.Scan", "examples.Phantom")


def call(name):
    options = {"frequencies": K, "samples": Y, "x": X, "edges": EDGES} | CALLS[name]
    return jaxrecon.reconstruct(**options, throw=False)


def layer():
    return jaxrecon.Layer(K, X, edges=EDGES, trainable=["delta", "alpha", "kappa", "ridge", "frequencies"])


def signature(function):
    """Each parameter's name, kind and default; None for what has no signature."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    public = [p for p in parameters if not p.name.startswith("_")]
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in public]


def public_names():
    names = {}
    for name in jaxrecon.__all__:
        value = getattr(jaxrecon, name)
        if inspect.ismodule(value):
            names |= {f"{name}.{inner}": getattr(value, inner) for inner in value.__all__}
        else:
            names[name] = value
    for name in CLASSES_WITH_FUNCTIONS:
        functions = inspect.getmembers(names[name], inspect.isroutine)
        names |= {f"{name}.{key}": f for key, f in functions if not key.startswith("_") or key == "__call__"}
    # A method's other functions are the package's own, as `Method` says.
    return names | {"Hybrid.published": Hybrid.published, "Filter.published": Filter.published}


def surface():
    """The public names with their arguments, the fields, the status bits and the command's flags."""
    names, command = public_names(), typer.main.get_command(app)
    return {
        "names": {name: None if name == "Status" else signature(value) for name, value in names.items()},
        "fields": {
            name: [f.name for f in dataclasses.fields(value) if not f.name.startswith("_")]
            for name, value in names.items()
            if dataclasses.is_dataclass(value)
        },
        "status": {name: int(bit) for name, bit in jaxrecon.Status.__members__.items()},
        "flags": {
            name: {flag: [repr(p.default), p.nargs] for p in entry.params for flag in p.opts}
            for name, entry in {"jaxrecon": command, **command.commands}.items()
        },
    }


def main(folder):
    jax.config.update("jax_enable_x64", True)
    (folder / "surface.json").write_text(json.dumps(surface()) + "\n")
    expected = {}
    for name in CALLS:
        result = call(name)
        expected |= {name: result.values[KEPT], f"{name}.residual": result.residual}

    points = np.linspace(0, 1, 7)
    result = jaxrecon.reconstruct(K, np.array([Y, examples.f1.samples(K)]), points)
    for suffix in SUFFIXES:
        files.write_result(folder / f"result{suffix}", points, result, domain=(0, 1))
    stored = {"x": points, "values": result.values, "edges": result.edges, "status": result.status}
    stored |= {"noise": result.noise, "residual": result.residual}
    for name in ("degree", "modes", "ridge", "alpha", "kappa"):
        stored[f"chosen_{name}"] = getattr(result.method, name)
    expected |= {f"result.{name}": array for name, array in stored.items()}

    chosen = jaxrecon.reconstruct(K, examples.add_noise(examples.packet.samples(K), 40), X, throw=False)
    expected |= {"chosen": chosen.values[KEPT], "chosen.edges": chosen.edges}
    for name, method in (METHODS | {"chosen": chosen.method}).items():
        files.save_method(folder / f"{name}.json", method)

    leaves, structure = jax.tree.flatten(layer())
    trained = structure.unflatten([leaf + 0.05 * (i + 1) for i, leaf in enumerate(leaves)])
    eqx.tree_serialise_leaves(folder / "layer.eqx", trained)
    np.savez_compressed(folder / "expected.npz", **expected, layer=trained(Y)[KEPT])


if __name__ == "__main__":
    main(Path(sys.argv[1]))
