"""The paper's theory as tools. Frequencies are in cycles per domain, and lengths are fractions of it.

The bounds are Song and Xia's (arXiv 2601.16124) for the method as published. They hold up to
constants that depend on f, which are taken as 1: they show trends, and are far from sharp.
For the error that noise causes, see `Plan.error_bars`.
"""

import dataclasses
import math

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ._base.arrays import whole_number
from ._base.errors import InputError
from ._signal.problem.arguments import gather
from ._signal.problem.checks import check_values
from ._signal.problem.sampling import Sampling
from ._signal.stages.frame import stable_modes, usual_modes
from ._signal.stages.hdaf import hdaf, mollifier

__all__ = [
    "FrameConstants",
    "best_delta",
    "conditions",
    "extrapolation_bound",
    "extrapolation_degree",
    "filter_bound",
    "frame_constants",
    "hdaf",
    "mollifier",
]

_SILVER = math.log(1 + math.sqrt(2))


@dataclasses.dataclass(frozen=True)
class FrameConstants:
    """What the theory needs to know of a sampling pattern.

    Attributes:
        lower, upper: the frame bounds A and B, with A‖f‖² ≤ Σ |f̂(λ_j)|² ≤ B‖f‖².
        admissibility: the least c₀ with |Ω[j, l]| ≤ c₀/(1 + |j - l|).
        m: the highest frequency, rounded.
        stable_modes: the largest n that the pattern's gaps allow in practice.
    """

    lower: float
    upper: float
    admissibility: float
    m: int
    stable_modes: int

    @property
    def modes(self) -> int:
        """The n that the theory allows (equation 3.2): A m/(A + 2c₀²), rounded down."""
        return math.floor(self._share * self.m + 1e-9)

    @property
    def _share(self) -> float:
        return self.lower / (self.lower + 2 * self.admissibility**2)


def frame_constants(frequencies: ArrayLike, modes: int | None = None) -> FrameConstants:
    """The constants of a pattern, over the functions with modes |l| ≤ `modes`.

    Finitely many samples bound only such a space. By default it is that of `Hybrid.published()`.

    >>> constants = frame_constants(range(-30, 31))
    >>> round(constants.lower, 9), round(constants.admissibility, 9), constants.modes
    (1.0, 1.0, 10)
    """
    arguments = gather(np.asarray(frequencies), domain=(0.0, 1.0))
    check_values(arguments, False)
    sampling = Sampling(arguments.frequencies, arguments.weights, arguments.domain, False)
    m, stable = int(sampling.m), max(int(stable_modes(sampling)), 0)
    n = min(stable, int(usual_modes(m))) if modes is None else whole_number("modes", modes, 0)
    k, l = np.sort(np.asarray(frequencies, float)), np.arange(-n, n + 1)
    if len(k) * len(l) > 1 << 26:
        raise InputError("`frequencies` and `modes` make too large a matrix: ask for fewer modes.")
    omega, j = np.sinc(k[:, None] - l), np.arange(len(k)) - abs(k).argmin()
    singular = np.linalg.svd(omega, compute_uv=False)
    c0 = (abs(omega) * (1 + abs(j[:, None] - l))).max()
    return FrameConstants(
        float(singular[-1] ** 2) * (len(l) <= len(k)), float(singular[0] ** 2), float(c0), m, stable
    )


def conditions(constants: FrameConstants, alpha: float, kappa: float) -> tuple[bool, bool]:
    """Whether ακ < 1/(2 ln(1 + √2)), and whether κ/α ≤ A²/2(A + 2c₀²)². The bounds need both.

    >>> conditions(frame_constants(range(-30, 31)), alpha=1, kappa=1 / 15)
    (True, False)
    """
    _positive(alpha=alpha, kappa=kappa)
    return bool(alpha * kappa < 1 / (2 * _SILVER)), bool(kappa / alpha <= constants._share**2 / 2)


def _rates(constants: FrameConstants, alpha: float, kappa: float, analyticity: float) -> tuple[float, float]:
    """How fast, per cell, the mollifier's error and the frame's fall: ln τ and (θ - 1 - ln θ)κ."""
    if not all(conditions(constants, alpha, kappa)) or not analyticity > 1:
        raise InputError(
            f"The bounds need `analyticity` > 1, alpha * kappa < {1 / (2 * _SILVER):.4g} and "
            f"kappa / alpha <= {constants._share**2 / 2:.4g} for this pattern: lower `kappa`."
        )
    theta = alpha * constants._share**2 / (2 * kappa)
    mollified = min(kappa * math.log(analyticity), 1 / (4 * alpha) - kappa * _SILVER)
    return mollified, (theta - 1 - math.log(theta)) * kappa


def filter_bound(
    constants: FrameConstants,
    distance: ArrayLike,
    alpha: float,
    kappa: float,
    *,
    analyticity: float = math.inf,
) -> Float[np.ndarray, "..."]:
    """The bound on the filter's error at a distance d from an edge.

        m^(9/4) τ^(-md) + (A + 2B)(2n + 1) exp(-(θ - 1 - ln θ)κmd) / A√(2πκmd)

    with τ = min(η^κ, exp(1/4α)/(1 + √2)^κ) and θ = αn²/2κm². `analyticity` is η, which grows with
    how far f continues into the complex plane.
    """
    _positive(distance=distance)
    mollified, framed = _rates(constants, alpha, kappa, analyticity)
    cells = constants.m * np.asarray(distance)
    size = (1 + 2 * constants.upper / constants.lower) * (2 * constants._share * constants.m + 1)
    frame_error = size * np.exp(-framed * cells) / np.sqrt(2 * np.pi * kappa * cells)
    return constants.m**2.25 * np.exp(-mollified * cells) + frame_error


def extrapolation_degree(error: float, rho: float, *, size: float = 1.0) -> int:
    """M* = log(Q/ε)/log ρ, rounded down: the degree to extrapolate with.

    The values on [-1, 1] are off by at most ε = `error`, and the function is at most Q = `size` in
    the ellipse with foci ±1 whose semi-axes sum to ρ.

    >>> extrapolation_degree(1e-6, rho=4)
    9
    """
    _positive(error=error, size=size, **{"rho - 1": rho - 1})
    return max(math.floor(math.log(size / error) / math.log(rho) + 1e-9), 0)


def _decay(delta: ArrayLike, width: float, rho: float) -> tuple[np.ndarray, np.ndarray]:
    """The paper's r* and α*: the error at the edge is that of the filter to the power α*."""
    _positive(delta=delta, **{"width - delta": width - np.asarray(delta), "rho - width/2": rho - width / 2})
    r = (math.sqrt(width) + np.sqrt(delta)) ** 2 / (2 * rho)
    return r, -np.log(r) / np.log(2 * rho / (width - np.asarray(delta)))


def extrapolation_bound(
    error: ArrayLike, delta: ArrayLike, width: float, rho: float, *, size: float = 1.0
) -> Float[np.ndarray, "..."]:
    """Q^(1 - α*) ε^α*/(1 - r*): the bound on the error within δ of an edge; infinite if r* ≥ 1.

    The filter is off by at most ε = `error` on the rest of a piece of length ξ = `width`. f is at
    most Q = `size` in the ellipse with foci at the piece's ends whose semi-axes sum to ρ. Then
    r* = (√ξ + √δ)²/2ρ and α* = -log r*/log(2ρ/(ξ - δ)).
    """
    _positive(error=error, size=size)
    r, exponent = _decay(delta, width, rho)
    return np.where(r < 1, size * (np.asarray(error) / size) ** exponent / np.where(r < 1, 1 - r, 1), np.inf)


def best_delta(
    constants: FrameConstants,
    width: float,
    rho: float,
    alpha: float,
    kappa: float,
    *,
    analyticity: float = math.inf,
) -> float:
    """The δ that minimises ε^α*, where ε = m^(9/4) exp(-ηmδ) bounds the filter's error beyond δ.

    η is the slower of the two rates in `filter_bound`; `width` and `rho` are those of
    `extrapolation_bound`.
    """
    from scipy.optimize import minimize_scalar

    rate, m = min(_rates(constants, alpha, kappa, analyticity)), constants.m
    _positive(width=width, **{"rho - width/2": rho - width / 2})
    # ε < 1 above the first, and r* < 1 below the second.
    low = 2.25 * math.log(m) / max(rate * m, 1e-300)
    high = min(width, (math.sqrt(2 * rho) - math.sqrt(width)) ** 2)
    if low >= high:
        raise InputError(f"With m = {m} the bound is above 1 for every delta: raise m, `width` or `rho`.")

    def logarithm(delta: float) -> float:
        return float(_decay(delta, width, rho)[1] * rate * m * (low - delta))

    return float(minimize_scalar(logarithm, bounds=(low, high), options={"xatol": 1e-10})["x"])  # pyright: ignore


def _positive(**values: ArrayLike) -> None:
    for name, value in values.items():
        if not (np.isfinite(value) & (np.asarray(value) > 0)).all():
            raise InputError(f"`{name}` is {value}: it must be positive and finite.")
