"""Compiling would take most of these tests' time, and those under `jit` cover it."""

import math

import pytest


@pytest.fixture(autouse=True)
def _interpreted(monkeypatch):
    monkeypatch.setattr("jaxrecon._base.compiling.PATIENCE", math.inf)
