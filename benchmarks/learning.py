"""What tuning and training gain, always on unseen signals: `python -m benchmarks.learning`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Complex, Float, PRNGKeyArray

import jaxrecon
from jaxrecon import Hybrid, Layer, examples, sampling

from .problems import X, errors
from .timing import table

EDGES = (0.3, 0.7)


def family(
    k: Float[np.ndarray, " n"], count: int, snr_db: float, seed: int
) -> tuple[Complex[np.ndarray, "b n"], Float[np.ndarray, "b p"]]:
    """Noisy samples of random signals with jumps at `EDGES`, and their true values."""
    signals = [examples.random_signal(EDGES, seed=1000 * seed + i) for i in range(count)]
    samples = examples.add_noise([f.samples(k) for f in signals], snr_db, seed=seed)
    return samples, np.array([f(X) for f in signals])


def train(model: Any, loss: Callable[[Any, PRNGKeyArray], Array], rate: float, steps: int) -> Any:
    """Adam, with a new key at each step."""
    optimizer = optax.adam(optax.cosine_decay_schedule(rate, steps))

    @eqx.filter_jit
    def step(model: Any, state: Any, key: PRNGKeyArray) -> tuple[Any, Any]:
        updates, state = optimizer.update(eqx.filter_grad(loss)(model, key), state)
        return eqx.apply_updates(model, updates), state

    state = optimizer.init(eqx.filter(model, eqx.is_array))
    for key in jax.random.split(jax.random.key(0), steps):
        model, state = step(model, state, key)
    return model


class Network(eqx.Module):
    """A reconstruction, and a small convolutional correction."""

    layer: Layer
    first: eqx.nn.Conv1d
    second: eqx.nn.Conv1d

    def __call__(self, samples: Complex[Array, " n"]) -> Float[Array, " p"]:
        values = self.layer(samples)[None]
        return (values + 0.1 * self.second(jax.nn.gelu(self.first(values))))[0]


def network_error(method: jaxrecon.Method, steps: int = 400) -> float:
    """The rms error of a trained `Network`: 30 dB, m = 32."""
    k, keys = sampling.jittered(32), jax.random.split(jax.random.key(1))
    convolutions = (
        eqx.nn.Conv1d(*sizes, 9, padding=4, key=key)
        for sizes, key in zip([(1, 8), (8, 1)], keys, strict=True)
    )
    model = Network(Layer(k, X, edges=EDGES, method=method, real=True), *convolutions)

    def loss(model: Network, data: tuple[Any, Any]) -> Array:
        return jnp.mean((jax.vmap(model)(data[0]) - data[1]) ** 2)

    seen, unseen = family(k, 16, 30, 0), family(k, 16, 30, 1)
    trained = train(model, lambda model, _: loss(model, seen), 0.02, steps)
    return float(eqx.filter_jit(loss)(trained, unseen)) ** 0.5


def sampling_errors(steps: int = 400) -> tuple[float, float]:
    """The rms error before and after 33 jittered frequencies are learned, for random steps in noise."""
    breaks = np.array([0, *EDGES, 1])
    widths, centres = np.diff(breaks)[:, None], (breaks[:-1] + breaks[1:])[:, None] / 2
    method = jaxrecon.PiecewisePolynomial(2)
    layer = Layer(sampling.jittered(16), X, edges=EDGES, method=method, trainable=["frequencies"])

    def loss(layer: Layer, key: PRNGKeyArray, count: int = 32) -> Array:
        k, keys = layer.frequencies[None], jax.random.split(key)
        heights = jax.random.normal(keys[0], (count, 3))
        samples = heights @ (widths * jnp.sinc(k * widths) * jnp.exp(-2j * np.pi * k * centres))
        noisy = samples + 0.01 * jax.random.normal(keys[1], samples.shape, complex)
        return jnp.mean(abs(layer(noisy) - heights[:, np.searchsorted(EDGES, X)]) ** 2)

    before, after = (
        float(eqx.filter_jit(loss)(one, jax.random.key(99), 512)) ** 0.5
        for one in (layer, train(layer, loss, 0.3, steps))
    )
    return before, after


def main() -> None:
    """Print the table."""
    jax.config.update("jax_enable_x64", True)

    def values(k: np.ndarray, y: np.ndarray, method: jaxrecon.Method) -> np.ndarray:
        return np.asarray(jaxrecon.reconstruct(k, y, X, edges=EDGES, method=method).values)

    f, k, start = examples.f2, sampling.uniform(256), Hybrid.published(256)
    tuned = jaxrecon.tune(start, k, f.samples(k), X, f(X), edges=EDGES).method
    assert isinstance(tuned, Hybrid)
    name = f"published, f2: to δ = {tuned.delta:.3f}, α = {tuned.alpha:.1f}, κ = {tuned.kappa:.2f}"
    rows = {name: [errors(values(k, f.samples(k), m), f)[0] for m in (start, tuned)]}
    k = sampling.jittered(128)
    (y, truth), (unseen, expected) = family(k, 32, 30, 0), family(k, 128, 30, 1)
    cases = {
        "with targets": (truth, None),
        "without targets": (None, None),
        "δ, α and κ alone": (truth, ["delta", "alpha", "kappa"]),
    }
    for name, (targets, free) in cases.items():
        tuned = jaxrecon.tune(Hybrid(noise=0), k, y, X, targets, edges=EDGES, free=free).method
        rows[f"Hybrid(noise=0), 30 dB, {name}"] = [
            np.sqrt(np.mean(abs(values(k, unseen, m) - expected) ** 2)) for m in (Hybrid(noise=0), tuned)
        ]
    rows["a network, on Frame() and on Hybrid(noise=0)"] = [
        network_error(jaxrecon.Frame()),
        network_error(Hybrid(noise=0)),
    ]
    rows["learned frequencies"] = list(sampling_errors())
    table(
        "Tuning and training",
        ["", "before", "after"],
        [[name, *(f"{e:.1e}" for e in pair)] for name, pair in rows.items()],
    )


if __name__ == "__main__":
    main()
