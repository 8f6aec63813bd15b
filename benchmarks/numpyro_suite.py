"""The models of `suite.py` in NumPyro, with the same sites and parameterisations."""

import math

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import torch
from numpyro import deterministic, sample
from numpyro.distributions import constraints

numpyro.enable_x64()


def flat(support, *event_shape):
    return dist.ImproperUniform(support, (), event_shape)


def half_student_t(df, scale):
    return dist.FoldedDistribution(dist.StudentT(df, 0.0, scale))


def normals(size, scale=1.0):
    return dist.Normal(0.0, scale).expand([size]).to_event(1)


def eight_schools_noncentered(d):
    mu, tau = sample("mu", dist.Normal(0.0, 5.0)), sample("tau", dist.HalfCauchy(5.0))
    theta = deterministic("theta", mu + tau * sample("z", normals(d["J"])))
    sample("y", dist.Normal(theta, d["sigma"]), obs=d["y"])


def eight_schools_centered(d):
    mu, tau = sample("mu", dist.Normal(0.0, 5.0)), sample("tau", dist.HalfCauchy(5.0))
    theta = sample("theta", dist.Normal(mu, tau).expand([d["J"]]).to_event(1))
    sample("y", dist.Normal(theta, d["sigma"]), obs=d["y"])


def kidscore_interaction(d):
    beta, sigma = sample("beta", flat(constraints.real, 4)), sample("sigma", dist.HalfCauchy(2.5))
    school, iq = d["mom_hs"], d["mom_iq"]
    mean = beta[0] + beta[1] * school + beta[2] * iq + beta[3] * school * iq
    sample("y", dist.Normal(mean, sigma), obs=d["kid_score"])


def earn_height(d):
    beta, sigma = sample("beta", flat(constraints.real, 2)), sample("sigma", flat(constraints.positive))
    sample("y", dist.Normal(beta[0] + beta[1] * d["height"], sigma), obs=d["earn"])


def kilpisjarvi(d):
    alpha = sample("alpha", dist.Normal(d["pmualpha"], d["psalpha"]))
    beta = sample("beta", dist.Normal(d["pmubeta"], d["psbeta"]))
    sample("y", dist.Normal(alpha + beta * d["x"], sample("sigma", flat(constraints.positive))), obs=d["y"])


def diamonds(d):
    x = d["X"][:, 1:] - d["X"][:, 1:].mean(0)
    b, intercept = sample("b", normals(x.shape[1])), sample("Intercept", dist.StudentT(3.0, 8.0, 10.0))
    sample("y", dist.Normal(intercept + x @ b, sample("sigma", half_student_t(3.0, 10.0))), obs=d["Y"])


def ar5(d):
    lags = jnp.stack([d["y"][d["K"] - k : -k] for k in range(1, d["K"] + 1)], 1)
    alpha, beta = sample("alpha", dist.Normal(0.0, 10.0)), sample("beta", normals(d["K"], 10.0))
    sample("y", dist.Normal(alpha + lags @ beta, sample("sigma", dist.HalfCauchy(2.5))), obs=d["y"][d["K"] :])


def garch11(d):
    mu, alpha0 = sample("mu", flat(constraints.real)), sample("alpha0", flat(constraints.positive))
    alpha1 = sample("alpha1", dist.Beta(1.0, 2.0))
    beta1 = sample("beta1", dist.Uniform(0.0, 1 - alpha1))
    shocks = alpha0 + alpha1 * (d["y"] - mu) ** 2
    _, variances = jax.lax.scan(lambda v, shock: (shock + beta1 * v, v), d["sigma1"] ** 2, shocks)
    sample("y", dist.Normal(mu, jnp.sqrt(variances)), obs=d["y"])


def gp_poisson(d):
    rho, alpha = sample("rho", dist.Gamma(25.0, 4.0)), sample("alpha", dist.HalfNormal(2.0))
    gaps = d["x"][:, None] - d["x"]
    kernel = alpha**2 * jnp.exp(-0.5 * (gaps / rho) ** 2) + 1e-10 * jnp.eye(d["N"])
    f = deterministic("f", jnp.linalg.cholesky(kernel) @ sample("z", normals(d["N"])))
    sample("k", dist.Poisson(jnp.exp(f)), obs=d["k"].astype(int))


def gauss_mix(d):
    mu = sample("mu", flat(constraints.ordered_vector, 2))
    numpyro.factor("mu_prior", dist.Normal(0.0, 2.0).log_prob(mu).sum())
    sigma = sample("sigma", dist.HalfNormal(2.0).expand([2]).to_event(1))
    theta = sample("theta", dist.Beta(5.0, 5.0))
    component = dist.Categorical(jnp.stack([theta, 1 - theta]))
    sample("y", dist.MixtureSameFamily(component, dist.Normal(mu, sigma)), obs=d["y"])


def radon(d):
    sigma_alpha = sample("sigma_alpha", dist.HalfNormal(1.0))
    sigma_y = sample("sigma_y", dist.HalfNormal(1.0))
    mu_alpha, beta = sample("mu_alpha", dist.Normal(0.0, 10.0)), sample("beta", normals(2, 10.0))
    alpha = mu_alpha + sigma_alpha * sample("z", normals(d["J"]))
    mean = alpha[d["county_idx"].astype(int) - 1] + beta[0] * d["log_uppm"] + beta[1] * d["floor_measure"]
    sample("y", dist.Normal(mean, sigma_y), obs=d["log_radon"])


def accel_gp(d):
    def basis_gp(suffix):
        sd = sample(f"sdgp{suffix}", half_student_t(3.0, 36.0))
        length = sample(f"lscale{suffix}", dist.InverseGamma(1.124909, 0.0177))
        frequencies = d[f"slambda{suffix}"][:, 0]
        z = sample(f"zgp{suffix}", normals(len(frequencies)))
        height = sd * jnp.sqrt(math.sqrt(2 * math.pi) * length)
        return d[f"Xgp{suffix}"] @ (height * jnp.exp(-0.25 * (length * frequencies) ** 2) * z)

    mean = sample("Intercept", dist.StudentT(3.0, -13.0, 36.0)) + basis_gp("_1")
    log_sd = sample("Intercept_sigma", dist.StudentT(3.0, 0.0, 10.0)) + basis_gp("_sigma_1")
    sample("y", dist.Normal(mean, jnp.exp(log_sd)), obs=d["Y"])


def load(name, data):
    """The model of that name as a function of no arguments, on the data of the Pyro problem."""
    arrays = {key: jnp.asarray(x.numpy()) if torch.is_tensor(x) else x for key, x in data.items()}
    return lambda: globals()[name](arrays)
