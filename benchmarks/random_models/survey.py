"""Runs of `AdaptiveSampler` on the grammar's models, and what the oracles make of them."""

import statistics
import time
import traceback
import warnings
from typing import NamedTuple

from scipy import stats

import pyro_is
from benchmarks.random_models import grammar, oracles

LEAST_COVERAGE = 0.9  # of 95% intervals
FALSE_ALARMS = 1e-3  # of each test over all the runs
SECOND_RUNS = {
    "seed": {},
    "rewritten": {},
    "uncompiled": {"compile": False},
    **{method: {"method": method} for method in ("importance", "chains", "annealing")},
}


class Outcome(NamedTuple):
    """`verdict` is "reliable", "unreliable" or "crashed". Only reliable runs are judged."""

    seed: int
    description: str
    dimension: int
    route: str
    seconds: float
    verdict: str
    reason: str = ""
    judgement: oracles.Judgement = oracles.Judgement([], [], {})

    def __str__(self):
        verdict = "RELIABLE AND WRONG" if self.judgement.findings else self.verdict
        said = "; ".join(filter(None, [self.reason, *self.judgement.findings]))
        return (
            f"{self.seed} | {self.description} | {self.dimension} dimensions | {self.route} | "
            f"{self.seconds:.1f} s | {verdict}{': ' * bool(said)}{said}"
        )


def sample(model, seed, **options):
    return pyro_is.AdaptiveSampler(model, seed=seed, progress=False, **options).run()


def one_run(seed, again=(), sampler=sample, **options):
    """`again` names `SECOND_RUNS` to compare with. The options go to the sampler."""
    problem = grammar.problem(seed)
    about = seed, problem.description, problem.dimension
    with grammar.default_dtype(problem.dtype), warnings.catch_warnings():
        warnings.simplefilter("ignore", pyro_is.PyroISWarning)
        start = time.perf_counter()
        try:
            result = sampler(problem.model, seed, **options)
            timed = result.provenance.method or result.path, time.perf_counter() - start
            if not result.diagnostics.reliable:
                return Outcome(*about, *timed, "unreliable", result.diagnostics.reasons[0])
            judgement = oracles.judge(problem, result)
            for name in again:
                model = problem.rewritten if name == "rewritten" else problem.model
                second = sampler(model, seed + 1, **options | SECOND_RUNS[name])
                judgement.findings.extend(
                    f"{name}, {found}" for found in oracles.disagreements(problem, result, second)
                )
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            cause = (
                f"{type(error).__name__} at {place.filename}:{place.lineno}: {' '.join(str(error).split())}"
            )
            return Outcome(*about, "-", time.perf_counter() - start, "crashed", cause[:400])
    note = "" if result.log_evidence.reliable else "but not its evidence"
    return Outcome(*about, *timed, "reliable", note, judgement)


def pooled_findings(judgements):
    """Faults too small to show in one run: intervals that seldom cover, and ranks that are not uniform."""
    findings = []
    shares = [statistics.fmean(each.covered) for each in judgements if each.covered]
    if (
        len(set(shares)) > 1
        and stats.ttest_1samp(shares, LEAST_COVERAGE, alternative="less").pvalue < FALSE_ALARMS
    ):
        findings.append("The error bars are too small.")
    for name in dict.fromkeys(name for each in judgements for name in each.ranks):
        if stats.kstest([each.ranks[name] for each in judgements], "uniform").pvalue < FALSE_ALARMS:
            findings.append(f"The ranks of the true {name} are not uniform.")
    return findings


def summary(outcomes):
    judgements = [each.judgement for each in outcomes if each.verdict == "reliable"]
    wrong = [each.seed for each in outcomes if each.judgement.findings]
    crashed = [each.seed for each in outcomes if each.verdict == "crashed"]
    covered = [covers for each in judgements for covers in each.covered]
    seconds = [each.seconds for each in outcomes]
    return "\n".join(
        [
            f"{len(outcomes)} models: {len(judgements)} reliable ({len(judgements) / len(outcomes):.1%}), "
            f"{len(wrong)} reliable and wrong {wrong}, {len(crashed)} crashed {crashed}.",
            f"Seconds: median {statistics.median(seconds):.1f}, most {max(seconds):.1f}.",
            f"Of {len(covered):,} reliable 95% intervals of known means, {sum(covered):,} cover "
            f"({sum(covered) / max(1, len(covered)):.1%}).",
            *(
                pooled_findings(judgements)
                or ["The pooled tests of the intervals and the ranks find nothing."]
            ),
        ]
    )
