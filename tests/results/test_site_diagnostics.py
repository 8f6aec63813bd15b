import pytest
import torch
from torch.distributions import MultivariateNormal, Normal

from pyro_is import WeightedSamples


def diagnose(width, **guides):
    """Standard normal sites, each drawn from its own (loc, scale)."""
    samples = {name: Normal(*guide).sample((10_000, width)) for name, guide in guides.items()}
    terms = [Normal(0, 1).log_prob(x) - Normal(*guides[name]).log_prob(x) for name, x in samples.items()]
    return WeightedSamples(samples, sum(terms).sum(1)).diagnostics


@pytest.mark.parametrize("width", [1, 5, 150])
@pytest.mark.parametrize(
    ("guide", "fault"), [((0.0, 0.4), "too narrow"), ((0.0, 5.0), "too wide"), ((2.0, 1.0), "shifted")]
)
def test_the_faulty_site_and_its_fault_are_named(width, guide, fault):
    sites = diagnose(width, good=(0.0, 1.0), bad=guide, fair=(0.0, 1.05)).sites
    assert next(iter(sites)) == "bad"
    assert sites["bad"].fault == fault and sites["bad"].share > 0.9
    assert sites["good"].share < 0.02


def test_a_narrow_site_outranks_a_wide_one_with_more_spread_in_its_log_weights():
    diagnostics = diagnose(2, wide=(0.0, 2.0), narrow=(0.0, 0.2))
    assert list(diagnostics.sites) == ["narrow", "wide"]
    assert not diagnostics.reliable and "'narrow'" in diagnostics.verdict


def test_a_missing_correlation():
    x = torch.randn(10_000, 3)
    precision = torch.tensor([[1.0, 0.9, 0.0], [0.9, 1.0, 0.0], [0.0, 0.0, 1.0]])
    log_weights = (
        MultivariateNormal(torch.zeros(3), precision_matrix=precision).log_prob(x) + x.square().sum(1) / 2
    )
    sites = WeightedSamples(dict(zip("abc", x.T, strict=True)), log_weights).diagnostics.sites
    assert [sites[name].fault for name in "abc"] == ["missing a correlation"] * 2 + ["fine"]
