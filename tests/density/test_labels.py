"""Models with a discrete site for each step, or with latent counts, against sums that are written by hand."""

from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import special, stats

from pyro_is.batching.fusion.structure import Reads, terms
from pyro_is.density import redraw
from pyro_is.density.flat_density import FlatDensity, StructureVaries
from pyro_is.density.latent_space import LatentSpace
from pyro_is.programs.audit import Redo, audit, witnesses_of
from pyro_is.programs.target import Target

pytestmark = pytest.mark.usefixtures("float64")
RNG = np.random.default_rng(0)
MOVES = np.array([[0.8, 0.15, 0.05], [0.1, 0.7, 0.2], [0.3, 0.0, 0.7]])
POINTS = np.linspace(-1.0, 1.5, 8)


def prepared(model, points=POINTS, **options):
    target = model if isinstance(model, Target) else Target(model)
    density = FlatDensity.of(LatentSpace(target, (), {}), "auto", **options)
    density.prepare(points := torch.tensor(points)[:, None])
    return density, points


def assert_is_summed(model, log_likelihood, **options):
    """The model's one continuous latent is a standard normal. Its draws must pass Pyro's own trace."""

    def exact(x):
        return np.array([log_likelihood(each) for each in x]) + stats.norm.logpdf(x)

    density, points = prepared(model, **options)
    values, gradients = density.with_gradient(points)
    assert np.allclose(values, exact(POINTS), rtol=0, atol=1e-8)
    assert np.allclose(gradients[:, 0], (exact(POINTS + 1e-5) - exact(POINTS - 1e-5)) / 2e-5, atol=1e-5)
    density.check_structure(points, values)
    samples, log_target = density.site_values(points)
    assert not audit(density.space.target, (), {}, witnesses_of(samples, values, log_target), widened=True)
    return density


def forward(start, moves, likelihoods):
    """The log likelihood of one sequence, whose `likelihoods` are `(steps, states)`."""
    total, probs = 0.0, start
    for row in likelihoods:
        total += np.log(mass := probs @ row)
        probs = (probs * row / mass) @ moves
    return total


def effect():
    return pyro.sample("effect", dist.Normal(0.0, 1.0))


def chain(y, moves=MOVES):
    y, moves = torch.tensor(y), torch.tensor(moves)

    def model():
        x, state = effect(), 0
        for t in pyro.markov(range(len(y))):
            state = pyro.sample(f"state_{t}", dist.Categorical(moves[state]))
            pyro.sample(f"y_{t}", dist.Normal(x * state, 1.0), obs=y[t])

    return model


def emissions(y, means):
    return stats.norm.pdf(y[:, None], means)


@pytest.mark.parametrize("moves", [MOVES, RNG.dirichlet(np.ones(20), 20)])
def test_a_site_for_each_step(moves):
    y = RNG.normal(1.0, 1.5, 40)
    density = assert_is_summed(
        chain(y, moves), lambda x: forward(moves[0], moves, emissions(y, x * np.arange(len(moves))))
    )
    assert density.discrete.size == len(moves) ** 2


@pytest.mark.parametrize("work", [0, np.inf], ids=["kernel", "tape"])
def test_redrawn_states_follow_the_smoother(work, monkeypatch):
    monkeypatch.setattr(redraw, "WORTH_A_KERNEL", work)
    y = RNG.normal(1.0, 1.5, 12)
    samples = prepared(chain(y))[0].site_values(torch.ones(4000, 1))[0]
    likelihoods = emissions(y, np.arange(3))
    for t in range(len(y)):
        masks = np.where(np.arange(len(y))[:, None] == t, np.eye(3)[:, None], 1.0)
        exact = special.softmax([forward(MOVES[0], MOVES, likelihoods * mask + 1e-300) for mask in masks])
        assert np.abs(samples[f"state_{t}"].bincount(minlength=3).numpy() / 4000 - exact).max() < 0.035


def test_a_kernel_does_not_change_the_redrawn_states(monkeypatch):
    model, draws = chain(RNG.normal(1.0, 1.5, 12)), []
    for work in (0, np.inf):
        monkeypatch.setattr(redraw, "WORTH_A_KERNEL", work)
        density, points = prepared(model)
        torch.manual_seed(0)
        draws.append(density.site_values(points.repeat(1000, 1))[0]["state_5"])
    assert torch.equal(*draws)


def test_the_tape_of_a_chain_hardly_grows_with_its_length():
    def model(y):
        moves, state = (effect() * torch.eye(2)).softmax(-1), 0
        for t in pyro.markov(range(len(y))):
            state = pyro.sample(f"state_{t}", dist.Categorical(moves[state]))
            pyro.sample(f"y_{t}", dist.Bernoulli(moves[0, state]), obs=y[t])

    steps = []
    for length in (16, 128):
        density, points = prepared(partial(model, torch.ones(length)))
        density.log_prob(points)
        steps.append(len(density.fusion.traced.tape.steps))
    assert steps[1] - steps[0] < 128 - 16


def test_two_coupled_chains_in_a_plate_of_ragged_sequences():
    y, lengths, stay = (
        RNG.normal(1.0, 1.5, (4, 14)),
        np.array([14, 3, 9, 12]),
        MOVES[:2, :2] / [[0.95], [0.8]],
    )
    given = np.stack([MOVES, MOVES[::-1]])

    def model():
        x, slow, fast = effect(), 0, 0
        with pyro.plate("sequences", 4):
            for t in pyro.markov(range(14)):
                with poutine.mask(mask=torch.tensor(t < lengths)):
                    slow = pyro.sample(f"slow_{t}", dist.Categorical(torch.tensor(stay)[slow]))
                    fast = pyro.sample(f"fast_{t}", dist.Categorical(torch.tensor(given)[slow, fast]))
                    pyro.sample(f"y_{t}", dist.Normal(x * fast - slow, 1.0), obs=torch.tensor(y[:, t]))

    def log_likelihood(x):
        moves = np.einsum("ac,cbd->abcd", stay, given).reshape(6, 6)
        means = (x * np.arange(3) - np.arange(2)[:, None]).ravel()
        return sum(forward(moves[0], moves, emissions(z[:n], means)) for z, n in zip(y, lengths, strict=True))

    assert_is_summed(model, log_likelihood)


def test_labels_for_all_for_each_group_and_for_each_step_of_each_member():
    y = RNG.normal(1.0, 1.5, (3, 4, 9))

    def model():
        x, state = effect(), 0
        sign = 2 * pyro.sample("sign", dist.Bernoulli(0.3)) - 1
        with pyro.plate("groups", 3, dim=-2):
            shift = pyro.sample("shift", dist.Bernoulli(0.4))
            with pyro.plate("members", 4, dim=-1):
                for t in pyro.markov(range(9)):
                    state = pyro.sample(f"state_{t}", dist.Categorical(torch.tensor(MOVES)[state]))
                    pyro.sample(
                        f"y_{t}", dist.Normal(sign * x * state + shift, 1), obs=torch.tensor(y[..., t])
                    )

    def log_likelihood(x):
        def of_group(rows, means):
            given = [sum(forward(MOVES[0], MOVES, emissions(z, means + k)) for z in rows) for k in (0, 1)]
            return special.logsumexp(given, b=[0.6, 0.4])

        given = [sum(of_group(rows, sign * x * np.arange(3)) for rows in y) for sign in (-1, 1)]
        return special.logsumexp(given, b=[0.7, 0.3])

    assert_is_summed(model, log_likelihood)


def test_a_label_that_a_much_later_site_reads():
    y = RNG.normal(size=40)

    def model():
        x = effect()
        labels = [pyro.sample(f"z_{t}", dist.Bernoulli(0.3)) for t in range(40)]
        for t, label in enumerate(labels):
            pyro.sample(f"y_{t}", dist.Normal(x * label, 1.0), obs=torch.tensor(y[t]))

    assert_is_summed(model, lambda x: np.log(emissions(y, [0, x]) @ [0.7, 0.3]).sum())


@pytest.mark.parametrize("style", ["plate", "event", "site each"])
def test_labels_that_rows_read_by_index(style):
    """Groups have unequal sizes, one has no rows, and some rows are masked out."""
    y, group, kept = RNG.normal(1.0, 1.5, 90), RNG.integers(0, 29, 90), RNG.random(90) < 0.9
    label = dist.Categorical(torch.tensor(MOVES[0]))

    def model():
        x = effect()
        if style == "plate":
            with pyro.plate("groups", 30):
                z = pyro.sample("z", label)
        elif style == "event":
            z = pyro.sample("z", label.expand([30]).to_event(1))
        else:
            z = torch.stack([pyro.sample(f"z_{g}", label) for g in range(30)])
        rows = dist.Normal(x * z[torch.tensor(group)], 1.0).mask(torch.tensor(kept))
        pyro.sample("y", rows.to_event(1), obs=torch.tensor(y))

    def log_likelihood(x):
        likelihoods = emissions(y, x * np.arange(3))
        return sum(np.log(likelihoods[kept & (group == g)].prod(0) @ MOVES[0]) for g in range(30))

    assert_is_summed(model, log_likelihood)


def test_a_chain_for_each_group_that_rows_read_by_index():
    y, group, time = RNG.normal(1.0, 1.5, 100), RNG.integers(0, 5, 100), RNG.integers(0, 7, 100)

    def model():
        x, states = effect(), [torch.zeros(5).long()]
        with pyro.plate("groups", 5):
            for t in range(7):
                states.append(pyro.sample(f"state_{t}", dist.Categorical(torch.tensor(MOVES)[states[-1]])))
        with pyro.plate("rows", 100):
            state = torch.stack(states[1:])[torch.tensor(time), torch.tensor(group)]
            pyro.sample("y", dist.Normal(x * state, 1.0), obs=torch.tensor(y))

    def log_likelihood(x):
        likelihoods = np.ones((5, 7, 3))
        np.multiply.at(likelihoods, (group, time), emissions(y, x * np.arange(3)))
        return sum(forward(MOVES[0], MOVES, own) for own in likelihoods)

    assert_is_summed(model, log_likelihood)


def test_rows_that_read_two_labels_of_a_plate_are_refused():
    def model():
        x = effect()
        with pyro.plate("players", 20):
            z = pyro.sample("z", dist.Bernoulli(0.5))
        with pyro.plate("games", 19):
            pyro.sample("y", dist.Normal(x * z.diff(), 1.0), obs=torch.ones(19))

    with pytest.raises(StructureVaries, match="'z' has too many states"):
        prepared(model)


def test_a_few_switches_that_every_item_reads():
    y = RNG.normal(size=10)

    def model():
        x = effect()
        with pyro.plate("switches", 2):
            on = pyro.sample("on", dist.Bernoulli(0.5))
        with pyro.plate("rows", 10):
            z = pyro.sample("z", dist.Bernoulli(0.3))
            pyro.sample("y", dist.Normal(x * z + on.sum(), 1.0), obs=torch.tensor(y))

    def log_likelihood(x):
        given = [np.log(emissions(y, [k, x + k]) @ [0.7, 0.3]).sum() for k in range(3)]
        return special.logsumexp(given, b=[0.25, 0.5, 0.25])

    assert_is_summed(model, log_likelihood)


@pytest.mark.parametrize("family", ["Poisson", "Binomial", "NegativeBinomial"])
def test_a_label_that_switches_a_count_off(family):
    """The count's density is zero for one value of the label, which must not reach the gradient."""
    y = RNG.poisson(2.0, 20) * (RNG.random(20) < 0.6)

    def model():
        x = effect()
        with pyro.plate("sites", 20):
            present = pyro.sample("present", dist.Bernoulli(0.6))
            count = {
                "Poisson": lambda: dist.Poisson(present * x.exp()),
                "Binomial": lambda: dist.Binomial(12 * present, x.sigmoid(), validate_args=False),
                "NegativeBinomial": lambda: dist.NegativeBinomial(3 * present, logits=x),
            }[family]()
            pyro.sample("y", count, obs=torch.tensor(1.0 * y))

    def log_likelihood(x):
        count = {
            "Poisson": stats.poisson(np.exp(x)),
            "Binomial": stats.binom(12, special.expit(x)),
            "NegativeBinomial": stats.nbinom(3, special.expit(-x)),
        }[family]
        return np.log(0.4 * (y == 0) + 0.6 * count.pmf(y)).sum()

    assert_is_summed(model, log_likelihood)


def test_a_site_that_reads_a_label_or_no_latent_stays_centred():
    def model():
        x = effect()
        means = pyro.sample("means", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.sample("first", dist.Normal(means[pyro.sample("kind", dist.Categorical(torch.ones(2)))], 1.0))
        pyro.sample("spread", dist.Normal(x, 1.0))
        with pyro.plate("rows", 6):
            pyro.sample("level", dist.Normal(x * pyro.sample("z", dist.Bernoulli(0.5)), 1.0))

    density = FlatDensity.of(LatentSpace(Target(model), (), {}))
    density.prepare(torch.randn(4, density.dim))
    assert density.noncentred_twin().coordinates.noncentred == {"spread"}


def test_groups_beside_a_change_point_can_be_non_centred():
    def model():
        day, scale = pyro.sample("day", dist.Categorical(torch.ones(5))), effect().exp()
        levels = pyro.sample("levels", dist.Normal(0.0, scale).expand([5]).to_event(1))
        pyro.sample("after", dist.Normal(day * scale, 1.0))
        pyro.sample("y", dist.Normal(levels + (torch.arange(5) > day), 1.0).to_event(1), obs=torch.ones(5))

    density = FlatDensity.of(LatentSpace(Target(model), (), {}))
    density.prepare(torch.randn(4, density.dim))
    assert density.noncentred_twin().coordinates.noncentred == {"levels"}


def abundance(y, rate):
    def model():
        p = effect().sigmoid()
        with pyro.plate("sites", y.shape[1]):
            count = pyro.sample("count", dist.Poisson(rate(p)))
            with pyro.plate("visits", len(y)):
                pyro.sample("y", dist.Binomial(count, p, validate_args=False), obs=torch.tensor(1.0 * y))

    return model


@pytest.mark.parametrize("rate", [8.0, 220.0])
def test_counts_in_a_plate(rate):
    y, counts = RNG.binomial(RNG.poisson(rate, 10), 0.5, (3, 10)), np.arange(2000)

    def log_likelihood(x):
        terms = stats.binom.logpmf(y[..., None], counts, special.expit(x)).sum(0)
        return special.logsumexp(terms + stats.poisson.logpmf(counts, rate), 1).sum()

    assert_is_summed(abundance(y, lambda p: rate), log_likelihood, counts=True)


def test_a_bound_that_cuts_the_posterior_is_raised():
    model = abundance(RNG.poisson(4.0, (3, 40)), lambda p: 4 / p)
    (density, _), far = prepared(model, counts=True), torch.full((10, 1), -3.0)
    with pytest.raises(Redo, match="'count' were summed up to 102") as redo:
        density.check_structure(far, torch.zeros(10))
    prepared(redo.value.target, counts=True)[0].check_structure(far, torch.zeros(10))


def test_mass_far_beyond_the_bound_is_found():
    def model():
        x = effect()
        with pyro.plate("sites", 40):
            count = pyro.sample("count", dist.Geometric(0.02))
            pyro.sample("y", dist.Normal((count - 5) * (count - 300) / 300, x.exp()), obs=torch.zeros(40))

    density, points = prepared(model, counts=True)
    with pytest.raises(Redo):
        density.check_structure(points, torch.zeros(8))


@pytest.mark.parametrize(("rate", "counts"), [(1e5, True), (5.0, False)])
def test_too_many_states_say_so(rate, counts):
    with pytest.raises(StructureVaries, match="too many states to sum out.*'count'"):
        prepared(abundance(np.full((1, 4), rate / 2), lambda p: rate), counts=counts)


def test_items_with_labels_stay_separate_terms():
    """A nested proposal needs each term of the density to read the latents of one item at most."""

    def model():
        x = effect()
        with pyro.plate("rows", 100):
            level, z = pyro.sample("level", dist.Normal(0.0, 1.0)), pyro.sample("z", dist.Bernoulli(0.3))
            pyro.sample("y", dist.Normal(x * z + level, 1.0), obs=torch.linspace(-2, 2, 100))

    density = FlatDensity.of(LatentSpace(Target(model), (), {}), "auto")
    density.prepare(torch.randn(4, density.dim))
    point, value = density.fusion.expression
    reads = Reads(terms(value), point)
    assert not reads.shared and max(len(reads.sets[kind]) for kind in reads.kinds) == 2
