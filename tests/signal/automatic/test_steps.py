"""Each step of the automatic path, against closed forms and independent code."""

import dataclasses
import itertools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import isotonic_regression

from jaxrecon import sampling
from jaxrecon._signal.automatic.band import find_carrier
from jaxrecon._signal.automatic.criterion import Columns, Criterion, Solution, prune
from jaxrecon._signal.automatic.model.remainder import Remainder, rising_noise
from jaxrecon._signal.automatic.outliers import OutlierTest
from jaxrecon._signal.automatic.search.detection import detect
from jaxrecon._signal.automatic.search.fit import Fit, node_penalties, significant_terms
from jaxrecon._signal.automatic.search.nodes import JUMP, KINK, MASS, Expansion, Nodes
from jaxrecon._signal.automatic.search.pool import extended, joined, merged, split
from jaxrecon._signal.automatic.search.step import take_step
from jaxrecon._signal.automatic.search.weighting import Weighting
from jaxrecon._signal.automatic.spectrum import Bins, falling
from jaxrecon._signal.problem.sampling import Sampling

from ...common import K, close
from .common import band_of, noise

ONE = jnp.ones(())
YES, COLUMNS = jnp.array(True), 24


def node(position, order=JUMP, blur=0.0):
    """The samples of a unit mass, jump or kink."""
    return np.exp(-2j * np.pi * K * position - blur * (K / 64) ** 2) / (2j * np.pi * K) ** order


def high(y):
    """The band, without the samples at which a node's terms are infinite."""
    return band_of(K, np.where(abs(K) > 1.4, y, 0))


def expansion_of(band):
    return Expansion(band, 1e6 * band.high, ONE)


def test_pruning_finds_the_best_nested_model():
    rng = np.random.default_rng(1)
    matrix = rng.normal(size=(60, 6)) + 1j * rng.normal(size=(60, 6))
    y = matrix @ [3, 0, 2, 1, 0, 0] + noise(60)
    group, rank = np.repeat([0, 1], 3), np.tile([0, 1, 2], 2)

    def fit(kept):
        coefficients = np.linalg.lstsq(matrix[:, kept], y)[0]
        return coefficients, np.sum(abs(y - matrix[:, kept] @ coefficients) ** 2)

    models = [rank < np.repeat(counts, 3) for counts in itertools.product(range(4), repeat=2)]
    best = min(models, key=lambda kept: 52 * np.log(fit(kept)[1]) + 3 * kept.sum())
    every = np.ones(6, bool)
    whole = Solution(fit(every)[0][None], np.linalg.inv(np.linalg.qr(matrix)[1]), fit(every)[1], every)
    kept = eqx.filter_jit(prune)(whole, Columns(group, rank, np.full(6, 3.0)), Criterion(60 * ONE, ONE, 1))
    assert kept.tolist() == best.tolist() == [True, True, True, True, False, False]


def test_pruning_can_leave_nothing():
    whole = Solution(np.full((1, 3), 0.1j), np.eye(3) + 0j, 60 * ONE, np.ones(3, bool))
    columns = Columns(np.arange(3), np.zeros(3, int), np.full(3, 3.0))
    assert not eqx.filter_jit(prune)(whole, columns, Criterion(60 * ONE, ONE, 1)).any()


def test_the_falling_spectrum_is_the_isotonic_regression():
    rng = np.random.default_rng(0)
    levels, counts = rng.exponential(size=20) * np.geomspace(1, 1e-20, 20) ** 0.1, rng.uniform(1, 9, 20)
    expected = isotonic_regression(levels, weights=counts, increasing=False).x
    np.testing.assert_allclose(falling(levels * counts, counts), expected, rtol=1e-12)


def test_close_samples_that_share_their_residual_count_as_few():
    k = np.linspace(-8, 8, 129)

    @eqx.filter_jit
    def independent(band):
        return Weighting.of(band, Bins(band), band.samples, band.weights, ~band.kept).independent

    assert independent(band_of(k, noise(129))) > 80
    assert independent(band_of(k, np.exp(1j * k))) == pytest.approx(29, abs=2)  # the clusters beyond 1.4


def test_a_spike_is_an_outlier_and_a_spectral_line_is_not():
    spiked = noise(129) + 12 * (np.arange(129) == 100)
    line = noise(129) + 300 * np.sinc(0.6 * (K - 30.4))
    for y, expected in [(spiked, [100]), (line, []), (noise(129, 1), [])]:
        band = band_of(K, y)
        assert np.flatnonzero(eqx.filter_jit(lambda b: OutlierTest(b)(b.samples))(band)).tolist() == expected


def test_a_carrier_is_found_only_where_the_spectrum_peaks_on_it():
    @eqx.filter_jit
    def carrier(k, y):
        return find_carrier(Sampling(k, np.ones(129), np.array([-0.5, 0.5]), False), y[None])

    assert carrier(K + 500.2, 0.3 * np.sinc(0.3 * K) + 0j) == 500
    assert carrier(K + 70, 0.3 * np.sinc(0.3 * (K + 70)) + 0j) == 0
    assert carrier(K, 0.3 * np.sinc(0.3 * (K - 20)) + 0j) == 0  # the band is as narrow around 0


def test_the_terms_are_orthonormal_polynomials_in_u():
    band = high(node(0.1))
    terms = eqx.filter_jit(expansion_of)(band)
    used = np.asarray(band.high)
    u = 64 / K[used]
    for order, rows in enumerate(np.asarray(terms.rows)[:, :5, used]):
        close(1e6 * rows @ rows.T, np.eye(5), 1e-8)
        powers = np.polynomial.polynomial.polyfit(u, (rows / u**order).T, 4)[:2].T
        np.testing.assert_allclose(terms.powers[order, :5], powers, rtol=1e-5, atol=1e-11)


@eqx.filter_jit
def candidates(band):
    return detect(band, expansion_of(band), band.samples, ~YES, grid=6 * 66, most=8).candidates


@pytest.mark.parametrize(("order", "blur"), [(JUMP, 0), (JUMP, 60), (MASS, 0)])
def test_the_filters_name_the_place_and_kind_of_a_node(order, blur):
    best = candidates(high(node(0.123, order, blur)))[2]
    assert (best.order, best.blur, best.terms) == (order, blur, 1)
    close(best.position, 0.123, 2e-4)


def test_the_filters_offer_both_sides_of_a_narrow_box():
    pair = candidates(high(node(0.125) - node(0.125 + 1 / 64)))[:2]
    assert pair.terms.tolist() == [1, 1]
    close(pair.position, [0.125, 0.125 + 1 / 64], 1e-9)


def pool(positions, terms, order=JUMP, blur=0.0):
    def padded(values):
        return jnp.pad(jnp.asarray(values), (0, 8 - len(positions)))

    return Nodes.new(padded(positions), order, padded(terms), blur)


def test_a_fit_recovers_the_jumps_of_the_signal_and_its_slope():
    @eqx.filter_jit
    def amplitudes(band):
        fit = Fit(band, expansion_of(band), pool([-0.2, 0.3], [2, 2]), COLUMNS, shifts=False)
        return fit.amplitudes()[0, :2] * band.scales[0]

    found = amplitudes(high(node(-0.2) - 2 * node(0.3) + 5 * node(0.3, 2)))
    close(found * (2j * np.pi * 64) ** np.array([[1, 2]]), [[1, 0], [-2, 5]], 1e-3)


@eqx.filter_jit
def step(band, nodes):
    criterion, expansion = Criterion(band.count, ONE, 1), expansion_of(band)
    offered = Fit(band, expansion, nodes, COLUMNS, shifts=True)
    terms = significant_terms(offered, node_penalties(nodes, band.m, criterion), criterion)
    kept = Fit(band, expansion, dataclasses.replace(nodes, terms=terms), COLUMNS, shifts=False)
    return take_step(kept, criterion, offered.variance(criterion), YES).nodes


def converged(y, nodes):
    band = high(y + 1e-7 * abs(y[-1]) * noise(129))
    for _ in range(7):
        nodes = step(band, nodes)
    return nodes


def test_steps_drop_a_false_node_and_place_and_blur_the_true_ones():
    nodes = converged(node(-0.2) + node(0.3, blur=0.8), pool([-0.201, 0.3005, 0.05], [1, 1, 1]))
    assert nodes.terms[:3].tolist() == [1, 1, 0]
    close(nodes.position[:2], [-0.2, 0.3], 1e-7)
    close(nodes.blur[:2], [0, 0.8], 1e-4)


def test_a_jump_of_height_0_becomes_a_kink():
    nodes = converged(node(0.2, 2), pool([0.2006], [2]))
    assert (nodes.order[0], nodes.terms[0]) == (KINK, 1)
    close(nodes.position[0], 0.2, 1e-7)


def test_offers_keep_to_the_budget_and_repeat_no_node():
    new = Nodes.new(jnp.array([0.1001, 0.3, 0.4]), JUMP, 1)
    offered = eqx.filter_jit(extended)(pool([0.1], [1]), jnp.ones(8, bool), new, 64 * ONE, 5 * ONE)
    assert offered.position[offered.terms > 0].tolist() == [0.1, 0.3]
    offered = eqx.filter_jit(extended)(pool([0.1], [1]), jnp.ones(8, bool), new, 64 * ONE, 24 * ONE)
    assert offered.terms[:4].tolist() == [3, 1, 1, 0]


def test_a_split_keeps_the_width_of_the_blur():
    sigma = 0.3  # cells
    nodes = pool([0.1], [1], MASS, 2 * (np.pi * sigma) ** 2)
    halves = eqx.filter_jit(split)(nodes, jnp.array(0), ~YES, 64 * ONE)
    close(np.ptp(halves.position[halves.terms > 0]) * 64, 12**0.5 * sigma, 1e-12)


def test_a_narrow_box_is_joined_into_a_peak_of_its_variance():
    jumps = np.r_[1, -0.9, np.zeros(6)][:, None] + 0j
    nodes, found = eqx.filter_jit(joined)(pool([0.1, 0.11], [1, 1]), jumps, 64 * ONE)
    assert found
    assert (nodes.terms.sum(), nodes.order[0]) == (1, MASS)
    close([nodes.position[0], nodes.sigma[0]], [0.105, 0.64 / 12**0.5], 1e-12)
    assert not eqx.filter_jit(joined)(pool([0.1, 0.11], [1, 1]), abs(jumps) + 0j, 64 * ONE)[1]


def test_nodes_that_meet_are_merged():
    nodes = eqx.filter_jit(merged)(pool([0.1, 0.1005, 0.6], [1, 3, 1]), 64 * ONE)
    assert nodes.terms[:3].tolist() == [3, 0, 0]


@eqx.filter_jit
def divided(band):
    remainder = Remainder.of(band, Bins(band), band.samples, band.weights, ONE, None)
    return (
        remainder,
        remainder.top_level * band.scales[0] ** 2,
        rising_noise(band, Bins(band), band.samples, band.weights, ONE),
    )


def test_noise_remainder_and_misfit_are_told_apart():
    white, level, rise = divided(band_of(K, noise(129)))
    assert (white.last, white.rough, rise.max()) == (-1, False, 1)
    assert level == pytest.approx(1, rel=0.5)
    smooth, level, _ = divided(band_of(K, noise(129) + 50 * np.exp(-((K / 6) ** 2))))
    assert smooth.last >= 0
    assert not smooth.rough
    assert divided(band_of(K, np.exp(1j * K)))[0].localised


def test_noise_that_rises_is_measured():
    rise = divided(band_of(K, noise(129) * (0.1 + abs(K) / 64)))[2]
    assert 0.3 < rise[-1] / rise[64 + 16] / (1.1 / 0.35) ** 2 < 3


def test_repeated_frequencies_and_one_sample_are_a_band():
    for k in (sampling.uniform(64) * 0, np.sort(np.tile(sampling.uniform(21), 3))):
        remainder = divided(band_of(k, noise(129)))[0]
        assert np.isfinite(remainder.ratios).all()
