"""What can go wrong: flags that compiled code returns, and their errors and warnings."""

import enum
import warnings
from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from .errors import InputError, ReconstructionWarning
from .tracing import concrete


class Status(enum.IntFlag):
    """The bits of `result.status`; 0 means that all is well.

    Outside `jit` and `vmap`, a bit of `Status.ERROR` raises `InputError` and any other bit
    warns. `Status(int(result.status)).message` gives the cause and the remedy; for an image, read
    `fov` where it says `domain`.
    """

    OK = 0
    BAD_FREQUENCIES = 1 << 0
    BAD_SAMPLES = 1 << 1
    BAD_POINTS = 1 << 2
    BAD_EDGES = 1 << 3
    BAD_DOMAIN = 1 << 4
    BAD_WEIGHTS = 1 << 5
    BAD_METHOD = 1 << 6
    NARROW_PIECE = 1 << 7
    SPIKE = 1 << 8
    INTERPOLATED = 1 << 9
    WRAPPED = 1 << 10
    DIVERGED = 1 << 11
    BEYOND_GRID = 1 << 12
    UNDERSAMPLED = 1 << 13
    OSCILLATION = 1 << 14
    UNEXPLAINED = 1 << 15
    WIDE_GAPS = 1 << 16
    NARROW_BAND = 1 << 17
    UNSTABLE = 1 << 18
    NOT_CONVERGED = 1 << 19
    TOO_MANY_EDGES = 1 << 20
    EDGE_NOT_FOUND = 1 << 21
    POOR_FIT = 1 << 22
    SET_ASIDE = 1 << 23
    UNEVEN_NOISE = 1 << 24
    OUTSIDE_DOMAIN = 1 << 25
    WRONG_SIGN = 1 << 26
    PIXELS = 1 << 27
    POINT_MASS = 1 << 28
    ONE_SIDED = 1 << 29
    HOLE = 1 << 30
    ERROR = (1 << 8) - 1

    @property
    def message(self) -> str:
        """The cause and remedy of each bit that is set."""
        return " ".join(text for bit, text in _MESSAGES.items() if self & bit) or "No problem was found."


_MESSAGES = {
    Status.BAD_FREQUENCIES: "`frequencies` must be finite: remove the entry or give it weight 0.",
    Status.BAD_SAMPLES: "`samples` must be finite: remove the entry or give it weight 0.",
    Status.BAD_POINTS: "`x` must be finite: remove the entry.",
    Status.BAD_EDGES: "`edges` must be finite and lie in `domain`: give both in the units of `x`.",
    Status.BAD_DOMAIN: "`domain` must be finite and increasing, even once rounded: give (a, b) with a < b.",
    Status.BAD_WEIGHTS: (
        "`weights` must be finite, not negative and not all 0: use 0 to drop a sample. Any `sensitivities` "
        "must be finite too, and not all 0; and any `guide` finite."
    ),
    Status.BAD_METHOD: (
        "`method` has a setting that is negative, not finite, or too large for the samples: "
        "check delta, alpha, kappa, ridge and noise, or ask for fewer modes or a lower degree."
    ),
    Status.NARROW_PIECE: (
        "`edges` leave a piece no wider than 2 delta, where the published method has nothing to "
        "extrapolate from: lower `delta` or use Hybrid()."
    ),
    Status.WIDE_GAPS: (
        "The gaps between `frequencies` are too wide for `domain`. They must be in cycles per unit "
        "of x: if they are in radians, divide them by 2 pi; otherwise check `domain`."
    ),
    Status.NARROW_BAND: (
        "`frequencies` reach less than one cycle across `domain`, so no detail can be recovered. "
        "If they are in cycles per pixel, give `domain` in pixels."
    ),
    Status.UNDERSAMPLED: (
        "There are too few samples for the channels given, so the image may be aliased: give the channels' "
        "`sensitivities`, or more samples. Too large a `fov`, or `frequencies` in radians, does the same."
    ),
    Status.SPIKE: (
        "A sample stands far above its neighbours, and draws stripes across the image: if it is a spike, "
        "give it weight 0, or in a Cartesian file set it to 0."
    ),
    Status.INTERPOLATED: (
        "The outer part of the spectrum is empty, as after zero filling, interpolation or a filter, so "
        "ringing may remain: give weight 0 to zeros that were not measured, or use the acquired matrix."
    ),
    Status.WRAPPED: (
        "The image jumps across its whole range between neighbouring pixels, as a wrapped phase does, and "
        "those jumps get blurred: unring the complex image, magnitude times exp(i phase), instead."
    ),
    Status.DIVERGED: (
        "The image is not finite, or fits the samples worse than a constant would: use Auto(), or float64, "
        "or check the settings of `method`."
    ),
    Status.BEYOND_GRID: (
        "The grid does not suit `frequencies`, and any that are too high for it were left out: check their "
        "units, `fov` and `band`. Under `jit` the grid is a guess, unless `band` is given."
    ),
    Status.UNSTABLE: (
        "The samples barely determine the result, so errors in them are strongly amplified: check "
        "`edges` for a very narrow piece, or ask for fewer modes, a lower degree or a smaller delta."
    ),
    Status.NOT_CONVERGED: (
        "The matrix-free path did not converge: raise `ridge`, lower `modes` or `alpha`, or pass "
        "matrix_free=False."
    ),
    Status.TOO_MANY_EDGES: "There are more edges than `max_edges`, so the weakest are not listed: raise it.",
    Status.EDGE_NOT_FOUND: (
        "No edge was found near an entry of `guess`, so that entry was left as it is. For an image: one of "
        "the curves lies off its edge."
    ),
    Status.SET_ASIDE: (
        "A sample that stands far out from its neighbours was set aside, and has 0 in `result.weights`: "
        "give it weight 0, or mend it."
    ),
    Status.WRONG_SIGN: (
        "The samples suit the mirror image of `domain`, as if their exponent had the other sign: if their "
        "kernel is exp(+2 pi i k x), negate `frequencies`; otherwise check `domain`."
    ),
    Status.OUTSIDE_DOMAIN: (
        "The samples show an edge outside `domain`: widen or move it to hold the whole signal."
    ),
    Status.PIXELS: (
        "The samples look like a DFT of n pixels, whose jumps are too sharp for an integral: multiply them "
        "by sinc(k/n)/n, with k in cycles per domain, and start `domain` half a pixel before the first."
    ),
    Status.ONE_SIDED: (
        "`frequencies` lie on one side of 0, which leaves half of a complex signal open: if the signal is "
        "real, pass real=True."
    ),
    Status.HOLE: (
        "`frequencies` leave a hole around 0, so what varies slowly is not determined: sample there too, "
        "or if the signal rides on a carrier, use Auto() or subtract it from `frequencies`."
    ),
    Status.UNEVEN_NOISE: (
        "What the fit leaves is spread over the domain as noise is, but its size changes with frequency: "
        "if it is noise, give `weights`, one over each sample's variance."
    ),
    Status.POINT_MASS: (
        "The signal holds a point mass, or a peak too narrow for the samples, so its area is known but its "
        "height is not: see `result.method.features`, or sample higher frequencies."
    ),
    Status.UNEXPLAINED: (
        "The fit leaves most of the samples unexplained: check `domain`, `real`, `edges` and the sign of "
        "`frequencies`, or allow more modes."
    ),
    Status.OSCILLATION: (
        "The signal oscillates right up to an edge or an end, faster than this Hybrid can follow there: "
        "use Auto(), or Hybrid(delta=0, alpha=0). An edge that is given a little off has the same effect: "
        "leave `edges` out to have them found."
    ),
    Status.POOR_FIT: (
        "The samples do not look like a piecewise smooth signal plus noise, so ringing may remain: "
        "check `domain`, `real` and `edges`, or sample higher frequencies."
    ),
}


def flag(bit: Status, condition: Bool[ArrayLike, "*shape"]) -> Int[Array, "*shape"]:
    """`bit` where `condition` holds, else 0."""
    return jnp.where(condition, jnp.int32(bit), jnp.int32(0))


def report(
    status: Int[ArrayLike, "*batch"],
    culprits: Mapping[Status, str] | None = None,
    messages: Mapping[Status, str] | None = None,
    items: str = "signals",
) -> None:
    """Raise or warn if `status` is known. `culprits` names the entries to blame; `messages` rewords."""
    flags = concrete(status)
    if flags is None or not flags.any():
        return
    for bit, text in {**_MESSAGES, **(messages or {})}.items():
        hit = (flags & bit) != 0
        if not hit.any():
            continue
        if bit & Status.ERROR:
            raise InputError(f"{(culprits or {}).get(bit, '')}{text}")
        where = (
            "" if hit.all() else f"{hit.sum()} of {hit.size} {items}, first {np.argwhere(hit)[0].tolist()}: "
        )
        warnings.warn(where + (culprits or {}).get(bit, "") + text, ReconstructionWarning, stacklevel=3)
