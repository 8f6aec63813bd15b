"""Some models of `suite` and `structured` in PyMC, with the same sites and densities, for nutpie."""

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import torch


def eight_schools_centered(d):
    theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=d["J"])
    pm.Normal("y", theta, d["sigma"], observed=d["y"])


def eight_schools_noncentered(d):
    mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
    theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", shape=d["J"]))
    pm.Normal("y", theta, d["sigma"], observed=d["y"])


def kidscore_interaction(d):
    school, iq = d["mom_hs"], d["mom_iq"]
    x = np.stack([np.ones_like(iq), school, iq, school * iq], 1)
    pm.Normal("y", x @ pm.Flat("beta", shape=4), pm.HalfCauchy("sigma", 2.5), observed=d["kid_score"])


def diamonds(d):
    x = d["X"][:, 1:] - d["X"][:, 1:].mean(0)
    mean = pm.StudentT("Intercept", nu=3, mu=8, sigma=10) + x @ pm.Normal("b", shape=x.shape[1])
    pm.Normal("y", mean, pm.HalfStudentT("sigma", nu=3, sigma=10), observed=d["Y"])


def ar5(d):
    lags = np.stack([d["y"][d["K"] - k : -k] for k in range(1, d["K"] + 1)], 1)
    mean = pm.Normal("alpha", 0, 10) + lags @ pm.Normal("beta", 0, 10, shape=d["K"])
    pm.Normal("y", mean, pm.HalfCauchy("sigma", 2.5), observed=d["y"][d["K"] :])


def gauss_mix(d):
    mu = pm.Normal("mu", 0, 2, shape=2, transform=pm.distributions.transforms.ordered, initval=[-1, 1])
    sigma, theta = pm.HalfNormal("sigma", 2, shape=2), pm.Beta("theta", 5, 5)
    pm.NormalMixture("y", pt.stack([theta, 1 - theta]), mu, sigma, observed=d["y"])


def radon(d):
    alpha = pm.Normal("mu_alpha", 0, 10) + pm.HalfNormal("sigma_alpha", 1) * pm.Normal("z", shape=d["J"])
    beta = pm.Normal("beta", 0, 10, shape=2)
    mean = alpha[d["county_idx"].astype(int) - 1] + beta[0] * d["log_uppm"] + beta[1] * d["floor_measure"]
    pm.Normal("y", mean, pm.HalfNormal("sigma_y", 1), observed=d["log_radon"])


def radon_slopes(d):
    """The homes of one county and floor enter by their count, mean and scatter."""
    alpha, beta = (
        pm.Normal(name, pm.Normal(f"mu_{name}", 0, 10), pm.HalfNormal(f"sigma_{name}", 1), shape=d["J"])
        for name in ("alpha", "beta")
    )
    sigma, keys = pm.HalfNormal("sigma_y", 1), np.stack([d["county_idx"] - 1, d["floor_measure"]]).astype(int)
    (county, floor), cell, homes = np.unique(keys, axis=1, return_inverse=True, return_counts=True)
    means = np.bincount(cell, d["log_radon"]) / homes
    scatter = np.square(d["log_radon"] - means[cell]).sum()
    squares = scatter + (homes * (means - alpha[county] - beta[county] * floor) ** 2).sum()
    pm.Potential("y", -d["N"] * pt.log(sigma) - squares / (2 * sigma**2))


def stochastic_volatility(d):
    mu, phi, y = pm.Normal("mu", 0, 1), pm.Uniform("phi", -1, 1), d["growth"]
    walk = pm.Exponential("step", 10) * pm.Normal("z", shape=d["T"] - 1).cumsum()
    h = pm.Deterministic("h", pm.Normal("start", 0, 2) + walk)
    pm.StudentT("y", nu=pm.Gamma("nu", 2, 0.1), mu=mu + phi * (y[:-1] - mu), sigma=pt.exp(h), observed=y[1:])


def horseshoe_logistic(d):
    tau = pm.HalfCauchy("tau", 5 / (d["K"] - 5) * 2 / math.sqrt(d["N"]))
    slab, local = pm.InverseGamma("slab", 2, 8), pm.HalfCauchy("local", 1, shape=d["K"])
    for name, value in (("tau", tau), ("slab", slab), ("local", local)):
        pm.Deterministic(f"log_{name}", pt.log(value))
    scale = tau * local / pt.sqrt(1 + (tau * local) ** 2 / slab)
    beta = pm.Deterministic("beta", pm.Normal("z", shape=d["K"]) * scale)
    x = (d["X"] - d["X"].mean(0)) / d["X"].std(0, ddof=1)
    pm.Bernoulli("y", logit_p=pm.Normal("intercept", 0, 5) + x @ beta, observed=d["y"])


def capture_recapture(d):
    omega, p = pm.Uniform("omega", 0, 1), pm.Uniform("p", 0, 1, shape=d["T"])
    logits = pm.math.logit(p) + pm.Uniform("sigma", 0, 5) * pm.Normal("z", shape=d["M"])[:, None]
    present = pt.log(omega) + (d["y"] * logits - pt.softplus(logits)).sum(-1)
    pm.Potential("y", pt.where(d["y"].sum(-1) > 0, present, pt.logaddexp(present, pt.log1p(-omega))))


def load(name, data):
    """The model of that name, on the data of the Pyro problem."""
    with pm.Model() as model:
        globals()[name]({key: x.numpy() if torch.is_tensor(x) else x for key, x in data.items()})
    return model
