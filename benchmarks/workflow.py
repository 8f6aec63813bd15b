"""Every workflow function on the adaptive result of every benchmark and tutorial model.

python -m benchmarks.workflow [--cache FOLDER] [model ...]
"""

import argparse
import math
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import pyro
import torch

import pyro_is
from benchmarks import structured, suite
from tests import tutorial_models


def problem(name):
    """A model and its arguments; the tutorial models are in float32."""
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    torch.set_default_dtype(torch.float32 if name in tutorial_models.MODELS else torch.float64)
    if name in tutorial_models.MODELS:
        return tutorial_models.MODELS[name]()[0], ()
    return (suite if name in suite.MODELS else structured).load(name)[:2]


def has_nan(result):
    return any(result.mean(site).isnan().any() for site in result.samples if site not in result.present)


def outcomes(fit, model, args):
    """For each function, a call that says whether its result has a NaN, and gives its verdict."""

    def sampled(function):
        result = function(fit, model, *args, seed=0)
        return has_nan(result), result.diagnostics.reliable

    def loo():
        score = pyro_is.loo(fit, model, *args, progress=False)
        print(
            f"    {score.elpd:.2f} ± {score.mcse:.2g}, p_loo {score.p_loo:.1f}", *score.notes, *score.reasons
        )
        return math.isnan(score.elpd + score.mcse + score.p_loo), score.reliable

    def sensitivity():
        found = pyro_is.sensitivity(fit, model, *args)
        responses = [*found.prior.values(), *found.likelihood.values()]
        return any(response.size.isnan().any() for response in responses), found.reliable

    def save():
        with tempfile.TemporaryDirectory() as folder:
            fit.save(Path(folder, "fit"))
            loaded = pyro_is.WeightedSamples.load(Path(folder, "fit"))
        assert str(loaded) == str(fit)
        return has_nan(loaded), loaded.diagnostics.reliable

    def to_arviz():
        exported = pyro_is.to_arviz(fit, model, *args)
        return any(x.isnull().any() for x in exported["log_likelihood"].values()), exported.attrs["reliable"]

    return {
        "predict": partial(sampled, pyro_is.predict),
        "reweight": partial(sampled, pyro_is.reweight),
    } | {function.__name__: function for function in (loo, sensitivity, save, to_arviz)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "models", nargs="*", default=[*tutorial_models.MODELS, *suite.MODELS, *structured.MODELS]
    )
    parser.add_argument("--cache", type=Path, help="a folder that keeps the fits")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in options.models:
        model, args = problem(name)
        if options.cache and (options.cache / name).exists():
            fit = pyro_is.WeightedSamples.load(options.cache / name)
        else:
            fit = pyro_is.AdaptiveSampler(model, seed=0, progress=False).run(*args)
            if options.cache:
                fit.save(options.cache / name)
        cells = []
        for label, call in outcomes(fit, model, args).items():
            start = time.process_time()
            try:
                undefined, reliable = call()
                outcome = "NAN" if undefined else "ok" if reliable else "unreliable"
            except pyro_is.PyroISError as error:
                outcome = f"refused ({error})"
            cells.append(f"{label} {outcome} {time.process_time() - start:.1f} s")
        print(f"{name} ({fit.num_samples:,} draws): {', '.join(cells)}", flush=True)


if __name__ == "__main__":
    main()
