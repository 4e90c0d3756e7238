"""Images that are smooth functions cut to closed curves.

The curves, the regions and their fit take NumPy's arrays or JAX's. So one implementation serves the search,
whose shapes change at every step, and `edges=`, which is compiled and differentiated.
"""
