"""The evidence problems of the nested-sampling literature, beside nautilus and dynesty.

python -m benchmarks.nested_samplers [--limit SECONDS] [problem ...]
"""

import argparse
import math
import statistics
import time
from typing import NamedTuple

import numpy as np
import torch
from scipy import special

from benchmarks.evidence_problems import PROBLEMS, Problem
from benchmarks.timing import adaptive_run, set_up, timed

WANTED_ESS = 400  # which keeps the error of log Z under 0.05


class Run(NamedTuple):
    """`flaw` marks a run that is unreliable or was cut short."""

    error: float
    stated: float
    seconds: float
    evaluations: int
    flaw: str = ""

    def __str__(self):
        figures = f"{self.error:+.3f} ± {self.stated:.3f}" if self.flaw != "cut short" else ""
        return f"{figures}{f' *{self.flaw}*' * bool(self.flaw)} | {self.seconds:.1f} | {self.evaluations:,}"


def ours(problem, seed=0, **options):
    result, seconds = adaptive_run(problem.model, (), seed, **options)
    found, evaluations = result.log_evidence, sum(stage.evaluations for stage in result.stages)
    flaw = "" if found.reliable and result.diagnostics.reliable else "unreliable"
    return Run(float(found) - problem.log_z, float(found.mcse), seconds, evaluations, flaw)


def _for_peers(problem):
    return (
        lambda u: problem.low + (problem.high - problem.low) * u,
        lambda x: problem.log_likelihood(torch.from_numpy(x)).numpy()[()],
    )


def nautilus(problem, limit, seed=0, vectorized=True, n_eff=10_000, **options):
    """Its stated error is 1 / √ESS. The draws of its exploration are discarded, which removes a bias."""
    from nautilus import Sampler

    sampler = Sampler(*_for_peers(problem), problem.dim, vectorized=vectorized, seed=seed, **options)
    is_done, seconds = timed(lambda: sampler.run(n_eff=n_eff, discard_exploration=True, timeout=limit))
    error = sampler.log_z - problem.log_z if is_done else math.nan
    return Run(error, max(sampler.n_eff, 1) ** -0.5, seconds, sampler.n_like, "" if is_done else "cut short")


def dynesty(problem, limit, seed=0, **options):
    from dynesty import NestedSampler

    start, flaw = time.perf_counter(), ""
    sampler = NestedSampler(
        *_for_peers(problem)[::-1], problem.dim, rstate=np.random.default_rng(seed), **options
    )
    for _ in sampler.sample(dlogz=0.5):
        if time.perf_counter() > start + limit:
            flaw = "cut short"
            break
    sampler.add_final_live(print_progress=False)
    found = sampler.results
    seconds = time.perf_counter() - start
    return Run(found.logz[-1] - problem.log_z, found.logzerr[-1], seconds, int(sampler.ncall), flaw)


def black_box(dim):
    """A NumPy likelihood of one point at a time: correlated, with half of its margins skewed."""
    rng = np.random.default_rng(dim)
    mixing = np.linalg.qr(rng.normal(size=(dim, dim))).Q * rng.uniform(3, 10, (dim, 1))
    centre, shape = rng.uniform(-1, 1, dim), 4.0

    def log_likelihood(point):
        skewed, normal = np.split(mixing @ (point.detach().numpy() - centre), 2)
        log_gammas = shape * (skewed + math.log(shape) - np.exp(skewed)) - special.gammaln(shape)
        return torch.tensor(log_gammas.sum() - (normal**2 + math.log(2 * math.pi)).sum() / 2)

    return Problem(log_likelihood, dim, -5.0, 5.0, -np.linalg.slogdet(mixing)[1] - dim * math.log(10))


def looped(_):
    """Evaluations of a NumPy likelihood for a log Z error of 0.05: medians of three seeds."""
    print("| Dimensions | Sampler | Evaluations | Stated error | Worst error |")
    print("|--:|---|--:|--:|--:|")
    for dim in (4, 10):
        problem = black_box(dim)
        samplers = {
            "pyro_is": lambda seed, p=problem: ours(p, seed, target_ess=WANTED_ESS),
            "nautilus, 500 live points": lambda seed, p=problem: nautilus(
                p, math.inf, seed, False, WANTED_ESS, n_live=500
            ),
            "dynesty": lambda seed, p=problem: dynesty(p, math.inf, seed),
        }
        for name, sampler in samplers.items():
            errors, stated, _, evaluations, flaws = zip(*map(sampler, range(3)), strict=True)
            cells = [
                f"{dim} | {name}{f', {len(list(filter(None, flaws)))} unreliable' * any(flaws)}",
                f"{statistics.median(evaluations):,} | {statistics.median(stated):.3f}",
                f"{max(map(abs, errors)):.3f}",
            ]
            print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--limit", type=float, default=20, help="seconds, for each run of a peer")
    options = parser.parse_args()
    set_up()
    print(
        f"| Problem | {' | '.join(f'{name} | s | Evaluations' for name in ('Ours', 'nautilus', 'dynesty'))} |"
    )
    print(f"|---|{'--:|' * 9}")
    for name in options.problems:
        problem = PROBLEMS[name]()
        runs = ours(problem), nautilus(problem, options.limit), dynesty(problem, options.limit)
        print(f"| {name} | {' | '.join(map(str, runs))} |", flush=True)
