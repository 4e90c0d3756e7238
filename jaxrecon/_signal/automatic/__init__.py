"""Edges and settings from the samples alone."""
