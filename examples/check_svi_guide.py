"""Check a guide from SVI, and repair it. Needs the extra `plot`, and statsmodels for the data.

The data are Engel's 235 household budgets, as in Koenker and Bassett (1982); they are in the public domain.
"""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from statsmodels.datasets import engel

import pyro_is

budgets = engel.load_pandas().data
income, food = (torch.tensor(budgets[name].to_numpy() / 300).float().log() for name in ("income", "foodexp"))


def model(income, food):
    intercept = pyro.sample("intercept", dist.Normal(0.0, 2.0))
    elasticity = pyro.sample("elasticity", dist.Normal(1.0, 1.0))
    sigma = pyro.sample("sigma", dist.HalfNormal(1.0))
    with pyro.plate("households", len(food)):
        pyro.sample("food", dist.Normal(intercept + elasticity * income, sigma), obs=food)


pyro.set_rng_seed(0)
guide = AutoNormal(model)
svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.995}), Trace_ELBO())
for _ in range(800):
    svi.step(income, food)

checked = pyro_is.ImportanceSampler(model, guide, seed=0).run(income, food)  # warns that it is unreliable
pyro_is.plot_report(checked).savefig("svi_guide.png", dpi=80)

fit = pyro_is.GuideFitter(model, pyro_is.AutoStudentT(model), seed=0).run(income, food)
print(fit.posterior)
pyro_is.plot_report(fit).savefig("repaired_guide.png", dpi=80)
