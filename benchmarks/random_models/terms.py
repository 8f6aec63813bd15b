"""The terms of a regression's predictor: curves, group effects, series, constraints and discrete latents.

Each maker takes a NumPy generator and the rows of the data, and returns a `Term`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints


class Term(NamedTuple):
    """`value(centred)` samples its latents, and gives the term in each row.

    `centred` chooses between two ways to write one prior. `contrast`, a function of the draws, lies between
    -1 and 1, and has a posterior mean of zero by symmetry.
    """

    name: str
    value: Callable
    contrast: Callable | None = None


def floats(array):
    return torch.tensor(np.asarray(array), dtype=torch.get_default_dtype())


def choose(rng, weights):
    """A key of `weights`, with a probability in proportion to its value."""
    shares = np.array(list(weights.values()), dtype=float)
    return list(weights)[rng.choice(len(shares), p=shares / shares.sum())]


def covariate(rng, shape):
    return floats(rng.uniform(-2, 2, shape))


def normal(name, loc=0.0, scale=1.0):
    return pyro.sample(name, dist.Normal(loc, scale))


def scale_prior(rng, typical):
    """A maker of one of the usual priors for a standard deviation."""
    priors = [
        lambda: dist.HalfNormal(1.5 * typical),
        lambda: dist.Exponential(1 / typical),
        lambda: dist.LogNormal(math.log(typical), 0.5),
        lambda: dist.Gamma(2.0, 2 / typical),
    ]
    return priors[rng.integers(len(priors))]


def located(name, family, scale, centred):
    """A draw of `family(scale)`, or one of `family(1)` times the scale."""
    return pyro.sample(name, family(scale)) if centred else scale * pyro.sample(name, family(1.0))


# Curves are functions of a covariate between -2 and 2. Their `value` takes that covariate.


def line(rng):
    return Term("line", lambda x: normal("slope") * x)


def wave(rng):
    def value(x):
        phase = pyro.sample("phase", dist.Uniform(-math.pi, math.pi))
        return pyro.sample("height", dist.HalfNormal(1.0)) * torch.cos(math.pi * x - phase)

    return Term("wave", value)


def unknown_period(rng):
    shortest = float(rng.uniform(0.3, 1.5))

    def value(x):
        angle = 2 * math.pi * x / pyro.sample("period", dist.Uniform(shortest, 6.0))
        return normal("sine", scale=0.7) * angle.sin() + normal("cosine", scale=0.7) * angle.cos()

    return Term("unknown period", value)


def peak(rng):
    def value(x):
        place = pyro.sample("place", dist.Uniform(-2.0, 2.0))
        width = pyro.sample("width", dist.LogNormal(-0.8, 0.4))
        return normal("height", scale=1.5) * torch.exp(-(((x - place) / width) ** 2) / 2)

    return Term("peak", value)


def kink(rng):
    def value(x):
        knot = pyro.sample("knot", dist.Uniform(-1.5, 1.5))
        return normal("slope", scale=0.5) * x + normal("bend", scale=0.7) * torch.relu(x - knot)

    return Term("kink", value)


def tanh_unit(rng):
    def value(x):
        return normal("outer") * torch.tanh(normal("inner", scale=1.5) * x + normal("bias", scale=0.7))

    return Term("tanh unit", value, lambda draws: draws["outer"].sign())


def two_decays(rng):
    def value(x):
        with pyro.plate("decays", 2):
            rates = pyro.sample("rates", dist.LogNormal(0.0, 1.0))
            sizes = pyro.sample("sizes", dist.HalfNormal(1.0))
        return (sizes * torch.exp(-rates * (x[..., None] + 2).abs())).sum(-1)

    return Term("two decays", value, lambda draws: draws["rates"].diff()[:, 0].sign())


def saturation(rng):
    def value(x):
        steepness = pyro.sample("steepness", dist.LogNormal(0.7, 0.5))
        return normal("height", scale=1.5) * torch.sigmoid(steepness * (x - normal("midpoint")))

    return Term("saturation", value)


CURVES = {
    line: 8,
    wave: 2,
    unknown_period: 1.5,
    peak: 2,
    kink: 2,
    tanh_unit: 1.5,
    two_decays: 1,
    saturation: 2,
}

FAMILIES = {
    "normal": lambda scale: dist.Normal(0.0, scale),
    "Student-t": lambda scale: dist.StudentT(4.0, 0.0, scale),
    "Laplace": lambda scale: dist.Laplace(0.0, scale),
    "logistic": lambda scale: dist.Logistic(0.0, 0.6 * scale),
    "Cauchy": lambda scale: dist.Cauchy(0.0, 0.3 * scale),
}


def effects(rng, name, count, typical, bears_outliers=False):
    """One effect for each of `count` groups, with an unknown spread."""
    weights = {"normal": 8, "Student-t": 2, "Laplace": 1, "logistic": 1, "gamma": 1, "Cauchy": bears_outliers}
    family, prior = choose(rng, weights), scale_prior(rng, typical)

    def value(centred):
        if family == "gamma":
            shape = pyro.sample(f"{name}_shape", dist.LogNormal(-2 * math.log(typical), 0.5))
            with pyro.plate(f"{name}_plate", count):
                return pyro.sample(name, dist.Gamma(shape, shape)).log()
        scale = pyro.sample(f"{name}_scale", prior())
        with pyro.plate(f"{name}_plate", count):
            return located(name, FAMILIES[family], scale, centred)

    return Term(f"{family} {name}", value)


def correlated_effects(rng, count):
    """An intercept and a slope for each group, `(count, 2)`."""

    def value(centred):
        scales = pyro.sample("pair_scales", dist.HalfNormal(0.6).expand([2]).to_event(1))
        root = scales[:, None] * pyro.sample("correlation", dist.LKJCholesky(2, 2.0))
        with pyro.plate("pair_plate", count):
            if centred:
                return pyro.sample("pairs", dist.MultivariateNormal(torch.zeros(2), scale_tril=root))
            return pyro.sample("pairs", dist.Normal(0.0, 1.0).expand([2]).to_event(1)) @ root.T

    return Term("correlated intercepts and slopes", value)


def latent_classes(rng, count):
    """A level for each group, from one of two classes. Their priors may be alike, so that labels switch."""
    are_alike = rng.random() < 0.5
    means = floats([0, 0] if are_alike else [-1, 1])

    def value(centred):
        levels = pyro.sample("class_levels", dist.Normal(means, 1.0 if are_alike else 0.4).to_event(1))
        share = pyro.sample("class_share", dist.Beta(3.0, 3.0))
        with pyro.plate("class_plate", count):
            return levels[pyro.sample("class", dist.Bernoulli(share)).long()]

    def contrast(draws):
        return draws["class_levels"].diff()[:, 0].sign()

    return Term("alike classes", value, contrast) if are_alike else Term("classes", value)


class Autoregression(dist.TorchDistribution):
    """A Gaussian AR(1) series that starts from zero."""

    arg_constraints = {}
    support = constraints.real_vector

    def __init__(self, persistence, scale, length):
        self.persistence, self.steps = persistence, dist.Normal(0.0, scale)
        super().__init__(event_shape=torch.Size([length]))

    def sample(self, sample_shape=()):
        series = list(self.steps.sample((*self.event_shape, *sample_shape)))
        for t in range(1, len(series)):
            series[t] = series[t] + self.persistence * series[t - 1]
        return torch.stack(series, -1)

    def log_prob(self, value):
        previous = torch.nn.functional.pad(value[..., :-1], (1, 0))
        return self.steps.log_prob(value - self.persistence * previous).sum(-1)


def random_walk(rng, length):
    family = choose(rng, {"normal": 3, "Student-t": 1, "Laplace": 1})
    prior = scale_prior(rng, 1 / math.sqrt(length))

    def value(centred):
        scale = pyro.sample("step_scale", prior())
        if centred and family == "normal":
            return pyro.sample("walk", Autoregression(1.0, scale, length))
        with pyro.plate("step_plate", length):
            return located("steps", FAMILIES[family], scale, centred).cumsum(-1)

    return Term(f"{family} walk", value)


def autoregression(rng, length):
    prior, is_looped = scale_prior(rng, 0.3), length <= 40

    def value(centred):
        persistence, scale = (
            pyro.sample("persistence", dist.Beta(8.0, 2.0)),
            pyro.sample("step_scale", prior()),
        )
        if not is_looped:
            return located("series", lambda s: Autoregression(persistence, s, length), scale, centred)
        states = [0.0]
        for t in range(length):
            states.append(normal(f"state_{t}", persistence * states[-1], scale))
        return torch.stack(states[1:])

    return Term("AR(1) in a loop" if is_looped else "AR(1)", value)


def regimes(rng, length):
    """A hidden Markov chain between a low and a high level."""

    def value(centred):
        stay, rise = pyro.sample("stay", dist.Beta(8.0, 2.0)), pyro.sample("rise", dist.LogNormal(0.5, 0.3))
        states = [torch.tensor(0.0)]
        for t in pyro.markov(range(length)):
            chance = states[-1] * stay + (1 - states[-1]) * (1 - stay)
            states.append(pyro.sample(f"regime_{t}", dist.Bernoulli(chance)))
        return rise * torch.stack(states[1:])

    return Term("regimes", value)


def coefficients(rng, shape, count):
    """Correlated predictors, under a fixed prior or a shrinking one."""
    x = floats(rng.normal(size=(*shape, count)) + rng.uniform(0, 1) * rng.normal(size=(*shape, 1)))
    kind, typical = (
        choose(rng, {"fixed": 4, "ridge": 2, "lasso": 1, "horseshoe": 0.5}),
        0.7 / math.sqrt(count),
    )
    family = FAMILIES["Laplace" if kind == "lasso" else "normal"]

    def value(centred):
        scale = typical if kind == "fixed" else pyro.sample("shrinkage", dist.HalfNormal(typical))
        with pyro.plate("predictors", count):
            if kind == "horseshoe":
                local = pyro.sample("local_shrinkage", dist.HalfCauchy(0.5))
                return x @ (normal("beta") * scale * local / (1 + (scale * local) ** 2).sqrt())
            return x @ located("beta", family, scale, centred)

    return Term(f"{count} {kind} coefficients", value)


def monotone_steps(rng, shape):
    level = torch.tensor(rng.integers(0, 4, shape))

    def value(centred):
        return (
            normal("total_rise")
            * pyro.sample("rises", dist.Dirichlet(torch.full((4,), 2.0))).cumsum(-1)[level]
        )

    return Term("simplex", value)


def ordered_levels(rng, shape):
    level = torch.tensor(rng.integers(0, 3, shape))

    def value(centred):
        levels = pyro.sample("levels", dist.Normal(0.0, 0.7).expand([3]).to_event(1))
        pyro.factor("order", torch.where((levels.diff() > 0).all(), 0.0, -math.inf))
        return levels[level]

    return Term("hard order", value)


def bounded_sum(rng, shape):
    x, z = covariate(rng, shape), covariate(rng, shape)

    def value(centred):
        a, b = (pyro.sample(name, dist.Uniform(0.0, 1.0)) for name in ("first_part", "second_part"))
        pyro.factor("bound", torch.where(a + b < 1, 0.0, -math.inf))
        return a * x + b * z

    return Term("bounded sum", value)


def change_point(rng, shape):
    days = int(rng.integers(8, 40))
    day = torch.tensor(rng.integers(0, days, shape))

    def value(centred):
        return normal("jump") * (day > pyro.sample("change", dist.Categorical(torch.ones(days - 1))))

    return Term("change point", value)


def selection(rng, shape):
    x = floats(rng.normal(size=(*shape, 3)))

    def value(centred):
        with pyro.plate("candidates", 3):
            return x @ (pyro.sample("included", dist.Bernoulli(0.5)) * normal("candidate", scale=0.6))

    return Term("selection", value)


EXTRAS = {monotone_steps: 2, ordered_levels: 1, bounded_sum: 1, change_point: 1.5, selection: 1}
