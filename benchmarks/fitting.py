"""`GuideFitter` at its defaults, beside Pyro's own training of the same guide for the same wall time.

python -m benchmarks.fitting [model ...]
"""

import sys
import time
import warnings

import pyro
import torch
from pyro.infer import SVI, ReweightedWakeSleep, Trace_ELBO
from pyro.infer.autoguide import AutoMultivariateNormal

import pyro_is
from benchmarks import suite

RATES = (0.1, 0.01)
PEERS = {
    "SVI": lambda: Trace_ELBO(max_plate_nesting=1),
    "RWS": lambda: ReweightedWakeSleep(
        8, insomnia=1.0, model_has_params=False, vectorize_particles=False, max_plate_nesting=1
    ),
}


def fresh_guide(problem, family=AutoMultivariateNormal):
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    guide = family(problem.model)
    pyro_is.Proposal(guide).prepare(problem.args, {})
    return guide


def quality(problem, guide):
    sampler = pyro_is.ImportanceSampler(
        problem.model, guide, 20_000, seed=1, nan_policy="zero", progress=False
    )
    found = sampler.run(*problem.args).diagnostics
    return found.ess_fraction, found.pareto_k


def train(problem, loss, rate, seconds):
    """Adam, with a rate that falls tenfold over the time allowed. None if Pyro fails."""
    guide, start = fresh_guide(problem), time.perf_counter()
    optimizer = pyro.optim.ClippedAdam({"lr": rate})
    svi = SVI(problem.model, guide, optimizer, loss)
    try:
        with pyro.validation_enabled(False):
            while (spent := (time.perf_counter() - start) / seconds) < 1:
                svi.step(*problem.args)
                for inner in optimizer.optim_objs.values():
                    inner.param_groups[0]["lr"] = rate * 0.1**spent
        return quality(problem, guide)
    except (RuntimeError, ValueError, NotImplementedError):
        return None


def cell(result):
    return "fails" if result is None else f"{result[0]:.2%}, {result[1]:.2f}"


def row(name):
    problem = suite.load(name)
    guide = fresh_guide(problem)
    fit = pyro_is.GuideFitter(problem.model, guide, seed=0, progress=False).run(*problem.args)
    cells = [f"{fit.seconds:.0f}", cell(quality(problem, guide))]
    for loss in PEERS.values():
        results = [train(problem, loss(), rate, fit.seconds) for rate in RATES[loss is PEERS["RWS"] :]]
        cells.append(cell(max(filter(None, results), default=None)))
    return f"| {name} | {' | '.join(cells)} |"


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore")
    print("| Model | Seconds | `GuideFitter` | `SVI` | `ReweightedWakeSleep` |\n|---|--:|--:|--:|--:|")
    for name in sys.argv[1:] or suite.MODELS:
        print(row(name), flush=True)
