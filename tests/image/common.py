"""Random arrays and exact waves, for the tests of images."""

import numpy as np


def draw(*shape, seed=0):
    """Complex noise, which is the same for the same arguments."""
    return np.random.default_rng([seed, *shape]).normal(size=(*shape, 2)) @ [1, 1j]


def waves(cycles, sizes):
    """exp(-2πi cycles·l) for each point, with l from -(size // 2) along each axis."""
    steps = np.indices(sizes).reshape(len(sizes), -1).T - np.array(sizes) // 2
    return np.exp(-2j * np.pi * cycles @ steps.T).reshape(-1, *sizes)
