"""Whole NIfTI files through the command: a long series beside `mrdegibbs`, and a large volume."""

import io
import os
import resource
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
from jaxtyping import Float

from .faithful import cut_to_a_third, plain
from .image_problems import photograph, relative_error
from .timing import seconds, table
from .volume_problems import ellipsoid_samples, ellipsoid_voxels, lattice

ROOT, _RELEASE = Path(__file__).parents[1], "5021fea"
_SIDE, _SLICES, _REPEATS = 128, 20, 3
_HEAD = 256, 256, 176


def _write(path: Path, voxels: np.ndarray) -> None:
    import nibabel

    nibabel.Nifti1Image(voxels.astype("f4"), np.eye(4)).to_filename(path)


def _read(path: Path) -> Float[np.ndarray, "..."]:
    import nibabel

    return nibabel.Nifti1Image.from_filename(path).get_fdata()


def _command(folder: Path, line: str, cache: str, tree: Path = ROOT) -> float:
    """The seconds that `jaxrecon image` takes, with the package in `tree` and a cache of this name."""
    environment = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    environment |= {"PYTHONPATH": str(tree), "XDG_CACHE_HOME": str(folder / cache)}
    call = [sys.executable, "-m", "jaxrecon", "image", *line.split()]
    return seconds(lambda: subprocess.run(call, cwd=folder, env=environment, check=True, capture_output=True))


def series() -> None:
    """400 parts of a photograph, cut to a third of their band, against the means over their own pixels."""
    whole, corners = photograph(512), np.random.default_rng(0).integers(0, 512 - 3 * _SIDE, (_SLICES**2, 2))
    pairs = [cut_to_a_third(whole[down:, across:][: 3 * _SIDE, : 3 * _SIDE]) for down, across in corners]
    given, truth = np.moveaxis(np.array(pairs), 0, -1).reshape(2, _SIDE, _SIDE, _SLICES, _SLICES)
    archive = subprocess.check_output(["git", "archive", _RELEASE, "jaxrecon"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as name, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        folder = Path(name)
        files.extractall(folder / "old", filter="data")
        _write(folder / "all.nii", given)
        _write(folder / "ten.nii", given[:, :, :10, 0])
        peer = ["mrdegibbs", "-quiet", "-force", "all.nii", "theirs.nii"]
        rounds = [
            [
                seconds(lambda: subprocess.run(peer, cwd=folder, check=True)),
                *(_command(folder, "all.nii -o ours.nii", f"all{turn}") for _ in ("no cache", "cached")),
                _command(folder, "ten.nii -o out.nii", f"old{turn}", folder / "old"),
                _command(folder, "ten.nii -o out.nii", f"ten{turn}"),
            ]
            for turn in range(_REPEATS)
        ]
        errors = [relative_error(_read(folder / f"{whose}.nii"), truth) for whose in ("theirs", "ours")]
    theirs, cold, warm, old, ten = (statistics.median(times) for times in zip(*rounds, strict=True))
    rows = [
        ["400 slices, mrdegibbs", f"{theirs:.1f}", "1", f"{errors[0]:.4f}"],
        ["with no cache", f"{cold:.1f}", f"{cold / theirs:.1f}", f"{errors[1]:.4f}"],
        ["with the cache", f"{warm:.1f}", f"{warm / theirs:.1f}", ""],
        [f"10 slices, {_RELEASE}", f"{old:.1f}", "1", ""],
        ["with no cache", f"{ten:.1f}", f"{ten / old:.2f}", ""],
    ]
    table("A series of 128² pixels, start-up included", ["", "s", "ratio", "relative error"], rows)


def head() -> None:
    """An ellipsoid in as many voxels as a head has. The rms error more than two of them from its surface."""
    spectrum = np.stack([ellipsoid_samples(k) for k in lattice(*_HEAD).reshape(_HEAD[0], -1, 3)])
    given = np.real(plain(spectrum.reshape(_HEAD), 3))
    with tempfile.TemporaryDirectory() as name:
        _write(Path(name, "in.nii"), given)
        time = _command(Path(name), "in.nii -o out.nii --volume", "cache")
        ours = _read(Path(name, "out.nii"))
    truth, far = ellipsoid_voxels(_HEAD, 2 / min(_HEAD))
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    errors = [f"{np.sqrt(np.mean((image - truth)[far] ** 2)):.5f}" for image in (given, ours)]
    table(
        "A large volume",
        ["s", "peak GB", "error of the input", "ours"],
        [[f"{time:.0f}", f"{peak / 1e9:.2f}", *errors]],
    )
