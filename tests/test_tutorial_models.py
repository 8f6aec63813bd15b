"""Every inference class on every tutorial model, against plain Monte Carlo from the prior."""

import warnings

import pytest
import torch

import pyro_is
from benchmarks import tutorials
from tests.tutorial_models import MODELS

LOOPED = "geometric_program"
EVALUATIONS = 1_500_000  # about the 30 seconds that `benchmarks.tutorials` allows the slowest of them


def assert_agree(estimate, reference, max_mcse):
    error = float(estimate.mcse.hypot(reference.mcse))
    assert estimate.reliable and abs(float(estimate) - float(reference)) < 4 * error < 4 * max_mcse, (
        estimate,
        reference,
    )


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == LOOPED)) for name in MODELS]
)
def test_every_inference_class(name):
    warnings.filterwarnings("ignore", "The guide has no site")
    looped = name == LOOPED
    if looped:
        warnings.simplefilter("ignore", pyro_is.LoopWarning)
        warnings.filterwarnings("ignore", "method='annealing' does not apply.*latents differ between runs")
    model, own_guide = MODELS[name]()
    size, options = 800 if looped else 6000, {"seed": 0, "progress": False}
    prior = pyro_is.ImportanceSampler(model, None, size * (1 if looped else 15), seed=1, progress=False).run()
    assert prior.path == ("looped" if looped else "batched")

    results = [
        sampler(model, 150 if looped else 500, **options).run()
        for sampler in (pyro_is.AdaptiveSampler, pyro_is.AnnealedSampler)
    ]
    guide = own_guide or pyro_is.AutoStudentT(model, init_scale=0.7)
    particles = 32 if looped else None
    fitter = pyro_is.GuideFitter(
        model, guide, num_particles=particles, max_steps=40, num_samples=size, **options
    )
    fit = fitter.fit((), {})
    assert fit.diagnostics.ess_fraction > 0.02 and not fit.history.skipped
    # A short fit can leave a skewed site's tail too light, which the prior then makes up for.
    results.append(pyro_is.MultipleImportanceSampler(model, [guide, None], size, **options).run())
    for result in results:
        assert_agree(result.log_evidence, prior.log_evidence, 0.07)
        assert all(x.dtype != torch.float64 for x in result.samples.values())

    site = next(
        name for name, x in prior.samples.items() if name not in prior.present and len(x.unique()) > 99
    )

    def score(draw):
        return draw[site].flatten()[-1]

    threshold = float(prior.quantile(site, 0.9).flatten()[-1])
    event = pyro_is.RareEventSampler(
        model, score, threshold, relative_error=0.05, max_samples=size, **options
    ).run()
    assert_agree(event, prior.expectation(lambda draw: score(draw) >= threshold), 0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyro_is.ReliabilityWarning")
@pytest.mark.parametrize("name", tutorials.MODELS)
def test_the_models_of_pyros_examples(name):
    """What does not depend on the labels is reliable, and covers the value that made the data."""
    model, quantity, truth = tutorials.load(name)
    result = pyro_is.AdaptiveSampler(
        model, tutorials.TARGET_ESS, seed=0, max_evaluations=EVALUATIONS, progress=False
    ).run()
    estimate = result.expectation(quantity)
    sd = float(result.expectation(lambda draw: (quantity(draw) - estimate.value) ** 2)) ** 0.5
    assert estimate.reliable and estimate.mcse < 0.1 * sd, estimate
    assert abs(float(estimate) - truth) < 3.5 * sd < 2 * abs(truth), (estimate, sd)
