"""The images that `tune_image` is given, checked: what they share, and what each has of its own."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import as_array, first_entry
from .._base.errors import InputError
from .._image.arguments import Gathered, gather_image
from .._image.grid import Sizes
from .image_objective import Examples, keys_of


def training_set(
    k: Any, samples: Any, targets: Any, shape: Any, fov: Any, weights: Any, maps: Any, band: Any, seed: int
) -> tuple[Gathered, Examples]:
    """The arguments of the first image, which stand for all, and a row for each."""
    dimensions, key, simulated = k.shape[1], jax.random.key(seed), callable(samples)
    if targets is not None:
        targets = _as_targets(targets, dimensions)
        shape = targets.shape[-dimensions:] if shape is None else shape
    if simulated:
        first = np.atleast_2d(np.asarray(samples(jnp.asarray(k), jnp.asarray(0), key)))
        assert targets is not None  # `tune_image` has refused a simulation without them
        samples = np.broadcast_to(first, (len(targets), *first.shape))
    y = _as_batch(samples)
    own_maps = _own_maps(maps, len(y), dimensions)
    gathered = gather_image(k, y, shape, fov, weights, maps if own_maps is None else own_maps[0], band)
    if targets is not None:
        _check_fit(targets.shape, len(y), y.shape[1] if maps is None else 1, gathered.grid.shape)

    given: Any = gathered.arguments
    own_weights = given.weights if given.weights.ndim == 3 else None
    examples = Examples(
        np.arange(len(y)),
        keys_of(key, len(y)),
        None if simulated else given.samples,
        targets,
        own_weights,
        None if own_maps is None else own_maps.astype(given.samples.dtype),
    )
    shared = given._replace(samples=given.samples[0])
    shared = shared if own_weights is None else shared._replace(weights=own_weights[0])
    return gathered._replace(arguments=shared), examples


def _as_targets(given: Any, dimensions: int) -> np.ndarray:
    targets = np.asarray(as_array("targets", given, complex_ok=True))
    if targets.ndim <= dimensions or not targets.size:
        raise InputError(f"`targets` has shape {targets.shape}: give (images, *shape), even for one image.")
    if not np.isfinite(targets).all():
        raise InputError(f"{first_entry('targets', targets, ~np.isfinite(targets))}It must be finite.")
    return targets


def _as_batch(samples: Any) -> Any:
    y = as_array("samples", samples, complex_ok=True)
    if y.ndim != 3:
        raise InputError(
            f"`samples` has shape {y.shape}: give (images, channels, N). Rows of a 2D array would be "
            "the channels of one image, and share their edges: for single-coil images give samples[:, None], "
            "and for one image samples[None]."
        )
    return y


def _own_maps(given: Any, count: int, dimensions: int) -> Any:
    """A set for each image, or None if they share one."""
    if given is None or (maps := as_array("sensitivities", given, complex_ok=True)).ndim != dimensions + 2:
        return None
    if len(maps) != count:
        raise InputError(f"`sensitivities` has shape {maps.shape}: give one set, or {count}.")
    return maps


def _check_fit(given: Sizes, count: int, channels: int, shape: Sizes) -> None:
    """One channel may go with its axis or without."""
    with_axis = (count, channels, *shape)
    usual = with_axis if channels > 1 else (count, *shape)
    if given not in (usual, with_axis):
        raise InputError(f"`targets` has shape {given}, but the reconstructions have {usual}.")
