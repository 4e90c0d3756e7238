"""What `jaxrecon edges`, `jaxrecon tune` and `jaxrecon demo` do."""

import math
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .. import examples, files, sampling
from .._base.errors import InputError
from .._base.method import Method
from .._base.status import Status
from .._learning.tune import tune as tune_method
from .._methods.auto import Auto
from .._methods.frame import Frame
from .._signal.automatic.search.found import Edges
from .._signal.methods.hybrid import Hybrid
from .._verbs.batches import chunks
from .._verbs.edges import find_edges
from .._verbs.image import reconstruct_image
from .._verbs.reconstruct import reconstruct
from ..files._arrays import open_archive
from ..files._disk import MAX_POINTS
from ..files._samples import orient, vector
from . import plots
from .outcome import announce, label
from .reconstruction import chunk_rows, joint_edges
from .setup import Source, default_points
from .terminal import plain


def edges(
    source: Source, guess: list[float] | None, joint: bool, max_edges: int | None, plot: Path | None
) -> int:
    """Print the edges as a table, and return the exit code."""
    search = {"guess": guess, "max_edges": Auto().max_edges if max_edges is None else max_edges}
    with source.open() as (data, options):
        k, batch = data.frequencies, data.samples.shape[:-1]
        samples = source.checked_batch(data, guess)
        if joint:
            shared = joint_edges(data, options, **search)
            locations, count = (np.broadcast_to(a, batch + a.shape) for a in (shared.locations, shared.count))
            found: Any = Edges(locations, count, shared.jumps.reshape(locations.shape), shared.status)  # pyright: ignore[reportArgumentType]
        else:
            size = chunk_rows(math.prod(batch[1:]) * len(k), True, Auto())
            parts = [
                _first(rows.stop - rows.start, find_edges(k, chunk, throw=False, **options, **search))
                for rows, chunk in chunks(samples, size, None)
            ]
            found = jax.tree.map(lambda *a: np.concatenate(a) if batch else np.asarray(a[0])[0, ...], *parts)
        code = announce(found.status)
        print(f"{'signal':<10}" * bool(batch) + f"{'location':<22}jump")
        for index in np.ndindex(batch):
            rows = [
                f"{found.locations[index][i]:<22.15g}{_jump(found.jumps[index][i])}"
                for i in range(found.count[index])
            ]
            for row in ["failed"] if found.status[index] & Status.ERROR else rows or ["none"]:
                print(f"{label(index):<10}" * bool(batch) + row)
        if plot is not None:
            x = source.grid(default_points(k))
            values = reconstruct(
                k, plots.first_signals(data.samples), x, method=Frame(), throw=False, **options
            ).values
            plots.signals(
                plot, source, x, None, np.asarray(values), plots.first_signals(found.locations), batch
            )
    return code


def _first(count: int, found: Edges) -> Edges:
    """Without a chunk's padding."""
    return jax.tree.map(lambda array: np.asarray(array)[:count], found)


def _jump(jump: complex) -> str:
    return f"{jump.real:.6g}" if abs(jump.imag) <= 1e-7 * abs(jump) else f"{jump:.6g}"


def tune(
    source: Source, method: Method, targets: str | None, output: Path, plot: Path, **settings: Any
) -> None:
    """Tune on the whole file, and write the method and a plot of the loss."""
    with source.open() as (data, options):
        x, truth = _targets(source, targets, data)
        tuned = tune_method(method, data.frequencies, data.samples[:], x, truth, **options, **settings)
    files.save_method(output, tuned.method)
    name = "Estimated mean squared error" if truth is None else "Mean squared error"
    plots.losses(plot, tuned.losses, name)
    print(f"{name}: {tuned.losses[0]:.3g} before, {tuned.losses[-1]:.3g} after.\n{tuned.method}")
    print(plain(f"Wrote {output} and {plot}."))


def _targets(source: Source, name: str | None, data: files.Samples) -> tuple[np.ndarray, np.ndarray | None]:
    """The points, and the true values there if the file has them."""
    with open_archive(source.path) as archive:
        if name == "none" or (name is None and (archive is None or "targets" not in archive)):
            return source.grid(default_points(data.frequencies)), None
        if archive is None or "x" not in archive or (name or "targets") not in archive:
            raise InputError(
                f"{source.path} needs the arrays {name or 'targets'!r} and 'x', or --targets none."
            )
        x = vector(archive["x"], MAX_POINTS)
        return x, orient(archive[name or "targets"], len(x), source.axis, archive.matlab)[:]


def demo(plot: Path) -> None:
    """The paper's second example, from 513 jittered samples."""
    f, k, x = examples.f2, sampling.jittered(256), (np.arange(1000) + 0.5) / 1000
    runs = {
        "plain Fourier": {"method": Frame()},
        "the paper as printed": {"method": Hybrid.published(), "edges": f.edges},
        "Hybrid(), edges given": {"method": Hybrid(), "edges": f.edges},
        "Auto(), nothing given": {},
    }
    print(f"The paper's second example, from {len(k)} jittered samples.\n")
    print(f"{'':24}{'max error':>10}{'rms error':>11}")
    curves = {}
    for name, options in runs.items():
        curves[name] = np.real(reconstruct(k, f.samples(k), x, **options).values)
        error = curves[name] - f(x)
        print(f"{name:24}{abs(error).max():10.1e}{np.sqrt(np.mean(error**2)):11.1e}", flush=True)
    plots.comparison(plot, x, f(x), curves, _demo_images())
    print("\n" + plain(f"Wrote {plot}."))


def _demo_images() -> dict[str, np.ndarray]:
    """Shaded ellipses, from 64² noisy samples."""
    k, truth = sampling.cartesian(32), examples.ellipses.pixels(128)
    samples = examples.add_noise(examples.ellipses.samples(k), 40)
    print(f"\nAn image, from {len(k)} Cartesian samples at 40 dB.\n")
    images = {}
    for name, method in {"plain Fourier": Frame(), "Auto(), nothing given": Auto()}.items():
        images[name] = np.real(reconstruct_image(k, samples, method=method).values)
        error = images[name] - truth
        print(f"{name:24}{abs(error).max():10.1e}{np.sqrt(np.mean(error**2)):11.1e}", flush=True)
    return images
