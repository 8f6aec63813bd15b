"""Speed and scale beside NumPyro, JAX and Dask. Needs the extra `bench`.

python -m benchmarks.speed [--only nuts|densities|scale] [model ...]
"""

import argparse
import warnings

import torch

from benchmarks import densities, nuts, scale, suite

PARTS = {"nuts": nuts, "densities": densities, "scale": scale}

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("models", nargs="*", default=list(suite.MODELS))
    parser.add_argument("--only", choices=PARTS)
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore")
    for name in [options.only] if options.only else PARTS:
        print(f"\n{PARTS[name].__doc__}\n", flush=True)
        PARTS[name].main(options.models)
