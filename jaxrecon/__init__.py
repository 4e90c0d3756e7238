"""Gibbs-free reconstruction of piecewise smooth functions from non-uniform Fourier samples.

The public names are listed in `__init__.pyi`, and load on first use, so that the command's
`--help` does not wait for JAX.
"""

import lazy_loader

__version__ = "0.4.0"

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
