"""The quick forms of some small operations equal the plain ones."""

import numpy as np

from jaxrecon._base.numerics import gram, leverage, quick_turn

from ..common import close

RNG = np.random.default_rng(0)
ROWS, ROOT = (RNG.normal(size=(3, columns, 2)) @ [1, 1j] for columns in (7, 3))


def test_turns():
    cycles = np.r_[RNG.uniform(-0.5, 0.5, 1000), np.arange(-16, 17) / 8]
    close(quick_turn(cycles), np.exp(2j * np.pi * (cycles - cycles.round())), 5e-16)
    close(quick_turn(np.arange(-16, 17) / 16 - 10**6), np.exp(2j * np.pi * np.arange(-16, 17) / 16), 1e-15)


def test_gram_and_leverage():
    weights = RNG.random(7)
    close(gram(ROWS, weights), ROWS.conj() * weights @ ROWS.T, 1e-13)
    close(leverage(ROWS, ROOT), np.diag(ROWS.T @ ROOT @ ROOT.conj().T @ ROWS.conj()).real, 1e-12)
