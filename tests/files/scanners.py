"""Small files of each format, written from the formats' descriptions and with none of our code."""

import h5py
import numpy as np

from jaxrecon import examples, sampling

PHANTOM, M = examples.polygons, 8
K = sampling.cartesian(M)
GRID = PHANTOM.samples(K).reshape(2 * M, 2 * M).astype(np.complex64)
_COUNTERS = "kspace_encode_step_1 kspace_encode_step_2 average slice contrast phase repetition set segment"
_SIZES = "number_of_samples active_channels discard_pre discard_post center_sample encoding_space_ref"
HEAD = np.dtype(
    [("flags", "u8"), *((name, "u2") for name in [*_SIZES.split(), "trajectory_dimensions"])]
    + [(name, "f4", 3) for name in ("position", "read_dir", "phase_dir", "slice_dir")]
    + [("idx", [(name, "u2") for name in _COUNTERS.split()])]
)


def xml(matrix=(16, 16, 1), fov=(200, 200, 5), recon=None, recon_fov=None, trajectory="Cartesian", vendor=""):
    def space(name, *parts):
        sides = (
            "".join(f"<{axis}>{n}</{axis}>" for axis, n in zip("xyz", part, strict=True)) for part in parts
        )
        return "<{0}><matrixSize>{1}</matrixSize><fieldOfView_mm>{2}</fieldOfView_mm></{0}>".format(
            name, *sides
        )

    spaces = space("encodedSpace", matrix, fov) + (space("reconSpace", recon, recon_fov) if recon else "")
    inner = f"<encoding>{spaces}<trajectory>{trajectory}</trajectory></encoding>"
    inner += (
        f"<acquisitionSystemInformation><systemVendor>{vendor}</systemVendor></acquisitionSystemInformation>"
    )
    return f'<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">{inner}</ismrmrdHeader>'


def readout(samples, trajectory=None, flags=(), **fields):
    samples, head = np.atleast_2d(samples).astype(np.complex64), np.zeros((), HEAD)
    trajectory = np.zeros((samples.shape[1], 0)) if trajectory is None else trajectory
    head["active_channels"], head["number_of_samples"] = samples.shape
    head["center_sample"], head["trajectory_dimensions"] = samples.shape[1] // 2, trajectory.shape[1]
    head["flags"] = sum(1 << flag - 1 for flag in flags)
    for name, value in fields.items():
        (head if name in HEAD.names else head["idx"])[name] = value
    return head, trajectory.astype("f4").ravel(), np.ascontiguousarray(samples).view("f4").ravel()


def lines(grid, **fields):
    return [readout(grid[..., line], kspace_encode_step_1=line, **fields) for line in range(grid.shape[-1])]


def write_mrd(path, readouts, header=None, name="dataset", mode="w"):
    floats = h5py.vlen_dtype("f4")
    with h5py.File(path, mode) as file:
        file.create_dataset(f"{name}/xml", data=[header or xml()], dtype=h5py.string_dtype("ascii"))
        file[f"{name}/data"] = np.array(readouts, [("head", HEAD), ("traj", floats), ("data", floats)])
    return path


def write_cfl(path, array):
    path.with_suffix(".hdr").write_text(
        f"# Dimensions\n{' '.join(map(str, array.shape))} \n# Creator\ntest\n"
    )
    array.astype("<c8").ravel("F").tofile(path.with_suffix(".cfl"))
    return path.with_suffix(".cfl")


def write_fastmri(path, kspace, header=None):
    with h5py.File(path, "w") as file:
        file["kspace"], file["ismrmrd_header"] = kspace, (header or xml()).encode()
    return path
