"""The kinds of models that Pyro's examples teach, with their priors and idioms, on small simulated data.

python -m benchmarks.tutorials [--seeds 0 1 2] [--stages] [model ...]

Each is run in float32, for an ESS of 400 within 30 seconds.
"""

import argparse
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pyro
import pyro.contrib.gp as gp
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.contrib.forecast import ForecastingModel
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroSample
from pyro.ops.indexing import Vindex
from pyro.ops.tensor_utils import periodic_cumsum, periodic_features, periodic_repeat

from benchmarks.adaptive import print_stages
from benchmarks.timing import adaptive_run, set_up

TARGET_ESS, MAX_SECONDS = 400, 30
ENUMERATED = {"enumerate": "parallel"}


class Tutorial(NamedTuple):
    """A `quantity` of one draw that no relabelling changes, and its value where the data were simulated."""

    model: Callable
    quantity: Callable
    truth: float


def sticky(name, *shape):
    """Transition matrices that favour staying."""
    prior = dist.Dirichlet(0.9 * torch.eye(shape[-1]) + 0.1)
    return pyro.sample(name, prior.expand(shape).to_event(len(shape)))


def rare_notes(*shape):
    return pyro.sample("sounds", dist.Beta(0.1, 0.9).expand(shape).to_event(len(shape)))


def songs(states, chains=1, count=10, steps=24):
    """Ragged songs `(count, steps, notes)`. Each state of each chain plays two notes of its own."""
    moves, state, bars = 0.75 * torch.eye(states) + 0.25 / states, torch.zeros(count, chains).long(), []
    for _ in range(steps):
        state = dist.Categorical(moves[state]).sample()
        chord = torch.eye(states)[state].flatten(1).repeat(1, 2)
        bars.append(torch.bernoulli(0.1 + 0.75 * chord))
    return torch.stack(bars, 1), torch.randint(steps // 2, steps + 1, (count,))


def staying(draw):
    return draw["moves"].diagonal(0, -2, -1).mean()


def hmm_song_by_song():
    notes, lengths = songs(3, count=6)

    def model():
        moves, sounds = sticky("moves", 3), rare_notes(3, 6)
        keys = pyro.plate("keys", 6, dim=-1)
        for song in pyro.plate("songs", len(notes)):
            state = 0
            for t in pyro.markov(range(lengths[song])):
                state = pyro.sample(f"state_{song}_{t}", dist.Categorical(moves[state]), infer=ENUMERATED)
                with keys:
                    played = dist.Bernoulli(sounds[state.squeeze(-1)])
                    pyro.sample(f"notes_{song}_{t}", played, obs=notes[song, t])

    return Tutorial(model, staying, 0.75 + 0.25 / 3)


def masked_steps(lengths):
    """Each step with the indices of the songs, inside their plate and a mask of those that still play."""
    with pyro.plate("songs", len(lengths), dim=-2) as batch:
        for t in pyro.markov(range(lengths.max()), history=2):
            with poutine.mask(mask=(t < lengths[batch])[:, None]):
                yield t, batch


def hmm_in_a_plate(is_autoregressive=False):
    notes, lengths = songs(3)

    def model():
        moves, sounds = sticky("moves", 3), rare_notes(3, 1 + is_autoregressive, 6)
        keys, state, last = pyro.plate("keys", 6, dim=-1), 0, 0
        for t, batch in masked_steps(lengths):
            state = pyro.sample(f"state_{t}", dist.Categorical(moves[state]), infer=ENUMERATED)
            with keys as key:
                now = pyro.sample(f"notes_{t}", dist.Bernoulli(sounds[state, last, key]), obs=notes[batch, t])
            last = now.long() if is_autoregressive else 0

    return Tutorial(model, staying, 0.75 + 0.25 / 3)


def hmm_of_two_chains(is_coupled=False):
    notes, lengths = songs(2, chains=2)

    def model():
        moves, follows = sticky("moves", 2), sticky("follows", 1 + is_coupled, 2)
        sounds, keys = rare_notes(2, 2, 8), pyro.plate("keys", 8, dim=-1)
        lead = second = torch.tensor(0)
        for t, batch in masked_steps(lengths):
            lead = pyro.sample(f"lead_{t}", dist.Categorical(moves[lead]), infer=ENUMERATED)
            probs = Vindex(follows)[lead if is_coupled else 0, second]
            second = pyro.sample(f"second_{t}", dist.Categorical(probs), infer=ENUMERATED)
            with keys as key:
                pyro.sample(f"notes_{t}", dist.Bernoulli(sounds[lead, second, key]), obs=notes[batch, t])

    return Tutorial(model, lambda draw: draw["sounds"].mean(), 0.475)


def hmm_of_second_order():
    notes, lengths = songs(2)

    def model():
        moves, sounds = sticky("moves", 2, 2), rare_notes(2, 4)
        keys, before, state = pyro.plate("keys", 4, dim=-1), torch.tensor(0), torch.tensor(0)
        for t, batch in masked_steps(lengths):
            choice = dist.Categorical(Vindex(moves)[before, state])
            before, state = state, pyro.sample(f"state_{t}", choice, infer=ENUMERATED)
            with keys:
                pyro.sample(f"notes_{t}", dist.Bernoulli(sounds[state.squeeze(-1)]), obs=notes[batch, t])

    return Tutorial(model, lambda draw: draw["sounds"].mean(), 0.475)


def hmm_with_a_network(is_one_site=False):
    """A trained network gives the notes from the state and the last notes. One site is a `DiscreteHMM`."""
    (notes, lengths), from_state, from_notes = (
        songs(3),
        torch.nn.Linear(3, 6),
        torch.nn.Conv1d(1, 1, 3, padding=1),
    )
    from_state.weight.data, from_state.bias.data = 3.9 * torch.eye(3).repeat(2, 1), torch.full((6,), -2.2)
    earlier = torch.cat([torch.zeros_like(notes[:, :1]), notes[:, :-1]], 1)

    def logits(one_hot, last):
        return from_state(one_hot) + 0.1 * from_notes(last.reshape(-1, 1, 6)).relu().reshape(last.shape)

    def step_by_step():
        pyro.module("network", torch.nn.ModuleList([from_state, from_notes]))
        moves, state = sticky("moves", 3), 0
        for t, batch in masked_steps(lengths):
            state = pyro.sample(f"state_{t}", dist.Categorical(moves[state]), infer=ENUMERATED)
            one_hot = torch.zeros(*state.shape[:-1], 3).scatter_(-1, state, 1)
            with pyro.plate(f"keys_{t}", 6, dim=-1):
                played = dist.Bernoulli(logits=logits(one_hot, earlier[batch, t]))
                pyro.sample(f"notes_{t}", played, obs=notes[batch, t])

    def one_site():
        pyro.module("network", torch.nn.ModuleList([from_state, from_notes]))
        moves, start = sticky("moves", 3), torch.tensor([0.0, -math.inf, -math.inf])
        with pyro.plate("songs", len(notes)):
            played = dist.Bernoulli(logits=logits(torch.eye(3), earlier[:, :, None])).to_event(1)
            played = played.mask((torch.arange(notes.shape[1]) < lengths[:, None])[..., None])
            pyro.sample("notes", dist.DiscreteHMM(start, moves.log(), played), obs=notes)

    return Tutorial(one_site if is_one_site else step_by_step, staying, 0.75 + 0.25 / 3)


def cjs(survival, animals=294, years=7):
    """Cormack-Jolly-Seber. `survival(is_male)` draws the shared latents, and gives a function of the year."""
    first, is_male = torch.randint(years - 1, (animals,)), torch.bernoulli(torch.full((animals,), 0.5))
    present, seen = torch.zeros(animals).bool(), []
    for year in range(years):
        present = (first == year) | (present & (torch.rand(animals) < 0.6))
        seen.append(((first == year) | (present & (torch.rand(animals) < 0.85))).float())

    def model():
        in_year, recapture = survival(is_male), pyro.sample("recapture", dist.Uniform(0.0, 1.0))
        herd, alive, is_marked = (
            pyro.plate("animals", animals),
            torch.ones(animals),
            torch.zeros(animals).bool(),
        )
        for t in pyro.markov(range(years)):
            chance = in_year(t) if t else 1.0
            with herd, poutine.mask(mask=is_marked):
                probs = is_marked.float() * chance * alive + (1 - is_marked.float())
                alive = pyro.sample(f"alive_{t}", dist.Bernoulli(probs), infer=ENUMERATED)
                pyro.sample(f"seen_{t}", dist.Bernoulli(recapture * alive), obs=seen[t])
            is_marked = is_marked | seen[t].bool()

    return Tutorial(model, lambda draw: draw["recapture"], 0.85)


def uniform(name, high=1.0):
    return pyro.sample(name, dist.Uniform(0.0, high))


def constant_survival(is_male):
    survival = uniform("survival")
    return lambda t: survival


def survival_by_year(is_male):
    return lambda t: uniform(f"survival_{t}")


def survival_with_random_years(is_male):
    typical, spread = uniform("typical").logit(), uniform("spread", 10.0)
    return lambda t: pyro.sample(f"logit_{t}", dist.Normal(typical, spread)).sigmoid()


def survival_by_sex(is_male):
    survival = is_male * uniform("males") + (1 - is_male) * uniform("females")
    return lambda t: survival


def survival_by_sex_and_year(is_male):
    shift = is_male * pyro.sample("males", dist.Normal(0.0, 10.0))
    return lambda t: (shift + pyro.sample(f"logit_{t}", dist.Normal(0.0, 10.0))).sigmoid()


def lda(topics=3, vocabulary=12, documents=20, length=30):
    themes = (0.02 + torch.eye(topics).repeat(1, vocabulary // topics)) / (0.02 + 1 / topics) / vocabulary
    words = dist.Categorical(dist.Dirichlet(torch.full((topics,), 0.3)).sample([documents]) @ themes).sample(
        [length]
    )

    def model():
        with pyro.plate("topics", topics):
            weights = pyro.sample("weights", dist.Gamma(1 / topics, 1.0))
            usage = pyro.sample("usage", dist.Dirichlet(torch.ones(vocabulary) / vocabulary))
        with pyro.plate("documents", documents) as batch:
            shares = pyro.sample("shares", dist.Dirichlet(weights))
            with pyro.plate("places", length):
                topic = pyro.sample("topic", dist.Categorical(shares), infer=ENUMERATED)
                pyro.sample("words", dist.Categorical(usage[topic]), obs=words[:, batch])

    return Tutorial(model, lambda draw: draw["usage"].square().sum(), float(themes.square().sum()))


def sparse_regression(rows=60, columns=12, expected=3):
    """Pairwise interactions under a horseshoe, integrated out by a kernel (Agrawal et al., 2019)."""
    x = torch.randn(rows, columns)
    y = 0.7 * x[:, 0] - 0.5 * x[:, 1] + 0.4 * x[:, 0] * x[:, 1] + 0.5 * torch.randn(rows)

    def model():
        size = pyro.sample("size", dist.HalfNormal(1.0)) * expected / (columns - expected) / math.sqrt(rows)
        main = pyro.sample("main", dist.HalfCauchy(size)) ** 2
        slab, pair, noise = (
            pyro.sample(name, dist.InverseGamma(3.0, 1.0)) for name in ("slab", "pair", "noise")
        )
        local = pyro.sample("local", dist.HalfCauchy(torch.ones(columns)).to_event(1))
        scaled, joint = x * local * (slab / (slab + main * local**2)).sqrt(), (main / slab) ** 2 * pair
        products, squares = scaled @ scaled.T, scaled**2 @ scaled.T**2
        kernel = 1 + main * products + joint * (products**2 - squares) / 2
        pyro.sample(
            "y", dist.MultivariateNormal(torch.zeros(rows), kernel + (noise + 1e-4) * torch.eye(rows)), obs=y
        )

    return Tutorial(model, lambda draw: draw["noise"], 0.25)


class _Trend(ForecastingModel):
    def model(self, zero_data, covariates):
        bias = pyro.sample("bias", dist.Normal(0.0, 10.0).expand([1]).to_event(1))
        weight = pyro.sample("weight", dist.Normal(0.0, 0.1).expand(covariates.shape[-1:]).to_event(1))
        prediction = bias + (weight * covariates).sum(-1, True) + self.level()
        noise = pyro.sample("noise", dist.LogNormal(-5.0, 5.0).expand([1]).to_event(1))
        self.predict(dist.Normal(0.0, noise), prediction)

    def level(self):
        return 0.0


class _Drift(_Trend):
    def level(self):
        scale = pyro.sample("drift_scale", dist.LogNormal(-20.0, 5.0).expand([1]).to_event(1))
        with self.time_plate, poutine.reparam(config={"drift": LocScaleReparam()}):
            return pyro.sample("drift", dist.Normal(torch.zeros(1), scale).to_event(1)).cumsum(-2)


def forecast(kind, drift, weeks=120):
    covariates = periodic_features(weeks, 52.18, 12)
    level = 14 + drift * torch.randn(weeks, 1).cumsum(0)
    data = level + 0.1 * covariates[:, :1] + 0.05 * torch.randn(weeks, 1)
    return Tutorial(partial(kind(), data, covariates), lambda draw: draw["noise"].sum(), 0.05)


class _Ridership(ForecastingModel):
    """Two series with a drifting season, and correlated noise from a `GaussianHMM`."""

    def model(self, zero_data, covariates):
        def pair(name, loc, scale):
            return pyro.sample(name, dist.LogNormal(torch.full((2,), loc), scale).to_event(1))

        def correlated(name, loc):
            factor = pyro.sample(f"{name}_correlation", dist.LKJCholesky(2, torch.ones(())))
            return dist.MultivariateNormal(
                loc, scale_tril=pair(f"{name}_scale", 0.0, 0.1)[..., None] * factor
            )

        days, drift_scale, decay = len(zero_data), pair("drift_scale", -3.0, 1.0), pair("decay", 0.0, 1.0)
        move = correlated("move", pyro.sample("trend", dist.Cauchy(0.0, 1 / 7)).expand(2))
        with pyro.plate("weekdays", 7, dim=-1):
            season = pyro.sample("season", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        with self.time_plate:
            drift = pyro.sample("drift", dist.Normal(0.0, drift_scale).to_event(1))
        start, error = dist.Normal(torch.zeros(2), 100.0).to_event(1), correlated("error", torch.zeros(2))
        noise = dist.GaussianHMM(start, (-decay).exp().diag_embed(), move, torch.eye(2), error, duration=days)
        self.predict(noise, periodic_repeat(season, days, dim=-2) + periodic_cumsum(drift, 7, dim=-2))


def forecast_ridership(days=42):
    state, rows = torch.zeros(2), []
    for _ in range(days):
        rows.append((state := math.exp(-1) * state + torch.randn(2)) + torch.randn(2))
    data = torch.stack(rows) + periodic_repeat(torch.randn(7, 2), days, dim=-2)
    return Tutorial(
        partial(_Ridership(), data, torch.zeros(days, 0)), lambda draw: draw["move_scale"][0], 1.0
    )


def wave(count):
    """Inputs, and a kernel with priors."""
    kernel = gp.kernels.RBF(input_dim=1)
    kernel.lengthscale, kernel.variance = (PyroSample(dist.LogNormal(0.0, 1.0)) for _ in range(2))
    return 5 * torch.rand(count), kernel


def gp_regression(inducing=None, count=60):
    x, kernel = wave(count)
    y = 0.5 * (3 * x).sin() + 0.2 * torch.randn(count)
    if inducing:
        process = gp.models.SparseGPRegression(x, y, kernel, torch.linspace(0, 5, inducing), jitter=1e-4)
    else:
        process = gp.models.GPRegression(x, y, kernel)
    process.noise = PyroSample(dist.LogNormal(-2.0, 1.0))
    return Tutorial(process.model, lambda draw: draw["noise"], 0.04)


def gp_latent(count=60):
    """The function's values are a site, as in the tutorials on Gaussian processes with other likelihoods."""
    x, kernel = wave(count)
    y = torch.poisson((1 + x.sin()).exp())

    def model():
        factor = torch.linalg.cholesky(kernel(x) + 1e-4 * torch.eye(count))
        white = pyro.sample("white", dist.Normal(0.0, 1.0).expand([count]).to_event(1))
        f = pyro.deterministic("f", factor @ white)
        pyro.sample("y", dist.Poisson(f.exp()).to_event(1), obs=y)

    return Tutorial(model, lambda draw: draw["f"].mean(), float(1 + x.sin().mean()))


MODELS = {
    "hmm_song_by_song": hmm_song_by_song,
    "hmm_in_a_plate": hmm_in_a_plate,
    "hmm_autoregressive": partial(hmm_in_a_plate, is_autoregressive=True),
    "hmm_factorial": hmm_of_two_chains,
    "hmm_coupled": partial(hmm_of_two_chains, is_coupled=True),
    "hmm_of_second_order": hmm_of_second_order,
    "hmm_with_a_network": hmm_with_a_network,
    "hmm_as_one_site": partial(hmm_with_a_network, is_one_site=True),
    "cjs_constant": partial(cjs, constant_survival),
    "cjs_by_year": partial(cjs, survival_by_year),
    "cjs_random_years": partial(cjs, survival_with_random_years),
    "cjs_by_sex": partial(cjs, survival_by_sex),
    "cjs_by_sex_and_year": partial(cjs, survival_by_sex_and_year),
    "lda": lda,
    "sparse_regression": sparse_regression,
    "forecast_season": partial(forecast, _Trend, 0.0),
    "forecast_drift": partial(forecast, _Drift, 0.02),
    "forecast_ridership": forecast_ridership,
    "gp_regression": gp_regression,
    "gp_sparse": partial(gp_regression, inducing=15),
    "gp_latent": gp_latent,
}


def load(name):
    """With an empty parameter store, and the same data each time."""
    pyro.clear_param_store()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return MODELS[name]()


def row(name, options):
    verdicts, seconds = [], []
    for seed in options.seeds:
        model, quantity, _ = load(name)
        result, took = adaptive_run(model, (), seed, target_ess=TARGET_ESS, max_seconds=options.max_seconds)
        estimate = result.expectation(quantity)
        verdicts.append(
            (result.provenance.method, result.diagnostics.reliable, estimate.reliable, estimate.ess)
        )
        seconds.append(took)
        if options.stages:
            print_stages(result)
    methods, whole, alone, sizes = zip(*verdicts, strict=True)
    cells = [name, " or ".join(dict.fromkeys(methods)), *(f"{sum(x)} of {len(x)}" for x in (whole, alone))]
    return f"| {' | '.join(cells)} | {float(min(sizes)):,.0f} | {max(seconds):.1f} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--max-seconds", type=float, default=MAX_SECONDS)
    parser.add_argument("--stages", action="store_true", help="print what each stage achieved")
    options = parser.parse_args()
    set_up(torch.float32)
    print(
        "| Model | Method | Reliable | Its quantity | Least ESS | Most seconds |\n|---|---|--:|--:|--:|--:|"
    )
    for name in options.models:
        print(row(name, options), flush=True)
