"""What every method is, whether for signals or for images."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .errors import InputError
from .settings import settings
from .status import Status, flag
from .tracing import concrete

METHODS: dict[str, type["Method"]] = {}
"""Every method that has been defined, by name."""


class Method(eqx.Module):
    """The base class of the methods, for annotations and `isinstance`.

    Its methods and class variables are the package's own, and may change in any release.
    """

    # A method is a small immutable pytree whose fields are the arguments that build it.
    tunable: ClassVar[tuple[str, ...]] = ()  # the settings that are real, not negative, and have a gradient

    def __init_subclass__(cls, listed: bool = True, **options: Any) -> None:
        super().__init_subclass__(**options)
        if listed:
            METHODS[cls.__name__] = cls

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            known = concrete(value) if eqx.is_array(value) else None
            if known is None:
                return repr(value)
            return np.array2string(known, separator=", ", threshold=20, formatter={"float": "{:.4g}".format})

        return f"{type(self).__name__}({', '.join(f'{k}={show(v)}' for k, v in settings(self).items())})"

    def as_stored(self) -> Self:
        """An equal method whose settings the constructor accepts, even after an optimiser has moved them."""
        return self

    def validity(self) -> Int[Array, ""]:
        """`BAD_METHOD` if a setting that the constructor could not see is negative or not finite."""
        values = jax.tree.leaves([getattr(self, name) for name in self.tunable])
        valid = [(jnp.isfinite(value) & (value >= 0)).all() for value in values]
        return flag(Status.BAD_METHOD, ~jnp.array(valid, bool).all())


def check_is_method(method: Any, example: str) -> None:
    """Raise unless `method` is a method of some kind. `example` names one that would do."""
    if type(method) is Method:
        raise InputError(f"`method` is Method(), which only others derive from: give {example}, say.")
    if not isinstance(method, Method):
        hint = f"write {method.__name__}()" if isinstance(method, type) else f"pass one, such as {example}"
        raise InputError(f"`method` is {method!r}, which is not a method: {hint}.")
