"""The peers of `benchmarks.gpu`. None is required. Their inputs and plans are on the device beforehand."""

import functools
import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float
from scipy.special import eval_legendre, spherical_jn

Angles = Float[np.ndarray, "n 2"]
_AT_ONCE = 256  # signals whose matrices SciPy works out together


class Peer(NamedTuple):
    """A call that returns when the device is done, and the way from its result to NumPy."""

    run: Callable[[], Any]
    to_host: Callable[[Any], np.ndarray] = np.asarray

    def result(self) -> np.ndarray:
        """Of one call."""
        return self.to_host(self.run())


def _in_pytorch(run: Callable[[], Any], on_cpu: bool) -> Peer:
    torch = importlib.import_module("torch")

    def finished() -> Any:
        result = run()
        if not on_cpu:
            torch.cuda.synchronize()
        return result

    return Peer(finished, lambda tensor: tensor.cpu().numpy())


def _tensor(array: np.ndarray, on_cpu: bool) -> Any:
    return importlib.import_module("torch").tensor(array, device="cpu" if on_cpu else "cuda")


def nufftax(
    kind: int, angles: Angles, given: Complex[np.ndarray, "..."], side: int, tolerance: float
) -> Peer:
    """Type 2 goes to the points, and type 1 to the grid. Its x runs along an image's last axis."""
    library = importlib.import_module("nufftax")
    transform = library.nufft2d2 if kind == 2 else functools.partial(library.nufft2d1, n_modes=(side, side))
    compiled, arguments = jax.jit(functools.partial(transform, eps=tolerance)), (*angles.T[::-1], given)
    return Peer(functools.partial(compiled, *jax.device_put(arguments)))


def finufft(
    kind: int, angles: Angles, given: Complex[np.ndarray, "..."], side: int, tolerance: float, on_cpu: bool
) -> Peer:
    """The same by FINUFFT or, with PyTorch's arrays, by cuFINUFFT."""
    library = importlib.import_module("finufft" if on_cpu else "cufinufft")
    plan = library.Plan(kind, (side, side), len(given), eps=tolerance, dtype="complex64")
    *points, data = (a if on_cpu else _tensor(a, on_cpu) for a in (*angles.T.copy(), given))
    plan.setpts(*points)
    run = functools.partial(plan.execute, data)
    return Peer(run) if on_cpu else _in_pytorch(run, on_cpu)


def pytorch(
    way: str,
    k: Float[np.ndarray, " n"],
    samples: Complex[np.ndarray, "signals n"],
    edges: Float[np.ndarray, "signals e"],
    x: Float[np.ndarray, " p"],
    degree: int,
    on_cpu: bool,
) -> Peer:
    """Real Legendre polynomials on each piece, by least squares.

    PyTorch has no Bessel functions of higher order, so it is given its matrices, which we build in our time.
    """
    torch = importlib.import_module("torch")
    parts = [
        _legendre(k, edges[start : start + _AT_ONCE], x, degree) for start in range(0, len(edges), _AT_ONCE)
    ]
    matrix, design = (_tensor(np.concatenate(arrays), on_cpu) for arrays in zip(*parts, strict=True))
    right = _tensor(np.hstack([np.real(samples), np.imag(samples)])[..., None], on_cpu)

    def run() -> Any:
        if way == "QR":
            coefficients = torch.linalg.lstsq(matrix, right, driver="gels").solution
        else:
            coefficients = torch.cholesky_solve(matrix.mT @ right, torch.linalg.cholesky(matrix.mT @ matrix))
        return (design @ coefficients)[..., 0]

    return _in_pytorch(run, on_cpu)


def _legendre(k: Any, edges: Any, x: Any, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Each polynomial's samples, real parts first, and its values. The axes are (signal, row, polynomial)."""
    breaks = np.pad(edges.astype(float), [(0, 0), (1, 1)], constant_values=[(0, 0), (0, 1)])[:, None, :, None]
    widths, centres = np.diff(breaks, axis=2), (breaks[:, :, 1:] + breaks[:, :, :-1]) / 2
    orders, k, t = np.arange(degree + 1), k[:, None, None], 2 * (x[:, None, None] - centres) / widths
    bessels = np.sign(k) ** orders * spherical_jn(orders, np.pi * abs(k) * widths)
    transforms = widths * np.exp(-2j * np.pi * k * centres) * (-1j) ** orders * bessels
    values = np.where((t >= -1) & (t < 1), eval_legendre(orders, t), 0)
    matrix = np.concatenate([transforms.real, transforms.imag], axis=1)
    return matrix.reshape(*matrix.shape[:2], -1).astype("f4"), values.reshape(len(edges), len(x), -1).astype(
        "f4"
    )
