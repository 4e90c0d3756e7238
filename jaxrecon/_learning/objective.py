"""What `tune` minimises: a loss over training signals, with targets or without."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Int, PRNGKeyArray

from .._base.method import Method
from .._base.numerics import power, safe_divide
from .._base.sharding import concrete_mesh, on_host, placed, without_types
from .._base.tracing import pinned
from .._signal.methods.hybrid import Hybrid
from .._verbs.batches import as_mesh, distribute
from .._verbs.reconstruct import reconstruct
from .parameters import Settings, assigned

Loss = Callable[[Array, Array], Array]
_PROBES = 32  # the fewest, over all signals, that gauge how much noise a method lets through
_NUDGE = 0.25  # of the noise, for each probe. It raises the noise that a method gauges by 3%
_PILOT_SHARE = 0.85  # of the band; what lies above gauges the noise


class Signals(NamedTuple):
    """One row per signal. Frequencies, edges and weights that all signals share are None here."""

    samples: Complex[ArrayLike, "b ... n"]
    targets: Inexact[ArrayLike, "b ... p"] | None
    frequencies: Float[ArrayLike, "b n"] | None
    edges: Float[ArrayLike, "b e"] | None
    weights: Float[ArrayLike, "b n"] | None

    @property
    def own(self) -> dict[str, Any]:
        """Those of the last three that are here, as arguments of `reconstruct`."""
        rows = {name: getattr(self, name) for name in ("frequencies", "edges", "weights")}
        shared_axes = [None] * (np.ndim(self.samples) - 2)
        return {name: own[:, *shared_axes] for name, own in rows.items() if own is not None}


def mean_squared_error(values: Inexact[Array, "b p"], targets: Inexact[Array, "b p"]) -> Float[Array, ""]:
    """The default loss."""
    return power(values - targets).mean()


def risk(values: Inexact[Array, "b rows p"], pilot: Inexact[Array, "b rows p"]) -> Float[Array, ""]:
    """Stein's unbiased estimate of the mean squared error, given an unbiased pilot B.

    For samples y with noise n, E‖Ay - f‖² = E‖Ay - By‖² + E‖An‖² - E‖An - Bn‖². Row 0 is the signal, and
    the other rows have a little fresh noise added. What that changes gives An, also if A is not linear.
    """
    passed, piloted = ((rows[:, 1:] - rows[:, :1]) / _NUDGE for rows in (values, pilot))
    return power(values[:, 0] - pilot[:, 0]).mean() + (power(passed) - power(passed - piloted)).mean()


def any_bits(status: Int[Array, "..."]) -> Int[Array, ""]:
    """Those that any entry has."""
    bits = 1 << jnp.arange(31, dtype=status.dtype)
    return bits @ (status.reshape(-1, 1) & bits[None] != 0).any(axis=0).astype(bits.dtype)


def spread(function: Callable[[Any], Any], examples: Any, devices: tuple[Any, ...] | None) -> Any:
    """`function(examples)` on any `devices`. The results' types show no sharding, to suit any loss."""
    if devices is None:
        return function(examples)
    return without_types(lambda results: results, jax.P())(distribute(function, devices)(examples))


class Objective(eqx.Module):
    """A method → its loss."""

    examples: Signals
    options: dict[str, Any]  # the arguments of `reconstruct` that the signals share
    loss: Loss
    devices: tuple[Any, ...] | None = eqx.field(static=True)

    def __len__(self) -> int:
        return np.shape(self.examples.samples)[0]

    def __call__(self, method: Method) -> tuple[Float[Array, ""], Int[Array, ""]]:
        """The loss, and the status bits that any signal has."""
        values, _, status = self.predict(method)
        return self.loss(values, without_types(jnp.asarray, jax.P())(self.examples.targets)), any_bits(status)

    def on_all(self, method: Method, values: Settings) -> tuple[ArrayLike, ArrayLike]:
        """The same from outside `jit`, for the method with these settings."""
        return _on_all(self, method, values)

    def batch(self, index: Int[np.ndarray, " rows"], key: PRNGKeyArray) -> Signals:
        """Some of the signals. Nothing in them is random."""
        return jax.tree.map(lambda array: np.asarray(array)[index], self.examples)

    def on_devices(self) -> "Objective":
        """With the signals sent once to where they are used, for steps that each take all of them."""
        if self.devices is None:
            return dataclasses.replace(self, examples=jax.device_put(self.examples))
        mesh = concrete_mesh(None) or as_mesh(self.devices)
        sharding = jax.NamedSharding(mesh, jax.P() if len(self) % mesh.size else jax.P(mesh.axis_names))
        return dataclasses.replace(self, examples=placed(self.examples, sharding))

    def predict(self, method: Method) -> tuple[Array, Array, Array]:
        """The values, residuals and statuses."""

        def run(signals: Signals) -> tuple[Array, Array, Array]:
            result = reconstruct(
                samples=signals.samples, method=method, throw=False, **self.options | signals.own
            )
            return result.values, result.residual, result.status

        return spread(run, self.examples, self.devices)

    def without_targets(self, noise: float | None, m: int, seed: int) -> "Objective":
        """With `risk` as the loss. The pilot is a hybrid that neither filters nor extrapolates."""
        samples, rng = np.asarray(self.examples.samples), np.random.default_rng(seed)
        weights = self.options["weights"] if self.examples.weights is None else self.examples.weights
        weights = np.broadcast_to(weights, samples.shape)[:, None]
        shape = (len(samples), -(-_PROBES // len(samples)), samples.shape[1])
        spread = np.sqrt(safe_divide(0.5, jnp.asarray(weights)))
        probes = spread * (rng.normal(size=shape) + 1j * rng.normal(size=shape))
        rows = np.concatenate([samples[:, None], probes], axis=1, dtype=samples.dtype)
        rows = np.where(weights > 0, rows, 0)

        count = samples.shape[1] * (2 if self.options["real"] else 1)
        pilot = Hybrid(0.0, 0.0, 0.0, modes=int(_PILOT_SHARE * min(m, count // 2)), noise=0)
        probed = dataclasses.replace(self, examples=self.examples._replace(samples=rows))
        values, residual, _ = map(on_host, eqx.filter_jit(Objective.predict)(probed, pilot))
        left = residual**2 * (weights * abs(rows) ** 2).sum(axis=-1)
        level = np.sqrt(left[:, :1] / left[:, 1:].mean()) if noise is None else noise
        nudge = (
            _NUDGE
            * np.broadcast_to(level, left.shape)[..., None]
            * (np.arange(left.shape[1]) > 0)[None, :, None]
        )
        samples, targets = ((own[:, :1] + nudge * own).astype(own.dtype) for own in (rows, values))
        signals = self.examples._replace(samples=samples, targets=targets)
        return dataclasses.replace(self, examples=signals, loss=risk)


@eqx.filter_jit
@pinned
def _on_all(objective: Objective, method: Method, values: Settings) -> tuple[Array, Array]:
    return objective(assigned(method, values))
