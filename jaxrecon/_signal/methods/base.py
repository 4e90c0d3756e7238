"""What a method for signals is.

To add a linear method, write one file with a `FixedMethod` and its `Operator`; `polynomial.py` is the
shortest example. Every verb, `Layer` and the method files then take it.
"""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from ..._base.arrays import Numbers
from ..._base.errors import InputError
from ..._base.method import Method, check_is_method
from ..._base.numerics import power, safe_divide, safe_sqrt
from ..._base.settings import settings
from ..._base.status import Status, flag
from ..problem.extent import Extent
from ..problem.layout import Layout
from ..problem.sampling import Sampling
from .matrices import LinearMap

_MOST = 0.5  # of the samples' power


class Result(eqx.Module):
    """What `reconstruct` returns.

    Attributes:
        values: the signal at `x`. NaN where `status` holds an error.
        edges: sorted. Found edges have the batch's shape in front. Where signals have fewer than
            others, or under `jit`, they are padded with the domain's upper end, which has no effect.
        method: a linear one that gives these values: the `Hybrid` that `Auto` chose; a `Hybrid` with the
            noise that it gauged; or else the one given. What was chosen has the batch's shape in front. With
            `edges` it can be passed to `plan`.
        residual: the misfit to the samples before filtering, relative to their norm.
        status: `Status` bits; 0 if all is well.
        noise: the rms noise of a sample of weight 1 that `Auto` worked with; else None.
        weights: from `Auto`, the weights of the samples, with 0 for those that it set aside; else None.
        error_bars: if they were asked for, one standard deviation of each value's whole error; else None.
        edge_error_bars: the same for each edge. They are 0 for edges that were given, and for padding.
    """

    values: Inexact[Array, "*batch p"]
    edges: Float[Array, "... e"]
    method: Method
    residual: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    noise: Float[Array, "*batch"] | None
    weights: Float[Array, "*batch n"] | None = None
    error_bars: Float[Array, "*batch p"] | None = None
    edge_error_bars: Float[Array, "... e"] | None = None


class Signal(eqx.Module):
    """One call's input. For a `FixedMethod` the samples may be a batch."""

    sampling: Sampling
    samples: Complex[Array, "*batch n"]  # on the unit domain
    domain: Float[Array, " 2"]  # this and the rest are in the caller's units
    x: Float[Array, " p"]
    edges: Float[Array, " e"]
    edges_known: bool = eqx.field(static=True)  # if not, `edges` is empty

    def layout(self, edges: Float[Array, " e"]) -> Layout:
        """The pieces and points for these edges."""
        return Layout(self.sampling, self.domain, edges, self.x)


class SignalMethod(Method, listed=False):
    """A method for signals. Unless it is a `FixedMethod`, it looks at each signal and finds the edges."""

    per_piece: ClassVar[tuple[str, ...]] = ()  # the settings that may have one value per piece
    uses_edges: ClassVar[bool] = True

    def most_pieces(self) -> int:
        """How many pieces an adaptive method may find."""
        return 1

    def sizes(self, extent: Extent) -> Any:
        """The static shapes that it needs, as a pytree with no leaves. Runs before compiling."""
        return None

    @abc.abstractmethod
    def solve(self, signal: Signal, sizes: Any) -> Result:
        """The reconstruction. Runs inside `jit`. `method` is None in it, unless settings were chosen."""

    def shown(self, used: Any, pieces: int | None) -> Method:
        """What `result.method` holds, if `solve` returned `used` and found at most `pieces` pieces."""
        return self

    def smooth_form(self, m: np.ndarray) -> Self:
        """The method with no steps in its tunable settings, and no default that depends on them."""
        return self

    def allows(self, name: str, shape: tuple[int, ...], pieces: int | None) -> bool:
        """Whether a setting may have this shape, with so many pieces (None: unknown)."""
        return shape == () or (name in self.per_piece and shape == (pieces,))

    def check_shapes(self, pieces: int | None) -> None:
        """Raise unless all settings fit this many pieces."""
        for name, value in settings(self).items():
            if not self.allows(name, np.shape(value), pieces):
                raise InputError(
                    f"`method.{name}` has shape {np.shape(value)}, and the number of pieces is "
                    f"{pieces or 'not known'}: give one number, or give the `edges` that it was chosen for. "
                    "A batch of methods goes through jax.vmap."
                )


def signal_method(method: Any) -> SignalMethod:
    """`method`, if it is one for signals."""
    check_is_method(method, "jaxrecon.Hybrid()")
    if not isinstance(method, SignalMethod):
        raise InputError(
            f"{type(method).__name__} is for images: use `reconstruct_image` and `tune_image`, or give a "
            "signal Hybrid()."
        )
    return method


def fitting_method(method: Any, pieces: int | None) -> SignalMethod:
    """The same, if also its settings fit this many pieces (None: unknown)."""
    method = signal_method(method)
    method.check_shapes(pieces)
    return method


class Fit(NamedTuple):
    """What an operator makes of the samples."""

    values: Inexact[Array, "*batch p"]  # at `layout.points`
    misfit: Complex[Array, "*batch n"]  # the samples, less those of the fit before any filtering
    status: Int[Array, "*#batch"] | int = 0


class Operator(eqx.Module):
    """A fixed method, set up for one sampling and one layout: a linear map of the samples."""

    @abc.abstractmethod
    def __call__(self, samples: Complex[Array, "*batch n"]) -> Fit:
        """The reconstruction, from samples on the unit domain."""

    @property
    def status(self) -> Int[Array, ""]:
        """What is known to be amiss before any samples are seen."""
        return jnp.int32(0)

    def for_plan(self, sampling: Sampling, layout: Layout) -> LinearMap:
        """The same map for many signals. An operator that can be multiplied out does so here."""
        return Stepwise(self, sampling, layout)


class Stepwise(LinearMap):
    """An operator as it is."""

    operator: Operator
    sampling: Sampling
    layout: Layout

    def __call__(self, samples: Complex[Array, "*batch given"]) -> Inexact[Array, "*batch p"]:
        return self.layout.present(self.operator(self.sampling.to_unit(samples)).values)


class FixedMethod(SignalMethod, listed=False):
    """A method whose set-up does not depend on the samples, so that one operator serves every signal."""

    @abc.abstractmethod
    def operator(self, sampling: Sampling, layout: Layout, sizes: Any) -> Operator:
        """Do all the work that does not depend on the samples."""

    def linear(self, noise: Numbers | None = None, size: Numbers | None = None) -> Self:
        """The method for a plan: it gauges nothing, and is for any `noise` and `size` that are given."""
        if noise is not None or size is not None:
            raise InputError(f"`noise` and `size` have no effect on {type(self).__name__}: use Hybrid().")
        return self

    def adjusted(self, sampling: Sampling) -> Sampling:
        """The sampling that the operator and the layout are built for."""
        return sampling

    def doubts(self, sampling: Sampling) -> Int[Array, ""]:
        """What the band lacks for this method."""
        return sampling.gaps

    def solve(self, signal: Signal, sizes: Any) -> Result:
        signal = dataclasses.replace(signal, sampling=self.adjusted(signal.sampling))
        layout = signal.layout(signal.edges)
        return self.result(self.operator(signal.sampling, layout, sizes), signal, layout)

    def result(self, operator: Operator, signal: Signal, layout: Layout) -> Result:
        """Apply this method's operator. The verb puts the method itself back, with `shown`."""
        fit = operator(signal.samples)
        return self.judged(fit._replace(status=fit.status | operator.status), signal, layout)

    def judged(self, fit: Fit, signal: Signal, layout: Layout) -> Result:
        """A fit in the caller's units, with its residual and its status."""
        size = jax.lax.stop_gradient(abs(signal.samples).max(axis=-1, keepdims=True))
        misfit, total = (
            power(safe_divide(y, size)) @ signal.sampling.weights for y in (fit.misfit, signal.samples)
        )
        residual = safe_sqrt(safe_divide(misfit, total))
        status = self.validity() | layout.status | fit.status
        status |= self.doubts(signal.sampling) | flag(Status.UNEXPLAINED, residual**2 > _MOST)
        status = jnp.broadcast_to(status, residual.shape)
        return Result(layout.present(fit.values), layout.edges, None, residual, status, None)  # pyright: ignore[reportArgumentType]
