"""What a method for images is."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.errors import InputError
from .._base.method import Method, check_is_method
from .._base.settings import settings
from .operators.base import Images, Samples
from .scan import Scan


class Picture(NamedTuple):
    """What a method makes of an image's samples."""

    images: Images  # on the working grid
    undimmed: bool = False  # the values of coarser pixels are to be `undimmed_means`, and not linear ones
    chosen: Method | None = None  # by a method that chooses its settings
    noise: Float[Array, ""] | None = None  # that it worked with, in the caller's units
    status: Int[Array, ""] | int = 0
    misfit: Samples | None = None  # if the pixels do not hold all of the image


class ImageMethod(Method, listed=False):
    """A method for images and volumes. Each of its settings is one number."""

    @abc.abstractmethod
    def picture(self, scan: Scan) -> Picture:
        """The reconstruction. Runs inside `jit`."""

    @property
    def follows_guide(self) -> bool:
        """Whether a `guide` has any effect."""
        return False


def image_method(method: Any) -> ImageMethod:
    """`method`, if it is one for images."""
    check_is_method(method, "jaxrecon.Auto()")
    if not isinstance(method, ImageMethod):
        raise InputError(
            f"{type(method).__name__} is for signals: give an image Auto(), EdgeAdaptive() or Frame()."
        )
    for name, value in settings(method).items():
        if eqx.is_array(value) and np.ndim(value):
            raise InputError(
                f"`method.{name}` has shape {np.shape(value)}: give one number. If the method was chosen for "
                "a batch of images, take one image's settings, or map over both with jax.vmap."
            )
    return method
