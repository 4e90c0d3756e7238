"""Signals: the checked problem, the paper's stages, its methods, and the automatic path."""
