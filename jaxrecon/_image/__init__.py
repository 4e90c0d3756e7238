"""Two dimensions: least squares under a prior that the image's own edges set. Start with `solver.py`."""
