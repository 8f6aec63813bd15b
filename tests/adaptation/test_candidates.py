"""Each kind of candidate has a known evidence as its mean weight; and the loops that fit them."""

import math
from dataclasses import dataclass

import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks import exact, grouped
from pyro_is.adaptation.checks import CUT_SHORT, Check, Topic
from pyro_is.adaptation.fitting.trials import Trial, cover, improve
from pyro_is.adaptation.geometry.newton import Expansion, newton
from pyro_is.adaptation.methods import annealing, mixture, nested, site_by_site, states
from pyro_is.adaptation.proposals.student_mixture import Mixture
from pyro_is.runs.budget import Budget
from tests.adaptation.densities import problem_of
from tests.truth import log_normal

pytestmark = pytest.mark.usefixtures("float64")


def coins(count):
    def model():
        total = pyro.sample("coins", dist.Bernoulli(0.3).expand([count]).to_event(1)).sum()
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(total, 1.0)), 1.0), obs=torch.tensor(7.0))

    totals = torch.arange(count + 1.0)
    return model, float((dist.Binomial(count, 0.3).log_prob(totals) + log_normal(7 - totals, 2)).logsumexp(0))


def hierarchy():
    problem = grouped.Hierarchy.simulated("poisson", 50)
    return problem.model, problem.truth()[0]


CANDIDATES = {
    "mixture": (mixture.METHOD, lambda: exact.four_modes(2)),
    "transported mixture": (mixture.METHOD, lambda: exact.funnel(5)),
    "nested": (nested.METHOD, hierarchy),
    "annealed": (annealing.CONTINUOUS, lambda: exact.regression(5)),
    "table of states": (states.IMPORTANCE, lambda: coins(9)),
    "searched states": (states.IMPORTANCE, lambda: coins(24)),
    "annealed states": (annealing.DISCRETE, lambda: coins(9)),
    "sitewise": (site_by_site.METHOD, lambda: coins(9)),
}


@pytest.mark.parametrize("name", CANDIDATES)
def test_the_mean_weight_is_the_evidence(name):
    method, build = CANDIDATES[name]
    model, log_evidence = build()
    problem, budget = problem_of(model, method.kind)
    with torch.no_grad():
        outcome = method.run(problem, {}, budget)
        ratios = (outcome.trial.candidate.tried(4000).log_weights - log_evidence).exp()
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / math.sqrt(4000) < 0.12
    assert all(check.passed for check in outcome.checks)


def test_a_component_without_points_stays_at_its_mode():
    locs = torch.tensor([[0.0], [5.0]]).expand(2, 20)
    mixture = Mixture(torch.tensor([0.5, 0.5]), locs, torch.eye(20).expand(2, 20, 20))
    refitted = mixture.refitted(0.5 + torch.randn(4000, 20), torch.zeros(4000), steps=8)
    torch.testing.assert_close(refitted.locs, torch.tensor([[0.5], [5.0]]).expand(2, 20), atol=0.1, rtol=0)


@dataclass
class Shifted:
    """A normal for a standard one."""

    shift: float

    def tried(self, size=2000):
        points = self.shift + torch.randn(size)
        return Trial.of(self, points, log_normal(points, 1) - log_normal(points - self.shift, 1))


def test_refits_go_on_while_they_gain_and_the_best_is_kept():
    nearer = improve(
        Shifted(30.0).tried(), lambda x: Shifted(x.candidate.shift / 2).tried(), Budget(math.inf)
    )
    assert nearer.is_good and 0.2 < nearer.candidate.shift < 1.5
    first, refits = Shifted(1.5).tried(), []

    def spoil(trial):
        refits.append(Shifted(2 * trial.candidate.shift).tried())
        return refits[-1]

    assert improve(first, spoil, Budget(math.inf)) is first and len(refits) == 2


@pytest.mark.parametrize("finds", [0, 2, 100])
def test_a_second_opinion_passes_only_when_a_search_finds_nothing(finds):
    doubt, left = Check(Topic.SEARCH, False, "Still finding."), list(range(finds))

    def mend(trial, found):
        return Shifted(0.01 * left.pop()).tried()

    options = {"searcher": "It", "still_finding": doubt}
    trial, check = cover(first := Shifted(0.5).tried(), lambda _: left, mend, Budget(math.inf), **options)
    assert (check == doubt) if finds == 100 else (check.passed and (trial is first) == (not finds))
    assert cover(first, lambda _: [], mend, Budget(1e-9), **options)[1] == CUT_SHORT


@pytest.mark.parametrize("trusts_gains", [False, True])
def test_newtons_method_takes_each_start_to_its_own_maximum(trusts_gains):
    """Each row maximises a x − exp(x), from far on either side."""
    shapes, starts = torch.tensor([0.01, 1.0, 500.0]), torch.tensor([[20.0], [-6.0], [0.0]])

    def expand(points, rows):
        slopes = shapes[rows, None] - points.exp()
        gains = (slopes.square() / points.exp())[:, 0] / 2
        return Expansion(
            heights(points[:, None], rows)[:, 0],
            slopes / points.exp(),
            (points.exp(),),
            gains if trusts_gains else None,
        )

    def heights(points, rows):
        return shapes[rows, None] * points[..., 0] - points[..., 0].exp()

    ends = newton(expand, heights, starts, tolerance=1e-9)
    assert ends.is_at_rest.all()
    torch.testing.assert_close(ends.points[:, 0], shapes.log(), atol=1e-3, rtol=0)
    assert not newton(expand, heights, starts, tolerance=1e-9, steps=1).is_at_rest.any()
