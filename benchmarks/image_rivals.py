"""Other programs' reconstructions of an image. BART and MRtrix are Debian's, and are run as commands."""

import dataclasses
import os
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

Images = Complex[np.ndarray, "channels n n"]
_STEP, _MOST_STEPS = 2.0, 8  # the factor between the weights that are tried


@dataclasses.dataclass(frozen=True)
class Problem:
    """Samples on the unit square, for an image of `size`² pixels."""

    frequencies: Float[np.ndarray, "p 2"]
    samples: Complex[np.ndarray, "channels p"]
    size: int
    areas: Float[np.ndarray, " p"] | None = None  # density weights, for frequencies that are not whole

    def gridded(
        self, values: Complex[np.ndarray, "channels p"], shape: tuple[int, int] | None = None
    ) -> Images:
        """Values at whole frequencies, with frequency 0 in the middle."""
        shape = shape or (self.size, self.size)
        table, (down, across) = (
            np.zeros((len(values), *shape), complex),
            np.round(self.frequencies).astype(int).T,
        )
        table[:, (down + shape[0] // 2) % shape[0], (across + shape[1] // 2) % shape[1]] = values
        return table

    @property
    def peak(self) -> float:
        """Of the adjoint image. The peers' weights are for an image of peak 1."""
        import finufft

        down, across = (2 * np.pi / self.size * self.frequencies.astype(float)).T.copy()
        weighted = np.ascontiguousarray(self.samples * (1 if self.areas is None else self.areas), complex)
        images = finufft.nufft2d1(down, across, weighted, (self.size, self.size), isign=1, eps=1e-4)
        return float(np.linalg.norm(images, axis=0).max())


def best_weight(score: Callable[[float], float], weight: float) -> tuple[float, float]:
    """That with the lowest score, and the score: found by doubling or halving while that gains 1%."""
    lowest = score(weight)
    for factor in (_STEP, 1 / _STEP):
        steps = 0
        while steps < _MOST_STEPS and (tried := score(weight * factor)) < lowest:
            steps = steps + 1 if tried < 0.99 * lowest else _MOST_STEPS
            lowest, weight = tried, weight * factor
        if steps:
            break
    return weight, lowest


def mrdegibbs(image: Float[np.ndarray, "n0 n1"]) -> Float[np.ndarray, "n0 n1"]:
    """With its defaults."""
    import nibabel

    with tempfile.TemporaryDirectory() as folder:
        nibabel.Nifti1Image(image[..., None].astype("f4"), np.eye(4)).to_filename(Path(folder, "in.nii"))
        subprocess.run(["mrdegibbs", "-quiet", "in.nii", "out.nii"], cwd=folder, check=True)
        return nibabel.Nifti1Image.from_filename(Path(folder, "out.nii")).get_fdata().reshape(image.shape)


def bart(command: str, **arrays: np.ndarray) -> np.ndarray:
    """Run a command that names these arrays and writes `out`."""
    with tempfile.TemporaryDirectory() as folder:
        for name, array in arrays.items():
            Path(folder, f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
            array.astype("<c8").ravel("F").tofile(Path(folder, f"{name}.cfl"))
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        subprocess.run(
            ["bart", *command.split(), "out"], cwd=folder, check=True, capture_output=True, env=environment
        )
        shape = [int(n) for n in Path(folder, "out.hdr").read_text().splitlines()[1].split()]
        return np.fromfile(Path(folder, "out.cfl"), "<c8").reshape(shape, order="F").squeeze()


def pics(problem: Problem, kind: str, weight: float, steps: int = 200) -> Images:
    """`bart pics` with TV, "T", or TGV, "G". Channels share their edges."""
    n, channels, peak = problem.size, len(problem.samples), problem.peak
    samples, arrays = problem.samples * n / peak, {"s": np.ones((n, n))}
    if problem.areas is None:
        y, p = (np.moveaxis(problem.gridded(v), 0, -1) for v in (samples, np.ones(samples.shape)))
    else:
        y, p = (v.T[None] for v in (samples, np.broadcast_to(np.sqrt(problem.areas), samples.shape)))
        arrays["t"] = np.vstack([problem.frequencies.T, np.zeros(len(problem.frequencies))])
    arrays |= {"y": y[:, :, None, None, None], "p": p[:, :, None, None, None]}
    options = f"-w 1 -m -u 0.02 -i {steps} -C 5 -R {kind}:3:{32 * (channels > 1)}:{weight} -p p"
    images = bart(f"pics {options} {'-t t' * ('t' in arrays)} y s", **arrays)
    return peak * np.moveaxis(images.reshape(n, n, channels), -1, 0)


def sigpy_total_variation(problem: Problem, weight: float, steps: int = 300) -> Images:
    """SigPy's primal-dual solver, channel by channel."""
    import sigpy

    shape, peak = (problem.size, problem.size), problem.peak
    samples = problem.samples * problem.size / peak
    if problem.areas is None:
        mask = problem.gridded(np.ones((1, samples.shape[1])))[0]
        forward: Any = sigpy.linop.Multiply(shape, mask) * sigpy.linop.FFT(shape)
        data = problem.gridded(samples)
    else:
        root, points = np.sqrt(problem.areas), problem.frequencies.astype(float)
        forward = sigpy.linop.Multiply(root.shape, root) * sigpy.linop.NUFFT(
            shape, points, oversamp=2, width=6
        )
        data = samples * root
    gradient: Any = sigpy.linop.FiniteDifference(shape)
    options = {"proxg": sigpy.prox.L1Reg(gradient.oshape, weight), "G": gradient, "show_pbar": False}
    solver: Any = sigpy.app.LinearLeastSquares
    return peak * np.array([solver(forward, y, max_iter=steps, **options).run() for y in data])
