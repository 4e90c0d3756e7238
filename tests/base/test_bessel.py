"""Spherical Bessel functions, against SciPy."""

import jax
import numpy as np
from scipy import special

from jaxrecon._base.bessel import spherical_bessel

from ..common import close


def test_spherical_bessel_functions_and_their_slopes():
    z = np.concatenate([[0, 1e-16, 1e-5], np.linspace(0.01, 90, 300)])
    values, slopes = jax.jit(lambda z: jax.jvp(lambda z: spherical_bessel(40, z), (z,), (np.ones(303),)))(z)
    orders = np.arange(41)[:, None]
    close(values, special.spherical_jn(orders, z), 1e-14)
    close(slopes, special.spherical_jn(orders, z, derivative=True), 1e-13)
