"""The code of the README, the docs and the examples runs, and shows what the text says."""

import math
import re
import runpy
from pathlib import Path

import pytest
import torch

import pyro_is
from tests.truth import assert_estimates

ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: re.findall(r"```python\n(.*?)```", path.read_text(), re.DOTALL)
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pytest.importorskip("matplotlib").use("agg")
    yield
    pytest.importorskip("matplotlib.pyplot").close("all")


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


@pytest.mark.parametrize("page", [page for page, blocks in PAGES.items() if blocks])
def test_a_page(page):
    names = {"__name__": "page"}
    continues = page != "README.md" and "from the [quick start]" in (ROOT / "docs" / page).read_text()
    if continues:
        exec(PAGES["index.md"][0].partition("posterior =")[0], names)
    for block in PAGES[page]:
        exec(block, names)  # an unreliable result would raise, as every warning of ours does here
    assert any(type(value).__module__.startswith("pyro_is") for value in names.values())
    if page == "README.md":
        assert_estimates(names["posterior"].expectation("beta"), [3.2 / 4, 2.1 / 3], 0.02)


def test_the_reference_lists_every_public_name():
    assert set(re.findall(r"::: pyro_is\.(\w+)", (ROOT / "docs/api.md").read_text())) == set(pyro_is.__all__)


def test_eight_schools(capsys):
    posterior = example("eight_schools")["posterior"]
    assert "Reliable." in capsys.readouterr().out
    assert posterior.path == "batched"
    assert_estimates(posterior.expectation("mu"), 4.397, 0.04)


def test_forward_against_reverse_kl():
    fits = example("forward_vs_reverse")["comparison"]
    assert fits["reverse_kl"].parameters["log_scale"] < 0 < 1 < fits["forward_kl"].parameters["log_scale"]


def test_failures():
    names = example("failures")
    for name, exact in names["exact"].items():
        assert [float(x) for x in names["measured"][name]] == pytest.approx(
            [float(x) for x in exact], rel=0.15
        )
    assert [float(exact[0]) for exact in names["exact"].values()] == pytest.approx(
        [0.495, 0.0230875], rel=1e-3
    )


def test_checking_an_svi_guide():
    with pytest.warns(pyro_is.ReliabilityWarning):
        names = example("check_svi_guide")
    slope = torch.stack([names["income"], names["food"]]).cov()
    assert not names["checked"].diagnostics.reliable and Path("repaired_guide.png").exists()
    assert_estimates(names["fit"].posterior.expectation("elasticity"), slope[0, 1] / slope[0, 0], 0.001)


def test_comparing_regressions():
    names = example("compare_regressions")
    assert names["evidence"].probabilities["air flow and temperature"].value > 0.9
    # The known outlier.
    assert int(names["scores"]["air flow and temperature"].initial_pareto_k.argmax()) == 20


def test_a_priors_influence():
    names = example("prior_influence")
    assert (
        names["found"].diagnosis("effect") == ["prior-data conflict"]
        and (names["median"].diff()[:4] > 0).all()
    )


def test_county_rates():
    names = example("county_rates")
    cases, thousands = (names[name].double() for name in ("cases", "thousands"))
    usual, spread = (
        torch.cartesian_prod(torch.arange(1.15, 1.35, 0.01), torch.arange(0.13, 0.32, 0.01)).double().T
    )
    z, normal = torch.arange(-6, 6, 0.15).double()[:, None], torch.distributions.Normal(0.0, 1.0)
    rates = (usual + spread * z).exp()[..., None]
    counties = torch.distributions.Poisson(rates * thousands).log_prob(cases) + normal.log_prob(z)[..., None]
    prior = normal.log_prob(usual / 3) + normal.log_prob(spread) + math.log(2 / 3 * 0.01**2)
    heights = (counties.logsumexp(0) + math.log(0.15)).sum(1) + prior
    assert names["posterior"].provenance.method == "nested importance sampling"
    assert_estimates(names["posterior"].log_evidence, heights.logsumexp(0), 0.02)
    assert_estimates(names["posterior"].expectation("spread"), heights.softmax(0) @ spread, 0.001)


@pytest.mark.slow
def test_comparing_hierarchies():
    names = example("compare_hierarchies")
    firm, y, size = names["firm"], names["investment"].double(), names["size"].double()
    # Given the two scales, the rest of each model is normal, and a grid sums over those.
    spread, noise = (
        torch.cartesian_prod(torch.arange(0.02, 4, 0.04), torch.arange(0.28, 0.5, 0.01)).double().T
    )
    log_prior = torch.distributions.HalfNormal(torch.tensor([2.0, 1.0])).log_prob(
        torch.stack([spread, noise], 1)
    )
    for name, uses_size in {"firms alike": False, "firms by size": True}.items():
        shared = torch.stack([2 + 0 * y, names["boom"].double(), uses_size * size[firm]], 1)
        factor = torch.cat(
            [shared.expand(len(spread), -1, -1), spread[:, None, None] * torch.eye(11)[firm]], 2
        )
        normal = torch.distributions.LowRankMultivariateNormal(4 + 0 * y, factor, noise[:, None] ** 2 + 0 * y)
        exact = (normal.log_prob(y) + log_prior.sum(1)).logsumexp(0) + math.log(0.04 * 0.01)
        assert_estimates(names["evidences"][name], exact, 0.03)
    assert pyro_is.compare_elpd(names["by_firm"]).differences["firms alike"] < -5
