"""`stream` and `distribute` on one device. `on_a_mesh.py` has them on several."""

import threading

import h5py
import jax
import numpy as np
import pytest

import jaxrecon
from benchmarks.problems import X
from jaxrecon import InputError, distribute, examples, stream

from ..common import EDGES, K, Y, close

ROWS = np.arange(21.0).reshape(7, 3) * (1 + 2j)
WAYS = {
    "stream": lambda f, batch: stream(f, batch, chunk_size=3),
    "distribute": lambda f, batch: distribute(f)(batch),
}
both_ways = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)


def doubled(batch):
    return jax.tree.map(lambda array: 2 * array, batch)


def test_a_batch_streams_from_disk_to_disk(tmp_path, capsys):
    operator, scales = jaxrecon.plan(K, X, edges=EDGES), np.arange(11.0)[:, None]
    with h5py.File(tmp_path / "batch.h5", "w") as file:
        file["samples"] = (scales * Y).astype(">c16")
        out = file.create_dataset("values", (11, len(X)), complex)
        stream(operator, file["samples"], out=out, chunk_size=4, progress=True)
        close(out[:], scales * examples.f2(X), 1e-9)
    assert "100%" in capsys.readouterr().err
    close(operator(Y.astype(">c16")), examples.f2(X), 1e-9)


@both_ways
def test_any_pytree_of_arrays_is_a_batch(way):
    batch = {"rows": ROWS, "more": (np.arange(7), jax.numpy.ones((7, 2, 2)), None), "typed": [[1.0]] * 7}
    found = way(doubled, batch)
    for ours, given in zip(jax.tree.leaves(found), [*batch["more"][:2], ROWS, np.ones((7, 1))], strict=True):
        close(ours, 2 * given, 0)
    close(way(doubled, np.arange(7)), 2 * np.arange(7), 0)


@both_ways
@pytest.mark.parametrize("dtype", [">c16", ">c8", "<c8", ">f4", ">i2"])
def test_either_byte_order(way, dtype):
    close(way(doubled, ROWS.real.astype(dtype)), 2 * ROWS.real, 0)


@both_ways
def test_a_mask_is_refused_unless_it_hides_nothing(way):
    close(way(doubled, np.ma.masked_array(ROWS, False)), 2 * ROWS, 0)
    with pytest.raises(InputError, match="masked entries"):
        way(doubled, (ROWS, np.ma.masked_greater(ROWS.real, 19)))


@both_ways
@pytest.mark.parametrize("batch", [(ROWS, ROWS[1:]), (ROWS, 2.0), ROWS[:0], {}, ROWS[0]])
def test_what_is_no_batch_is_named(way, batch):
    with pytest.raises(InputError, match="give a batch"):
        way(doubled, batch)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stream(doubled, ROWS, out=np.zeros((7, 3))), "`out` holds float64"),
        (lambda: stream(doubled, ROWS, out=np.zeros((7, 4), complex)), r"shapes \[\(4,\)\]"),
        (lambda: stream(doubled, (ROWS, ROWS), out=0 * ROWS), "rows of `out`"),
        (lambda: stream(doubled, ROWS, out=0 * ROWS[1:]), "each of the 7"),
        (lambda: stream(lambda y: (y, K), ROWS), "one row per signal"),
        (lambda: distribute(doubled, ["gpu"]), "`devices`"),
        (lambda: distribute(doubled, []), "`devices`"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


class File:
    """It tells when each row is read, and which threads touch it."""

    def __init__(self, rows):
        self.rows, self.shape, self.dtype, self.threads = rows, rows.shape, rows.dtype, set()
        self.read = [threading.Event() for _ in rows]

    def __getitem__(self, index):
        self.threads.add(threading.get_ident())
        self.read[index.start].set()
        return self.rows[index]

    def __setitem__(self, index, values):
        self.threads.add(threading.get_ident())
        self.rows[index] = values


def test_the_next_chunk_is_read_while_the_device_works_and_no_further_one():
    file, seen = File(np.arange(4.0)[:, None]), []

    def work(row):
        number = int(row[0, 0])
        ahead = file.read[number + 1 :]
        seen.append([event.wait(10) for event in ahead[:1]] + [event.is_set() for event in ahead[1:]])
        return row + 10

    stream(lambda row: jax.pure_callback(work, row, row), file, out=file, chunk_size=1)
    assert seen == [[True, False, False], [True, False], [True], []]
    close(file.rows[:, 0], [10, 11, 12, 13], 0)
    assert file.threads == {threading.get_ident()}


def test_a_reader_may_fill_one_buffer_again():
    class Reader:
        shape, buffer = (6, 3), np.empty((2, 3))

        def __getitem__(self, rows):
            self.buffer[:] = ROWS.real[rows]
            return self.buffer

    close(stream(doubled, Reader(), chunk_size=2), 2 * ROWS.real[:6], 0)


def test_the_callers_settings_hold_for_every_chunk():
    with jax.enable_x64(False):
        assert stream(doubled, ROWS, chunk_size=2).dtype == np.complex64


def test_a_failure_to_write_the_last_chunk_is_raised():
    out = np.zeros_like(ROWS)
    out.flags.writeable = False
    with pytest.raises(ValueError, match="read-only"):
        stream(doubled, ROWS, out=out)
