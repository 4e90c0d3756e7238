"""The compiled part of tuning: where to start, and gradient descent from there."""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from .._base.batching import each
from .._base.method import Method
from .._base.settings import settings
from .._base.status import Status
from .._base.tracing import pinned
from .objective import mean_squared_error
from .parameters import Settings, assigned, shifted, values_of

_CANDIDATES = 64
_BACK = 0.8  # of the way from its start, that a run keeps when it has gone too far
_DOUBTS = Status.ERROR | Status.UNSTABLE | Status.NOT_CONVERGED


def candidates(method: Method, free: Collection[str], m: float, count: int, seed: int) -> Settings:
    """The method's own settings, then others that are spread evenly over all that is plausible."""
    rng, own, count = np.random.default_rng(seed), settings(method), max(count, _CANDIDATES) - 1

    def spread(low: float, high: float) -> np.ndarray:
        return rng.permutation(np.geomspace(low, high, count))

    alpha = spread(1, 25) if "alpha" in free else np.mean(own.get("alpha", 1))
    drawn = {
        "delta": spread(min(0.2 / m, 0.01), min(16 / m, 0.2)),
        "alpha": alpha,
        "kappa": alpha / 2 * spread(0.1, 0.8) ** 2,  # by the cut-off
        "ridge": spread(0.03, 30),
        "max_degree": spread(3, max(own.get("max_degree") or 0, 3)).round().astype(int),
    }
    drawn |= {name: np.mean(own[name]) * spread(0.1, 10) for name in free if name not in drawn}
    return {
        name: np.stack([own[name], *(np.full(np.shape(own[name]), value) for value in drawn[name])])
        for name in free
    }


class Problem(eqx.Module):
    """An objective as a function of the free settings."""

    objective: Any  # for signals or for images
    model: Any  # a method, or what holds one
    excused: Int[ArrayLike, ""]  # status bits that the given method has too

    def __call__(self, model: Any) -> Float[Array, ""]:
        """The loss, or infinity for a method that cannot be trusted."""
        return self.if_trusted(*self.objective(model))

    def if_trusted(self, loss: Any, status: Any) -> Any:
        """The same from the objective's results, in NumPy or JAX."""
        xp = loss.__array_namespace__()
        return xp.where(xp.isnan(loss) | (status & _DOUBTS.value & ~self.excused != 0), xp.inf, loss)  # pyright: ignore[reportOperatorIssue]

    def with_examples(self, examples: Any) -> "Problem":
        """With others, such as one batch."""
        return dataclasses.replace(self, objective=dataclasses.replace(self.objective, examples=examples))


class Runs(NamedTuple):
    """Descents that go side by side."""

    starts: Settings
    offsets: Settings
    states: optax.OptState


@eqx.filter_jit
@pinned
def descend(
    problem: Problem,
    runs: Runs,
    first_offsets: Settings,
    optimizer: optax.GradientTransformationExtraArgs,
    scale: Float[Array, ""],
    batches: PyTree | None,
    steps: int,
) -> tuple[Runs, Settings, Float[Array, "runs steps"]]:
    """So many steps: on all examples, or on one of the stacked `batches` each.

    Returns the runs; the settings of each step, or with batches those of the last; and the losses.
    """

    def tried(run: Runs, offsets: Settings) -> Settings:
        return values_of(shifted(assigned(problem.model, run.starts), offsets), run.starts)

    def step(state: tuple[Runs, Settings], batch: PyTree) -> tuple[tuple[Runs, Settings], tuple[Any, Array]]:
        run, part = state[0], problem if batch is None else problem.with_examples(batch)
        start = assigned(problem.model, run.starts)

        def height(offsets: Settings) -> tuple[Array, Array]:
            # Errors span many powers of ten; other losses may be negative, so they are only scaled.
            loss = part(shifted(start, offsets))
            return jnp.log(loss) if problem.objective.loss is mean_squared_error else loss / scale, loss

        (value, loss), slope = jax.value_and_grad(height, has_aux=True)(run.offsets)
        # JAX's gradient in a complex number is the conjugate of the direction in which the loss rises.
        slope = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g.conj(), 0), slope)
        updates, optimizer_state = optimizer.update(
            slope,
            run.states,
            run.offsets,
            value=value,
            grad=slope,
            value_fn=lambda offsets: height(offsets)[0],
        )
        # A run that has left the region that can be trusted falls back towards its start.
        offsets = jax.tree.map(
            lambda old, change, first: jnp.where(
                jnp.isfinite(loss), old + change, first + _BACK * (old - first)
            ).astype(old.dtype),
            run.offsets,
            updates,
            first_offsets,
        )
        each_step = tried(run, run.offsets) if batch is None else None
        return (Runs(run.starts, offsets, optimizer_state), run.offsets), (each_step, loss)

    def of_run(run: Runs) -> tuple[Runs, Settings, Array]:
        (run, last), (each_step, losses) = _scan(step, (run, run.offsets), batches, steps)
        return run, each_step or tried(run, last), losses

    count = len(jax.tree.leaves(runs.starts)[0])
    if count == 1:
        return _with_axis(of_run(jax.tree.map(lambda leaf: leaf[0], runs)))
    return each(of_run, runs, (count,))


def _scan(
    step: Callable[[Any, PyTree], tuple[Any, Any]], state: Any, batches: PyTree, steps: int
) -> tuple[Any, Any]:
    """With no loop for one step. Even in a loop that runs once, a CPU is slow at a network's convolutions."""
    if steps > 1:
        return jax.lax.scan(step, state, batches, steps)
    state, result = step(state, jax.tree.map(lambda stacked: stacked[0], batches))
    return state, _with_axis(result)


def _with_axis(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[None], tree)
