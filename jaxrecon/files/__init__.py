"""Samples, scans, results and methods on disk. Nothing is unpickled, and every write is atomic."""

from ._images import write_image
from ._maps import read_sensitivities
from ._method import load_method, save_method
from ._results import read_result, write_result
from ._samples import Samples, open_samples, read_samples
from ._scan import Scan, Slice
from ._scans import open_scan, read_scan

__all__ = [
    "Samples",
    "Scan",
    "Slice",
    "load_method",
    "open_samples",
    "open_scan",
    "read_result",
    "read_samples",
    "read_scan",
    "read_sensitivities",
    "save_method",
    "write_image",
    "write_result",
]
