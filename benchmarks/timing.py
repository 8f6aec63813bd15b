"""Clocks, memory readings and fresh processes, for the benchmarks of speed."""

import os
import shutil
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import cache
from multiprocessing import get_context
from unittest.mock import patch

import torch

import pyro_is
from pyro_is.batching.fusion import bytecode
from pyro_is.batching.fusion.compiling import library_of


def timed(function):
    start = time.perf_counter()
    result = function()
    return result, time.perf_counter() - start


def peak_megabytes():
    """Of this process. `ru_maxrss` would start at the parent's peak."""
    with open("/proc/self/status") as status:
        return int(status.read().partition("VmHWM:")[2].split()[0]) / 1024


def set_up(dtype=torch.float64):
    torch.set_default_dtype(dtype)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")


def fresh_process():
    return ProcessPoolExecutor(1, get_context("spawn"), set_up)


@cache
def _cache_of_any_model():
    folder = tempfile.TemporaryDirectory()
    with patch.dict(os.environ, TORCH_HOME=folder.name):
        library_of(bytecode.SOURCE)
    return folder


@contextmanager
def unseen_model():
    """A cache with only the bytecode interpreter, so that a run pays for compiling its own kernels."""
    with tempfile.TemporaryDirectory() as folder, patch.dict(os.environ, TORCH_HOME=folder):
        shutil.copytree(_cache_of_any_model().name, folder, dirs_exist_ok=True)
        yield


def adaptive_run(model, args, seed, **options):
    """The result and the seconds of one whole call."""
    with unseen_model():
        return timed(lambda: pyro_is.AdaptiveSampler(model, seed=seed, progress=False, **options).run(*args))


def least_ess(result, sites):
    return min(float(result.expectation(site).ess.min()) for site in sites)
