"""What `tune_image` minimises: a loss against targets, or the error in samples that are held out."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int, PRNGKeyArray

from .._base.batching import each
from .._base.settings import holds_network
from .._base.tracing import pinned, unpinned
from .._image.arguments import ImageArguments
from .._image.border import fitted_to_object
from .._image.diagnosis import pattern_doubts
from .._image.grid import Grid
from .._image.method import ImageMethod, Picture
from .._image.operators.base import Images
from .._image.pattern import Pattern
from .._image.result import pixels_of
from .._image.scan import Scan
from .._image.scanner import Scanner
from .._verbs.batches import stream
from .._verbs.image import for_tracing
from .objective import Loss, any_bits, spread
from .parameters import Settings, assigned

Simulation = Callable[[Float[Array, "n d"], Int[Array, ""], PRNGKeyArray], Complex[Array, "channels n"]]
_KEYS = "threefry2x32"
_HELD_OUT = 0.2  # of the spectrum. More would tune for another scan, and less makes the loss noisy
_CENTRE = 0.15  # the depth in the band that is never held out, since no scan lacks it


class Model(eqx.Module):
    """All that can be trained."""

    method: ImageMethod
    frequencies: Float[ArrayLike, "n d"]  # in cycles per field of view


class Examples(NamedTuple):
    """One row per image. What all images share, or a simulation makes, is None here."""

    number: Int[ArrayLike, " b"]
    key: Int[ArrayLike, "b 2"]  # as plain numbers, which can be padded and sharded
    samples: Complex[ArrayLike, "b channels n"] | None
    targets: Inexact[ArrayLike, "b ..."] | None
    weights: Float[ArrayLike, "b channels n"] | None
    sensitivities: Complex[ArrayLike, "b channels *size"] | None
    start: Inexact[ArrayLike, "b channels *size"] | None = None  # an `Unrolled`'s, if that never changes


class _Made(ImageMethod, listed=False):
    """An image that is there already."""

    images: Images

    def picture(self, scan: Scan) -> Picture:
        return Picture(self.images)


class ImageObjective(eqx.Module):
    """A model → its loss. The examples stay on the host, and go to the devices a batch at a time."""

    examples: Examples
    shared: ImageArguments  # but for the frequencies and the samples
    band: Float[ArrayLike, " d"] | None  # in cycles per field of view, if the frequencies are trained
    simulation: Simulation | None
    loss: Loss
    grid: Grid
    on_lattice: bool
    real: bool
    batch_size: int
    has_targets: bool
    devices: tuple[Any, ...] | None = eqx.field(static=True)

    def __len__(self) -> int:
        return np.shape(self.examples.number)[0]

    def batch(self, index: Int[np.ndarray, " rows"], key: PRNGKeyArray) -> Examples:
        """Some of the images, with new draws."""
        return jax.tree.map(lambda array: array[index], self.examples)._replace(key=keys_of(key, len(index)))

    def frequencies(self, model: Model) -> Float[Array, "n d"]:
        """Within the band, and in the caller's units."""
        if self.band is None:
            return jnp.asarray(self.shared.frequencies)
        band = jnp.asarray(self.band)[None]
        # `clip` would halve the derivative of those that start on the rim.
        cycles = jnp.where(
            abs(model.frequencies) <= band, model.frequencies, jnp.sign(model.frequencies) * band
        )
        return cycles / jnp.asarray(self.shared.fov)[None]

    def __call__(self, model: Model) -> tuple[Float[Array, ""], Int[Array, ""]]:
        """The loss, and the status bits that any image has."""
        values, status = self._predictions(model, {}, self.examples._replace(targets=None))
        return _loss_of(self.loss, values, self.examples.targets), any_bits(status)

    def on_all(self, model: Model, settings: Settings) -> tuple[ArrayLike, ArrayLike]:
        """The loss for the model with these settings, and each image's status. It runs outside `jit`."""
        values, status = self._streamed(ImageObjective._predictions, model, settings)
        return _loss_of(self.loss, values, self.examples.targets), status

    def with_starts(self, start: ImageMethod) -> "ImageObjective":
        """With each image's start made once, for samples and a `start` that stay as they are."""
        starts = self._streamed(ImageObjective._starts, start)
        return dataclasses.replace(self, examples=self.examples._replace(start=starts))

    def _streamed(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(self, *arguments, examples)` of all the examples, a batch at a time."""
        bound = eqx.Partial(function, dataclasses.replace(self, examples=None), *arguments)
        return stream(bound, self.examples._replace(targets=None), chunk_size=self.batch_size, progress=False)

    def _spread(self, function: Callable[..., Any], examples: Examples, *arguments: Any) -> Any:
        """The same of a batch, of which each device sees only its own examples."""
        bound = eqx.Partial(function, dataclasses.replace(self, examples=None), *arguments)
        return spread(bound, examples, self.devices)

    def _predictions(self, model: Model, settings: Settings, examples: Examples) -> tuple[Array, Array]:
        """Each image's status, after its values or, without targets, its errors in what was held out."""
        model = assigned(model, settings) if settings else model
        if self.simulation is not None:
            # It closes over its pictures, which `shard_map` refuses if they lie on explicit axes.
            explicit = jax.sharding.get_abstract_mesh().explicit_axes
            own = dataclasses.replace(self, devices=None) if explicit else self
            examples = examples._replace(samples=own._spread(ImageObjective._simulated, examples, model))
        return self._spread(ImageObjective._reconstructed, examples, model)

    def _simulated(self, model: Model, examples: Examples) -> Complex[Array, "b channels n"]:
        k, like = self.frequencies(model), jnp.asarray(self.shared.samples)

        def one(example: Any) -> Array:
            assert self.simulation is not None
            with unpinned():
                samples = self.simulation(k, example.number, _keys(example)[0])
            return samples.reshape(like.shape).astype(like.dtype)

        return each(one, examples, np.shape(examples.number))

    @pinned
    def _reconstructed(self, model: Model, examples: Examples) -> tuple[Array, Array]:
        method: Any = for_tracing(model.method, jnp.result_type(self.shared.fov))

        def predict(scan: Scan, start: Images | None, key: PRNGKeyArray) -> Array:
            if not self.has_targets:
                return _held_out_errors(scan, method, key)
            own = method if start is None else eqx.tree_at(lambda old: old.start, method, _Made(start))
            return pixels_of(scan, own.picture(scan))[0]

        values, status = self._of_scans(predict, self.frequencies(model), examples, holds_network(method))
        return values, status | method.validity()

    def _starts(self, start: ImageMethod, examples: Examples) -> Images:
        return self._spread(ImageObjective._pictures, examples, start)

    @pinned
    def _pictures(self, start: ImageMethod, examples: Examples) -> Images:
        method, k = for_tracing(start, jnp.result_type(self.shared.fov)), jnp.asarray(self.shared.frequencies)
        return self._of_scans(
            lambda scan, *_: method.picture(scan).images, k, examples, holds_network(method)
        )[0]

    def _of_scans(
        self, function: Callable[..., Array], k: Float[Array, "n d"], examples: Examples, together: bool
    ) -> tuple[Array, Int[Array, " b"]]:
        """`function(scan, start, key)` of each image, and its status."""
        _, fov, weights, like, maps, shift = jax.tree.map(jnp.asarray, self.shared)

        def set_up(example: Examples | None) -> tuple[Scanner, Int[Array, ""]]:
            own: Any = (None, None) if example is None else (example.weights, example.sensitivities)
            own = eqx.combine(own, (weights, maps))
            scanner = Scanner(Pattern(k, own[0], fov, self.grid), self.on_lattice, shift, own[1], self.real)
            return scanner, pattern_doubts(scanner, len(like))

        common = set_up(None) if examples.weights is None and examples.sensitivities is None else None

        def one(example: Any) -> tuple[Array, Int[Array, ""]]:
            scanner, doubts = common or set_up(example)
            scan = Scan(fitted_to_object(scanner, example.samples), example.samples)
            return function(scan, example.start, _keys(example)[1]), scan.status | doubts

        return each(one, examples, np.shape(examples.number), together)


@eqx.filter_jit
@pinned
def _loss_of(loss: Loss, values: Array, targets: Any) -> Float[Array, ""]:
    targets = jnp.zeros_like(values) if targets is None else targets
    return loss(values.reshape(targets.shape), targets)


def keys_of(key: PRNGKeyArray, count: int) -> Int[np.ndarray, "count 2"]:
    """One for each of so many images."""
    return np.asarray(jax.random.bits(key, (count, 2), jnp.uint32))


def _keys(example: Any) -> PRNGKeyArray:
    """One for its simulation, and one for what is held out."""
    return jax.random.split(jax.random.wrap_key_data(example.key, impl=_KEYS))


def _held_out_errors(scan: Scan, method: ImageMethod, key: PRNGKeyArray) -> Complex[Array, "channels n"]:
    """Scaled so that their mean square is like that of the error of the pixels."""
    pattern, held = scan.pattern, _held_out(scan.pattern, key)
    rest = scan.on(pattern.grid, ~held)
    misfit = scan.misfit(rest.size * method.picture(rest).images)
    return scan.unit * misfit * jnp.sqrt(pattern.weights * held[None] * misfit.size / _HELD_OUT)


def _held_out(pattern: Pattern, key: PRNGKeyArray) -> Bool[Array, " n"]:
    """Whole cells of the spectrum. A single sample of a spoke would be told by its neighbours."""
    cells = jax.random.bernoulli(key, _HELD_OUT, (math.prod(pattern.grid.size),))
    return cells[pattern.nearest] & (pattern.depth > _CENTRE)
