"""One mean-field guide for the rates of 301 counties, fitted by reverse and by forward KL.

Needs the extra `plot`, and statsmodels for the data: breast cancer counts and populations, from Rice's
"Mathematical Statistics and Data Analysis".
"""

import pyro
import pyro.distributions as dist
import torch
from pyro.infer.autoguide import AutoNormal
from statsmodels.datasets import cancer

import pyro_is

table = cancer.load_pandas().data
cases, thousands = torch.tensor(table["cancer"]).float(), torch.tensor(table["population"] / 1000).float()


def model(cases, thousands):
    usual = pyro.sample("usual", dist.Normal(0.0, 3.0))
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    with pyro.plate("counties", len(cases)):
        rate = pyro.sample("rate", dist.LogNormal(usual, spread))
        pyro.sample("cases", dist.Poisson(rate * thousands), obs=cases)


comparison = pyro_is.compare_objectives(
    model, AutoNormal(model), cases, thousands, objectives=["reverse_kl", "forward_kl"], seed=0
)
print(comparison)
comparison.plot().savefig("objectives_on_a_hierarchy.png", dpi=100)
