"""The XML header of an ISMRMRD file, and the unit of its trajectories.

The `ismrmrd` package is not used: its parser refuses headers that real writers make, such as one with no
recon space, and it reads one acquisition at a time where h5py reads all of their headers at once.
"""

from pathlib import Path
from typing import Any, Literal, NamedTuple
from xml.etree import ElementTree

import numpy as np
from jaxtyping import Float

from .._base.errors import InputError
from ._disk import check_size

TrajectoryUnits = Literal["fov", "recon-fov", "pixel", "radians", "per-metre", "radians-per-metre"]
_MOST_BYTES = 1 << 24
_MOST_PIXELS = 1 << 26
_OVERSAMPLED = 1.25  # times the matrix. Twofold oversampling leaves at least this, with a partial echo
_LEAST_SHOWN = 0.45  # of a slab, which scanners oversample at most twofold
_METRES = 2.0  # a field of view under this was not given in millimetres
_LEAST_REACH, _MOST_REACH = (
    0.7,
    1.45,
)  # of the matrix's band, for a unit to fit. A spiral may reach its corners
_DESCRIPTIONS = {
    "fov": "cycles per field of view",
    "recon-fov": "cycles per field of view of the recon space",
    "pixel": "cycles per pixel",
    "radians": "radians per pixel",
    "per-metre": "cycles per metre",
    "radians-per-metre": "radians per metre",
}


class Space(NamedTuple):
    """An encoded space or a recon space."""

    matrix: Float[np.ndarray, " 3"]
    fov: Float[np.ndarray, " 3"]  # in millimetres, or else in the encoded space's pixels


class Encoding(NamedTuple):
    """One `encoding` of the header."""

    encoded: Space
    recon: Space
    in_millimetres: bool
    given_in_metres: bool
    centres: Float[np.ndarray, " 2"]  # the two phase-encoding steps at which the frequency is 0
    cartesian: bool
    epi: bool
    siemens: bool  # whose Fourier transform has the opposite sign

    @classmethod
    def of(cls, path: Path, dataset: Any, number: int = 0) -> "Encoding":
        """From the HDF5 dataset that holds the text."""
        if dataset.nbytes > _MOST_BYTES or dataset.size == 0:
            raise InputError(f"The header of {path} is empty, or above the limit of {_MOST_BYTES:,} bytes.")
        text = np.ravel(dataset[()])[0]
        text = (text.encode() if isinstance(text, str) else bytes(text)).strip(b"\0 \t\r\n")
        if b"<!ENTITY" in text or b"\0" in text or len(text) > _MOST_BYTES:
            raise InputError(f"The header of {path} is no plain XML: the file is damaged.")
        header = ElementTree.fromstring(text)
        encodings = header.findall("{*}encoding")
        if number >= len(encodings):
            raise InputError(
                f"The header of {path} does not describe encoding {number}: the file is damaged."
            )

        def text_of(where: str) -> str:
            return encodings[number].findtext("/".join(f"{{*}}{tag}" for tag in where.split("/")), "").strip()

        def sides(where: str) -> np.ndarray:
            return np.array([float(text_of(f"{where}/{axis}") or 0) for axis in "xyz"])

        matrix, fov, recon_matrix, recon_fov = (
            sides(f"{space}/{part}")
            for space in ("encodedSpace", "reconSpace")
            for part in ("matrixSize", "fieldOfView_mm")
        )
        if not (np.isfinite([matrix, fov, recon_matrix, recon_fov]).all() and matrix[:2].min() >= 1):
            raise InputError(
                f"The header of {path} has no sound size for its encoded space: the file is damaged."
            )
        matrix, recon_matrix = (
            np.maximum(matrix, 1),
            np.maximum(recon_matrix if recon_matrix[:2].min() >= 1 else matrix, 1),
        )
        for sizes in (matrix, recon_matrix):
            check_size(f"The matrix of {path}", tuple(map(int, sizes[:2])), "check its header", _MOST_PIXELS)
        known, metres = bool(fov[:2].min() > 0), bool(fov[:2].max() < _METRES)
        fov, recon_fov = (f * (1000 if f[:2].max() < _METRES else 1) for f in (fov, recon_fov))
        fov = np.where(known & (fov > 0), fov, matrix)
        recon_fov = np.where(known & (recon_fov > 0), recon_fov, fov * np.minimum(recon_matrix / matrix, 1))
        centres = [
            float(text_of(f"encodingLimits/kspace_encoding_step_{step}/center") or matrix[step] // 2)
            for step in (1, 2)
        ]
        kind = text_of("trajectory").casefold()
        vendor = header.findtext("{*}acquisitionSystemInformation/{*}systemVendor", "").casefold()
        spaces = Space(matrix, fov), Space(recon_matrix, recon_fov)
        cartesian = kind in ("", "cartesian", "epi")
        return cls(*spaces, known, metres, np.array(centres), cartesian, kind == "epi", "siemens" in vendor)

    def with_readouts_of(self, samples: float) -> "Encoding":
        """Siemens' header for EPI leaves out the oversampling of the readout, which its length then shows."""
        left_out = self.epi and self.siemens and samples > _OVERSAMPLED * self.encoded.matrix[0]
        factors = np.array([2 if left_out else 1, 1, 1])
        return self._replace(encoded=Space(self.encoded.matrix * factors, self.encoded.fov * factors))

    def shown(self, axis: int, count: int) -> range:
        """Of so many slices across the encoded space, those that lie in the recon space.

        A recon space that is far thinner has been given the thickness of one slice, and then all are shown.
        """
        share = min(self.recon.fov[axis] / self.encoded.fov[axis], 1)
        inside = max(round(count * share), 1) if share >= _LEAST_SHOWN else count
        return range(count // 2 - inside // 2, count // 2 - inside // 2 + inside)

    def trajectory_scale(
        self, path: Path, reach: Float[np.ndarray, " 2"], units: str | None
    ) -> tuple[Float[np.ndarray, " 3"], str]:
        """The factors to cycles per encoded field of view, and the name of the one unit that fits `reach`."""
        matrix, fov = self.encoded
        scales = {
            "fov": np.ones(3),
            "recon-fov": fov / self.recon.fov,
            "pixel": matrix,
            "radians": matrix / (2 * np.pi),
        }
        if self.in_millimetres:
            scales |= {"per-metre": fov / 1000, "radians-per-metre": fov / (2000 * np.pi)}
        if units is not None:
            if units not in scales:
                raise InputError(f"For {path}, --trajectory-units must be one of {', '.join(scales)}.")
            return scales[units], _DESCRIPTIONS[units]
        fitting = [
            name
            for name, scale in scales.items()
            if _LEAST_REACH < (2 * reach * scale[:2] / matrix[:2]).max() < _MOST_REACH
        ]
        if not fitting or not all(
            np.allclose(scales[name][:2], scales[fitting[0]][:2], rtol=1e-3) for name in fitting
        ):
            raise InputError(
                f"The trajectory of {path} reaches {reach.max():.4g}, which "
                f"{'several units' if fitting else 'no known unit'} would fit to its matrix of "
                f"{matrix[0]:.0f} by {matrix[1]:.0f}: give --trajectory-units, one of "
                f"{', '.join(fitting or scales)}."
            )
        return scales[fitting[0]], _DESCRIPTIONS[fitting[0]]
