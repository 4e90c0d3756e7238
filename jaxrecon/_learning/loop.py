"""The loop that `tune` and `tune_image` share: descend, and keep the best that was seen."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Float

from .._base.errors import InputError
from .._base.method import Method
from .._base.progress import track
from .._verbs.batches import on_host
from .descent import Problem, Runs, descend, evaluate
from .parameters import Settings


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


class Log:
    """The best settings so far."""

    def __init__(
        self,
        objective: Any,
        model: Any,
        values: Settings,
        report: Callable[[np.ndarray], None],
        parts: Sequence[Any] | None = None,
    ):
        """`values` are those of `model`, whose status bits go to `report`.

        The loss over all examples is the mean over the `parts` of the objective, if it has any.
        """
        self._parts, run = parts or [objective], eqx.filter_jit(type(objective).__call__)
        losses, bits = zip(*(map(on_host, run(part, model)) for part in self._parts), strict=True)
        first, status = self._mean(losses), np.bitwise_or.reduce(bits)
        report(status)
        if first.shape or not np.isfinite(first):
            raise InputError(f"`loss` gives {first} for the given method: it must return one finite number.")
        self.problem, self.best = Problem(objective, model, jnp.asarray(status)), values
        self.first, self.loss = first, float(first)

    def record(self, values: Settings, loss: float) -> None:
        """Keep them if their loss is the lowest."""
        if loss < self.loss:
            self.best, self.loss = values, float(loss)

    def evaluate(self, values: Settings) -> float:
        """Their loss over all examples, which is recorded."""
        problems = (Problem(part, self.problem.model, self.problem.excused) for part in self._parts)
        loss = float(self._mean([on_host(evaluate(problem, values)) for problem in problems]))
        self.record(values, loss)
        return loss

    def _mean(self, losses: Sequence[np.ndarray]) -> np.ndarray:
        counts = [len(part) for part in self._parts]
        return np.asarray(np.average(losses, 0, np.divide(counts, sum(counts))), losses[0].dtype)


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
    losses, judged = [float(log.first)], 0
    for done in track(range(0, steps, length), "Tuning", progress):
        runs, tried, seen = descend(
            log.problem, runs, offsets, optimizer, scale, keys[done : done + length], batch_size
        )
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
