"""`loo` beside ArviZ's on a regression with many rows: CPU time, and the peak memory of our call.

python -m benchmarks.loo_speed [rows] [draws]
"""

import sys
import time

import arviz
import pyro
import pyro.distributions as dist
import torch

import pyro_is
from benchmarks.timing import peak_megabytes


def model(x, y):
    beta = pyro.sample("beta", dist.Normal(torch.zeros(x.shape[1]), 1.0).to_event(1))
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Normal(x @ beta, 1.0), obs=y)


def main(rows=20_000, draws=4000):
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    x = torch.randn(rows, 5)
    y = x @ torch.randn(5) + torch.randn(rows)
    precision = x.T @ x + torch.eye(5)
    posterior = dist.MultivariateNormal(torch.linalg.solve(precision, x.T @ y), precision_matrix=precision)
    beta = posterior.sample((4, draws // 4))

    before, start = peak_megabytes(), time.process_time()
    ours = pyro_is.loo({"beta": beta}, model, x, y, progress=False)
    print(
        f"pyro_is: elpd {ours.elpd:.4f}, {time.process_time() - start:.1f} s, "
        f"{peak_megabytes() - before:.0f} MB more"
    )
    print(f"All the log likelihoods take {8 * rows * draws / 2**20:.0f} MB.")
    if rows * draws <= 10**8:
        log_likelihood = torch.stack([dist.Normal(chain @ x.T, 1.0).log_prob(y) for chain in beta])
        data = arviz.from_dict(posterior={"beta": beta.numpy()}, log_likelihood={"y": log_likelihood.numpy()})
        start = time.process_time()
        theirs = arviz.loo(data)
        print(f"ArviZ, given them: elpd {theirs.elpd_loo:.4f}, {time.process_time() - start:.1f} s")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
