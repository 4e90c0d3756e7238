"""The methods: small immutable pytrees of settings. `_pipeline` says what they compute."""

import math
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ._arguments import Numbers, as_array, whole_number
from ._errors import InputError
from ._numerics import concrete

Variant = Literal["repaired", "published", "smoothed"]
VARIANTS = ("repaired", "published", "smoothed")
TUNABLE = ("delta", "alpha", "kappa")
DEFAULT_DEGREE, MAX_DEGREE, MAX_EDGES = 24, 64, 256

# The paper's constants suit a domain of length 2π. At α = 2π the mollifier's decay in space,
# exp(-2π²d/α), matches the filter's decay in frequency, exp(-αd/2), on a domain of length 1.
ALPHA = 2 * math.pi
_KAPPA = 1.2  # puts the cut-off √(2κ/α) m at the paper's 0.6 m


@jax.tree_util.register_static
class Count(int):
    """A whole number that is part of a pytree's structure, so `jit` and `grad` leave it alone."""


def _reals(name: str, value: Numbers, below: float = math.inf) -> Float[ArrayLike, "..."]:
    """A setting as an array, so that it is traced and differentiated; checked if it is known."""
    array = as_array(name, value)
    array = array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    known = concrete(array)
    if known is not None and not ((known >= 0) & (known < below)).all():
        bound = "finite" if below == math.inf else f"below {below} (it is a fraction of the domain)"
        raise InputError(f"`{name}` is {known}: it must be {bound}, and not negative.")
    return array


def _counts(
    name: str, value: Numbers | None, least: int, most: float = math.inf
) -> Int[ArrayLike, "..."] | None:
    """A whole-number setting: static if it is one plain number, else an array."""
    if value is None:
        return None
    array = as_array(name, value)
    known = concrete(array)
    if not jnp.issubdtype(array.dtype, jnp.integer):
        raise InputError(f"`{name}` is {value}: give a whole number.")
    if known is not None and known.size:
        whole_number(name, int(known.min()), least, most)
        whole_number(name, int(known.max()), least, most)
    return Count(array) if isinstance(array, np.ndarray) and array.ndim == 0 else array


def _variant(variant: Variant) -> Variant:
    if variant not in VARIANTS:
        raise InputError(f"`variant` is {variant!r}: choose one of {', '.join(VARIANTS)}.")
    return variant


class Method(eqx.Module):
    """The base class of the methods, for annotations and `isinstance`. Not for subclassing."""

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            known = concrete(value) if eqx.is_array(value) else None
            if known is None:
                return repr(value)
            return np.array2string(known, separator=", ", threshold=20, formatter={"float": "{:.4g}".format})

        return f"{type(self).__name__}({', '.join(f'{k}={show(v)}' for k, v in settings(self).items())})"


class Frame(Method):
    """Stage 1 alone: the Fourier series fitted by least squares. It rings at the jumps.

    Args:
        modes: n, for the modes |l| ≤ n. By default every mode up to the highest frequency is
            fitted, and those that the pattern samples too thinly are damped.
    """

    modes: Int[ArrayLike, ""] | None

    def __init__(self, modes: int | None = None):
        self.modes = _counts("modes", modes, 0)


class Filter(Method):
    """Stages 1 and 2: the frame, filtered point by point. Accurate only away from the edges.

    The arguments are those of `Hybrid`, and `modes` is that of `Frame`.
    """

    alpha: Float[ArrayLike, "..."]
    kappa: Float[ArrayLike, "..."]
    modes: Int[ArrayLike, ""] | None
    variant: Variant = eqx.field(static=True)

    def __init__(
        self,
        alpha: Numbers = ALPHA,
        kappa: Numbers = _KAPPA,
        *,
        modes: int | None = None,
        variant: Variant = "repaired",
    ):
        self.alpha, self.kappa = _reals("alpha", alpha), _reals("kappa", kappa)
        self.modes, self.variant = _counts("modes", modes, 0), _variant(variant)

    @classmethod
    def published(
        cls, modes: int | None = None, *, alpha: Numbers = 1.0, kappa: Numbers = 1 / 15
    ) -> "Filter":
        """The paper's filter reconstruction, to the letter. See `Hybrid.published`."""
        return cls(alpha, kappa, modes=modes, variant="published")


class Hybrid(Method):
    """Song and Xia's hybrid method (arXiv 2601.16124), repaired so that it converges.

    Piecewise polynomials take the jumps out. The remainder goes through the frame, the adaptive
    filter and stable extrapolation, and the two parts are added. The result is linear in the
    samples. `delta`, `alpha`, `kappa` and `degree` are one number, or one per piece from the left.

    Args:
        delta: δ, the distance from an edge within which values are extrapolated, as a fraction
            of the domain. By default 1/(4m), where m is the highest frequency in cycles per domain.
            Narrow pieces use less, and 0 turns extrapolation off.
        alpha: α. At distance d from an edge the filter has γ² = α d m. 0 turns it off.
        kappa: κ. The filter's order is κ d m, so it cuts off near √(2κ/α) m.
        modes: n, for the remainder's modes |l| ≤ n. By default 0.6 m.
        degree: of the polynomials; -1 for none. By default as high as is stable, up to
            `max_degree`.
        max_degree: by default 24. A lower one lets less noise through.
        ridge: the ratio of noise to remainder that is expected in a mode. It damps the frame,
            and makes the polynomials rely on the frequencies above `modes`. An array of B values
            is a profile, with entry b at frequency m ((b + ½)/B)².
        extrapolation_degree: M. By default 3; in the paper, 4 + mδ.
        variant: "repaired"; "published", see `Hybrid.published`; or "smoothed", the published
            method with its steps in the order and at δ made smooth, as `tune` returns it.

    >>> float(Hybrid(delta=0.01).delta)
    0.01
    """

    delta: Float[ArrayLike, "..."] | None
    alpha: Float[ArrayLike, "..."]
    kappa: Float[ArrayLike, "..."]
    modes: Int[ArrayLike, ""] | None
    degree: Int[ArrayLike, "..."] | None
    max_degree: Int[ArrayLike, ""] | None
    ridge: Float[ArrayLike, "..."] | None
    extrapolation_degree: Int[ArrayLike, ""] | None
    variant: Variant = eqx.field(static=True)

    def __init__(
        self,
        delta: Numbers | None = None,
        alpha: Numbers = ALPHA,
        kappa: Numbers = _KAPPA,
        *,
        modes: int | Int[Array, ""] | None = None,
        degree: Numbers | None = None,
        max_degree: int | None = None,
        ridge: Numbers | None = None,
        extrapolation_degree: int | None = None,
        variant: Variant = "repaired",
    ):
        self.variant = _variant(variant)
        if variant != "repaired" and not (degree is None and max_degree is None and ridge is None):
            raise InputError(
                "The published method has no `degree` or `ridge`: leave them out, or use Hybrid()."
            )
        if degree is not None and max_degree is not None:
            raise InputError("`degree` leaves nothing for `max_degree` to limit: give only one of them.")
        if variant == "repaired" and degree is None and max_degree is None:
            max_degree = DEFAULT_DEGREE
        self.max_degree = _counts("max_degree", max_degree, 0, MAX_DEGREE)
        self.delta = None if delta is None else _reals("delta", delta, below=0.5)
        self.alpha, self.kappa = _reals("alpha", alpha), _reals("kappa", kappa)
        self.modes, self.degree = _counts("modes", modes, 0), _counts("degree", degree, -1, MAX_DEGREE)
        self.ridge = _reals("ridge", 0.1 if ridge is None else ridge) if variant == "repaired" else None
        self.extrapolation_degree = _counts("extrapolation_degree", extrapolation_degree, 0, MAX_DEGREE)

    @classmethod
    def published(
        cls,
        modes: int | None = None,
        *,
        delta: Numbers = 1 / 40,
        alpha: Numbers = 1.0,
        kappa: Numbers = 1 / 15,
    ) -> "Hybrid":
        """The paper to the letter. With these constants it does not converge: see docs/method.md.

        The paper takes `modes` = 0.6 m for jittered frequencies and 2 m^0.6 for log ones. The
        default is 0.6 m, or as many as are stable if that is fewer.
        """
        return cls(delta, alpha, kappa, modes=modes, variant="published")


class PiecewisePolynomial(Method):
    """Generalized sampling: one polynomial per piece, fitted to the samples by least squares.

    The fastest method, and the best in noise if each piece is well described by a low degree.

    Args:
        degree: one number, or one per piece. By default as high as is stable, up to 24.
    """

    degree: Int[ArrayLike, "..."] | None

    def __init__(self, degree: Numbers | None = None):
        self.degree = _counts("degree", degree, -1, MAX_DEGREE)


class Auto(Method):
    """Let each signal choose the settings of a `Hybrid`, which `result.method` then holds.

    Args:
        noise: the rms noise of a sample of weight 1, in the samples' units. By default estimated.
        max_edges: the most edges to look for when none are given.
    """

    noise: Float[ArrayLike, ""] | None
    max_edges: int = eqx.field(static=True)

    def __init__(self, noise: Numbers | None = None, *, max_edges: int = 16):
        self.noise = None if noise is None else _reals("noise", noise)
        self.max_edges = whole_number("max_edges", max_edges, 1, MAX_EDGES)


METHODS = {kind.__name__: kind for kind in (Auto, Hybrid, Filter, Frame, PiecewisePolynomial)}


def edge_limit(method: Method) -> int:
    """The most edges to look for when this method is given none."""
    return (method if isinstance(method, Auto) else Auto()).max_edges


def settings(method: Method) -> dict[str, Any]:
    """The method's fields, which are also the arguments that build it again."""
    return {name: getattr(method, name) for name in method.__dataclass_fields__}


def replace(method: Any, **changes: Any) -> Any:
    """A copy of a method with some settings changed."""
    return type(method)(**settings(method) | changes)


def check_shapes(method: Method, pieces: int | None) -> None:
    """Raise unless `method` is a method whose settings fit this many pieces (None: unknown)."""
    if not isinstance(method, Method):
        hint = (
            f"write {method.__name__}()"
            if isinstance(method, type)
            else "pass one, such as jaxrecon.Hybrid()"
        )
        raise InputError(f"`method` is {method!r}, which is not a method: {hint}.")
    for name, value in settings(method).items():
        shape = np.shape(value)
        if name == "ridge":
            fits = len(shape) <= 1 and 0 not in shape
        else:
            fits = shape == () or (name in (*TUNABLE, "degree") and shape == (pieces,))
        if not fits:
            raise InputError(
                f"`method.{name}` has shape {shape}, and the number of pieces is {pieces or 'not known'}: "
                "give one number, or give the `edges` that it was chosen for. A batch of methods goes "
                "through jax.vmap."
            )


def invalid(method: Method) -> Bool[Array, ""]:
    """Whether a setting that the constructor could not see is negative or not finite."""
    reals = [jnp.ravel(leaf) for leaf in jax.tree.leaves(method) if eqx.is_inexact_array(leaf)]
    return jnp.array([~(jnp.isfinite(leaf) & (leaf >= 0)).all() for leaf in reals], bool).any()
