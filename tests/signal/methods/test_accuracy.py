"""The fixed methods, with the edges given."""

import jax
import numpy as np
import pytest

from benchmarks.problems import X, errors
from jaxrecon import Filter, Hybrid, Piecewise, PiecewisePolynomial, Status, examples, sampling

from ...common import EDGES, K, Y, close, hybrid


def run(f, k, snr_db=None, x=X):
    y = f.samples(k) if snr_db is None else examples.add_noise(f.samples(k), snr_db)
    return hybrid(k, y, x, [*f.edges, 1.0, 1.0][:3]).values


@pytest.mark.parametrize("pattern", [sampling.jittered, sampling.log])
@pytest.mark.parametrize("name", ["f1", "f2", "hard"])
@pytest.mark.parametrize("m", [128, 256, 512])
def test_clean_data_right_up_to_the_edges(pattern, name, m):
    f = getattr(examples, name)
    bound = 1e-11 if name != "hard" else 1e-5 if m == 128 else 1e-8
    assert errors(run(f, pattern(m)), f)[0] < bound
    near = np.resize(
        [1e-9, 1 - 1e-9, *(edge + side for edge in f.edges for side in (-1e-9, 0, 1e-9))], len(X)
    )
    assert errors(run(f, pattern(m), x=near), f, near)[0] < 100 * bound


@pytest.mark.parametrize("m", [128, 256, 512])
def test_packet_and_noise(m):
    k = sampling.jittered(m)
    assert errors(run(examples.packet, k), examples.packet)[0] < 2e-2
    for f in (examples.f2, examples.hard):
        worst, typical = errors(run(f, k, 40), f)
        assert worst < 8e-2
        assert typical < 1.2e-2


def test_float32():
    k = sampling.jittered(256)
    with jax.enable_x64(False):
        values = run(examples.f2, k)
    assert values.dtype == np.complex64
    assert errors(values, examples.f2)[0] < 1e-3


def test_a_complex_signal_on_another_interval():
    f = Piecewise([lambda x: np.exp(2j * x), 1j, lambda x: x + 0j], [-1.0, 0.5], (-3.0, 2.0))
    x = np.linspace(-3.5, 2.5, len(X))
    close(hybrid(K / 5, f.samples(K / 5), x, f.edges, domain=f.domain).values, f(x), 1e-10)


def test_polynomials_are_recovered_exactly():
    f = Piecewise([lambda x: x**3, -2, lambda x: 1 - x], EDGES)
    close(hybrid(y=f.samples(K), method=PiecewisePolynomial([3, 0, 1])).values, f(X), 1e-13)


def test_the_filter_converges_with_the_distance_from_an_edge():
    k = sampling.uniform(64)
    values = hybrid(k, examples.f2.samples(k), method=Filter()).values
    error = abs(values - examples.f2(X))
    bands = [error[abs(abs(X - 0.5) - (0.2 - cells / 64)) < 0.5 / 64].max() for cells in (2, 6, 12)]
    assert bands[0] > 10 * bands[1] > 100 * bands[2]


@pytest.mark.parametrize("setting", [{"delta": 0.02}, {"alpha": 20.0}, {"kappa": 0.3}])
def test_every_stage_acts(setting):
    y = examples.add_noise(Y, 30)
    changed, usual = (hybrid(y=y, method=Hybrid(noise=0, **own)).values for own in (setting, {}))
    assert abs(changed - usual).max() > 1e-3


@pytest.mark.parametrize(
    ("edges", "bound", "status"),
    [
        ([0.7, 0.3, 0.3], 1e-8, Status.OK),
        ([0.0, 0.3, 0.7], 1e-8, Status.OK),
        ([0.3, 0.7, 1.0], 1e-8, Status.OK),
        ([0.3, 0.7, 0.7 + 1e-12], 1e-8, Status.UNSTABLE),
        ([0.3, 0.301, 0.7], 1e-3, Status.OK),  # an eighth of a cell bears only a constant
        ([1e-5, 0.3, 0.7], 1e-2, Status.UNSTABLE),  # and this not even that
    ],
)
def test_awkward_edges_give_a_sound_result(edges, bound, status):
    k = sampling.jittered(128)
    result = hybrid(k, examples.f2.samples(k), edges=edges, throw=False)
    assert result.status == status
    assert errors(result.values, examples.f2)[0] < bound


def test_a_piece_narrower_than_a_cell_is_recovered():
    f = Piecewise([0, 2, 1, np.cos], [0.4, 0.403, 0.8])
    x = np.linspace(0.39, 0.41, len(X))
    close(run(f, sampling.jittered(128), x=x), f(x), 1e-8)


def test_weights_of_zero_drop_samples_and_others_weigh_them():
    weights = np.where(np.arange(len(K)) % 16 == 5, 0, 1.0)
    close(
        hybrid(np.where(weights, K, np.nan), np.where(weights, Y, np.inf), weights=weights).values,
        examples.f2(X),
        1e-8,
    )
    spoiled = Y + (1 - weights)
    assert errors(hybrid(y=spoiled, weights=weights + 1e-12).values, examples.f2)[0] < 1e-5
