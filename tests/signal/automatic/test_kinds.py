"""Each kind of input that users bring gets a good result, or a warning that names the cause."""

from pathlib import Path

import numpy as np
import pytest

import jaxrecon
from benchmarks.problems import away, held_out_score, tube_columns
from jaxrecon import Auto, Frame, Hybrid, Piecewise, Status, examples, sampling

from ...common import K, X, box_samples, close, rms
from .common import noise, run

SHARED = Path(__file__).parents[4] / "shared"
F = Piecewise([lambda x: 1 - x, lambda x: np.sin(4 * x) - 1.5, np.exp], [0.27, 0.58])
Y = F.samples(K)
SIZE = rms(Y)


def error(result, truth, singular=(), margin=0.02):
    return rms((result.values - truth)[away(X, singular, margin)])


def plain(k, y, **options):
    return run(k, y, method=Frame(), **options)[0]


def box(a, b, x=X):
    return (x >= a) * (x < b) * 1.0


@pytest.mark.parametrize(("m", "ends"), [(4, (0.22, 0.71)), (7, (0.41, 0.63)), (10, (0.12, 0.9))])
def test_a_box_from_few_samples(m, ends):
    k = sampling.jittered(m, seed=m)
    result, said = run(k, box_samples(k, *ends))
    close(result.edges, ends, 1e-9)
    assert error(result, box(*ends), ends) < 1e-9
    assert not said


@pytest.mark.parametrize(("m", "ends"), [(8, (0.33, 0.74)), (9, (0.18, 0.66)), (12, (0.52, 0.85))])
def test_a_ramp_from_few_samples(m, ends):
    f, k = Piecewise([0, lambda x: 2 * x + 0.1, 0], ends), sampling.jittered(m, seed=m)
    result, said = run(k, f.samples(k))
    close(result.edges, ends, 1e-10)
    assert error(result, f(X), ends) < 1e-10
    assert not said


def test_few_samples_that_no_nodes_explain_do_no_harm():
    k = sampling.jittered(5, seed=2)
    y = examples.add_noise(F.samples(k), 30)
    assert error(run(k, y)[0], F(X), F.edges) < 1.05 * error(plain(k, y), F(X), F.edges)


@pytest.mark.parametrize(("m", "rate"), [(4, 9.0), (4, 11.5), (5, 14.0), (8, 24.0)])
def test_a_wave_from_few_samples_does_not_become_a_staircase(m, rate):
    f, k = (
        Piecewise([0, lambda x: np.sin(rate * (x - 0.21)), 0], [0.21, 0.21 + 2 * np.pi / rate]),
        sampling.jittered(m),
    )
    y = examples.add_noise(f.samples(k), 45)
    assert error(run(k, y)[0], f(X)) < 1.1 * error(plain(k, y), f(X))


@pytest.mark.slow
def test_nine_samples_of_a_rough_signal_seldom_get_false_steps():
    k, modes, ratios = sampling.jittered(4, seed=1), np.arange(1, 13), []
    for seed in range(100):
        series = noise(len(modes), seed) / modes
        f = Piecewise([lambda x, a=series: (np.exp(2j * np.pi * np.multiply.outer(x, modes)) @ a).real])
        y = f.samples(k)
        ratios.append(error(run(k, y)[0], f(X)) / error(plain(k, y), f(X)))
    assert np.quantile(ratios, 0.92) < 1.1


def test_given_edges_are_used_however_few_the_samples():
    k = sampling.jittered(4, seed=3)
    y = examples.add_noise(F.samples(k), 50)
    assert error(run(k, y, edges=F.edges)[0], F(X), F.edges) < 0.5 * error(plain(k, y), F(X), F.edges)


def test_a_domain_that_is_too_wide_is_left_empty():
    result, said = run(K, Y, domain=(-1.0, 2.0))
    assert "domain" in said
    assert error(result, F(3 * X - 1), (np.r_[0, F.edges, 1] + 1) / 3, 1e-3) < 1e-8


def test_curved_pieces_from_one_side_are_reported_whatever_their_phase():
    f, k = Piecewise([lambda x: np.sin(9 * x), lambda x: 2 + np.cos(13 * x)], [0.44]), np.arange(129.0)
    assert run(k, np.exp(0.9j) * f.samples(k))[0].status & Status.ONE_SIDED


@pytest.mark.slow
def test_curved_pieces_from_one_side_do_not_swing_however_clean_the_samples():
    k, ratios = np.arange(65.0), []
    for a, b, c in np.random.default_rng(0).uniform(2, 10, (30, 3)):
        pieces = [
            lambda x, a=a: np.sin(a * x),
            lambda x, b=b: 2 + np.cos(b * x),
            lambda x, c=c: np.sin(c * x),
        ]
        f = Piecewise(pieces, [0.24, 0.43])
        y, truth = 1j * f.samples(k), 1j * f(X)
        ratios.append(error(run(k, y)[0], truth) / error(plain(k, y), truth))
    assert np.quantile(ratios, 0.9) < 1
    assert max(ratios) < 1.5


@pytest.mark.parametrize(("low", "high", "level", "bound"), [(1.2, 4.6, 0, 1e-4), (3.5, 15, 0.01, 0.03)])
def test_a_dense_band_on_one_side(low, high, level, bound):
    k = np.geomspace(low, high, 129)
    y = 1j * box_samples(k, 0.35, 0.62)
    result, said = run(k, y + level * rms(y) * noise(129))
    assert error(result, 1j * box(0.35, 0.62), [0.35, 0.62]) < bound
    assert "radians" not in said
    assert "real=True" not in said or level


def test_half_a_real_spectrum_points_to_real():
    k = np.arange(100.0)
    result, said = run(k, examples.add_noise(F.samples(k), 60))
    assert "real=True" in said
    assert result.method.carrier is None
    assert abs(result.values).max() < 3 * abs(F(X)).max()
    result, said = run(k, F.samples(k), real=True)
    assert error(result, F(X)) < 1e-9
    assert not said


def test_a_hole_around_0_is_bridged():
    f = Piecewise([0, lambda x: 2 - x, lambda x: x**2, 0], [0.15, 0.5, 0.85])
    k = 4.5 + np.arange(100) + sampling.jittered(50)[:100] % 0.3
    result, said = run(k, f.samples(k), real=True)
    assert error(result, f(X), f.edges) < 1e-6
    assert "radians" not in said


@pytest.mark.parametrize("real", [False, True])
def test_a_band_far_from_0_rides_on_a_carrier(real):
    carrier = 731.3
    wave = np.exp(2j * np.pi * carrier * X)
    y = (Y + F.samples(K + 2 * carrier)) / 2 if real else Y
    result, said = run(K + carrier, y, real=real)
    assert error(result, F(X) * (wave.real if real else wave), F.edges) < (0.01 if real else 1e-8)
    assert abs(result.method.carrier - carrier) < 2
    assert "radians" not in said


@pytest.mark.parametrize("bad", [[3], [70], [20, 90, 91, 128]])
@pytest.mark.parametrize("level", [0, 0.01])
def test_bad_samples_are_set_aside_and_named(bad, level):
    y = Y + level * SIZE * noise(129)
    y[bad] += 3 * np.exp(1j * np.arange(len(bad)))
    result, said = run(K, y)
    assert np.flatnonzero(result.weights == 0).tolist() == bad
    assert all(f"samples[{index}]" in said for index in bad)
    assert error(result, F(X), F.edges) < 1e-9 + level


def test_a_wave_on_a_lattice_is_no_bad_sample():
    f, k = Piecewise([lambda x: np.cos(60 * np.pi * x) + x]), sampling.uniform(64)
    result, _ = run(k, examples.add_noise(f.samples(k), 50))
    assert result.weights.all()
    assert error(result, f(X)) < 0.01


@pytest.mark.parametrize("exponent", [-1, 2])
def test_uneven_noise_points_to_weights(exponent):
    shape = (0.1 + abs(K) / 64) ** exponent
    y = Y + 0.03 * SIZE * shape / rms(shape) * noise(129)
    result, said = run(K, y)
    assert "`weights`" in said
    assert error(result, F(X), F.edges) < (0.2 if exponent > 0 else 1.05) * error(plain(K, y), F(X), F.edges)
    result, said = run(K, y, weights=shape**-2)
    assert not said


def test_dropped_samples_do_not_change_the_gauge_of_rising_noise():
    y = Y + 0.03 * SIZE * (0.1 + abs(K) / 64) ** 2 * noise(129)
    weights = np.repeat([1.0, 0.0], [129, 171])
    padded = jaxrecon.reconstruct(np.resize(K, 300), np.resize(y, 300), X, weights=weights, throw=False)
    assert float(padded.noise) == pytest.approx(float(run(K, y)[0].noise), rel=1e-3)


def test_more_steps_than_max_edges_are_still_exact():
    rng = np.random.default_rng(4)
    edges = (np.arange(1, 25) + rng.uniform(-0.2, 0.2, 24)) / 25
    f, k = (
        Piecewise(np.cumsum(rng.uniform(0.5, 1, 25) * rng.choice([-1, 1], 25)).tolist(), edges),
        np.arange(129.0),
    )
    result, said = run(k, f.samples(k), real=True)
    assert error(result, f(X)) < 1e-9
    assert (len(result.edges), result.status) == (16, Status.TOO_MANY_EDGES)
    assert "max_edges" in said


@pytest.mark.parametrize("count", [31, 38])
def test_a_staircase_that_only_rises(count):
    rng, k = np.random.default_rng(count), np.arange(129.0)
    edges = (np.arange(1, count) + rng.uniform(-0.2, 0.2, count - 1)) / count
    f = Piecewise(np.cumsum(rng.uniform(0.4, 1, count)).tolist(), edges)
    result, said = run(k, f.samples(k), real=True, method=Auto(max_edges=48))
    assert error(result, f(X)) < 1e-10
    assert not said


SOFT = {
    "blurred edge": (lambda x: np.tanh((x - 0.8) * 150), []),
    "ramp": (lambda x: np.clip((x - 0.75) * 30, 0, 1), [0.75, 0.75 + 1 / 30]),
    "cusp": (lambda x: abs(x - 0.8) ** 0.5, [0.8]),
    "narrow peak": (lambda x: np.exp(-(((x - 0.8) * 200) ** 2)), []),
}


@pytest.mark.parametrize("name", SOFT)
@pytest.mark.parametrize("level", [0, 0.003])
def test_what_is_not_sharp_neither_rings_nor_costs_the_edges(name, level):
    extra, breaks = SOFT[name]
    g = Piecewise([extra] * (len(breaks) + 1), breaks)
    y, truth = Y + g.samples(K) + level * SIZE * noise(129), F(X) + g(X)
    result, _ = run(K, y)
    assert abs(np.subtract.outer(F.edges, result.edges)).min(axis=1).max() < 1e-4
    assert error(result, truth, F.edges) < 0.2 * error(plain(K, y), truth, F.edges)


def test_a_point_mass_is_reported_and_leaves_the_rest_exact():
    result, said = run(K, Y + 0.03 * np.exp(-2j * np.pi * K * 0.77))
    assert "point mass" in said
    close(result.method.features, [[0.77, 0, 0]], 1e-9)
    assert error(result, F(X), [0.77]) < 1e-8


def test_oscillation_up_to_an_edge():
    f = Piecewise([0, lambda x: np.cos(100 * x), 0], [0.18, 0.73])
    y = f.samples(K)
    assert error(run(K, y)[0], f(X), f.edges) < 0.4 * error(plain(K, y), f(X), f.edges)
    assert "oscillates" in run(K, y, method=Hybrid(), edges=f.edges)[1]
    assert not run(K, examples.packet.samples(K), method=Hybrid(), edges=examples.packet.edges)[1]


@pytest.mark.parametrize("domain", [(-0.8, 1.9), (0.0, 0.8), (0.1, 1.0), (-0.5, 0.5), (0.0, 0.99)])
def test_a_wrong_domain_is_named_and_nothing_blows_up(domain):
    result, said = run(K, Y, domain=domain)
    assert "domain" in said
    assert abs(result.values).max() < 3 * abs(F(X)).max()


def test_the_other_sign_is_named():
    assert run(K, Y.conj())[0].status & Status.WRONG_SIGN


@pytest.mark.parametrize("pixels", [128, 200])
def test_a_dft_of_pixels_is_named(pixels):
    k = np.arange(-64, 64)
    assert run(k * 1.0, np.fft.fft(F(np.arange(pixels) / pixels))[k] / pixels)[0].status & Status.PIXELS
    assert not run(k * 1.0, F.samples(k))[1]


def test_data_of_another_kind_get_a_warning():
    assert run(K, abs(Y) + 1j * np.degrees(np.angle(Y)))[1]


def test_a_fixed_method_reports_what_it_cannot_explain():
    y = Piecewise([lambda x: np.cos(110 * np.pi * x)]).samples(K)
    assert run(K, y, method=Hybrid(), edges=[0.3, 0.7])[0].status & Status.UNEXPLAINED
    assert plain(K + 70, Y).status & (Status.HOLE | Status.WIDE_GAPS) == Status.HOLE
    assert plain(K[64:], Y[64:]).status == Status.ONE_SIDED


def test_every_part_of_a_choice_is_reproduced_by_a_plan():
    g = Piecewise([SOFT["blurred edge"][0]])
    y = Y + g.samples(K) + 0.01 * SIZE * (0.1 + abs(K) / 64) ** 2 * noise(129)
    y[17] = 5
    result, _ = run(K + 300, y)
    assert all(
        setting is not None
        for setting in (result.method.features, result.method.carrier, result.method.trust)
    )
    for weights in (None, result.weights):
        close(
            jaxrecon.plan(K + 300, X, edges=result.edges, method=result.method, weights=weights)(y),
            result.values,
            1e-8,
        )


@pytest.mark.slow
@pytest.mark.skipif(not (SHARED / "data").exists(), reason="needs the shared scans")
def test_measured_lines_predict_their_own_outer_band():
    def values(k, y, x):
        return jaxrecon.reconstruct(k, y, x, domain=(-0.5, 0.5), throw=False).values

    rows = np.load(SHARED / "data" / "tubes_rows.npz")
    assert held_out_score(values, rows["frequencies"], rows["samples"]) < 0.52
    assert held_out_score(values, *tube_columns(SHARED / "data" / "tubes_kspace.npz")) < 0.73
