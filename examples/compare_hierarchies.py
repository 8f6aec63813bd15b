"""From NUTS draws of two hierarchical models to a Bayes factor, and to a comparison on firms left out.

Needs the extra `plot`, and statsmodels for the data: Grunfeld's (1950) investment of 11 firms over 20 years,
which are in the public domain.
"""

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS
from statsmodels.datasets import grunfeld

import pyro_is

table = grunfeld.load_pandas().data
firm = torch.tensor(table["firm"].factorize()[0])
investment, value = (torch.tensor(table[name].to_numpy()).log().float() for name in ("invest", "value"))
firm_value = (firm.bincount(value) / firm.bincount()).float()
size, boom = firm_value - firm_value.mean(), value - firm_value[firm]


def model(uses_size):
    """Each firm invests more in its good years. Is its usual level told by its usual market value?"""
    level = pyro.sample("level", dist.Normal(4.0, 2.0))
    if uses_size:
        level = level + pyro.sample("size_effect", dist.Normal(0.0, 1.0)) * size
    spread = pyro.sample("spread", dist.HalfNormal(2.0))
    boom_effect = pyro.sample("boom_effect", dist.Normal(0.0, 1.0))
    noise = pyro.sample("noise", dist.HalfNormal(1.0))
    with pyro.plate("firms", len(size)):
        own_level = pyro.sample("own_level", dist.Normal(level, spread))
    with pyro.plate("years", len(firm)):
        pyro.sample("investment", dist.Normal(own_level[firm] + boom_effect * boom, noise), obs=investment)


evidences, by_year, by_firm = {}, {}, {}
for name, uses_size in {"firms alike": False, "firms by size": True}.items():
    pyro.set_rng_seed(0)
    mcmc = MCMC(NUTS(model), num_samples=1000, warmup_steps=200, disable_progbar=True)
    mcmc.run(uses_size)
    evidences[name] = pyro_is.evidence(mcmc, model, uses_size, seed=0)
    by_year[name] = pyro_is.loo(mcmc, model, uses_size)
    by_firm[name] = pyro_is.loo(mcmc, model, uses_size, groups=table["firm"])

print(pyro_is.compare_evidence(evidences), end="\n\n")
print("Another year of a known firm:", pyro_is.compare_elpd(by_year), sep="\n", end="\n\n")
print("A new firm:", pyro_is.compare_elpd(by_firm), by_firm["firms by size"], sep="\n\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
for name, score in by_firm.items():
    left.plot(score.pointwise, score.names, "o", label=name)
left.set(xlabel="log predictive density of the firm, left out")
left.legend(loc="upper left")
pyro_is.plot_calibration(by_year["firms by size"], right)
figure.savefig("firms_left_out.png", dpi=100)
