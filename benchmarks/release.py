"""Waiting times beside those of an earlier release: `python -m benchmarks.release [SECTION ...]`.

The release is taken from this repository's history. Each time is that of a new process, with no cache.
"""

import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np

from jaxrecon import examples, sampling

from .problems import random_signals
from .timing import table

RELEASE, ROOT = "5021fea", Path(__file__).parents[1]
_REPEATS = 3
# Each program prints the clock whenever it has finished a part.
_START = """
import time, jax, numpy as np, jaxrecon
jax.config.update("jax_enable_x64", True)
def done(result):
    np.asarray(result.values)
    print(time.time())
"""
_SIGNAL = """
f = jaxrecon.Piecewise([np.exp, -1, np.sin], edges=[0.3, 0.7])
for m, points in {}:
    k = jaxrecon.sampling.jittered(m)
    done(jaxrecon.reconstruct(k, f.samples(k), np.linspace(0, 1, points)))
"""
_IMAGE = """
k = jaxrecon.sampling.cartesian({})
done(jaxrecon.reconstruct_image(k, jaxrecon.examples.add_noise(jaxrecon.examples.ellipses.samples(k), 40)))
"""
_BATCHES = """
given = np.load("{}")
for name in ["noisy", *["noisy", "clean"] * 3]:
    done(jaxrecon.reconstruct(given["k"], given[name], np.arange(513) / 513, throw=False))
"""


def laps(tree: Path, *arguments: str) -> list[float]:
    """The seconds that each part of a Python program takes, and then the rest, with the package in `tree`."""
    with tempfile.TemporaryDirectory() as folder:
        environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
        environment |= {"PYTHONPATH": str(tree), "XDG_CACHE_HOME": folder}
        start = time.time()
        printed = subprocess.check_output([sys.executable, *arguments], cwd=folder, env=environment)
        clocks = [float(word) for word in printed.split()] if arguments[0] == "-c" else []
        return np.diff([start, *clocks, time.time()]).tolist()


def first(old: Path) -> None:
    """The README's example, from the start of Python."""
    rounds = [
        [
            laps(old, "-c", _START + _SIGNAL.format([(64, 500)]))[0],
            *laps(ROOT, "-c", _START + _SIGNAL.format([(64, 500), (60, 500), (64, 400)]))[:3],
            *(laps(ROOT, "-c", _START + _IMAGE.format(m))[0] for m in (32, 64)),
        ]
        for _ in range(_REPEATS)
    ]
    times = np.median(rounds, axis=0)
    names = [f"the example at {RELEASE}", "the example", "then 121 samples", "then 400 points"]
    names += ["an image of 128²", "an image of 256²"]
    rows = [[name, f"{t:.2f}", f"{t / times[0]:.3f}"] for name, t in zip(names, times, strict=True)]
    table("The first answer", ["", "s", "ratio"], rows)


def demo(old: Path) -> None:
    """`jaxrecon demo`."""
    then, now = (laps(tree, "-m", "jaxrecon", "demo")[0] for tree in (old, ROOT))
    table("The demo", [f"s at {RELEASE}", "s", "ratio"], [[f"{then:.0f}", f"{now:.0f}", f"{now / then:.2f}"]])


def automatic(old: Path) -> None:
    """The batches of `benchmarks.speed automatic`."""
    k = sampling.jittered(256)
    clean = np.array([f.samples(k) for f in random_signals(64, 256)])
    np.savez(old / "given.npz", k=k, clean=clean, noisy=examples.add_noise(clean, 40))
    then, now = (laps(tree, "-c", _START + _BATCHES.format(old / "given.npz"))[:-1] for tree in (old, ROOT))
    parts = {"the first batch, compiled": slice(1), "40 dB": slice(1, None, 2), "clean": slice(2, None, 2)}
    rows = []
    for name, part in parts.items():
        before, after = statistics.median(then[part]), statistics.median(now[part])
        rows.append([name, f"{before:.2f}", f"{after:.2f}", f"{after / before:.2f}"])
    table("64 signals with unknown edges", ["", f"s at {RELEASE}", "s", "ratio"], rows)


SECTIONS = {f.__name__: f for f in (first, demo, automatic)}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= SECTIONS.keys():
        sys.exit(f"The sections are: {', '.join(SECTIONS)}.")
    archive = subprocess.check_output(["git", "archive", RELEASE, "jaxrecon"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(scratch, filter="data")
        for section in sys.argv[1:] or SECTIONS:
            SECTIONS[section](Path(scratch))
