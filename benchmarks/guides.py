"""`check_guide` and `GuideFitter` with `AutoNormal` on the structured posteriors, beside SVI and the sampler.

python -m benchmarks.guides [model ...]     # the table
python -m benchmarks.guides alarms          # how often an exact guide is faulted

Errors are against the reference moments: of means in reference sds, and of the sds of unconstrained sites.
"""

import itertools
import sys
from functools import partial

import pyro
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal

import pyro_is
from benchmarks import structured
from benchmarks.fitting import fresh_guide
from benchmarks.timing import adaptive_run, set_up, timed, unseen_model
from tests.infer import hierarchy

SVI_STEPS, DRAWS, TIMED_SECONDS = 3000, 4000, 7


def train(problem, guide):
    """Clipped Adam, with a rate that falls from 0.05 to 0.001."""
    optimizer = pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.02 ** (1 / SVI_STEPS)})
    svi = SVI(problem.model, guide, optimizer, Trace_ELBO())
    with pyro.validation_enabled(False):
        for _ in range(SVI_STEPS):
            svi.step(*problem.args)


def draws_of(problem, guide):
    return pyro_is.ImportanceSampler(problem.model, guide, DRAWS, seed=1, progress=False).run(*problem.args)


def errors(problem, draws, site):
    """The guide's mean errors and sd ratios."""
    values, reference = draws.samples[site], problem.reference[site]
    return (values.mean(0) - reference["mean"]) / reference["sd"], values.std(0) / reference["sd"]


def disagreement(problem, draws, report):
    """The largest difference of the report's mean errors from the reference's, in their joint errors."""
    scores = []
    for site, reference in problem.reference.items():
        (shift, ratio), found = errors(problem, draws, site), report.mean_error[site]
        # The reference's sd has an error too, about that of its mean.
        variance = (reference["mcse"] / reference["sd"]) ** 2 * (1 + shift**2) + ratio**2 / DRAWS
        scores.append(((found.value - shift) / (found.mcse**2 + variance).sqrt()).abs().max())
    return max(scores)


def forward_errors(problem, guide):
    draws, nodes = draws_of(problem, guide), guide.prototype_trace.nodes
    latents = {site: errors(problem, draws, site) for site in problem.reference if site in nodes}
    latents = {site: found for site, found in latents.items() if not nodes[site]["is_observed"]}
    free = [site for site in latents if torch.equal(guide.median()[site], getattr(guide.locs, site))]
    return max(x.abs().max() for x, _ in latents.values()), max(
        (latents[site][1] - 1).abs().max() for site in free
    )


def fitted(problem, objective):
    guide = fresh_guide(problem, AutoNormal)
    with unseen_model():
        fit, seconds = timed(
            lambda: pyro_is.GuideFitter(problem.model, guide, objective, seed=0, progress=False).run(
                *problem.args
            )
        )
    return guide, fit, seconds


def checked(problem, guide):
    """A report, and the check's time over the sampler's. Short runs are summed over several seeds."""
    sampling = checking = 0.0
    for seed in itertools.count():
        sampling += adaptive_run(problem.model, problem.args, seed)[1]
        check = partial(pyro_is.check_guide, problem.model, guide, *problem.args, seed=seed, progress=False)
        with unseen_model():
            report, seconds = timed(check)
        checking += seconds
        if sampling > TIMED_SECONDS:
            return report, checking / sampling


def row(name):
    problem = structured.load(name)
    guide = fresh_guide(problem, AutoNormal)
    svi_seconds, draws = timed(lambda: train(problem, guide))[1], draws_of(problem, guide)
    report, ratio = checked(problem, guide)
    cells = [f"{disagreement(problem, draws, report):.1f}", f"{ratio:.2f}"]
    guide, _, seconds = fitted(problem, "forward_kl")
    shift, spread = forward_errors(problem, guide)
    cells += [f"{shift:.2f}", f"{spread:.0%}", f"{seconds:.0f}"]
    _, fit, seconds = fitted(problem, "reverse_kl")
    gain = fit.posterior.log_weights.mean() - draws.log_weights.mean()
    return f"| {name} | {' | '.join(cells)} | {gain:+.1f} | {seconds / svi_seconds:.2f} |"


def alarms(seeds=100, groups=2000):
    truth = hierarchy.Hierarchy(groups)
    faulted = cleared = 0
    for seed in range(seeds):
        report = pyro_is.check_guide(hierarchy.model, truth.exact_guide(), truth.y, seed=seed, progress=False)
        faulted += bool(report.faulty or report.dropped_modes or report.correlations)
        cleared += not (report.undecided or report.faulty)
    return f"Of {seeds} seeds at {groups:,} groups, {faulted} fault an exact guide and {cleared} clear it."


if __name__ == "__main__":
    set_up()
    if sys.argv[1:] == ["alarms"]:
        sys.exit(print(alarms()))
    print(
        "| Model | Check: largest z | Time / sampler's | Forward KL: mean error | sd error | Seconds "
        "| Reverse KL: ELBO less SVI's | Time / SVI's |\n|---|--:|--:|--:|--:|--:|--:|--:|"
    )
    for name in sys.argv[1:] or structured.MODELS:
        print(row(name), flush=True)
