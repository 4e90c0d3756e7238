"""From options to arguments, and the checks that come before any work."""

import contextlib
import dataclasses
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from .. import files
from .._base.errors import InputError
from ..files._bart import is_bart, pair
from ..files._disk import MAX_POINTS, check_target, quoted
from ..files._headers import UNITS_OF_X, Magnitude, Phase
from ..files._method import known_methods
from ..files._nifti_file import nifti_files
from ..files._results import companion
from ..files._samples import Units
from . import cache
from .terminal import say

if TYPE_CHECKING:
    from .._base.method import Method

_N = TypeVar("_N", int, float)
_FARTHEST = 8  # lengths of the domain from 0. In float32 that costs one of the digits
_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


@dataclasses.dataclass(frozen=True)
class Source:
    """The input file, and what the options say about it."""

    path: Path
    domain: tuple[float, float]
    real: bool
    frequencies: str
    samples: str | None
    weights: str | None
    axis: int | None
    units: Units
    sign: int
    magnitude: Magnitude | None
    phase: Phase | None
    precision: str

    def __post_init__(self) -> None:
        if not -np.inf < self.domain[0] < self.domain[1] < np.inf:
            raise InputError(f"--domain is {self.domain}: give two finite numbers, the lower one first.")
        if self.precision == "float32" and max(map(abs, self.domain)) > _FARTHEST * np.ptp(self.domain):
            raise InputError(
                f"--domain is {self.domain}, too far from 0 for float32 to tell its points apart: leave "
                "--precision out."
            )

    @contextlib.contextmanager
    def open(self) -> Iterator[tuple[files.Samples, dict[str, Any]]]:
        """The file's content, and the arguments that every function of the library takes.

        Meanwhile JAX works in the precision that was asked for.
        """
        import jax

        samples = None if self.samples is None else [name.strip() for name in self.samples.split(",")]
        with (
            files.open_samples(
                self.path,
                frequencies=self.frequencies,
                samples=samples,
                weights=self.weights,
                axis=self.axis,
                units=self.units,
                sign=self.sign,
                magnitude=self.magnitude,
                phase=self.phase,
            ) as data,
            jax.enable_x64(self.precision == "float64"),
        ):
            self._tell_unit(data.unit)
            yield data, {"domain": self.domain, "real": self.real, "weights": data.weights}

    def _tell_unit(self, unit: str | None) -> None:
        if unit is None:
            return
        if unit.startswith("rad") != (self.units == "radians"):
            say(f"warning: The frequencies are in {unit}, but are read as {self.units}: check --units.")
        say(f"note: The frequencies are in {unit}, so x and --domain are in {UNITS_OF_X[unit]}.")

    def checked_batch(self, data: files.Samples, edges: list[float] | None) -> Any:
        """The samples as a batch. What would spoil every signal raises now, with its index."""
        from .._signal.problem.arguments import gather
        from .._signal.problem.checks import check_values

        single = data.samples[:] if len(data.samples.shape) == 1 else None
        arguments = gather(
            data.frequencies, samples=single, edges=edges, domain=self.domain, weights=data.weights
        )
        check_values(arguments, self.real)
        return data.samples if single is None else single[None]

    def grid(self, points: int) -> np.ndarray:
        """The midpoints of equal cells."""
        return self.domain[0] + (self.domain[1] - self.domain[0]) * (np.arange(points) + 0.5) / points


def default_points(frequencies: np.ndarray) -> int:
    """Enough to show all that the samples resolve."""
    return max(2 * len(frequencies), 1000)


def start(
    inputs: Sequence[Path], *, output: Path | None = None, plot: Path | None = None, points: int | None = None
) -> None:
    """Refuse what cannot work, then switch on float64 and the compilation cache."""
    if points is not None and not 1 <= points <= MAX_POINTS:
        raise InputError(f"--points is {points:,}: give a number from 1 to the limit of {MAX_POINTS:,}.")
    if plot is not None and plot.suffix.lower() not in _PICTURES:
        raise InputError(f"--plot is {plot}: end its name in one of {', '.join(_PICTURES)}.")
    outputs = [file for path in (output, plot) if path is not None for file in _files_of(path)]
    inputs = [
        file for path in inputs for file in nifti_files(path) or (pair(path) if is_bart(path) else [path])
    ]
    for path in outputs:
        check_target(path)
    for a, b in [*itertools.product(outputs, inputs), *itertools.combinations(outputs, 2)]:
        if a.resolve() == b.resolve() or (a.exists() and b.exists() and a.samefile(b)):
            raise InputError(f"Writing {a} would replace {b}: give another name.")

    import jax

    jax.config.update("jax_enable_x64", True)
    cache.switch_on()


def _files_of(path: Path) -> Sequence[Path]:
    """All that an output of this name consists of."""
    suffix = path.suffix.lower()
    return (
        pair(path) if suffix == ".cfl" else (path, companion(path)) if suffix in (".csv", ".tsv") else (path,)
    )


def refuse(kind: str, options: dict[str, Any]) -> None:
    """Raise if any of these options was given, since they mean nothing for this kind of input."""
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(f"--{given[0]} has no effect on {kind}: leave it out.")


def parse_sides(option: str, text: str, kind: Callable[[str], _N]) -> tuple[_N, ...]:
    """Up to three numbers, such as 256 or 256,128."""
    with contextlib.suppress(ValueError):
        sides = tuple(kind(entry) for entry in re.split("[,x]", text))
        if len(sides) <= 3 and all(0 < side < np.inf for side in sides):
            return sides
    raise InputError(
        f"{option} is {quoted(text)}: give one number above 0, or one for each axis, as in 256,128."
    )


def parse_edges(text: str | None) -> list[float] | None:
    """A list such as 0.3,0.7; "none" for an empty one."""
    if text is None:
        return None
    try:
        return [] if text.strip().lower() == "none" else [float(entry) for entry in text.split(",")]
    except ValueError:
        raise InputError(
            f"The edges {quoted(text)} are not numbers: write them as 0.3,0.7 or none."
        ) from None


def choose_method(
    text: str, noise: float | None = None, max_edges: int | None = None, denoise: float | None = None
) -> "Method":
    """The method with this name, or in this file."""
    from .._base.settings import replace, settings
    from .._methods.auto import Auto
    from .._signal.methods.hybrid import Hybrid
    from .._signal.methods.polynomial import PiecewisePolynomial

    named = {name.lower(): kind for name, kind in known_methods().items()}
    named |= {
        "published": Hybrid.published,
        "hybridpublished": Hybrid.published,
        "polynomial": PiecewisePolynomial,
    }
    make = named.get(re.sub(r"[-_.]", "", text.lower()))
    if make is None and not (Path(text).exists() or text.lower().endswith(".json")):
        raise InputError(
            f"--method is {quoted(text)}: give auto, hybrid, published, filter, frame, polynomial, "
            "edge-adaptive or a JSON file."
        )
    method = files.load_method(text) if make is None else make()
    if denoise is not None:
        if "denoise" not in settings(method):
            raise InputError(f"--denoise has no effect on {type(method).__name__}: leave it out.")
        if not 0 <= denoise <= 1:
            raise InputError(f"--denoise is {denoise}: give a number from 0 to 1.")
        method = replace(method, denoise=denoise)
    if isinstance(method, Auto):
        changes = {"noise": noise, "max_edges": max_edges}
        return replace(method, **{name: value for name, value in changes.items() if value is not None})
    if noise is not None:
        raise InputError("--noise has no effect on a fixed method: leave it out, or use --method auto.")
    return method
