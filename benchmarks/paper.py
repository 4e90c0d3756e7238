"""The paper's experiments, as published and as repaired: `python -m benchmarks.paper [FOLDER]`.

It prints max errors, and draws the values and the pointwise errors in FOLDER (build/paper).
"""

import sys
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

from jaxrecon import Filter, Hybrid, Method, Piecewise, examples, reconstruct, sampling

from .problems import X, errors
from .timing import table

SIZES = (128, 256, 512)
PATTERNS = {"jittered": lambda m: 0.6 * m, "log": lambda m: 2 * m**0.6}  # with the paper's n


def values(
    f: Piecewise, pattern: str, m: int, method: Method, x: Float[np.ndarray, " p"] = X, snr_db: float = np.inf
) -> Float[np.ndarray, " p"]:
    """The real part of one reconstruction, with the edges given."""
    k = getattr(sampling, pattern)(m)
    edges = [*f.edges, 1.0, 1.0][:3]  # one shape, one compilation
    samples = examples.add_noise(f.samples(k), snr_db)
    return np.asarray(reconstruct(k, samples, x, edges=edges, method=method).values.real)


def methods(n: int) -> dict[str, Method]:
    """The paper's two reconstructions, and ours."""
    return {
        "filter, published": Filter.published(n),
        "hybrid, published": Hybrid.published(n),
        "filter, repaired": Filter(),
        "hybrid, repaired": Hybrid(),
    }


def experiment(name: str, pattern: str, folder: Path) -> list[list[str]]:
    """One row of errors for each size, and a picture."""
    f, rows, figure = getattr(examples, name), [], Figure(figsize=(13, 11), layout="constrained")
    for m, (*panels, bottom) in zip(SIZES, figure.subplots(5, len(SIZES), sharex=True).T, strict=True):
        curves = {
            key: values(f, pattern, m, method) for key, method in methods(int(PATTERNS[pattern](m))).items()
        }
        rows.append([name, pattern, str(m), *(f"{errors(v, f)[0]:.1e}" for v in curves.values())])
        for index, (panel, (key, curve)) in enumerate(zip(panels, curves.items(), strict=True)):
            panel.plot(X, f(X), "k:", X, curve, f"C{index}", lw=1)
            panel.set_title(f"{key}, m = {m}")
            bottom.semilogy(X, np.maximum(abs(curve - f(X)), 1e-16), lw=0.8)
        bottom.set(title="pointwise errors", xlabel="x")
    figure.savefig(folder / f"{name}-{pattern}.png")
    return rows


def accuracy() -> None:
    """`Hybrid()` beyond the paper's experiments."""
    rows = []
    for name, pattern in [("f2", "jittered"), ("hard", "jittered"), ("hard", "log"), ("packet", "jittered")]:
        f = getattr(examples, name)
        close = np.add.outer(f.edges, [-1e-9, 1e-9]).ravel()
        for label, x in [("", X), (", 1e-9 from an edge", np.resize(close, len(X)))]:
            cells = (errors(values(f, pattern, m, Hybrid(), x), f, x)[0] for m in SIZES)
            rows.append([f"{name}, {pattern}{label}", *(f"{e:.1e}" for e in cells)])
    for name in ("f2", "hard"):
        f = getattr(examples, name)
        cells = (errors(values(f, "jittered", m, Hybrid(), snr_db=40), f) for m in SIZES)
        rows.append([f"{name}, 40 dB, max / rms", *(f"{worst:.1e} / {rms:.1e}" for worst, rms in cells)])
    with jax.enable_x64(False):
        cells = (errors(values(examples.f2, "jittered", m, Hybrid()), examples.f2)[0] for m in SIZES)
        rows.append(["f2, float32", *(f"{e:.1e}" for e in cells)])
    table("Hybrid(), edges given: max error", ["", *(f"m = {m}" for m in SIZES)], rows)


def main() -> None:
    """Print the tables, and draw."""
    jax.config.update("jax_enable_x64", True)
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "build/paper")
    folder.mkdir(parents=True, exist_ok=True)
    rows = [row for name in ("f1", "f2") for pattern in PATTERNS for row in experiment(name, pattern, folder)]
    table("The paper's experiments: max error", ["", "pattern", "m", *methods(0)], rows)
    accuracy()
    print(f"\nThe pictures are in {folder}.")


if __name__ == "__main__":
    main()
