"""Four ways in which importance sampling fails, beside the exact curves. Needs the extra `plot`."""

import warnings

import matplotlib.pyplot as plt
import torch
from torch.distributions import Bernoulli, Normal

import pyro_is

warnings.simplefilter("ignore", pyro_is.ReliabilityWarning)  # failing is the point here
figure, ((tails, integrand), (estimators, dimension)) = plt.subplots(
    2, 2, figsize=(10, 7), layout="constrained"
)


def run(target, proposal, size=50_000):
    return pyro_is.ImportanceSampler(target, proposal, size, seed=0).run()


scales = torch.linspace(0.3, 1.0, 8)
tails.plot(scales, 1 - scales**2, label="exact, 1 − s²")
tails.plot(
    scales[:-1],
    [run(Normal(0.0, 1.0), Normal(0.0, s)).diagnostics.pareto_k for s in scales[:-1]],
    "o",
    label="estimated",
)
tails.axhline(0.5, color="0.6", linestyle="--", label="the variance is infinite above")
tails.set(title="Light tails: p = N(0, 1), q = N(0, s²)", xlabel="s", ylabel="Pareto k")

shifts, fine = torch.linspace(0, 2.5, 6), torch.linspace(0, 2.5, 100)
results = [run(Normal(0.0, 1.0), Normal(shift, 1.0)) for shift in shifts]
for beta, colour in ((0.5, "C0"), (1.5, "C1")):
    errors = [r.expectation((beta * r.samples["x"]).exp(), "standard").mcse for r in results]
    integrand.plot(fine, ((fine - beta) ** 2).expm1(), colour, label=f"exact, β = {beta}")
    integrand.plot(shifts, 50_000 * torch.stack(errors) ** 2 / torch.tensor(beta**2).exp(), colour + "o")
integrand.set(
    title="The integrand: f = exp(βx), q = N(θ, 1)",
    xlabel="θ",
    ylabel="n · relative variance",
    yscale="symlog",
)

sizes = torch.tensor([2, 5, 20, 50, 200, 500, 2000])
draws = run(Bernoulli(0.1), Bernoulli(0.01), 2_000_000)
exact = {"standard": [], "self-normalised": []}
measured = {name: [] for name in exact}
for n in sizes.tolist():
    hits = torch.arange(n + 1.0)
    chances = torch.distributions.Binomial(n, torch.tensor(0.01)).log_prob(hits).exp()
    exact["standard"].append(chances @ (10 * hits / n - 0.1) ** 2)
    exact["self-normalised"].append(chances @ (10 * hits / (10 * hits + (n - hits) / 1.1) - 0.1) ** 2)
    w, x = draws.log_weights.exp().reshape(-1, n), draws.samples["x"].reshape(-1, n)
    measured["standard"].append((((w * x).mean(1) - 0.1) ** 2).mean())
    measured["self-normalised"].append((((w * x).sum(1) / w.sum(1) - 0.1) ** 2).mean())
for name, colour in zip(exact, ("C0", "C1"), strict=True):
    estimators.loglog(sizes, exact[name], colour, label=f"exact, {name}")
    estimators.plot(sizes, measured[name], colour + "o")
estimators.set(
    title="p = Bernoulli(0.1), q = Bernoulli(0.01), f = x", xlabel="draws", ylabel="mean squared error"
)

dims = torch.tensor([1, 10, 20, 40, 60, 80, 100])
found = [
    run(Normal(torch.zeros(d), 1.0), Normal(torch.zeros(d), 1.5), 20_000).diagnostics for d in dims.tolist()
]
dimension.semilogy(dims, (1.5**2 / (2 * 1.5**2 - 1) ** 0.5) ** -dims, label="exact")
dimension.plot(
    dims, [diagnostics.ess_fraction for diagnostics in found], "o", label="estimated from 20,000 draws"
)
dimension.set(title="Dimension: p = N(0, I), q = N(0, 1.5² I)", xlabel="dimensions", ylabel="ESS / n")

for axes in figure.axes:
    axes.legend(frameon=False)
figure.savefig("failures.png", dpi=90)
