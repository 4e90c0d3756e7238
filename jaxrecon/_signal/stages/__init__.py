"""The parts of the hybrid, one to a file: polynomials, frame, filter and extrapolation."""
