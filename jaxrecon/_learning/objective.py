"""What `tune` minimises: a loss over training signals, with targets or without."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float, Inexact, Int, PRNGKeyArray

from .._base.batching import each
from .._base.method import Method
from .._base.numerics import power, safe_divide
from .._signal.methods.hybrid import Hybrid
from .._verbs.batches import distribute, on_host
from .._verbs.reconstruct import reconstruct

Loss = Callable[[Array, Array], Array]
_PROBES = 32  # the fewest, over all signals, that gauge how much noise a method lets through
_PILOT_SHARE = 0.85  # of the band; what lies above gauges the noise


class Signals(NamedTuple):
    """One row per signal. Edges and weights that all signals share are None here."""

    samples: Complex[ArrayLike, "b ... n"]
    targets: Inexact[ArrayLike, "b ... p"] | None
    edges: Float[ArrayLike, "b e"] | None
    weights: Float[ArrayLike, "b n"] | None


def mean_squared_error(values: Inexact[Array, "b p"], targets: Inexact[Array, "b p"]) -> Float[Array, ""]:
    """The default loss."""
    return power(values - targets).mean()


def risk(values: Inexact[Array, "b rows p"], pilot: Inexact[Array, "b rows p"]) -> Float[Array, ""]:
    """Stein's unbiased estimate of the mean squared error, given an unbiased pilot B.

    For samples y with noise n, E‖Ay - f‖² = E‖Ay - By‖² + E‖An‖² - E‖An - Bn‖². Row 0 is the signal,
    and the other rows are fresh noise of the same size.
    """
    gaps = power(values - pilot)
    return gaps[:, 0].mean() + (power(values[:, 1:]) - gaps[:, 1:]).mean()


def any_bits(status: Int[Array, "..."]) -> Int[Array, ""]:
    """Those that any entry has."""
    bits = 1 << jnp.arange(31, dtype=status.dtype)
    return bits @ (status.reshape(-1, 1) & bits[None] != 0).any(axis=0).astype(bits.dtype)


class Objective(eqx.Module):
    """A method → its loss."""

    signals: Signals
    options: dict[str, Any]  # the arguments of `reconstruct` that the signals share
    loss: Loss
    devices: tuple[Any, ...] | None = eqx.field(static=True)

    def __len__(self) -> int:
        return np.shape(self.signals.samples)[0]

    def __call__(self, method: Method) -> tuple[Float[Array, ""], Int[Array, ""]]:
        """The loss, and the status bits that any signal has."""
        values, _, status = self.predict(method)
        return self.loss(values, jnp.asarray(self.signals.targets)), any_bits(status)

    @property
    def width(self) -> int:
        """Roughly how many numbers one evaluation takes."""
        shape = np.shape(self.signals.samples)
        return 16 * shape[-1] * (shape[0] + shape[-1])

    def rows(self, index: Int[Array, " rows"], key: PRNGKeyArray) -> "Objective":
        """The same for some of the signals. Nothing in them is random."""
        return dataclasses.replace(self, signals=jax.tree.map(lambda a: jnp.asarray(a)[index], self.signals))

    def predict(self, method: Method) -> tuple[Array, Array, Array]:
        """The values, residuals and statuses."""

        def run(signals: Signals) -> tuple[Array, Array, Array]:
            own = {
                name: value for name in ("edges", "weights") if (value := getattr(signals, name)) is not None
            }
            result = reconstruct(samples=signals.samples, method=method, throw=False, **self.options | own)
            return result.values, result.residual, result.status

        def batch(signals: Signals) -> tuple[Array, Array, Array]:
            if signals.edges is None and signals.weights is None:
                return run(signals)
            shape = np.shape(signals.samples)
            return each(jax.checkpoint(run), signals, shape[:1], 8 * shape[-1] ** 2)

        return (batch if self.devices is None else distribute(batch, self.devices))(self.signals)

    def without_targets(self, noise: float | None, m: int, seed: int) -> "Objective":
        """With `risk` as the loss. The pilot is a hybrid that neither filters nor extrapolates."""
        samples, rng = np.asarray(self.signals.samples), np.random.default_rng(seed)
        weights = self.options["weights"] if self.signals.weights is None else self.signals.weights
        weights = np.broadcast_to(weights, samples.shape)[:, None]
        shape = (len(samples), -(-_PROBES // len(samples)), samples.shape[1])
        spread = np.sqrt(safe_divide(0.5, jnp.asarray(weights)))
        probes = spread * (rng.normal(size=shape) + 1j * rng.normal(size=shape))
        rows = np.concatenate([samples[:, None], probes], axis=1, dtype=samples.dtype)
        rows = np.where(weights > 0, rows, 0)

        count = samples.shape[1] * (2 if self.options["real"] else 1)
        pilot = Hybrid(0.0, 0.0, 0.0, modes=int(_PILOT_SHARE * min(m, count // 2)))
        probed = dataclasses.replace(self, signals=self.signals._replace(samples=rows))
        values, residual, _ = map(on_host, eqx.filter_jit(Objective.predict)(probed, pilot))
        left = residual**2 * (weights * abs(rows) ** 2).sum(axis=-1)
        level = np.sqrt(left[:, :1] / left[:, 1:].mean()) if noise is None else noise
        scale = np.ones_like(left)[..., None]
        scale[:, 1:, 0] = level
        signals = self.signals._replace(samples=rows * scale, targets=values * scale)
        return dataclasses.replace(self, signals=signals, loss=risk)
