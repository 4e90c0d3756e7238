"""`Auto` against `Frame` on every kind of input: `python -m benchmarks.sweep [SEED ...]`.

One problem of each kind in `kinds.py`, for m from 4 to 256, and from clean samples to 20 dB.
"""

import sys
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

import jaxrecon
from jaxrecon import Frame

from .kinds import KINDS, Problem, sweep
from .problems import X
from .timing import table

WORSE, MUCH_WORSE = 1.1, 1.5
UNSEEN = range(601, 606)  # seeds that no constant was adjusted on
_FEW = 30  # samples, with which little can be told from a wave
_LENGTHS = (129, 513)  # shorter problems are padded with weights of 0, to save compilations


class Trial(NamedTuple):
    """How one problem went."""

    kind: str
    ratio: float  # of the rms error to that of `Frame`
    warned: bool
    samples: int
    fits_the_model: bool


def trial(kind: str, problem: Problem) -> Trial:
    """Both methods get the samples, and `real` where the problem declares it."""
    count = len(problem.samples)
    padding = 0, min(length for length in _LENGTHS if length >= count) - count
    k, y, weights = (np.pad(v, padding) for v in (problem.frequencies, problem.samples, np.ones(count)))
    ours, plain = (
        jaxrecon.reconstruct(k, y, X, method=method, real=problem.real, weights=weights, throw=False)
        for method in (None, Frame())
    )
    ratio = problem.error(ours.values) / problem.error(plain.values)
    return Trial(kind, ratio, bool(ours.status), count, problem.fits_the_model)


def row(name: str, trials: list[Trial]) -> list[str | int]:
    """A line of the table."""
    ratios, warned = np.array([t.ratio for t in trials]), np.array([t.warned for t in trials])
    worse, long = ~(ratios <= WORSE), np.array([t.samples > _FEW for t in trials])
    return [name, len(trials), f"{np.median(ratios):.2g}", f"{ratios.max():.2f}"] + [
        int(chosen.sum()) for chosen in (worse, ~(ratios <= MUCH_WORSE) & long, warned)
    ]


def main(seeds: Sequence[int]) -> None:
    """Print the table."""
    jax.config.update("jax_enable_x64", True)
    trials = [trial(kind, problem) for seed in seeds for (kind, _, _), problem in sweep(seed).items()]
    rows = [row(kind.replace("_", " "), [t for t in trials if t.kind == kind]) for kind in KINDS]
    rows += [row("all", trials), row("those that fit the model", [t for t in trials if t.fits_the_model])]
    header = [
        "",
        "problems",
        "median",
        "worst",
        f"above {WORSE}",
        f"above {MUCH_WORSE}, of over {_FEW} samples",
        "warned",
    ]
    table("The rms error over that of Frame", header, rows)


if __name__ == "__main__":
    main([*map(int, sys.argv[1:])] or UNSEEN)
