"""The paper to the letter, against an independent transcription."""

import numpy as np
import pytest

from benchmarks.problems import X, errors
from jaxrecon import Filter, Frame, Hybrid, InputError, examples, sampling

from ... import transcription
from ...common import EDGES, K, Y, close, hybrid

# Max errors at m = 128, 256 and 512, from a separate NumPy prototype.
TABLE = {
    ("f1", "uniform"): (3.5e-3, 1.9e-3, 1.5e-3),
    ("f1", "jittered"): (4.2e-3, 4.1e-3, 3.5e-3),
    ("f1", "log"): (2.3e-2, 8.0e-3, 5.2e-2),
    ("f2", "uniform"): (1.9e-2, 1.7e-2, 1.8e-2),
    ("f2", "jittered"): (2.4e-1, 1.1, 10),
    ("f2", "log"): (2.2, 1.8, 49),
}


@pytest.mark.parametrize(("name", "pattern"), TABLE)
@pytest.mark.parametrize("m", [128, 256, pytest.param(512, marks=pytest.mark.slow)])
def test_hybrid_matches_the_transcription_and_the_table(name, pattern, m):
    f, k = getattr(examples, name), getattr(sampling, pattern)(m)
    n, y = int({"uniform": m, "jittered": 0.6 * m, "log": 2 * m**0.6}[pattern]), f.samples(k)
    values = hybrid(k, y, edges=[*f.edges, 1.0][:2], method=Hybrid.published(n)).values
    close(values, transcription.hybrid(k, y, X, f.edges, n), 1e-8)
    assert errors(values, f)[0] == pytest.approx(TABLE[name, pattern][m // 256], rel=0.1)


def test_it_converges_on_uniform_frequencies_in_the_units_of_a_period():
    method = {"alpha": 2 * np.pi, "kappa": 2 * np.pi / 15}
    for m, bound in [(128, 1e-3), (256, 4e-6), (512, 1e-10)]:
        k = sampling.uniform(m)
        values = hybrid(k, examples.f2.samples(k), method=Hybrid.published(m, **method)).values
        assert errors(values, examples.f2)[0] < bound


def test_filter_and_frame_match_the_transcription():
    close(hybrid(method=Filter.published(38)).values, transcription.filtered(K, Y, X, EDGES, 38), 1e-11)
    close(hybrid(method=Frame(64)).values, transcription.frame(K, Y, X, 64), 1e-10)


def test_a_piece_narrower_than_two_deltas_is_refused():
    k = sampling.jittered(128)
    with pytest.raises(InputError, match="delta"):
        hybrid(k, examples.f2.samples(k), edges=[0.3, 0.31], method=Hybrid.published(76))
