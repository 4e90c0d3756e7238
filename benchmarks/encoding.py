"""`Encoding` beside FINUFFT and SigPy: 4 coils on spokes, in float32 at a tolerance of 1e-4."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxrecon import Encoding, sampling

from .image_problems import relative_error
from .timing import race, table
from .volume_problems import spokes

COILS, TOLERANCE = 4, 1e-4
Calls = dict[str, Callable[[], Any]]


def operator() -> None:
    """Each library multiplies by the maps, transforms, and combines the coils. Plans are made beforehand."""
    problems = {
        "256², 201 spokes of 512": (sampling.radial(256, spokes=201) / 2, (256,) * 2),
        "64³, 2000 spokes of 128": (spokes(32, 2000, 128), (64,) * 3),
    }
    for title, (k, shape) in problems.items():
        k, rng = k.astype("f4"), np.random.default_rng(0)
        maps, x, y = (
            (rng.normal(size=(*size, 2)) @ [1, 1j]).astype("c8")
            for size in ((COILS, *shape), shape, (COILS, len(k)))
        )
        libraries = {"jaxrecon": _ours, "FINUFFT": _finufft, "SigPy": _sigpy}
        calls = {name: make(k, maps, x, y) for name, make in libraries.items()}
        times = race({f"{name} {part}": call for name in calls for part, call in calls[name].items()})
        pair = times["FINUFFT forward"] + times["FINUFFT adjoint"]
        exact = _finufft(k.astype(float), maps, x, y, 1e-12)["forward"]()
        rows = []
        for name in calls:
            forward, adjoint = times[f"{name} forward"], times[f"{name} adjoint"]
            normal = times.get(f"{name} normal", forward + adjoint)
            error = relative_error(np.asarray(calls[name]["forward"]()), exact)
            milliseconds = [f"{1e3 * t:.0f}" for t in (forward, adjoint)]
            rows.append(
                [
                    name,
                    *milliseconds,
                    f"{(forward + adjoint) / pair:.2f}",
                    f"{normal / pair:.2f}",
                    f"{error:.0e}",
                ]
            )
        table(title, ["", "forward, ms", "adjoint, ms", "both", "normal", "error"], rows)


def _ours(k: Float[np.ndarray, "n d"], maps: np.ndarray, x: np.ndarray, y: np.ndarray) -> Calls:
    """With pixels of area 1, as the others have."""
    A = Encoding(
        k / np.array(x.shape, k.dtype), x.shape, fov=x.shape, sensitivities=maps, tolerance=TOLERANCE
    )
    parts = {"forward": (A, x), "adjoint": (A.adjoint, y), "normal": (A.normal, x)}
    return {name: functools.partial(call, jnp.asarray(given)) for name, (call, given) in parts.items()}


def _finufft(
    k: Float[np.ndarray, "n d"], maps: np.ndarray, x: np.ndarray, y: np.ndarray, tolerance: float = TOLERANCE
) -> Calls:
    import finufft

    dtype = np.result_type(k, "c8")
    plans: list[Any] = [
        finufft.Plan(kind, x.shape, COILS, eps=tolerance, dtype=dtype.name) for kind in (2, 1)
    ]
    for plan in plans:
        plan.setpts(*(2 * np.pi * k / x.shape).astype(k.dtype).T.copy())
    conjugates = maps.conj()
    return {
        "forward": lambda: plans[0].execute((maps * x).astype(dtype, copy=False)),
        "adjoint": lambda: (conjugates * plans[1].execute(y)).sum(axis=0),
    }


def _sigpy(k: Float[np.ndarray, "n d"], maps: np.ndarray, x: np.ndarray, y: np.ndarray) -> Calls:
    """With a kernel as wide as ours. Its default is good only to 7e-3."""
    import sigpy

    options, scale, conjugates = {"oversamp": 2, "width": 5}, np.float32(np.sqrt(x.size)), maps.conj()
    return {
        "forward": lambda: scale * sigpy.nufft(maps * x, k, **options),
        "adjoint": lambda: (conjugates * sigpy.nufft_adjoint(y, k, maps.shape, **options)).sum(axis=0),
    }
