"""The smallest ESS of a posterior mean for each second of a whole call, beside NUTS.

`benchmarks.speed` runs the tables of the small and large posteriors. That of the hard ones is run by

    python -m benchmarks.nuts [--seeds 0 1 2] [--only ours|numpyro] [--rates FILE] [--stages] [model ...]
"""

import argparse
import json
import statistics
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import torch

from benchmarks import adaptive, grouped, hard, peers, structured, suite
from benchmarks.timing import adaptive_run, fresh_process, least_ess, peak_megabytes, set_up

SEEDS = range(3)
WITH_NUTPIE = (
    *("eight_schools_noncentered", "kidscore_interaction", "diamonds", "ar5", "gauss_mix", "radon"),
    *("radon_slopes", "stochastic_volatility", "horseshoe_logistic", "capture_recapture"),
)
DIVERGENT = 10  # of the kept draws, from which NUTS is run again with smaller steps
HARD_SECONDS = 60  # our budget on a hard posterior


class Ours(NamedTuple):
    """Medians over the seeds, the worst errors of a mean and an sd, and the peak memory."""

    rate: float
    seconds: float
    mean: float
    sd: float
    reliable: int
    methods: str
    megabytes: float


def ours(name):
    problem, runs = (suite if name in suite.MODELS else structured).load(name), []
    for seed in SEEDS:
        result, seconds = adaptive_run(problem.model, problem.args, seed)
        errors, rate = (
            adaptive.errors(result, problem.reference),
            least_ess(result, problem.reference) / seconds,
        )
        runs.append((rate, seconds, *errors, result.diagnostics.reliable, result.provenance.method))
        del result
    rates, seconds, means, sds, reliable, methods = zip(*runs, strict=True)
    methods = " or ".join(dict.fromkeys(method.split()[0] for method in methods))
    medians = map(statistics.median, (rates, seconds))
    return Ours(*medians, max(means), max(sds), sum(reliable), methods, peak_megabytes())


def _warm_up():
    """Neither side pays for its first imports."""
    model = grouped.Hierarchy.simulated("logistic", 50).model
    adaptive_run(model, (), 0, target_ess=100)


def best_mass_matrix(numpyro, name):
    dense = numpyro(name, dense_mass=True)
    # An ESS of 1.5 times the draws is beyond what NUTS reaches on the suite.
    diagonal = numpyro(name, limit=15 + 1.5 * peers.KEPT / dense.whole) or dense
    return peers.Rates(max(dense.whole, diagonal.whole), max(dense.compiled, diagonal.compiled))


def without_divergences(numpyro, name):
    rates = numpyro(name, 0)
    return rates if rates.divergences < DIVERGENT else numpyro(name, 0, target_accept_prob=0.95)


def _table(names, run, numpyro_rates):
    columns = "Model", "Method", "Reliable", "Worst mean, sd", "Worst sd", "Seconds", "ESS/s"
    print(f"| {' | '.join(columns)} | × NumPyro | Without its compiling | × nutpie | Without its compiling |")
    print(f"|---|---|{'--:|' * 9}")
    numpyro, nutpie = peers.Process(peers.numpyro_rates), peers.Process(peers.nutpie_rates)
    ratios, megabytes = {"NumPyro": [], "nutpie": []}, 0
    for name in names:
        found = run(name)
        cells = [
            name,
            found.methods,
            f"{found.reliable} of {len(SEEDS)}",
            f"{found.mean:.3f}",
            f"{found.sd:.0%}",
        ]
        cells += [f"{found.seconds:.2f}", f"{found.rate:,.0f}"]
        theirs = (
            numpyro_rates(numpyro, name),
            nutpie(name) if name in WITH_NUTPIE and find_spec("nutpie") else None,
        )
        for rates, listed in zip(theirs, ratios.values(), strict=True):
            listed += [[found.rate / rate for rate in rates[:2]]] if rates else []
            cells += [f"{ratio:.1f}" for ratio in listed[-1]] if rates else ["", ""]
        megabytes = max(megabytes, found.megabytes)
        print(f"| {' | '.join(cells)} |", flush=True)
    numpyro.close(), nutpie.close()
    for peer, listed in filter(lambda item: item[1], ratios.items()):
        whole, compiled = map(statistics.geometric_mean, zip(*listed, strict=True))
        print(f"\nGeometric mean: {whole:.1f}× {peer}, {compiled:.1f}× without its compiling")
    print(f"\nOur peak memory: {megabytes:,.0f} MB")


def _beside_nuts(names, numpyro_rates):
    with fresh_process() as process:
        process.submit(_warm_up).result()
        _table(names, lambda name: process.submit(ours, name).result(), numpyro_rates)


def small(names):
    """Small posteriors, beside NUTS."""
    _beside_nuts([name for name in names if name in suite.MODELS], best_mass_matrix)


def large(names):
    """Large posteriors, beside NUTS."""
    _beside_nuts([name for name in names if name in structured.MODELS], without_divergences)


def _hierarchy(family, groups, dtype):
    torch.set_default_dtype(dtype)
    _warm_up()
    before, problem, runs = peak_megabytes(), grouped.Hierarchy.simulated(family, groups), []
    for seed in SEEDS if groups <= 1000 else SEEDS[:1]:
        result, seconds = adaptive_run(problem.model, (), seed)
        runs.append((result.log_evidence, seconds, least_ess(result, grouped.SITES) / seconds))
        del result
    return *zip(*runs, strict=True), peak_megabytes() - before


def _series(centred):
    result, seconds = adaptive_run(grouped.volatility(2500, centred), (), 0)
    verdict = "reliable" if result.diagnostics.reliable else "unreliable"
    return f"{verdict}, by {result.provenance.method}, in {seconds:.0f} s; log Z {result.log_evidence}"


def groups(_):
    """Hierarchies of growing size against quadrature, and a long series."""
    print("| Family | Groups | Type | Reliable | Worst log Z, MCSEs | MCSE | Seconds | MB | × NumPyro |")
    print(f"|---|--:|---|{'--:|' * 6}")
    numpyro = peers.Process(peers.numpyro_rates)
    for family in ("logistic", "poisson"):
        for size in (100, 1000, 10_000):
            truth = grouped.Hierarchy.simulated(family, size).truth()[0]
            for dtype in (torch.float64, torch.float32):
                with fresh_process() as process:
                    found, seconds, rates, megabytes = process.submit(
                        _hierarchy, family, size, dtype
                    ).result()
                theirs = (
                    without_divergences(numpyro, (family, size))
                    if (size, dtype) == (1000, torch.float64)
                    else None
                )
                cells = [
                    f"{family} | {size:,} | {str(dtype).removeprefix('torch.')}",
                    f"{sum(each.reliable for each in found)} of {len(found)}",
                    f"{max(abs(float(each) - truth) / float(each.mcse) for each in found):.1f}",
                    f"{max(float(each.mcse) for each in found):.3f}",
                    f"{statistics.median(seconds):.1f} | {megabytes:,.0f}",
                    f"{statistics.median(rates) / theirs.whole:.0f}" if theirs else "",
                ]
                print(f"| {' | '.join(cells)} |", flush=True)
    numpyro.close()
    for centred in (True, False):
        print(f"\nVolatility of 2,500 steps, {'centred' if centred else 'with cumsum'}: {_series(centred)}")


def _first_and_later(name):
    problem = suite.load(name)
    return [adaptive_run(problem.model, problem.args, 0)[1] for _ in range(2)]


def first_run(names):
    """The first run in a fresh process, against the second: medians of three processes."""
    print("| Model | First, s | Second, s | Ratio |\n|---|--:|--:|--:|")
    for name in [name for name in names if name in suite.MODELS and name != "accel_gp"]:
        runs = []
        for _ in range(3):
            with fresh_process() as process:
                runs.append(process.submit(_first_and_later, name).result())
        first, second = map(statistics.median, zip(*runs, strict=True))
        print(f"| {name} | {first:.2f} | {second:.2f} | {first / second:.2f} |", flush=True)


class HardRun(NamedTuple):
    """One run, judged at the reference's sites. `miss` is the worst error of a mean, in standard errors."""

    rate: float
    seconds: float
    mean: float
    sd: float
    miss: float
    reliable: bool
    method: str


def _hard_run(name, seed, options):
    problem = hard.load(name)
    result, seconds = adaptive_run(
        problem.model, problem.args, seed, max_seconds=options.max_seconds, target_ess=options.target_ess
    )
    if options.stages:
        adaptive.print_stages(result)
    found = {site: result.expectation(site) for site in problem.reference}
    miss = max(
        float(((found[site].value - truth["mean"]) / truth["mcse"].hypot(found[site].mcse)).abs().max())
        for site, truth in problem.reference.items()
    )
    return HardRun(
        least_ess(result, problem.reference) / seconds,
        seconds,
        *adaptive.errors(result, problem.reference),
        miss,
        all(estimate.reliable for estimate in found.values()),
        result.provenance.method.split()[0],
    )


def _hard_cells(runs):
    rates, seconds, means, sds, misses, reliable, methods = zip(*runs, strict=True)
    return [
        " or ".join(dict.fromkeys(methods)),
        f"{sum(reliable)} of {len(runs)}",
        f"{max(means):.3f} | {max(sds):.0%} | {max(misses):.1f}",
        f"{statistics.median(seconds):.1f} | {statistics.median(rates):,.1f}",
    ]


def _hard_numpyro(numpyro, name, options):
    """The median rate of the seeds that are in the file of rates, after running the rest; None if none is."""
    path = options.rates
    known = json.loads(path.read_text()) if path and path.exists() else {}
    keys = {seed: f"{name} {seed}" for seed in options.numpyro_seeds or options.seeds}
    for seed, key in keys.items():
        if key not in known and options.only != "ours":
            known[key] = numpyro(name, seed, **hard.REFERENCES[name]["nuts_options"])
            if path:
                path.write_text(json.dumps(known))
    rates = [peers.Rates(*known[key]).whole for key in keys.values() if key in known]
    return statistics.median(rates) if rates else None


def hard_table(options):
    """Hard posteriors, beside NUTS."""
    columns = (
        "Model",
        "Method",
        "Reliable",
        "Worst mean, sd",
        "Worst sd",
        "Worst mean, MCSEs",
        "Seconds",
        "ESS/s",
    )
    print(f"| {' | '.join(columns)} | NumPyro's ESS/s | × NumPyro |\n|---|---|{'--:|' * 8}")
    numpyro, ratios = peers.Process(peers.numpyro_rates), []
    seeds = [] if options.only == "numpyro" else options.seeds
    with fresh_process() as process:
        if seeds:
            process.submit(_warm_up).result()
        for name in options.models:
            runs = [process.submit(_hard_run, name, seed, options).result() for seed in seeds]
            theirs = _hard_numpyro(numpyro, name, options)
            if runs and theirs:
                ratios.append(statistics.median(run.rate for run in runs) / theirs)
            cells = [name, *(_hard_cells(runs) if runs else [""] * 7), f"{theirs:,.1f}" if theirs else ""]
            print(f"| {' | '.join(cells)} | {f'{ratios[-1]:.1f}' if runs and theirs else ''} |", flush=True)
    numpyro.close()
    if ratios:
        print(
            f"\nGeometric mean: {statistics.geometric_mean(ratios):.1f}× NumPyro; least: {min(ratios):.1f}×"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=hard_table.__doc__)
    parser.add_argument("models", nargs="*", default=list(hard.MODELS))
    parser.add_argument("--seeds", type=int, nargs="+", default=list(SEEDS))
    parser.add_argument("--numpyro-seeds", type=int, nargs="+", help="by default the same as ours")
    parser.add_argument("--only", choices=["ours", "numpyro"])
    parser.add_argument("--rates", type=Path, help="a JSON file that keeps NumPyro's rates between calls")
    parser.add_argument("--max-seconds", type=float, default=HARD_SECONDS)
    parser.add_argument("--target-ess", type=float, default=2000)
    parser.add_argument("--stages", action="store_true", help="print what each stage achieved")
    set_up()
    hard_table(parser.parse_args())
