"""The compiled part of tuning: where to start, and gradient descent from there."""

from collections.abc import Collection
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._base.batching import each
from .._base.method import Method
from .._base.settings import replace, settings
from .._base.status import Status
from .._base.tracing import pinned
from .objective import Objective, mean_squared_error
from .parameters import shifted

Settings = dict[str, Any]
"""The free settings by name. A leading axis, if there is one, runs over candidates."""

STEPS_PER_CALL = 10
_CANDIDATES = 64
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

    objective: Objective
    method: Method
    excused: Int[Array, ""]  # status bits that the given method has too

    def __call__(self, method: Method) -> Float[Array, ""]:
        """The loss, or infinity for a method that cannot be trusted."""
        loss, status = self.objective(method)
        return jnp.where(jnp.isnan(loss) | (status & _DOUBTS.value & ~self.excused != 0), jnp.inf, loss)

    @property
    def width(self) -> int:
        """Roughly how many numbers one evaluation takes."""
        shape = np.shape(self.objective.signals.samples)
        return 16 * shape[-1] * (shape[0] + shape[-1])


@eqx.filter_jit
@pinned
def evaluate(problem: Problem, values: Settings) -> Float[Array, ""]:
    """The loss over all signals."""
    return problem(replace(problem.method, **values))


class Runs(NamedTuple):
    """Descents that go side by side."""

    starts: Settings
    offsets: dict[str, Array]
    states: optax.OptState


@eqx.filter_jit
@pinned
def descend(
    problem: Problem,
    runs: Runs,
    optimizer: optax.GradientTransformationExtraArgs,
    scale: Float[Array, ""],
    keys: PRNGKeyArray,
    batch_size: int | None,
) -> tuple[Runs, Settings, Float[Array, "runs steps"]]:
    """One step per key. Returns the settings that each step tried, and their losses."""

    def step(run: Runs, key: PRNGKeyArray) -> tuple[Runs, tuple[Settings, Array]]:
        start, part = replace(problem.method, **run.starts), problem
        if batch_size is not None:
            index = jax.random.choice(key, len(problem.objective), (batch_size,), replace=False)
            part = Problem(problem.objective.rows(index), problem.method, problem.excused)

        def height(offsets: dict[str, Array]) -> tuple[Array, Array]:
            # Errors span many powers of ten; other losses may be negative, so they are only scaled.
            loss = part(shifted(start, offsets))
            return jnp.log(loss) if problem.objective.loss is mean_squared_error else loss / scale, loss

        (value, loss), slope = jax.value_and_grad(height, has_aux=True)(run.offsets)
        slope = jax.tree.map(lambda g: jnp.where(jnp.isfinite(g), g, 0), slope)
        updates, state = optimizer.update(
            slope,
            run.states,
            run.offsets,
            value=value,
            grad=slope,
            value_fn=lambda offsets: height(offsets)[0],
        )
        # A run that has left the region that can be trusted falls back towards its start.
        offsets = jax.tree.map(
            lambda o, u: jnp.where(jnp.isfinite(loss), o + u, 0.8 * o).astype(o.dtype), run.offsets, updates
        )
        tried = settings(shifted(start, run.offsets))
        return Runs(run.starts, offsets, state), ({name: tried[name] for name in run.starts}, loss)

    count = len(jax.tree.leaves(runs.starts)[0])
    runs, (tried, losses) = each(lambda run: jax.lax.scan(step, run, keys), runs, (count,), problem.width)
    return runs, tried, losses
