"""Each step of the automatic path, against closed forms and independent code."""

import itertools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import isotonic_regression

from jaxrecon import sampling
from jaxrecon._signal.automatic.carrier import find_carrier
from jaxrecon._signal.automatic.criterion import Columns, Evidence, Solution, prune
from jaxrecon._signal.automatic.fit import Design, Fit
from jaxrecon._signal.automatic.nodes import JUMP, KINK, MASS, Nodes, Terms
from jaxrecon._signal.automatic.offers import offer, split, tidied
from jaxrecon._signal.automatic.outliers import outliers
from jaxrecon._signal.automatic.remainder import Remainder, rising_noise
from jaxrecon._signal.automatic.scan import scan
from jaxrecon._signal.automatic.sized import choose_from, step_with
from jaxrecon._signal.automatic.sizes import SearchSize
from jaxrecon._signal.automatic.spectrum import Shelves, Spectrum, falling
from jaxrecon._signal.automatic.step import Rules
from jaxrecon._signal.problem.sampling import Sampling

from ...common import K, close
from .common import band_of, noise

ONE = jnp.ones(())
SIZE = SearchSize(((8, 24),), ((8, 24),), 6 * 66)


def node(position, power=1, blur=0.0):
    """The samples of a unit mass, jump or kink."""
    return np.exp(-2j * np.pi * K * position - blur * (K / 64) ** 2) / (2j * np.pi * K) ** power


def high(y):
    """The band, without the samples at which a node's terms are infinite."""
    return band_of(K, np.where(abs(K) > 1.4, y, 0))


def terms_of(band):
    return Terms(band, 1e6 * band.high, ONE)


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
    pruned = eqx.filter_jit(prune)(whole, Columns(group, rank, np.full(6, 3.0)), Evidence(60 * ONE, ONE, 1))
    assert pruned.kept.tolist() == best.tolist() == [True, True, True, True, False, False]
    close(pruned.coefficients[0][best], fit(best)[0], 1e-12)
    close(pruned.misfit, fit(best)[1], 1e-9)


def test_the_falling_spectrum_is_the_isotonic_regression():
    rng = np.random.default_rng(0)
    levels, counts = rng.exponential(size=20) * np.geomspace(1, 1e-20, 20) ** 0.1, rng.uniform(1, 9, 20)
    expected = isotonic_regression(levels, weights=counts, increasing=False).x
    np.testing.assert_allclose(falling(levels * counts, counts), expected, rtol=1e-12)


def test_close_samples_that_share_their_residual_count_as_few():
    k = np.linspace(-8, 8, 129)

    @eqx.filter_jit
    def independent(band):
        shelves = Shelves(band)
        return Spectrum(band, shelves, band.samples, band.weights).independent(shelves)

    assert independent(band_of(k, noise(129))) > 90
    assert independent(band_of(k, np.exp(1j * k))) == pytest.approx(33, abs=2)


def test_a_spike_is_an_outlier_and_a_spectral_line_is_not():
    spiked = noise(129) + 12 * (np.arange(129) == 100)
    line = noise(129) + 300 * np.sinc(0.6 * (K - 30.4))
    for y, expected in [(spiked, [100]), (line, []), (noise(129, 1), [])]:
        band = band_of(K, y)
        assert np.flatnonzero(eqx.filter_jit(outliers)(band, band.samples)).tolist() == expected


def test_a_carrier_is_found_only_where_the_spectrum_peaks_on_it():
    @eqx.filter_jit
    def carrier(k, y):
        return find_carrier(Sampling(k, np.ones(129), np.array([-0.5, 0.5]), False), y[None])

    assert carrier(K + 500.2, 0.3 * np.sinc(0.3 * K) + 0j) == 500
    assert carrier(K + 70, 0.3 * np.sinc(0.3 * (K + 70)) + 0j) == 0
    assert carrier(K, 0.3 * np.sinc(0.3 * (K - 20)) + 0j) == 0  # the band is as narrow around 0


def test_the_terms_are_orthonormal_polynomials_in_u():
    band = high(node(0.1))
    terms = eqx.filter_jit(terms_of)(band)
    used = np.asarray(band.high)
    u = 64 / K[used]
    for lead, rows in enumerate(np.asarray(terms.rows)[:, :5, used]):
        close(1e6 * rows @ rows.T, np.eye(5), 1e-8)
        powers = np.polynomial.polynomial.polyfit(u, (rows / u**lead).T, 4)[:2].T
        np.testing.assert_allclose(terms.powers[lead, :5], powers, rtol=1e-5, atol=1e-11)


@eqx.filter_jit
def candidates(band):
    return scan(band, terms_of(band), band.samples, band.count, ONE, 6 * ONE, SIZE).candidates


@pytest.mark.parametrize(("lead", "blur"), [(JUMP, 0), (JUMP, 60), (MASS, 0)])
def test_the_scan_names_the_place_and_kind_of_a_node(lead, blur):
    best = candidates(high(node(0.123, lead, blur)))[2]
    assert (best.lead, best.blur, best.terms) == (lead, blur, 1)
    close(best.position, 0.123, 2e-4)


def test_the_scan_offers_both_sides_of_a_narrow_box():
    pair = candidates(high(node(0.125) - node(0.125 + 1 / 64)))[:2]
    assert pair.terms.tolist() == [1, 1]
    close(pair.position, [0.125, 0.125 + 1 / 64], 1e-9)


def pool(positions, terms, lead=JUMP, blur=0.0):
    def padded(values):
        return jnp.pad(jnp.asarray(values), (0, 8 - len(positions)))

    return Nodes.new(padded(positions), lead, padded(terms), blur)


def test_a_fit_recovers_the_jumps_of_the_signal_and_its_slope():
    @eqx.filter_jit
    def amplitudes(band):
        design = Design(band, terms_of(band), pool([-0.2, 0.3], [2, 2]), 24, helpers=False)
        return Fit(design).amplitudes()[0, :2] * band.sizes[0]

    found = amplitudes(high(node(-0.2) - 2 * node(0.3) + 5 * node(0.3, 2)))
    close(found * (2j * np.pi * 64) ** np.array([[1, 2]]), [[1, 0], [-2, 5]], 1e-3)


@eqx.filter_jit
def step(band, nodes):
    rules = Rules(Evidence(band.count, ONE, 1), ONE, jnp.array(True))
    kept = choose_from(nodes, band, terms_of(band), rules, SIZE)
    return step_with(kept, band, terms_of(band), rules, SIZE).nodes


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
    assert (nodes.lead[0], nodes.terms[0]) == (KINK, 1)
    close(nodes.position[0], 0.2, 1e-7)


def test_offers_keep_to_the_budget_and_repeat_no_node():
    new = Nodes.new(jnp.array([0.1001, 0.3, 0.4]), JUMP, 1)
    offered = eqx.filter_jit(offer)(pool([0.1], [1]), jnp.ones(8, bool), new, 64 * ONE, 5 * ONE)
    assert offered.position[offered.terms > 0].tolist() == [0.1, 0.3]
    offered = eqx.filter_jit(offer)(pool([0.1], [1]), jnp.ones(8, bool), new, 64 * ONE, 24 * ONE)
    assert offered.terms[:4].tolist() == [3, 1, 1, 0]


def test_a_split_keeps_the_width_of_the_blur():
    sigma = 0.3  # cells
    nodes = pool([0.1], [1], MASS, 2 * (np.pi * sigma) ** 2)
    halves = eqx.filter_jit(split)(nodes, jnp.array(0), 64 * ONE)
    close(np.ptp(halves.position[halves.terms > 0]) * 64, 12**0.5 * sigma, 1e-12)


def test_nodes_that_meet_are_merged():
    assert eqx.filter_jit(tidied)(pool([0.1, 0.1005, 0.6], [1, 3, 1]), 64 * ONE).terms[:3].tolist() == [
        3,
        0,
        0,
    ]


@eqx.filter_jit
def divided(band):
    remainder = Remainder.of(band, Shelves(band), band.samples, band.weights, ONE, None)
    return (
        remainder,
        remainder.level * band.sizes[0] ** 2,
        rising_noise(band, band.samples, band.weights, ONE),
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
