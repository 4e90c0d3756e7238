"""The command, run in this process and in an empty folder."""

import numpy as np
import pytest

from jaxrecon._cli import main

from ..common import K, Y


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    np.savez("in.npz", frequencies=K, samples=Y)

    def run(line, code=0):
        with pytest.raises(SystemExit) as stop:
            main(line.split(" "))
        output = capsys.readouterr()
        assert stop.value.code == code, output.err
        return output

    return run
