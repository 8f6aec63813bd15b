"""Models of the kinds in Pyro's tutorials, in float32 and with their usual idioms."""

import pyro
import pyro.contrib.gp as gp
import pyro.distributions as dist
import torch
from pyro.infer import config_enumerate
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroModule, PyroSample
from pyro.ops.indexing import Vindex
from torch import nn

_generator = torch.Generator().manual_seed(0)
X = torch.randn(12, 2, generator=_generator)
Y = X @ torch.tensor([1.0, -0.5]) + 0.7 * torch.randn(12, generator=_generator)


def _bayesian_linear(inputs, outputs, scale=1.0):
    layer = PyroModule[nn.Linear](inputs, outputs)
    layer.weight = PyroSample(dist.Normal(0.0, scale).expand([outputs, inputs]).to_event(2))
    layer.bias = PyroSample(dist.Normal(0.0, scale).expand([outputs]).to_event(1))
    return layer


class Regression(PyroModule):
    def __init__(self):
        super().__init__()
        self.linear = _bayesian_linear(2, 1)

    def forward(self):
        sigma = pyro.sample("sigma", dist.Uniform(1.0, 3.0))
        mean = self.linear(X).squeeze(-1)
        with pyro.plate("data", 12):
            pyro.sample("obs", dist.Normal(mean, sigma), obs=Y)


class Network(PyroModule):
    def __init__(self):
        super().__init__()
        self.layers = PyroModule[nn.Sequential](
            _bayesian_linear(2, 2, 0.5), nn.Tanh(), _bayesian_linear(2, 1, 0.5)
        )

    def forward(self):
        mean = self.layers(X).squeeze(-1)
        with pyro.plate("data", 12):
            pyro.sample("obs", dist.Normal(mean, 1.5), obs=Y)


def gaussian_process():
    kernel = gp.kernels.RBF(input_dim=2)
    kernel.lengthscale = PyroSample(dist.LogNormal(0.0, 0.5))
    kernel.variance = PyroSample(dist.LogNormal(0.0, 0.5))
    return gp.models.GPRegression(X, Y, kernel, noise=torch.tensor(0.5)).model


@config_enumerate
def mixture():
    weights = pyro.sample("weights", dist.Dirichlet(2 * torch.ones(2)))
    with pyro.plate("components", 2):
        locs = pyro.sample("locs", dist.Normal(torch.tensor([-1.0, 1.0]), 0.5))
    with pyro.plate("data", 6):
        pyro.sample(
            "obs", dist.Normal(locs[pyro.sample("assignment", dist.Categorical(weights))], 1.0), obs=Y[:6]
        )


def hidden_markov():
    moves = pyro.sample("moves", dist.Dirichlet(2 * torch.eye(2) + 2).to_event(1))
    state = 0
    for t in pyro.markov(range(10)):
        state = pyro.sample(f"x_{t}", dist.Categorical(Vindex(moves)[state]), infer={"enumerate": "parallel"})
        pyro.sample(f"y_{t}", dist.Bernoulli(torch.tensor([0.3, 0.7])[state]), obs=(Y[t] > 0).float())


def baseball():
    mean, kappa = pyro.sample("m", dist.Uniform(0.2, 0.5)), pyro.sample("kappa", dist.Pareto(10.0, 3.0))
    with pyro.plate("players", 4):
        phi = pyro.sample("phi", dist.Beta(mean * kappa, (1 - mean) * kappa))
        pyro.sample("obs", dist.Binomial(torch.tensor(15.0), phi), obs=torch.tensor([6.0, 4.0, 5.0, 3.0]))


def lkj_covariance():
    theta = pyro.sample("theta", dist.LogNormal(torch.zeros(2), 0.5).to_event(1))
    omega = pyro.sample("L_omega", dist.LKJCholesky(2, torch.ones(())))
    with pyro.plate("observations", 12):
        pyro.sample(
            "obs",
            dist.MultivariateNormal(torch.zeros(2), scale_tril=torch.mm(torch.diag(theta.sqrt()), omega)),
            obs=X,
        )


def local_level():
    drift = pyro.sample("drift_scale", dist.LogNormal(-1.0, 0.3))
    with pyro.plate("time", 12), pyro.poutine.reparam(config={"steps": LocScaleReparam(0.0)}):
        steps = pyro.sample("steps", dist.Normal(0.0, drift))
    pyro.sample("obs", dist.StudentT(4.0, steps.cumsum(-1), 1.5).to_event(1), obs=Y)


def kalman_filter():
    noise = pyro.sample("noise", dist.LogNormal(0.0, 0.5))
    unit, spread = (dist.Normal(torch.zeros(1), scale).to_event(1) for scale in (1.0, noise))
    pyro.sample(
        "obs",
        dist.GaussianHMM(unit, 0.5 * torch.eye(1), unit, torch.eye(1), spread, duration=12),
        obs=Y[:, None],
    )


def logistic_with_minibatches():
    w = pyro.sample("w", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
    with pyro.plate("data", 12, subsample_size=6) as index:
        pyro.sample("obs", dist.Bernoulli(logits=X[index] @ w), obs=(Y[index] > 0).float())


def coin_in_a_sequential_plate():
    fairness = pyro.sample("fairness", dist.Beta(10.0, 10.0))
    for i in pyro.plate("flips", 8):
        pyro.sample(f"obs_{i}", dist.Bernoulli(fairness), obs=(Y[i] > 0).float())


def ordinal():
    base = dist.Normal(torch.tensor([-0.5, 0.0]), 0.5).to_event(1)
    cuts = pyro.sample("cuts", dist.TransformedDistribution(base, dist.transforms.OrderedTransform()))
    slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
    with pyro.plate("data", 12):
        pyro.sample(
            "obs",
            dist.OrderedLogistic(slope * X[:, 0], cuts),
            obs=(Y[:, None] > torch.tensor([-0.5, 0.5])).sum(1),
        )


def missing_data():
    loc = pyro.sample("loc", dist.Normal(0.0, 1.0))
    with pyro.plate("data", 4):
        pyro.sample("obs", dist.Normal(loc, 1.0), obs=Y[:4], obs_mask=torch.tensor([True, False, True, True]))


def geometric_program():
    count = 0
    while count < 3 and pyro.sample(f"more_{count}", dist.Bernoulli(0.5)):
        count += 1
    pyro.sample(
        "obs", dist.Normal(pyro.sample("z", dist.Normal(float(count), 1.0)), 1.0), obs=torch.tensor(2.0)
    )


class Autoencoder(nn.Module):
    def __init__(self):
        super().__init__()
        self.encoder, self.decoder = nn.Linear(2, 2), nn.Linear(1, 2)

    def model(self):
        pyro.module("decoder", self.decoder)
        with pyro.plate("data", 3):
            z = pyro.sample("latent", dist.Normal(torch.zeros(3, 1), 1.0).to_event(1))
            pyro.sample("obs", dist.Normal(self.decoder(z), 1.0).to_event(1), obs=X[:3])

    def guide(self):
        pyro.module("encoder", self.encoder)
        loc, scale = self.encoder(X[:3]).chunk(2, -1)
        with pyro.plate("data", 3):
            pyro.sample("latent", dist.Normal(loc, 0.7 + scale.exp()).to_event(1))


def _amortised():
    autoencoder = Autoencoder()
    return autoencoder.model, autoencoder.guide


# Each builds a model and its guide, if it has one of its own.
MODELS = {
    "regression": lambda: (Regression(), None),
    "network": lambda: (Network(), None),
    "gaussian_process": lambda: (gaussian_process(), None),
    "amortised": _amortised,
} | {
    model.__name__ if hasattr(model, "__name__") else "mixture": lambda model=model: (model, None)
    for model in [
        mixture,
        hidden_markov,
        baseball,
        lkj_covariance,
        local_level,
        kalman_filter,
        logistic_with_minibatches,
        coin_in_a_sequential_plate,
        ordinal,
        missing_data,
        geometric_program,
    ]
}
