"""The code of the README, the docs and the examples runs, and shows what the text says."""

import json
import math
import re
import runpy
from pathlib import Path

import pytest
import torch

import pyro_is
from tests.truth import assert_estimates
from tools import pages

ROOT = pages.ROOT
TEXTS = {path.name: path.read_text() for path in pages.PAGES}
ALARM = re.compile(r"\b\w+Warning:|[Uu]nreliable|Not passed")


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pytest.importorskip("matplotlib").use("agg")
    yield
    pytest.importorskip("matplotlib.pyplot").close("all")


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def run_page(page):
    """Each block must raise the warnings and give the verdicts that the page shows, and no others."""
    run = pages.run(TEXTS[page])
    for block, output in zip(pages.BLOCK.finditer(TEXTS[page]), run.outputs, strict=True):
        if block["output"] is None:
            assert "Warning:" not in output, output
        else:
            assert block["output"] and set(ALARM.findall(output)) == set(ALARM.findall(block["output"])), (
                output
            )
    return run


@pytest.mark.parametrize(
    "page",
    [
        page
        for page, text in TEXTS.items()
        if pages.BLOCK.search(text) and page not in ("README.md", "tutorial.md", "unreliable.md")
    ],
)
def test_a_page(page):
    assert any(type(value).__module__.startswith("pyro_is") for value in run_page(page).names.values())


def test_the_readme():
    names = run_page("README.md").names
    design = torch.stack([torch.ones(4), names["x"]])
    precision = design @ design.T / 0.25 + torch.eye(2) / 4
    slope = torch.linalg.solve(precision, design @ names["y"] / 0.25)[1]
    assert_estimates(names["posterior"].expectation("slope"), slope, 0.01)
    assert set(names["report"].faulty) == {"intercept", "slope"} and names["fit"].diagnostics.reliable


@pytest.mark.slow
def test_the_tutorial_shows_what_its_text_says():
    names = run_page("tutorial.md").names
    report, fits = names["report"], names["comparison"].reports
    assert set(report.faulty) == set(fits["reverse_kl"].faulty) == {"start", "slope"}
    assert not fits["forward_kl"].faulty and report.training.value < report.family.value / 2
    assert all(0.4 < report.sd_ratio[site].value < 0.6 for site in report.faulty)
    assert names["fit"].diagnostics.ess_fraction > 0.9
    scores = pyro_is.compare_elpd(names["scores"])
    assert scores.differences["trend"] < -2 * scores.standard_errors["trend"]
    assert names["drop"].log_evidence.value > names["line"].log_evidence.value + 5
    dry = {name: x.expectation(lambda d: d["flow"][-1] < 0.7).value for name, x in names["forecasts"].items()}
    assert dry["trend"] > 3 * dry["step"]


@pytest.mark.slow
def test_each_example_of_an_unreliable_result_gives_the_message_in_its_heading():
    text, shown = TEXTS["unreliable.md"], 0
    for block, output in zip(pages.BLOCK.finditer(text), run_page("unreliable.md").outputs, strict=True):
        if block["output"] is not None:
            heading = re.findall(r"^### (.*)", text[: block.start()], re.MULTILINE)[-1]
            words = ".*".join(re.escape(part.strip()) for part in heading.split("…"))
            assert re.search(words, " ".join(output.split())), (heading, output)
            shown += 1
    assert shown == len(re.findall(r"^### (?!Other)", text, re.MULTILINE))


def test_the_notebook_is_the_tutorial():
    assert (
        json.loads(pages.NOTEBOOK.read_text())["cells"]
        == json.loads(pages.notebook(TEXTS["tutorial.md"]))["cells"]
    )


def test_output_is_replaced_by_what_the_code_prints(tmp_path):
    page = "```python\nx = 6\nprint(x)\n```\n\nText.\n\n```python\nprint(7 * x)\n```\n\n```output\n{}\n```\n"
    assert pages.filled(page.format("stale"), tmp_path) == page.format(42)


def test_the_readme_links_every_page():
    linked = set(re.findall(r"\(docs/(\w+\.md)\)", TEXTS["README.md"]))
    assert linked == set(TEXTS) - {"README.md", "api.md"}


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


@pytest.mark.slow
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


@pytest.mark.slow
def test_objectives_on_a_hierarchy():
    reports = example("objectives_on_a_hierarchy")["comparison"].reports
    assert reports["reverse_kl"].sd_ratio["spread"].value < 0.7 and not reports["forward_kl"].faulty
