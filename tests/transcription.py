"""Song and Xia's method on [0, 1] in NumPy and SciPy, written from the paper alone.

It shares no code with the package. The speed benchmark uses it too, so it is vectorised.
"""

import itertools

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.special import gammaincc


def omega(frequencies, n):
    gaps = np.arange(-n, n + 1) - frequencies[:, None]
    return np.exp(1j * np.pi * gaps) * np.sinc(gaps)


def frame(frequencies, samples, x, n):
    return np.exp(2j * np.pi * np.outer(x, np.arange(-n, n + 1))) @ (
        np.linalg.pinv(omega(frequencies, n)) @ samples
    )


def filtered(frequencies, samples, x, edges, n, alpha=1.0, kappa=1 / 15):
    m = round(abs(frequencies).max())
    d = abs(x[:, None] - np.array([0, *edges, 1])).min(axis=1, keepdims=True)
    order = np.floor(np.round(kappa * d * m, 9))  # at m = 512 two nodes of f2 have exactly 3
    sigma = gammaincc(order + 1, alpha * d * m * (frequencies / m) ** 2 / 2)
    coefficients = (sigma * samples) @ np.linalg.pinv(omega(frequencies, n)).T
    return (coefficients * np.exp(2j * np.pi * np.outer(x, np.arange(-n, n + 1)))).sum(axis=1)


def hybrid(frequencies, samples, x, edges, n, delta=1 / 40, alpha=1.0, kappa=1 / 15):
    degree = int(4 + round(abs(frequencies).max()) * delta)
    pieces = list(itertools.pairwise([0, *edges, 1]))
    nodes = np.array([np.linspace(a + delta, b - delta, 4 * degree**2 + 1) for a, b in pieces])
    values = filtered(frequencies, samples, np.concatenate([x, nodes.ravel()]), edges, n, alpha, kappa)
    result, at_nodes = values[: len(x)], values[len(x) :].reshape(nodes.shape)
    for (a, b), t, v in zip(pieces, nodes, at_nodes, strict=True):
        near = (x >= a) & (x < b) & (np.minimum(x - a, b - x) < delta)
        result[near] = Chebyshev.fit(t, v, degree)(x[near])
    return result
