"""Solvers, which take any operator and any prior."""
