import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import autoguide, config_enumerate

import pyro_is
from pyro_is import AdaptiveSampler, ImportanceSampler, PyroISError, ReliabilityWarning, check_guide
from pyro_is.errors import WeightError
from pyro_is.infer.fitting.training import Training
from tests.infer.hierarchy import Hierarchy, model
from tests.truth import ONE, base_model

slow = pytest.mark.slow


def check(*args, **options):
    return check_guide(*args, progress=False, max_seconds=math.inf, **options)


def scores(estimate, truth, largest_mcse=0.05):
    assert estimate.reliable and estimate.mcse.max() < largest_mcse
    return ((estimate.value - truth) / estimate.mcse).flatten()


def assert_within_error_bars(estimate, truth, largest_mcse=0.05):
    found = scores(estimate, truth, largest_mcse)
    assert found.abs().max() < 3 + math.sqrt(math.log(len(found)))
    assert len(found) < 200 or 0.85 < found.square().mean().sqrt() < 1.15


@pytest.mark.parametrize("groups", [30, pytest.param(300, marks=slow), pytest.param(3000, marks=slow)])
def test_the_best_mean_field_guide_of_a_hierarchy(groups):
    truth = Hierarchy(groups)
    report = check(model, truth.mean_field_guide(), truth.y)
    for site in ("mu", "theta"):
        assert_within_error_bars(report.mean_error[site], 0.0)
        assert_within_error_bars(report.sd_ratio[site], truth.mean_field_sd[site] / truth.sd[site])
    assert_within_error_bars(report.kl, truth.mean_field_kl)
    assert (
        report.faulty == ["mu"]
        and report.trusted == ["theta"]
        and report.sd_ratio["theta"].value.shape == (groups,)
    )
    assert float(report.training) < 0.1 and "too narrow: family" in str(report)
    pair = report.correlations[0]
    tie = truth.slope * truth.sd["mu"]
    assert (pair.first, pair.second) == ("mu", "mean(theta)")
    assert pair.posterior == pytest.approx(tie / math.hypot(tie, truth.given_sd / groups**0.5), abs=0.03)
    gains = {remedy.action.split("(")[0].split(",")[0]: remedy.gain for remedy in report.remedies}
    assert gains["Use AutoLowRankMultivariateNormal"] == pytest.approx(truth.mean_field_kl, abs=0.25)
    # Non-centred, the level's precision falls from that of the effects' prior to that of the data.
    assert gains["Non-centre 'theta'"] == pytest.approx(math.log(2), abs=0.2)
    assert len(str(report).splitlines()) < 25 and max(map(len, str(report).splitlines())) <= 100


def test_unfinished_training_is_told_from_the_family_and_the_parameters_stay():
    truth = Hierarchy(30)
    guide = truth.mean_field_guide(stretch=0.6)
    guide(truth.y)
    before = {name: value.clone() for name, value in pyro.get_param_store().items()}
    state = torch.get_rng_state()
    report = check(model, guide, truth.y)
    assert_within_error_bars(report.training, 30 * ((0.6**2 - 1) / 2 - math.log(0.6)), 0.06)
    assert_within_error_bars(report.family, truth.mean_field_kl, 0.07)
    lines = str(report).splitlines()
    assert report.faulty == ["mu", "theta"] and lines[3].endswith("family") and lines[4].endswith("training")
    assert all(torch.equal(value, before[name]) for name, value in pyro.get_param_store().items())
    assert all(value.grad is None for _, value in pyro.get_param_store().named_parameters())
    assert torch.equal(state, torch.get_rng_state())


@slow
def test_a_family_that_holds_the_posterior_is_not_blamed():
    counts = torch.linspace(20, 300, 200).round()

    def shops():
        with pyro.plate("shops", 200):
            pyro.sample("y", dist.Poisson(100 * pyro.sample("rate", dist.Gamma(2.0, 2.0))), obs=counts)

    def guide():
        shape, rate = (
            pyro.param(name, torch.ones(200), constraint=dist.constraints.positive) for name in "ab"
        )
        with pyro.plate("shops", 200):
            pyro.sample("rate", dist.Gamma(shape, rate))

    report = check(shops, guide)
    assert float(report.family) < 1 and report.family.mcse < 0.3 and "wide: training" in str(report)


@slow
@pytest.mark.parametrize("fault", ["shift", "stretch"])
def test_a_planted_fault_in_one_element_of_two_thousand(fault):
    truth, planted = Hierarchy(2000), (torch.arange(2000) == 1234).float()
    guide = truth.exact_guide(
        **{"shift": 0.5 * planted} if fault == "shift" else {"stretch": 1 - 0.3 * planted}
    )
    report = check(model, guide, truth.y)
    assert report.faulty == ["theta"] and report.trusted == ["mu"] and "theta[1234]" in str(report)
    frame = report.to_pandas()
    assert list(frame.index[frame.faulty]) == ["theta[1234]"] and len(frame) == 2001


def test_an_exact_guide_is_cleared():
    truth = Hierarchy(30)
    report = check(model, truth.exact_guide(), truth.y)
    assert report.trusted == ["mu", "theta"] and "every site" in str(report)
    assert not (report.faulty or report.correlations or report.dropped_modes or report.remedies)
    assert float(report.kl) < 4 * float(report.kl.mcse) < 0.1


@slow
def test_an_exact_guide_without_a_variance_is_neither_faulted_nor_cleared():
    report = check(lambda: pyro.sample("z", dist.Cauchy(0.0, 1.0)), dist.Cauchy(0.0, 1.0))
    assert report.undecided == ["z"] and not report.sd_ratio["z"].reliable and "heavy tails" in str(report)


def test_a_dropped_mode():
    modes = dist.MixtureSameFamily(
        dist.Categorical(torch.tensor([0.3, 0.7])), dist.Normal(torch.tensor([-4.0, 4.0]), 0.7)
    )
    report = check(lambda: pyro.sample("z", modes), dist.Normal(4.0, 0.7))
    (mode,) = report.dropped_modes
    assert mode.element == "z" and (mode.location, mode.share) == pytest.approx((-4, 0.3), abs=0.1)
    assert_within_error_bars(report.kl, -math.log(0.7))
    assert "AutoMixture" in report.remedies[0].action and "drops a mode" in str(report)


def test_deterministic_sites_keywords_html_and_the_plot():
    pytest.importorskip("matplotlib").use("agg")

    def named(*, y):
        z = pyro.sample("<z>", dist.Normal(0.0, 1.0))
        pyro.deterministic("twice$", 2 * z * torch.ones(2, 3))
        pyro.deterministic("fixed", y + 1)
        pyro.sample("y", dist.Normal(z, 1.0), obs=y)

    report = check(named, {"<z>": dist.Normal(1.0, 0.5**0.5)}, y=ONE)
    assert_within_error_bars(report.mean_error["twice$"], torch.full((2, 3), 0.5**0.5))
    assert (
        set(report.faulty) == {"<z>", "twice$"} and report.trusted == ["fixed"] and not report.dropped_modes
    )
    assert "&lt;z&gt;" in report._repr_html_() and "<z>" not in report._repr_html_()
    figure = report.plot()
    figure.canvas.draw()
    assert len(figure.axes[0].get_yticklabels()) == 3
    pytest.importorskip("matplotlib.pyplot").close(figure)


def test_a_point_mass_is_judged_by_its_means():
    def two(y):
        pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 1.0), obs=y)
        pyro.sample("rate", dist.Gamma(2.0, 1.0))

    start = autoguide.init_to_value(values={"z": torch.tensor(0.5), "rate": torch.tensor(1.0)})
    report = check(two, autoguide.AutoDelta(two, start), ONE)
    assert_within_error_bars(report.mean_error["rate"], -(0.5**0.5))
    assert report.faulty == ["rate"] and report.trusted == ["z"] and report.kl.value == math.inf
    assert "Its means can be trusted at 'z'" in str(report)


@slow
@pytest.mark.parametrize(
    "family",
    [
        *(
            getattr(autoguide, f"Auto{name}")
            for name in [
                "Normal",
                "DiagonalNormal",
                "MultivariateNormal",
                "LowRankMultivariateNormal",
                "IAFNormal",
                "Structured",
                "Gaussian",
                "NormalMessenger",
                "HierarchicalNormalMessenger",
                "RegressiveMessenger",
                "LaplaceApproximation",
            ]
        ),
        pyro_is.AutoStudentT,
    ],
)
def test_every_autoguide(family):
    truth, guide = Hierarchy(4), family(model)
    report = check(model, guide, truth.y)
    own = pyro.infer.Predictive(guide, num_samples=400, return_sites=["mu"])(truth.y)["mu"].detach()
    expected, spread = (own.mean() - truth.mean["mu"]) / truth.sd["mu"], own.std() / truth.sd["mu"]
    found = report.mean_error["mu"]
    assert (found.value - expected).abs() < 4 * math.hypot(found.mcse, spread / 20) and report.faulty


@slow
def test_enumerated_sites_and_a_subsampled_plate():
    data = torch.tensor([-2.1, -1.7, 0.1, 1.8, 2.4, 2.0])

    @config_enumerate
    def mixture():
        shift = pyro.sample("shift", dist.Normal(0.0, 0.5))
        with pyro.plate("data", 6, subsample_size=2) as rows:
            label = pyro.sample("label", dist.Bernoulli(0.5))
            pyro.sample("y", dist.Normal(shift + 4 * label - 2, 1.0), obs=data[rows])

    grid = torch.linspace(-3, 3, 601).double()
    terms = torch.stack([dist.Normal(grid[:, None] + loc, 1.0).log_prob(data) for loc in (-2, 2)])
    weights = (terms.logsumexp(0).sum(1) - 2 * grid**2).softmax(0)
    mean = weights @ grid
    sd = (weights @ (grid - mean) ** 2).sqrt()
    report = check(mixture, lambda: pyro.sample("shift", dist.Normal(mean.float(), 0.5 * sd.float())))
    assert_within_error_bars(report.sd_ratio["shift"], 0.5)
    assert report.faulty[0] == "shift" and report.mean_error["label"].value.shape == (6,)


@slow
def test_an_amortised_guide():
    x = torch.linspace(-2, 2, 12)[:, None]
    encoder = torch.nn.Linear(1, 1)
    with torch.no_grad():
        encoder.weight.fill_(0.1), encoder.bias.zero_()

    def decoder(x):
        with pyro.plate("items", len(x)):
            z = pyro.sample("z", dist.Normal(torch.zeros(1), 1.0).to_event(1))
            pyro.sample("x", dist.Normal(z, 1.0).to_event(1), obs=x)

    def guide(x):
        pyro.module("encoder", encoder)
        with pyro.plate("items", len(x)):
            pyro.sample("z", dist.Normal(encoder(x), 0.5**0.5).to_event(1))

    report = check(decoder, guide, x)
    assert_within_error_bars(report.mean_error["z"], -0.4 * x / 0.5**0.5)
    assert float(report.training) == pytest.approx(float((0.4 * x).square().sum()), abs=0.15)
    assert encoder.weight.item() == pytest.approx(0.1)


@pytest.fixture
def failing_sampler(monkeypatch):
    def fail(*args):
        raise WeightError("The model's density is zero or NaN at all final draws.")

    monkeypatch.setattr(AdaptiveSampler, "solve", fail)


def test_without_a_posterior_the_errors_are_lower_bounds(failing_sampler):
    truth = Hierarchy(30)
    with pytest.warns(ReliabilityWarning, match="lower bounds"):
        report = check(model, truth.mean_field_guide(), truth.y)
    ratio, exact = report.sd_ratio["mu"], truth.mean_field_sd["mu"] / truth.sd["mu"]
    assert report.faulty == ["mu"] and not (
        report.trusted or report.reliable or ratio.reliable or report.kl.reliable
    )
    assert exact - 4 * ratio.mcse < ratio.value < 0.7 and 0.3 < float(report.kl) < truth.mean_field_kl + 0.15
    assert "lower bounds" in str(report) and "at least" in str(report)


def test_no_guide_is_cleared_on_missing_evidence():
    with pytest.warns(ReliabilityWarning):
        report = check_guide(base_model, dist.Normal(0.5, 0.5**0.5), max_seconds=1e-9)
    assert not (report.trusted or report.reliable) and "No site is cleared" in " ".join(str(report).split())


def test_ctrl_c_in_the_further_training_leaves_a_report_and_the_parameters(monkeypatch):
    def interrupted(self, *args):
        with torch.no_grad():
            pyro.param("mu.loc").unconstrained().add_(1.0)
        raise KeyboardInterrupt

    monkeypatch.setattr(Training, "_by_reverse_kl", interrupted)
    truth = Hierarchy(5)
    report = check(model, truth.mean_field_guide(), truth.y)
    assert report.faulty[0] == "mu" and report.training is None and pyro.param("mu.loc") == truth.mean["mu"]


def test_bad_input():
    for guide, options, message in [
        (None, {}, "guide must be"),
        (autoguide.AutoNormal, {}, "guide must be"),
        (lambda: pyro.sample("zz", dist.Normal(0.0, 1.0)), {}, "typo"),
        (dist.Normal(0.0, 1.0), {"max_seconds": 0}, "max_seconds"),
    ]:
        with pytest.raises(PyroISError, match=message):
            check_guide(base_model, guide, **options)


@pytest.mark.parametrize("groups", [30, 300])
def test_an_unreliable_run_points_here_and_does_not_put_all_blame_on_the_effects(groups):
    truth = Hierarchy(groups)
    sampler = ImportanceSampler(model, truth.mean_field_guide(stretch=0.9), 4000, seed=0, progress=False)
    with pytest.warns(ReliabilityWarning, match="check_guide") as caught:
        sampler.run(truth.y)
    assert "'mu'" in str(caught[0].message) and "wider" not in str(caught[0].message)


@pytest.mark.parametrize(("dim", "scale"), [(1, 3000.0), (10, 5.0)])
def test_a_proposal_that_is_far_too_wide_is_told_so(dim, scale):
    def model():
        pyro.sample("z", dist.Normal(torch.zeros(dim), 1.0).to_event(1))

    sampler = ImportanceSampler(model, dist.Normal(torch.zeros(dim), scale).to_event(1), 2000, seed=0)
    with pytest.warns(ReliabilityWarning, match="too wide") as caught:
        sampler.run()
    assert "light" not in str(caught[0].message)


def test_a_shifted_margin_is_not_put_down_to_correlations():
    shapes = 2 + dist.Poisson(3.0).sample((300,))

    def program(shapes):
        with pyro.plate("groups", 300):
            pyro.sample("rate", dist.Gamma(shapes, 2.0))

    shifted = shapes.index_fill(0, torch.tensor(7), 15.0)
    report = pyro_is.check_guide(lambda: program(shapes), lambda: program(shifted), seed=0)
    assert list(report.faulty) == ["rate"] and not report.remedies
