"""`Frame`: plain least squares."""

from .._base.settings import counts
from .._image.method import ImageMethod, Picture
from .._image.scan import Scan
from .._image.solving.plain import least_squares
from .._signal.methods.frame import SignalFrame


class Frame(SignalFrame, ImageMethod):
    """Stage 1 alone: the Fourier series fitted by least squares. It rings at the jumps. Also for images.

    Args:
        modes: n, for the modes |l| ≤ n. By default every mode up to the highest frequency is
            fitted, and those that the pattern samples too thinly are damped.
    """

    def __init__(self, modes: int | None = None):
        self.modes = counts("modes", modes, 0)

    def picture(self, scan: Scan) -> Picture:
        return Picture(least_squares(scan.system, self.modes))
