"""The theory's tools, against hand calculations."""

import numpy as np
import pytest

from jaxrecon import InputError, sampling, theory

UNIFORM = theory.FrameConstants(1.0, 1.0, 1.0, 30_000, 30_000)


def test_integers_are_a_tight_frame_and_repeating_them_doubles_it():
    once, twice = (
        theory.frame_constants(sampling.uniform(30)),
        theory.frame_constants(np.repeat(sampling.uniform(30), 2)),
    )
    assert (once.lower, once.upper, once.admissibility, once.modes) == pytest.approx((1, 1, 1, 10))
    assert (twice.lower, twice.upper, twice.stable_modes) == pytest.approx((2, 2, 30))


def test_jitter_stays_within_the_bounds_of_kadec():
    constants, shift = (
        theory.frame_constants(sampling.jittered(64, jitter=0.1)),
        1 - np.cos(0.1 * np.pi) + np.sin(0.1 * np.pi),
    )
    assert (1 - shift) ** 2 < constants.lower < 1 < constants.upper < (1 + shift) ** 2


def test_a_missing_integer_is_no_frame():
    k = np.delete(sampling.uniform(30), 35)
    assert theory.frame_constants(k).stable_modes == 4
    assert theory.frame_constants(k, modes=5).lower == pytest.approx(0, abs=1e-20)


def test_conditions():
    assert theory.conditions(UNIFORM, 1, 0.055) == (True, True)
    assert theory.conditions(UNIFORM, 1, 0.056) == (True, False)
    assert theory.conditions(UNIFORM, 11, 0.052) == (False, True)
    with pytest.raises(InputError, match="kappa"):
        theory.filter_bound(UNIFORM, 0.1, 1, 1 / 15)


def test_filter_bound():
    # With α = 1 and κ = 1/36, θ = 2; 0.012 is 360 cells, so p = 10.
    first = 30_000**2.25 * (np.exp(0.25) / (1 + np.sqrt(2)) ** (1 / 36)) ** -360
    second = 3 * 20_001 / np.sqrt(20 * np.pi) * (2 / np.e) ** 10
    assert theory.filter_bound(UNIFORM, 0.012, 1, 1 / 36) == pytest.approx(first + second)
    assert theory.filter_bound(UNIFORM, 0.012, 1, 1 / 36, analyticity=2) == pytest.approx(
        30_000**2.25 / 1024 + second
    )


def test_extrapolation():
    assert theory.extrapolation_degree(1e-8, 10, size=100) == 10
    # r* = (0.5 + 0.1)²/2 = 0.18
    assert theory.extrapolation_bound(1e-6, 0.01, 0.25, 1.0) == pytest.approx(
        1e-6 ** (np.log(0.18) / np.log(0.12)) / 0.82
    )
    assert theory.extrapolation_bound(1e-6, 0.2, 0.25, 0.2) == np.inf


def test_best_delta_is_the_minimum_on_a_grid():
    delta, rate = np.linspace(1e-4, 0.4999, 50_000), (1 - np.log(2)) / 36
    exponent = -np.log((0.5 + delta + 2 * np.sqrt(0.5 * delta)) / 2) / -np.log((0.5 - delta) / 2)
    objective = exponent * (2.25 * np.log(30_000) - rate * 30_000 * delta)
    assert theory.best_delta(UNIFORM, 0.5, 1.0, 1, 1 / 36) == pytest.approx(
        delta[objective.argmin()], abs=2e-5
    )
