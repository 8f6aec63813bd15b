"""Compare two regressions by evidence and prediction. Needs the extra `plot`, and statsmodels for the data.

The data are Brownlee's (1965) 21 days of a plant that oxidises ammonia; they are in the public domain.
"""

import pyro
import pyro.distributions as dist
import torch
from statsmodels.datasets import stackloss

import pyro_is

days = torch.tensor(stackloss.load_pandas().data.to_numpy()).float()
days = (days - days.mean(0)) / days.std(0)
loss, inputs = days[:, 0], {"air flow": days[:, 1:2], "air flow and temperature": days[:, 1:3]}


def model(x, y):
    intercept = pyro.sample("intercept", dist.Normal(0.0, 1.0))
    slopes = pyro.sample("slopes", dist.Normal(torch.zeros(x.shape[1]), 1.0).to_event(1))
    sigma = pyro.sample("sigma", dist.HalfNormal(1.0))
    with pyro.plate("days", len(x)):
        pyro.sample("loss", dist.Normal(intercept + x @ slopes, sigma), obs=y)


posteriors = {name: pyro_is.AdaptiveSampler(model, seed=0).run(x, loss) for name, x in inputs.items()}
evidence = pyro_is.compare_evidence(posteriors)
print(evidence, end="\n\n")

scores = {name: pyro_is.loo(posteriors[name], model, x, loss) for name, x in inputs.items()}
print(pyro_is.compare_elpd(scores), scores["air flow and temperature"], sep="\n\n")
pyro_is.plot_loo(scores["air flow and temperature"]).figure.savefig("stack_loss_loo.png", dpi=100)
