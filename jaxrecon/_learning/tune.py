"""`tune`: choose a method's settings by gradient descent on training signals."""

import functools
import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import optax

from .._base.arrays import Numbers, as_array, whole_number
from .._base.errors import InputError
from .._base.method import Method
from .._base.progress import track
from .._base.settings import replace, settings
from .._base.status import report
from .._signal.methods.base import signal_method
from .._signal.problem.arguments import Arguments, gather
from .._signal.problem.checks import check_values
from .._signal.problem.extent import known_m
from .._verbs.edges import find_edges
from .descent import candidates
from .loop import Log, Tuned, from_the_host, row, train
from .objective import Loss, Objective, Signals, mean_squared_error
from .parameters import continuous, first_offsets, select

_STEPS_PER_CALL = 10  # which are too short to be worth a call each


@from_the_host
def tune(
    method: Method,
    frequencies: Numbers,
    samples: Numbers,
    x: Numbers,
    targets: Numbers | None = None,
    *,
    edges: Numbers | None = None,
    domain: Numbers = (0.0, 1.0),
    real: bool = False,
    weights: Numbers | None = None,
    free: Collection[str] | None = None,
    loss: Loss | None = None,
    noise: float | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 100,
    starts: int = 4,
    batch_size: int | None = None,
    seed: int = 0,
    devices: Sequence[Any] | None = None,
    progress: bool | None = None,
) -> Tuned:
    """Tune a `Hybrid` or a `Filter`. The result is never worse on these signals than `method`.

    The loss has local minima, so many settings are screened, and descents run side by side from
    the given one and the best others. A published method comes back in its smooth form, with the
    degree M held fixed. The arguments not listed here are those of `reconstruct`.

    Args:
        targets: the true values at `x`, one row per signal. Without them, the mean squared error
            is estimated from the samples.
        free: which of "delta", "alpha", "kappa", "ridge", "spread", "cycles", "decay" and "max_degree" may
            change. By default all that the method has. The last is a whole number, so it is searched for,
            and by default only where there is no prior to do its job.
        loss: a function of (values, targets), both of shape (signals, P). By default the mean
            squared error.
        noise: without targets, the rms noise of a sample of weight 1. By default estimated.
        optimizer: it works on the logarithms of the settings. By default Adam.
        steps: of each descent.
        starts: the number of descents. With 1, there is no screening.
        batch_size: signals per step. By default all, or 16 if each has its own frequencies, edges or weights.
        seed: for the starts, the batches and the estimate of the error.
        devices: spread the signals over these, as `distribute` does. By default over your mesh, if any.
        progress: show a progress bar. By default only in a terminal or a notebook.
    """
    if not (isinstance(method, Method) and method.tunable):
        raise InputError(f"`method` is {method!r}, which has nothing to tune: give a Hybrid or a Filter.")
    if targets is None and loss is not None:
        raise InputError("`loss` needs `targets`: without them only the mean squared error can be estimated.")
    if noise is not None and not (targets is None and 0 <= noise < math.inf):
        raise InputError(f"`noise` is {noise}: it must be finite and not negative, and is for targets=None.")
    steps, starts = whole_number("steps", steps, 1), whole_number("starts", starts, 1)
    arguments = gather(frequencies, samples=samples, x=x, edges=edges, domain=domain, weights=weights)
    check_values(arguments, bool(real))
    m = np.asarray(known_m(arguments))
    method = signal_method(method).smooth_form(m)
    searched = ("max_degree",) if settings(method).get("max_degree") is not None else ()
    usual = continuous(method) + searched * ("spread" not in continuous(method))
    free = select("free", usual if free is None else free, continuous(method) + searched)
    if not free:
        raise InputError("`free` is empty: name at least one setting.")

    objective = _objective(arguments, targets, bool(real), loss, devices)
    if targets is None:
        objective = objective.without_targets(noise, int(m), seed)
    if batch_size is None and objective.examples.own:
        batch_size = 16
    if batch_size is not None and whole_number("batch_size", batch_size, 1) >= len(objective):
        batch_size = None
    objective = objective.on_devices() if batch_size is None else objective

    pool = candidates(method, free, float(m), starts, seed)
    log = Log(objective, method, row(pool, 0), report)
    others = range(1, len(pool[free[0]]) if starts > 1 else 1)
    ranks = np.argsort([log.evaluate(row(pool, i)) for i in track(others, "Screening", progress)])
    losses = train(
        log,
        row(pool, np.array([0, *(1 + ranks[: starts - 1])])),
        first_offsets(method, free),
        _adam(steps) if optimizer is None else optax.with_extra_args_support(optimizer),
        steps=steps,
        batch_size=batch_size,
        every=1,
        at_once=_STEPS_PER_CALL,
        seed=seed,
        progress=progress,
    )
    if "max_degree" in free:
        for degree in range(int(pool["max_degree"][0]) + 1):
            log.evaluate(log.best | {"max_degree": np.asarray(degree)})
    return Tuned(replace(method, **log.best), np.array([*losses[:-1], log.loss]))


@functools.cache
def _adam(steps: int) -> optax.GradientTransformationExtraArgs:
    return optax.adam(optax.cosine_decay_schedule(0.15, steps, 0.05), b1=0.8, b2=0.95)


def _objective(
    arguments: Arguments,
    targets: Numbers | None,
    real: bool,
    loss: Loss | None,
    devices: Sequence[Any] | None,
) -> Objective:
    """Check the training data, and give it one row per signal."""
    k, domain, weights, samples, x, edges = arguments
    batch, options = np.shape(samples)[:-1], {"domain": domain, "real": real, "weights": weights}
    if edges is None:
        found = find_edges(k, samples, **options)
        edges = np.asarray(found.locations)[..., : int(found.count.max())]
    if targets is not None:
        targets = as_array("targets", targets, complex_ok=True)
        if targets.shape != (shape := (*batch, arguments.points)):
            raise InputError(f"`targets` has shape {targets.shape}, not {shape}: give the values at `x`.")
        if not np.isfinite(targets).all():
            raise InputError(
                f"`targets{np.argwhere(~np.isfinite(targets))[0].tolist()}` is not finite: remove that point."
            )

    def rows(array: Any) -> Any:
        last = np.shape(array)[-1]
        return np.broadcast_to(array, (*batch, last)).reshape(math.prod(batch), last)

    options |= {"frequencies": k, "x": x, "edges": edges}
    own = {name: np.ndim(options[name]) > 1 for name in ("frequencies", "edges", "weights")}
    signals = Signals(
        rows(samples),
        None if targets is None else rows(targets),
        *(rows(options.pop(name)) if is_own else None for name, is_own in own.items()),
    )
    return Objective(
        signals, options, loss or mean_squared_error, None if devices is None else tuple(devices)
    )
