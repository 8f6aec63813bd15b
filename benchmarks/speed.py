"""Speed and scale beside NumPyro, nutpie, JAX, nested samplers and Dask. Needs the extra `bench`.

python -m benchmarks.speed [--only PART] [model ...]
"""

import argparse

from benchmarks import densities, nested_samplers, nuts, scale, structured, suite
from benchmarks.timing import set_up

PARTS = {
    "small": nuts.small,
    "large": nuts.large,
    "groups": nuts.groups,
    "first": nuts.first_run,
    "looped": nested_samplers.looped,
    "densities": densities.main,
    "scale": scale.long_runs,
    "workers": scale.workers,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("models", nargs="*", default=[*suite.MODELS, *structured.MODELS])
    parser.add_argument("--only", choices=PARTS)
    options = parser.parse_args()
    set_up()
    for name in [options.only] if options.only else PARTS:
        print(f"\n{PARTS[name].__doc__}\n", flush=True)
        PARTS[name](options.models)
