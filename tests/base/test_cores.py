"""Sharing a batch among the cores leaves the process, and the caller's settings, as they were."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from jaxrecon._base import cores


@pytest.fixture
def _two_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)


def blas_threads():
    return {entry["num_threads"] for entry in threadpool_info() if entry["user_api"] == "blas"}


@pytest.mark.usefixtures("_two_cores")
def test_overlapping_calls_give_blas_its_threads_back():
    first_in, second_in, first_out = threading.Event(), threading.Event(), threading.Event()

    def call(arrived, leave):
        def run(job):
            if job:
                arrived.set()
                assert leave.wait(10)
            return np.array(max(blas_threads()))

        return list(cores.side_by_side(run, range(3), 1))

    with ThreadPoolExecutor(1) as pool:  # threadpoolctl lets only one living thread set limits
        pool.submit(threadpool_limits, 2, "blas")
    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(call, first_in, second_in)
        assert first_in.wait(10)
        second = pool.submit(call, second_in, first_out)
        during = first.result()
        first_out.set()
        second.result()
    after = blas_threads()
    threadpool_limits(1, "blas")  # as conftest.py has it
    assert (during, after) == ([1, 1, 1], {2})


@pytest.mark.usefixtures("_two_cores")
def test_the_workers_inherit_the_context():
    device, seen = jax.devices()[0], []

    def run(_):
        config = jax.config
        seen.append(
            (config.jax_default_device, config.jax_debug_nans, config.jax_disable_jit, config.jax_enable_x64)
        )
        return np.zeros(())

    with jax.default_device(device), jax.debug_nans(True), jax.disable_jit(), jax.enable_x64(False):
        list(cores.side_by_side(run, range(4), 1))
    assert seen == [(device, True, True, False)] * 4


def test_one_allowed_core_means_no_workers(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {5}, raising=False)
    here = threading.current_thread()
    assert list(cores.side_by_side(lambda _: threading.current_thread() is here, range(6), 1)) == [True] * 6


@pytest.mark.usefixtures("_two_cores")
def test_a_long_series_comes_in_order_and_is_read_only_a_little_ahead():
    jobs = iter(range(1000))
    results = cores.side_by_side(np.square, jobs, 1)
    assert [next(results) for _ in range(5)] == [0, 1, 4, 9, 16]
    results.close()
    assert next(jobs) < 30
