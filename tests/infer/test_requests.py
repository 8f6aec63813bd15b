"""Requests that cannot be met are refused at once and by name, and guides keep their own parameters."""

import math
import subprocess
import sys

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import autoguide

import pyro_is
from pyro_is import (
    AdaptiveSampler,
    AutoStudentT,
    GuideFitter,
    ImportanceSampler,
    MultipleImportanceSampler,
    RareEventSampler,
    TooLargeError,
)
from pyro_is.errors import FactorisationError
from tests.truth import ONE, assert_estimates, base_model

HUGE = 10**13


def fitter(**options):
    return GuideFitter(base_model, AutoStudentT(base_model), **options)


@pytest.mark.parametrize(
    "request_, option",
    [
        (lambda: ImportanceSampler(base_model, None, HUGE, quasi=True).run(), "num_samples"),
        (lambda: MultipleImportanceSampler(base_model, [None], HUGE).run(), "num_samples"),
        (lambda: AdaptiveSampler(base_model, HUGE).run(), "target_ess"),
        (lambda: pyro_is.AnnealedSampler(base_model, HUGE).run(), "target_ess"),
        (lambda: fitter(num_samples=HUGE).run(), "num_samples"),
        (lambda: fitter(num_particles=HUGE).run(), "num_particles"),
        (
            lambda: RareEventSampler(base_model, "z", relative_error=1e-9, max_samples=HUGE).run(),
            "max_samples",
        ),
        (lambda: pyro_is.integrate(torch.sin, dist.Normal(0.0, 1.0), HUGE), "num_samples"),
        (lambda: pyro_is.AutoMixture(base_model, HUGE)(), "AutoMixture"),
        (lambda: pyro_is.AutoFlow(base_model, hidden_features=[HUGE])(), "hidden_features"),
        (lambda: ImportanceSampler(lambda: torch.zeros(10**15)).run(), "out of memory"),
    ],
)
def test_too_much_memory(request_, option):
    with pytest.raises(TooLargeError, match=option) as caught:
        request_()
    assert "stream" not in str(caught.value)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_AS")
def test_a_limit_on_the_address_space_counts():
    script = (
        "import resource, torch, pyro_is\n"
        "used = 1024 * int(open('/proc/self/status').read().partition('VmSize:')[2].split()[0])\n"
        "resource.setrlimit(resource.RLIMIT_AS, (used + 5 * 10**8,) * 2)\n"
        "pyro_is.ImportanceSampler(torch.distributions.Normal(0.0, 1.0), None, 10**7).run()"
    )
    found = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=100)
    assert "TooLargeError: num_samples=10,000,000" in found.stderr


@pytest.mark.parametrize(
    "build, option, value",
    [
        (lambda **o: ImportanceSampler(base_model, **o), option, value)
        for option, value in [
            ("sites", 3),
            ("sites", [1]),
            ("quasi", "no"),
            ("vectorize", None),
            ("items", 2),
            ("progress", "yes"),
            ("target_ess", math.inf),
            ("num_samples", math.inf),
            ("nan_policy", torch.ones(2)),
            ("f", 1.0),
        ]
    ]
    + [
        (lambda **o: AdaptiveSampler(base_model, **o), "target_ess", math.inf),
        (lambda **o: AdaptiveSampler(base_model, **o), "max_seconds", "60"),
        (lambda **o: RareEventSampler(base_model, "z", **o), "relative_error", math.inf),
        (lambda **o: AutoStudentT(base_model, **o), "init_scale", math.inf),
        (lambda **o: AutoStudentT(base_model, **o), "init_values", [1.0]),
        (lambda **o: pyro_is.AutoFlow(base_model, **o), "hidden_features", 8),
        (lambda **o: pyro_is.Target(log_density=abs, **o), "shape", 2.5),
        (lambda **o: pyro_is.Target(log_density=abs, **o), "support", (0, 1)),
        (fitter, "optimizer", "adam"),
    ],
)
def test_options_are_refused_by_name(build, option, value):
    with pytest.raises((pyro_is.ArgumentError, pyro_is.ArgumentTypeError), match=option):
        build(**{option: value})


def test_a_function_that_asks_for_an_unknown_site():
    for sampler in (
        fitter(objective="variance", f="typo"),
        RareEventSampler(base_model, lambda draw: draw["typo"]),
        ImportanceSampler(base_model, stream={"f": lambda draw: draw["typo"]}),
    ):
        with pytest.raises(pyro_is.UnknownSiteError, match="'typo', only 'z'"):
            sampler.run()


@pytest.mark.filterwarnings("ignore:torch.cholesky is deprecated")  # users' models still call it
@pytest.mark.skipif(torch.__version__ >= "2.14", reason="torch.cholesky is removed")
def test_a_failed_factorisation_is_ours_to_report():
    with pytest.raises(FactorisationError, match="jitter"):
        ImportanceSampler(lambda: torch.cholesky(-torch.eye(2))).run()


def test_advice_names_only_options_that_the_caller_has():
    def model():
        pyro.sample("y", dist.Normal(0.0, pyro.sample("z", dist.Normal(1.0, 1.0))), obs=ONE)

    with pytest.raises(pyro_is.WeightError, match="nan_policy"):
        ImportanceSampler(model).run()
    with pytest.raises(pyro_is.WeightError) as caught:
        GuideFitter(model, AutoStudentT(model, init_scale=1.0), max_steps=2, seed=0).run()
    assert "nan_policy" not in str(caught.value)


def located(y):
    pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(0.0, 3.0)), 1.0), obs=y)


@pytest.mark.parametrize(
    "family",
    [
        lambda model: pyro_is.AutoMixture(model, 2),
        autoguide.AutoNormal,
        pytest.param(lambda model: pyro_is.Defensive(model, AutoStudentT(model)), marks=pytest.mark.slow),
    ],
)
def test_two_guides_of_one_class_keep_their_own_parameters(family):
    guides = [family(located), family(located)]
    for guide, y in zip(guides, (-ONE, ONE), strict=True):
        GuideFitter(located, guide, "reverse_kl", max_steps=25, num_samples=200, seed=0).fit((y,), {})
    for guide, y in zip(guides, (-ONE, ONE), strict=True):
        assert ImportanceSampler(located, guide, 2000, seed=0).sample((y,), {}).samples["z"].mean() * y > 0.3


def test_a_new_guide_takes_loaded_parameters(tmp_path):
    first = AutoStudentT(located, init_values={"z": 4.0})
    first(ONE)
    pyro.get_param_store().save(tmp_path / "store")
    pyro.clear_param_store()
    pyro.get_param_store().set_state(torch.load(tmp_path / "store", weights_only=False))
    assert abs(AutoStudentT(located)(ONE)["z"] - 4) < 2


def test_a_flow_without_an_inverse():
    def model():
        pyro.sample("x", dist.Normal(torch.ones(2), 0.7).to_event(1))

    guide = autoguide.AutoNormalizingFlow(model, dist.transforms.planar)
    fit = GuideFitter(model, guide, "reverse_kl", max_steps=90, num_samples=2000, seed=0).fit((), {})
    assert sum(fit.history.losses[-10:]) < sum(fit.history.losses[:10]) / 2
    assert_estimates(fit.posterior.log_evidence, 0.0, 0.05)
    with pytest.raises(pyro_is.SiteError, match="without an inverse"):
        GuideFitter(model, guide, max_steps=2).run()
