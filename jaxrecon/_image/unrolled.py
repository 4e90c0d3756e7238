"""`Unrolled`: a network in turn with the samples (Aggarwal, Mani and Jacob's MoDL, 2019)."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from .._base.arrays import Numbers, whole_number
from .._base.errors import InputError
from .._base.numerics import rescaled
from .._base.settings import reals, replace
from .._base.status import Status, flag
from .._base.tracing import unpinned
from .method import ImageMethod, Picture, image_method
from .operators.base import Images
from .operators.nonuniform import usual_tolerance
from .operators.system import System
from .scan import Scan
from .solving.implicit import solve_implicitly

_MOST_ROUNDS = 1000
_WRITTEN_OUT = 10  # rounds. More would compile too long, though a CPU is slow at convolutions in a loop
_CHANNELS = (
    "Each channel of `samples` gives it two, or one with real=True; with `sensitivities` they count as one. "
    "A batch of single-coil images is samples[:, None]."
)
_CLOSURES = (
    "On a mesh its weights must be leaves of a pytree: write eqx.Partial(apply, weights), not a lambda."
)


class Unrolled(ImageMethod, listed=False):
    """Rounds of z = network(f), and then f = argmin Σ w |A f - y|² + strength Σ |f - z|².

    The second step is that of `Encoding.solve`, with density weights. Its derivatives are implicit, so their
    memory does not grow with `steps`. With a fixed denoiser this is plug-and-play; `tune_image` trains one.

    Args:
        network: any Equinox module or function from a real array (channels, *size) to a better one of that
            shape. A complex image has twice its channels: all real parts, then all imaginary ones. It is
            scaled to an rms of about 1, and lies on the working grid, which is at least twice as fine as the
            band. All rounds share the network. It gets the floating type of its own weights, the widest
            if they differ, and the caller's `jax.default_matmul_precision`.
        strength: the network's say. At 1 it is as large as that of the samples. Its sign has no effect.
        rounds: how often the network is called.
        start: the method that makes the first f, such as `EdgeAdaptive()`. By default it is that for z = 0.
        steps: the most that each solution takes. Too few make the derivatives inexact.

    >>> Unrolled(lambda image: image, rounds=3).rounds
    3
    """

    network: Callable[[Array], Array]
    strength: Float[ArrayLike, ""]
    rounds: int = eqx.field(static=True)
    start: ImageMethod | None
    steps: int = eqx.field(static=True)
    tunable: ClassVar[tuple[str, ...]] = ("strength",)

    def __init__(
        self,
        network: Callable[[Array], Array],
        strength: Numbers = 0.5,
        *,
        rounds: int = 5,
        start: Any = None,
        steps: int = 100,
    ):
        if not callable(network) or isinstance(network, type):
            raise InputError(f"`network` is {network!r}: give an Equinox module or a function, of an image.")
        self.network, self.strength = network, reals("strength", strength)
        self.rounds = whole_number("rounds", rounds, 1, _MOST_ROUNDS)
        self.start, self.steps = (
            None if start is None else image_method(start),
            whole_number("steps", steps, 1),
        )

    def picture(self, scan: Scan) -> Picture:
        system = scan.system
        if self.start is None:
            first = Picture(self._consistent(system, jnp.zeros_like(system.right)))
        else:
            first = self.start.picture(scan)

        def next_round(images: Images, _: None) -> tuple[Images, None]:
            return self._consistent(system, self._proposal(images)), None

        images, _ = jax.lax.scan(
            next_round, first.images, length=self.rounds, unroll=self.rounds <= _WRITTEN_OUT
        )
        return Picture(images, status=first.status)

    def _proposal(self, images: Images) -> Images:
        is_complex = jnp.iscomplexobj(images)
        given = jnp.concatenate([images.real, images.imag]) if is_complex else images
        remedy = f"It must map a real array of shape {given.shape}, which is (channels, *size), to another."
        try:
            with unpinned():
                parts = self.network(given.astype(_input_type(self.network, given.dtype)))
        except Exception as error:
            hint = _CLOSURES if isinstance(error, NotImplementedError) else f"{remedy} {_CHANNELS}"
            error.add_note(f"This is from `network`. {hint}")
            raise
        if getattr(parts, "shape", None) != given.shape or jnp.iscomplexobj(parts):
            raise InputError(f"`network` returns {jax.tree.map(jax.typeof, parts)}. {remedy} Does it pad?")
        parts = parts.astype(given.dtype)
        return jax.lax.complex(*jnp.split(parts, 2)) if is_complex else parts

    def _consistent(self, system: System, near: Images) -> Images:
        strength = abs(jnp.asarray(self.strength))
        change, _ = solve_implicitly(
            lambda images: system.operator.normal(images) + rescaled(images, strength),
            system.right - system.operator.normal(near),
            len(system.pixel),
            usual_tolerance(system.pixel.dtype),
            self.steps,
        )
        return near + change

    def as_stored(self) -> "Unrolled":
        start = None if self.start is None else self.start.as_stored()
        return replace(self, strength=abs(self.strength), start=start)  # pyright: ignore[reportArgumentType]

    @property
    def follows_guide(self) -> bool:
        return self.start is not None and self.start.follows_guide

    def validity(self) -> Int[Array, ""]:
        own = flag(Status.BAD_METHOD, ~jnp.isfinite(self.strength))
        return own if self.start is None else own | self.start.validity()


def _input_type(network: Any, otherwise: Any) -> Any:
    """The real type that holds the network's weights. Those of one byte are for storage, and do not count."""
    weights = [a for a in jax.tree.leaves(network) if eqx.is_inexact_array(a) and a.dtype.itemsize > 1]
    with jax.numpy_dtype_promotion("standard"):
        return jnp.finfo(jnp.result_type(*weights)).dtype if weights else otherwise
