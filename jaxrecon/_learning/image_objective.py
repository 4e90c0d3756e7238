"""What `tune_image` minimises: a loss against targets, or the error in samples that are held out."""

import dataclasses
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Inexact, Int, PRNGKeyArray

from .._base.batching import each, items_at_once
from .._base.settings import holds_network
from .._base.tracing import pinned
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
from .._verbs.batches import distribute
from .._verbs.image import WORKING_IMAGES, for_tracing
from .objective import Loss, any_bits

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
    """A model → its loss."""

    examples: Examples
    shared: ImageArguments  # but for the frequencies and the samples
    band: Float[ArrayLike, " d"] | None  # in cycles per field of view, if the frequencies are trained
    simulation: Simulation | None
    loss: Loss
    grid: Grid
    on_lattice: bool
    real: bool
    devices: tuple[Any, ...] | None = eqx.field(static=True)

    def __len__(self) -> int:
        return np.shape(self.examples.number)[0]

    @property
    def width(self) -> int:
        """Roughly how many numbers the work on one image takes."""
        return WORKING_IMAGES * np.shape(self.shared.samples)[0] * math.prod(self.grid.size)

    def rows(self, index: Int[Array, " rows"], key: PRNGKeyArray) -> "ImageObjective":
        """The same for some of the images, with new draws."""
        some = jax.tree.map(lambda array: jnp.asarray(array)[index], self.examples)
        return dataclasses.replace(self, examples=some._replace(key=keys_of(key, len(index))))

    def parts(self) -> list["ImageObjective"]:
        """So few images each that a call takes them all at once, and a network runs in no loop."""
        size = items_at_once(self.width)
        rows = (operator.itemgetter(slice(start, start + size)) for start in range(0, len(self), size))
        return [dataclasses.replace(self, examples=jax.tree.map(some, self.examples)) for some in rows]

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

    @pinned
    def __call__(self, model: Model) -> tuple[Float[Array, ""], Int[Array, ""]]:
        """The loss, and the status bits that any image has."""
        batch = eqx.Partial(ImageObjective._predictions, self, model)
        columns = self.examples._replace(number=jnp.asarray(self.examples.number)[:, None], targets=None)
        values, status = (batch if self.devices is None else distribute(batch, self.devices))(columns)
        targets = self.examples.targets
        targets = jnp.zeros_like(values) if targets is None else jnp.asarray(targets)
        return self.loss(values.reshape(targets.shape), targets), any_bits(status)

    def _predictions(self, model: Model, examples: Examples) -> tuple[Array, Int[Array, " b"]]:
        """Each image's values or, without targets, its weighted errors in what was held out."""
        method: Any = for_tracing(model.method, jnp.result_type(self.shared.fov))

        def predict(scan: Scan, start: Images | None, key: PRNGKeyArray) -> Array:
            if self.examples.targets is None:
                return _held_out_errors(scan, method, key)
            own = method if start is None else eqx.tree_at(lambda old: old.start, method, _Made(start))
            return pixels_of(scan, own.picture(scan))[0]

        values, status = self._of_scans(predict, self.frequencies(model), examples, holds_network(method))
        return values, status | method.validity()

    @eqx.filter_jit
    @pinned
    def with_starts(self, start: ImageMethod) -> "ImageObjective":
        """With each image's start made once, for samples and a `start` that stay as they are."""
        method, k = for_tracing(start, jnp.result_type(self.shared.fov)), jnp.asarray(self.shared.frequencies)
        images, _ = self._of_scans(
            lambda scan, *_: method.picture(scan).images, k, self.examples, holds_network(method)
        )
        return dataclasses.replace(self, examples=self.examples._replace(start=images))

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
            for_noise, for_split = jax.random.split(jax.random.wrap_key_data(example.key, impl=_KEYS))
            samples = example.samples
            if self.simulation is not None:
                samples = (
                    self.simulation(k, example.number[0], for_noise).reshape(like.shape).astype(like.dtype)
                )
            scan = Scan(fitted_to_object(scanner, samples), samples)
            return function(scan, example.start, for_split), scan.status | doubts

        return each(one, examples, np.shape(examples.number)[:1], self.width, together)


def keys_of(key: PRNGKeyArray, count: int) -> Int[Array, "count 2"]:
    """One for each of so many images."""
    return jax.random.bits(key, (count, 2), jnp.uint32)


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
