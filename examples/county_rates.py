"""Rates of 301 counties, each pooled with the rest as far as its own counts are too few.

Needs the extra `plot`, and statsmodels for the data: breast cancer counts and populations, from Rice's
"Mathematical Statistics and Data Analysis".
"""

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from statsmodels.datasets import cancer

import pyro_is

table = cancer.load_pandas().data
cases, thousands = torch.tensor(table["cancer"]).float(), torch.tensor(table["population"] / 1000).float()


def model():
    usual = pyro.sample("usual", dist.Normal(0.0, 3.0))
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    with pyro.plate("counties", len(cases)):
        rate = pyro.sample("rate", dist.LogNormal(usual, spread))
        pyro.sample("cases", dist.Poisson(rate * thousands), obs=cases)


posterior = pyro_is.AdaptiveSampler(model, seed=0).run()
print(posterior.summary(["usual", "spread"]))

figure, axes = plt.subplots(figsize=(9, 3.8), layout="constrained")
axes.plot(thousands, cases / thousands, "x", color="0.6", markersize=4, label="each county alone")
axes.vlines(thousands, *posterior.quantile("rate", [0.05, 0.95]), alpha=0.2)
axes.plot(thousands, posterior.mean("rate"), ".", label="posterior mean, with its 90% interval")
axes.set(xscale="log", xlabel="population, in thousands", ylabel="cases for each thousand")
axes.legend()
figure.savefig("county_rates.png", dpi=100)
