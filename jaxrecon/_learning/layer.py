"""`Layer`: a reconstruction inside a larger Equinox model."""

import dataclasses
from collections.abc import Collection
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PRNGKeyArray, PyTree

from .._base.arrays import Numbers
from .._base.errors import InputError
from .._base.method import Method
from .._base.tracing import concrete
from .._signal.methods.base import fitting_method
from .._signal.methods.hybrid import Hybrid
from .._signal.problem.arguments import gather
from .._signal.problem.checks import check_values
from .._signal.problem.extent import known_m
from .._verbs.reconstruct import reconstruct
from .parameters import continuous, first_offsets, select, shifted

_USUAL = "delta", "alpha", "kappa"  # to train. More would not fit the checkpoints that users have


@dataclasses.dataclass(frozen=True)
class _Constants:
    """A pytree of arrays as a hashable value, which no optimiser sees, even through weight decay."""

    structure: Any
    leaves: tuple[tuple[bytes, np.dtype, tuple[int, ...]], ...] = dataclasses.field(repr=False)

    @classmethod
    def of(cls, tree: PyTree) -> "_Constants":
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple((a.tobytes(), a.dtype, a.shape) for a in map(np.asarray, leaves)))

    def thaw(self) -> PyTree:
        return self.structure.unflatten(
            [np.frombuffer(data, dtype).reshape(shape) for data, dtype, shape in self.leaves]
        )


class Layer(eqx.Module):
    """Samples → values, with trainable settings. The arguments are those of `reconstruct`.

    Its only arrays are `offsets`: for each name in `trainable`, how far it has moved from its start,
    in its logarithm or, for "frequencies", in cycles per domain. Any offsets give a valid method.

    Args:
        method: by default `Hybrid()`. A published method takes its smooth form, as in `tune`.
        edges: by default none. None finds them for each signal.
        trainable: any of "delta", "alpha", "kappa", "ridge", "spread", "cycles", "decay" and "frequencies";
            or "all", for every one but the last. By default those of the first three that the method has.

    >>> from jaxrecon import sampling
    >>> layer = Layer(sampling.jittered(16), [0.25, 0.5], edges=[0.3], trainable=["alpha"])
    >>> len(jax.tree.leaves(layer)), layer(np.zeros((4, 33))).shape
    (1, (4, 2))
    """

    offsets: dict[str, Float[Array, "..."]]
    _constants: _Constants = eqx.field(static=True)
    _real: bool = eqx.field(static=True)

    def __init__(
        self,
        frequencies: Numbers,
        x: Numbers,
        *,
        edges: Numbers | None = (),
        method: Method | None = None,
        domain: Numbers = (0.0, 1.0),
        real: bool = False,
        weights: Numbers | None = None,
        trainable: Collection[str] | None = None,
    ):
        arguments = gather(frequencies, x=x, edges=edges, domain=domain, weights=weights)
        method = fitting_method(Hybrid() if method is None else method, arguments.pieces)
        if any(concrete(leaf) is None for leaf in jax.tree.leaves((arguments, method))):
            raise InputError("A `Layer` keeps its arguments as constants: build it outside jit and vmap.")
        check_values(arguments, bool(real))
        method = method.smooth_form(np.asarray(known_m(arguments)))
        usual = [name for name in continuous(method) if name in _USUAL]
        wanted = usual if trainable is None else continuous(method) if trainable == "all" else trainable
        names = select("trainable", wanted, (*continuous(method), "frequencies"))
        self.offsets = first_offsets(method, names)
        if "frequencies" in names:
            self.offsets["frequencies"] = jnp.zeros_like(arguments.frequencies)
        self._constants, self._real = _Constants.of((arguments, method)), bool(real)

    @property
    def method(self) -> Method:
        """The method as trained so far."""
        offsets = {name: value for name, value in self.offsets.items() if name != "frequencies"}
        return shifted(self._constants.thaw()[1], offsets)

    @property
    def frequencies(self) -> Float[Array | np.ndarray, " n"]:
        """Where to take the samples. To learn these, simulate the samples at them in the loss."""
        start = self._constants.thaw()[0]
        return start.frequencies + self.offsets.get("frequencies", 0) / (start.domain[1] - start.domain[0])

    def __call__(
        self,
        samples: Numbers,
        *,
        edges: Numbers | None = None,
        weights: Numbers | None = None,
        frequencies: Numbers | None = None,
        key: PRNGKeyArray | None = None,
    ) -> Inexact[Array, "*batch p"]:
        """The values. `edges`, `weights` and `frequencies` replace the layer's own, for all or each signal.

        `key` is ignored, for `eqx.nn.Sequential`.
        """
        fixed = self._constants.thaw()[0]
        return reconstruct(
            self.frequencies if frequencies is None else frequencies,
            samples,
            fixed.x,
            edges=fixed.edges if edges is None else edges,
            method=self.method,
            domain=fixed.domain,
            real=self._real,
            weights=fixed.weights if weights is None else weights,
        ).values
