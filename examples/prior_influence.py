"""Test a prior's influence. Needs the extra `plot`, and statsmodels for the data.

The data are Kennan's (1985) 62 strikes in US manufacturing; they are in the public domain.
"""

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from statsmodels.datasets import strikes

import pyro_is

days, production = torch.tensor(strikes.load_pandas().data[["duration", "iprod"]].to_numpy()).float().T


def model(production, days, prior_scale):
    log_rate = pyro.sample("log_rate", dist.Normal(-3.0, 3.0))
    effect = pyro.sample("effect", dist.Normal(0.0, prior_scale))
    with pyro.plate("strikes", len(days)):
        pyro.sample("days", dist.Exponential((log_rate + effect * production).exp()), obs=days)


posterior = pyro_is.AdaptiveSampler(model, seed=0).run(production, days, 2.0)
found = pyro_is.sensitivity(posterior, model, production, days, 2.0)
print(found)

scales = [1.0, 2.0, 4.0, 8.0, 16.0, 32.0]
changed = [pyro_is.reweight(posterior, model, production, days, scale) for scale in scales]
lower, median, upper = torch.stack([result.quantile("effect", [0.05, 0.5, 0.95]) for result in changed]).T
figure, axes = plt.subplots(figsize=(5, 3.2), layout="constrained")
axes.errorbar(scales, median, [median - lower, upper - median], fmt="o")
axes.set(xscale="log", xlabel="scale of the prior", ylabel="effect, with 90% interval")
axes.set_xticks(scales, [f"{scale:g}" for scale in scales])
axes.minorticks_off()
figure.savefig("prior_influence.png", dpi=100)
