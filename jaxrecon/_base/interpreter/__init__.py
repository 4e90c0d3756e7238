"""Run a traced program with NumPy, which needs no compilation."""
