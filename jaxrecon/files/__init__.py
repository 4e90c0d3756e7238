"""Samples, results and methods on disk. Nothing is unpickled, and every write is atomic."""

from ._method import load_method, save_method
from ._results import read_result, write_result
from ._samples import Samples, open_samples, read_samples

__all__ = [
    "Samples",
    "load_method",
    "open_samples",
    "read_result",
    "read_samples",
    "save_method",
    "write_result",
]
