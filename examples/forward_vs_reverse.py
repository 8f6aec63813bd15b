"""One Gaussian guide, fitted to a two-mode target by three objectives. Needs the extra `plot`."""

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch

import pyro_is

target = dist.MixtureSameFamily(
    dist.Categorical(torch.tensor([0.4, 0.6])), dist.Normal(torch.tensor([-4.0, 4.0]), 0.8)
)


def model():
    pyro.sample("z", target)


def guide():
    loc, log_scale = pyro.param("loc", torch.tensor(2.0)), pyro.param("log_scale", torch.tensor(0.7))
    pyro.sample("z", dist.Normal(loc, log_scale.exp()))


comparison = pyro_is.compare_objectives(model, guide, seed=0)
print(comparison)

grid = torch.linspace(-12, 12, 500)
figure, axes = plt.subplots(figsize=(7, 3), layout="constrained")
axes.fill_between(grid, target.log_prob(grid).exp(), color="0.85", label="target")
for objective, fit in comparison.items():
    fitted = dist.Normal(fit.parameters["loc"], fit.parameters["log_scale"].exp())
    axes.plot(grid, fitted.log_prob(grid).exp(), "--" if objective == "chi2" else "-", label=objective)
axes.set(xlabel="z", ylabel="density")
axes.legend(frameon=False)
figure.savefig("forward_vs_reverse.png", dpi=110)
