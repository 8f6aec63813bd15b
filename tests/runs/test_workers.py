"""What a worker process takes over from its client."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_is import ImportanceSampler, LoopWarning
from tests.truth import BASE_LOG_Z, assert_estimates, base_model

pytestmark = pytest.mark.slow


def take_process_id(pid):
    os.getpid = lambda: pid


@pytest.fixture(scope="module")
def pool():
    """Two workers that report the client's process id, as in containers."""
    with ProcessPoolExecutor(
        2, multiprocessing.get_context("spawn"), take_process_id, (os.getpid(),)
    ) as pool:
        yield pool


def test_a_worker_with_the_clients_process_id(pool):
    assert_estimates(
        ImportanceSampler(base_model, seed=0, executor=pool).run().log_evidence, BASE_LOG_Z, 0.01
    )


def test_workers_follow_pyros_settings(pool):
    def model():
        pyro.deterministic("jitter", torch.tensor(pyro.settings.get("cholesky_relative_jitter")))
        pyro.sample("y", dist.Poisson(pyro.sample("rate", dist.Exponential(1.0))), obs=torch.tensor(0.5))

    with pyro.validation_enabled(False), pyro.settings.context(cholesky_relative_jitter=7.0):
        result = ImportanceSampler(model, seed=0, executor=pool).run()
    assert (result.samples["jitter"] == 7).all()
    assert_estimates(result.expectation("rate"), 0.75, 0.01)


def test_workers_do_not_repeat_the_models_own_generator(pool):
    generator = np.random.default_rng(0)

    def model():
        pyro.deterministic("noise", torch.tensor(generator.normal(), dtype=torch.float64))

    with pytest.warns(LoopWarning):
        runs = [ImportanceSampler(model, None, 640, seed=seed, executor=pool).run() for seed in (0, 1)]
    assert len(torch.cat([run.samples["noise"] for run in runs]).unique()) == 1280
