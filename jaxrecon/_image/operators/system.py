"""What a solver is told of the samples."""

import equinox as eqx
from jaxtyping import Array, Float

from .base import Images, Operator, Spectra


class System(eqx.Module):
    """The normal equations of the misfit, for an image of rms 1. On a full lattice the matrix is about 1."""

    operator: Operator
    right: Images  # Aᴴwy
    diagonal: Spectra  # of `normal`
    blind: Float[Array, "1 *size"] | None  # 1 where no channel sees the image, which holds it in place there
    pixel: Float[Array, " d"]  # its sides, in cells
    off_lattice: Float[Array, ""]  # from 0 for frequencies on a lattice, to 1 for those that are far from one
    off_diagonal: Float[Array, ""]  # see `OffLattice`
    guide: Float[Array, "d 1 *size"] | None = None  # its gradient, as if each edge had a height of 1

    def normal(self, images: Images) -> Images:
        """The matrix times these images."""
        seen = self.operator.normal(images)
        return seen if self.blind is None else seen + self.blind * images
