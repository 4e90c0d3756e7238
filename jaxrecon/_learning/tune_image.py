"""`tune_image`: train a method for images, its network, and where it samples."""

import functools
import math
from collections.abc import Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from .._base.arrays import Numbers, whole_number
from .._base.errors import InputError
from .._base.method import Method
from .._base.status import report
from .._image.arguments import as_points, image_culprits
from .._image.diagnosis import MESSAGES
from .._image.method import image_method
from .image_objective import ImageObjective, Model, Simulation
from .loop import Log, Tuned, from_the_host, train
from .objective import Loss, mean_squared_error
from .parameters import FREQUENCIES, NETWORK, assigned, first_offsets, select, trainable, values_of
from .training_set import training_set

_BATCH = 4
_RATES = {"settings": 0.15, NETWORK: 2e-3, FREQUENCIES: 0.1}  # in logarithms; as is usual; in cycles
_WARM_UP, _LAST_RATE = 0.05, 0.02  # of the steps; of the highest rate
_EPOCHS_APART = 2  # between trials on all images, which then take about a seventh of the time


@from_the_host
def tune_image(
    method: Method,
    frequencies: Numbers,
    samples: Numbers | Simulation,
    targets: Numbers | None = None,
    *,
    shape: int | Sequence[int] | None = None,
    fov: Numbers = 1.0,
    real: bool = False,
    weights: Numbers | None = None,
    sensitivities: Numbers | None = None,
    band: Numbers | None = None,
    free: Collection[str] | None = None,
    loss: Loss | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 100,
    batch_size: int | None = None,
    seed: int = 0,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Tuned:
    """Train an `EdgeAdaptive` or an `Unrolled`. The result is never worse on these images than `method`.

    The arguments not listed here are those of `reconstruct_image`.

    Args:
        samples: shape (images, channels, N). Single-coil images need `samples[:, None]`, since channels share
            their edges. Or a function of (frequencies, the number of an image, a key of JAX's) that simulates
            that image's samples under `jit`, anew at each step.
        targets: the true pixel means, (images, *shape), or (images, channels, *shape) for several channels
            with no maps. Without them, a fifth of the spectrum is held out at each step, and predicted.
        sensitivities: one set, or one for each image.
        band: if `free` has "frequencies", they stay within it. By default it is that of the given ones.
        free: which of the method's settings may change: numbers such as "smoothing", "network", or "start"
            for all of that method's. By default all of them. "frequencies" needs a function for `samples`.
        loss: a function of (values, targets), for a batch. By default the mean squared error.
        optimizer: it sees the logarithms of the settings, the network's own arrays, and the frequencies in
            cycles per field of view. By default Adam, with a rate for each of the three.
        steps: of the optimiser.
        batch_size: images per step. By default 4 for each device.
        seed: for the batches, the simulation and what is held out.
        devices: spread each batch over these, as `distribute` does. By default over your mesh, if any.
        progress: show a progress bar. By default only in a terminal or a notebook.
    """
    method, steps = image_method(method).as_stored(), whole_number("steps", steps, 1)
    if targets is None and (loss is not None or callable(samples)):
        raise InputError(
            f"{'A function for `samples`' if loss is None else '`loss`'} needs `targets`: give them."
        )
    free = _free(method, free)
    moves = FREQUENCIES in free
    if moves and not callable(samples):
        raise InputError("To train the frequencies, `samples` must be a function that simulates them.")

    k = as_points(frequencies)
    band = abs(k).max(axis=0) if moves and band is None else band
    gathered, examples = training_set(k, samples, targets, shape, fov, weights, sensitivities, band, seed)
    shared, grid, on_lattice, _ = gathered
    sides = np.asarray(shared.fov)
    limits = sides * np.asarray(band, sides.dtype) if moves else None
    usual = _BATCH * (1 if devices is None else len(devices))
    batch_size = usual if batch_size is None else whole_number("batch_size", batch_size, 1)
    batch_size = min(batch_size, np.size(examples.number))
    objective = ImageObjective(
        examples,
        shared._replace(shift=None) if moves else shared,
        limits,
        samples if callable(samples) else None,
        loss or mean_squared_error,
        grid,
        on_lattice and not moves,
        bool(real),
        batch_size,
        targets is not None,
        None if devices is None else tuple(devices),
    )
    start = getattr(method, "start", None)
    if start is not None and "start" not in free and targets is not None and not callable(samples):
        objective = objective.with_starts(start)

    def tell(status: np.ndarray) -> None:
        whole = shared if examples.samples is None else shared._replace(samples=examples.samples)
        report(status, image_culprits(whole, status, 3, grid), MESSAGES, "images")

    model = Model(method, np.asarray(shared.frequencies) * sides)
    offsets = {"method": first_offsets(method, free)} | first_offsets(model, [FREQUENCIES] * moves)
    log = Log(objective, model, values_of(model, offsets), tell)
    losses = train(
        log,
        jax.tree.map(lambda value: np.asarray(value)[None], log.best),
        offsets,
        _adam(steps) if optimizer is None else optax.with_extra_args_support(optimizer),
        steps=steps,
        batch_size=batch_size,
        every=math.ceil(_EPOCHS_APART * len(objective) / batch_size),
        at_once=1,  # keeps a network out of loops: see `each`
        seed=seed,
        progress=progress,
    )
    best = assigned(model, jax.tree.map(jnp.asarray, log.best))
    return Tuned(best.method, np.array(losses), np.asarray(objective.frequencies(best)) if moves else None)


def _free(method: Method, wanted: Collection[str] | None) -> tuple[str, ...]:
    own = trainable(method)
    if not (free := select("free", own if wanted is None else wanted, (*own, FREQUENCIES))):
        raise InputError(f"There is nothing to tune in {method!r}: give an EdgeAdaptive or an Unrolled.")
    return free


@functools.cache
def _adam(steps: int) -> optax.GradientTransformationExtraArgs:
    def kind(path: tuple[Any, ...], _: Any) -> str:
        names = [getattr(entry, "key", None) for entry in path]
        return next((name for name in (NETWORK, FREQUENCIES) if name in names), "settings")

    def adam(rate: float) -> optax.GradientTransformation:
        warm_up = math.floor(_WARM_UP * steps)
        return optax.adam(
            optax.warmup_cosine_decay_schedule(0.0, rate, warm_up, steps, _LAST_RATE * rate), b2=0.99
        )

    by_kind: dict[Any, Any] = {name: adam(rate) for name, rate in _RATES.items()}
    return optax.partition(by_kind, functools.partial(jax.tree.map_with_path, kind))
