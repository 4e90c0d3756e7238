"""Given those places, fit the polynomials, and tell the rest from the noise. Start with `rounds.py`."""
