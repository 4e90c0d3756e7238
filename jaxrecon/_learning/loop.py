"""The loop that `tune` and `tune_image` share: descend, and keep the best that was seen."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float, PRNGKeyArray, PyTree

from .._base.errors import InputError
from .._base.method import Method
from .._base.progress import track
from .._base.sharding import concrete_mesh, is_numbers, on_host, on_their_device
from .._base.tracing import at_top_level, traced
from .._verbs.batches import as_mesh
from .descent import Problem, Runs, descend
from .parameters import Settings

_P = ParamSpec("_P")


class Tuned(eqx.Module):
    """What `tune` and `tune_image` return.

    Attributes:
        method: the best that was seen.
        losses: the loss of the given method, then the lowest seen after each step.
        frequencies: those that go with the method, if they were trained; else None.
    """

    method: Method
    losses: Float[np.ndarray, " steps+1"]
    frequencies: Float[np.ndarray, "n d"] | None = None


def from_the_host(function: Callable[_P, Tuned]) -> Callable[_P, Tuned]:
    """For a tuner, which deals out its own batches: its arguments come to the host.

    Unless `devices` are named, it gets those of the caller's mesh. A mesh of just these devices stays set,
    since a loss or a simulation may hold arrays that lie on it.
    """

    @on_their_device
    @functools.wraps(function)
    def wrapper(*args: _P.args, **kwargs: _P.kwargs) -> Tuned:
        if traced((args, kwargs)) or not at_top_level():
            raise InputError(
                f"`{function.__name__}` needs the values of its arguments: call it outside jit and vmap."
            )
        devices: Any = kwargs.get("devices")
        mesh = concrete_mesh((args, kwargs)) if devices is None else as_mesh(devices)
        stays = mesh is not None and set(mesh.devices.flat) == set(jax.sharding.get_mesh().devices.flat)
        with jax.set_mesh(jax.sharding.get_mesh() if stays else None):
            given, named = jax.tree.map(
                _released, (args, kwargs), is_leaf=lambda node: isinstance(node, Method)
            )
            named["devices"] = None if mesh is None else tuple(mesh.devices.flat)
            return cast(Any, function)(*given, **named)

    return wrapper


def _released(argument: Any) -> Any:
    """From the devices that it is committed to. Data go to NumPy, but a network's arrays must stay JAX's."""
    if isinstance(argument, Method):
        return jax.tree.map(
            lambda a: jnp.asarray(on_host(a)) if is_numbers(a) and a.committed else a, argument
        )
    return on_host(argument) if is_numbers(argument) else argument


class Log:
    """The best settings so far."""

    def __init__(self, objective: Any, model: Any, values: Settings, report: Callable[[np.ndarray], None]):
        """`values` are those of `model`, whose status bits go to `report`."""
        # With the values, one compilation serves all trials. But only the model's own counts size its arrays.
        counted = any(np.issubdtype(leaf.dtype, np.integer) for leaf in jax.tree.leaves(values))
        first, status = map(on_host, objective.on_all(model, {} if counted else values))
        report(status)
        if first.shape or not np.isfinite(first):
            raise InputError(f"`loss` gives {first} for the given method: it must return one finite number.")
        self.problem, self.best = Problem(objective, model, np.bitwise_or.reduce(status, None)), values
        self.first, self.loss = first, float(first)

    def record(self, values: Settings, loss: float) -> None:
        """Keep them if their loss is the lowest."""
        if loss < self.loss:
            self.best, self.loss = values, float(loss)

    def evaluate(self, values: Settings) -> float:
        """Their loss over all examples, which is recorded."""
        loss, status = map(on_host, self.problem.objective.on_all(self.problem.model, values))
        loss = float(self.problem.if_trusted(loss, np.bitwise_or.reduce(status, None)))
        self.record(values, loss)
        return loss


def row(values: Settings, index: Any) -> Settings:
    """Of settings that have leading axes."""
    return jax.tree.map(lambda value: np.asarray(value[index]), values)


def train(
    log: Log,
    starts: Settings,
    offsets: Settings,
    optimizer: optax.GradientTransformationExtraArgs,
    *,
    steps: int,
    batch_size: int | None,
    every: int,
    at_once: int,
    seed: int,
    progress: bool | None,
) -> list[float]:
    """Descend from each row of `starts`. Returns the first loss, and the lowest after each step.

    The loss of one batch does not compare with that of another. So with batches, all examples are tried about
    `every` so many steps, and after the last. One compiled call takes up to `at_once` steps.
    """
    count = len(jax.tree.leaves(starts)[0])
    stacked = jax.tree.map(lambda first: jnp.stack([first] * count), offsets)
    runs = Runs(starts, stacked, jax.vmap(optimizer.init, axis_size=count)(stacked))
    keys, scale = jax.random.split(jax.random.key(seed), steps), jnp.asarray(abs(log.first) or 1.0)
    length = max(n for n in range(1, at_once + 1) if steps % n == 0)  # one shape, one compilation
    objective, problem = log.problem.objective, log.problem
    if batch_size is not None:  # the examples stay on the host, and only each step's go to the devices
        problem = problem.with_examples(None)
    losses, judged = [float(log.first)], 0
    for done in track(range(0, steps, length), "Tuning", progress):
        batches = None if batch_size is None else _batches(objective, keys[done : done + length], batch_size)
        runs, tried, seen = descend(problem, runs, offsets, optimizer, scale, batches, length)
        seen = on_host(seen)
        due = done + length - judged >= every or done + length == steps
        if due:
            judged, tried = done + length, jax.tree.map(on_host, tried)
        for step in range(length):
            for run in range(count):
                if batch_size is None:
                    log.record(row(tried, (run, step)), seen[run, step])
                elif due and step == length - 1:
                    log.evaluate(row(tried, run))
            losses.append(log.loss)
    return losses


def _batches(objective: Any, keys: PRNGKeyArray, size: int) -> PyTree:
    """One of so many examples for each key, stacked."""
    drawn = (
        (np.asarray(jax.random.choice(key, len(objective), (size,), replace=False)), key) for key in keys
    )
    batches = [objective.batch(index, jax.random.fold_in(key, 1)) for index, key in drawn]
    return jax.tree.map(lambda *rows: np.stack(rows), *batches)
