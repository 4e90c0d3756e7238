"""What a method is. It says what it needs and what it does, so no verb asks which one it has.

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

from .._base.errors import InputError
from .._base.numerics import power, safe_divide, safe_sqrt
from .._base.status import Status, flag
from .._base.tracing import concrete
from .._image.encoding import Images
from .._image.scan import Scan
from .._problem.extent import Extent
from .._problem.layout import Layout
from .._problem.sampling import Sampling
from .matrices import LinearMap
from .settings import settings

METHODS: dict[str, type["Method"]] = {}
"""Every method that has been defined, by name."""
_MOST = 0.5  # of the samples' power


class Result(eqx.Module):
    """What `reconstruct` returns.

    Attributes:
        values: the signal at `x`. NaN where `status` holds an error.
        edges: sorted. Found edges have the batch's shape in front. Where signals have fewer than
            others, or under `jit`, they are padded with the domain's upper end, which has no effect.
        method: the one given or, for `Auto`, the `Hybrid` that it chose, with the batch's shape in
            front of each setting. With `edges` it can be passed to `plan`.
        residual: the misfit to the samples before filtering, relative to their norm.
        status: `Status` bits; 0 if all is well.
        noise: the rms noise of a sample of weight 1 that `Auto` worked with; else None.
        weights: from `Auto`, the weights of the samples, with 0 for those that it set aside; else None.
    """

    values: Inexact[Array, "*batch p"]
    edges: Float[Array, "... e"]
    method: "Method"
    residual: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    noise: Float[Array, "*batch"] | None
    weights: Float[Array, "*batch n"] | None = None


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


class Picture(NamedTuple):
    """What a method makes of an image's samples."""

    images: Images  # on the working grid
    method: "Method"
    noise: Float[Array, ""] | None  # in the caller's units, if the method chose its own settings
    undimmed: bool = False  # the values of coarser pixels are to be `undimmed_means`, and not linear ones


class Method(eqx.Module):
    """The base class of the methods, for annotations and `isinstance`.

    Its methods and class variables are the package's own, and may change in any release.
    """

    # A method is a small immutable pytree whose fields are the arguments that build it.
    per_piece: ClassVar[tuple[str, ...]] = ()  # the settings that may have one value per piece
    lists: ClassVar[tuple[str, ...]] = ()  # those that may have any length
    tables: ClassVar[tuple[str, ...]] = ()  # and those that have two axes
    tunable: ClassVar[tuple[str, ...]] = ()  # those that are real, not negative, and have a gradient
    uses_edges: ClassVar[bool] = True
    pads: ClassVar[bool] = False  # it is so slow to compile that nearby sizes are better shared
    adaptive: ClassVar[bool] = True  # it looks at each signal, and finds the edges if they are not known

    def __init_subclass__(cls, listed: bool = True, **options: Any) -> None:
        super().__init_subclass__(**options)
        if listed:
            METHODS[cls.__name__] = cls

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            known = concrete(value) if eqx.is_array(value) else None
            if known is None:
                return repr(value)
            return np.array2string(known, separator=", ", threshold=20, formatter={"float": "{:.4g}".format})

        return f"{type(self).__name__}({', '.join(f'{k}={show(v)}' for k, v in settings(self).items())})"

    def most_pieces(self) -> int:
        """How many pieces an adaptive method may find."""
        return 1

    def sizes(self, extent: Extent) -> Any:
        """The static shapes that it needs, as a pytree with no leaves. Runs before compiling."""
        return None

    def solve(self, signal: Signal, sizes: Any) -> Result:
        """The reconstruction. Runs inside `jit`."""
        raise InputError(f"`method` is {self!r}, which only others derive from: give jaxrecon.Hybrid(), say.")

    def picture(self, scan: Scan) -> Picture:
        """The reconstruction of an image. Runs inside `jit`."""
        raise InputError(
            f"{type(self).__name__} is for signals: give an image Auto(), EdgeAdaptive() or Frame()."
        )

    def as_stored(self) -> Self:
        """An equal method whose settings the constructor accepts, even after an optimiser has moved them."""
        return self

    def shown(self, used: "Method", pieces: int | None) -> "Method":
        """What `result.method` holds, if `solve` returned `used` and found at most `pieces` pieces."""
        return used

    def smooth_form(self, m: np.ndarray) -> Self:
        """The method with no steps in its tunable settings, and no default that depends on them."""
        return self

    def check_shapes(self, pieces: int | None) -> None:
        """Raise unless the settings fit this many pieces (None: unknown)."""
        for name, value in settings(self).items():
            shape = np.shape(value)
            listed = name in self.lists and len(shape) == 1 and 0 not in shape
            listed |= name in self.tables and len(shape) == 2
            if not (shape == () or listed or (name in self.per_piece and shape == (pieces,))):
                raise InputError(
                    f"`method.{name}` has shape {shape}, and the number of pieces is "
                    f"{pieces or 'not known'}: give one number, or give the `edges` that it was chosen for. "
                    "A batch of methods goes through jax.vmap."
                )

    def validity(self) -> Int[Array, ""]:
        """`BAD_METHOD` if a setting that the constructor could not see is negative or not finite."""
        values = jax.tree.leaves([getattr(self, name) for name in self.tunable])
        valid = [(jnp.isfinite(value) & (value >= 0)).all() for value in values]
        return flag(Status.BAD_METHOD, ~jnp.array(valid, bool).all())


def check_method(method: Any, pieces: int | None) -> None:
    """Raise unless `method` is a method whose settings fit this many pieces (None: unknown)."""
    if not isinstance(method, Method):
        is_class = isinstance(method, type)
        hint = f"write {method.__name__}()" if is_class else "pass one, such as jaxrecon.Hybrid()"
        raise InputError(f"`method` is {method!r}, which is not a method: {hint}.")
    method.check_shapes(pieces)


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


class FixedMethod(Method, listed=False):
    """A method that is linear in the samples, so that one operator serves every signal."""

    adaptive: ClassVar[bool] = False

    @abc.abstractmethod
    def operator(self, sampling: Sampling, layout: Layout, sizes: Any) -> Operator:
        """Do all the work that does not depend on the samples."""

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
        return Result(layout.present(fit.values), layout.edges, Method(), residual, status, None)

    def shown(self, used: Method, pieces: int | None) -> Method:
        return self
