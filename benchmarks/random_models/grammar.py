"""A regression model, and data simulated from its prior, as a function of a seed.

model     = likelihood(intercept + curve + structure + perhaps a constraint or a discrete latent)
structure = coefficients | groups | crossed groups | a series | groups and a series
groups    = effects on the intercept, a slope, the curve's height or place, or the noise; or classes
"""

import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pyro
import torch
from pyro import poutine

from benchmarks.random_models import terms
from benchmarks.random_models.likelihoods import likelihood
from benchmarks.random_models.terms import Term, choose

DIMENSIONS = 5, 2000
MOST_COEFFICIENTS, MOST_REGIMES, MOST_ROWS = 150, 30, 3000
SIMULATIONS = 500  # tried until the constraints hold and the likelihood admits the data


class Problem(NamedTuple):
    """`model` and `rewritten` are one model, centred and not. Run them under `default_dtype(dtype)`.

    `truth` has the latents that made the data, which are an exact draw from the posterior. Each of the
    `contrasts` is a function of the draws, between -1 and 1, whose posterior mean is zero.
    """

    description: str
    model: Callable
    rewritten: Callable
    truth: dict[str, torch.Tensor]
    contrasts: dict[str, Callable]
    dtype: torch.dtype

    @property
    def dimension(self):
        return sum(value.numel() for value in self.truth.values())


class Structure(NamedTuple):
    """The shape of the data, and the terms in each place: "sum", "height", "shift" or "noise"."""

    shape: tuple[int, ...]
    placed: list[tuple[str, Term]]


@contextlib.contextmanager
def default_dtype(dtype):
    previous = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        torch.set_default_dtype(previous)


def in_rows(term, to_rows):
    """A term of groups or times, spread over the rows."""
    return term._replace(value=lambda centred: to_rows(term.value(centred)))


def rows_for_each(rng, count, fewest, most):
    return int(min(rng.integers(fewest, most + 1), max(fewest, MOST_ROWS // count)))


def regression(rng, size, noise_model):
    shape = (int(rng.integers(30, 200)) + 3 * size,)
    return Structure(shape, [("sum", terms.coefficients(rng, shape, size))])


def groups(rng, size, noise_model):
    """Groups of one size in nested plates, or of uneven sizes by an index."""
    places = {"intercepts": 8, "slopes": 2, "heights": 2, "shifts": 1.5, "pairs": 2, "classes": 2}
    first = choose(rng, places | {"noises": 3 * noise_model.has_noise})
    has_two = first not in ("intercepts", "pairs") and rng.random() < 0.4
    count = max(3, size // (2 if has_two or first == "pairs" else 1))
    each = rows_for_each(rng, count, 2, 12)
    if rng.random() < 0.5:
        shape, index = (each, count), slice(None)
    else:
        shape = (each * count,)
        index = torch.tensor(rng.choice(count, shape, p=rng.dirichlet(np.full(count, 3.0))))
    x = terms.covariate(rng, shape)

    def placed(name):
        if name == "pairs":
            term = terms.correlated_effects(rng, count)
            return "sum", in_rows(term, lambda pairs: pairs[index, 0] + pairs[index, 1] * x)
        if name == "classes":
            return "sum", in_rows(terms.latent_classes(rng, count), lambda levels: levels[index])
        place = {"heights": "height", "shifts": "shift", "noises": "noise"}.get(name, "sum")
        is_level = name == "intercepts"
        term = terms.effects(
            rng, name, count, 0.6 if is_level else 0.25, is_level and noise_model.bears_outliers
        )
        return place, in_rows(term, lambda found: found[index] * x if name == "slopes" else found[index])

    return Structure(shape, [placed(name) for name in [first, *["intercepts"] * has_two]])


def crossed(rng, size, noise_model):
    items = max(3, int(size * rng.uniform(0.05, 0.5)))
    counts = {"subjects": max(3, size - items), "items": items}
    shape, placed = (size * rows_for_each(rng, size, 3, 12),), []
    for name, count in counts.items():
        index = torch.tensor(rng.integers(0, count, shape))
        placed.append(("sum", in_rows(terms.effects(rng, name, count, 0.5), lambda x, index=index: x[index])))
    return Structure(shape, placed)


def series_term(rng, length):
    kinds = {terms.random_walk: 3, terms.autoregression: 3, terms.regimes: 2 * (length <= MOST_REGIMES)}
    return choose(rng, kinds)(rng, length)


def series(rng, size, noise_model):
    term, each = series_term(rng, size), rows_for_each(rng, size, 1, 3)
    shape = (size,) if each == 1 else (each, size)
    if noise_model.has_noise and rng.random() < 0.3:
        return Structure(shape, [("noise", term._replace(name=f"{term.name} in the noise"))])
    return Structure(shape, [("sum", term)])


def panel(rng, size, noise_model):
    """Groups that share a series."""
    length = max(5, int(size * rng.uniform(0.1, 0.7)))
    count, shape = max(3, size - length), (size * rows_for_each(rng, size, 2, 8),)
    group, time = (torch.tensor(rng.integers(0, n, shape)) for n in (count, length))
    intercepts = in_rows(terms.effects(rng, "intercepts", count, 0.5), lambda found: found[group])
    return Structure(
        shape, [("sum", intercepts), ("sum", in_rows(series_term(rng, length), lambda x: x[time]))]
    )


def simulate(model, admits):
    """Latents and data from the prior. To reject on the constraints or on the data leaves the draw exact."""
    for _ in range(SIMULATIONS):
        try:
            trace = poutine.util.prune_subsample_sites(poutine.trace(model).get_trace())
        except ValueError:  # a parameter overflowed
            continue
        sites = {name: site for name, site in trace.nodes.items() if site["type"] == "sample"}
        y = sites.pop("y")["value"]
        if admits(y).all() and trace.log_prob_sum().isfinite():
            return {name: site["value"] for name, site in sites.items() if not site["is_observed"]}, y
    raise RuntimeError("The prior gives no data that are fit to keep.")


def problem(seed):
    """The problem of this seed. Torch's random state is left as it was."""
    rng = np.random.default_rng(seed)
    dtype = torch.float32 if rng.random() < 0.5 else torch.float64
    with default_dtype(dtype), torch.random.fork_rng():
        torch.manual_seed(int(rng.integers(2**62)))
        return _problem(rng, dtype)


def _problem(rng, dtype):
    # The curve, the intercept and the likelihood add a few dimensions to those of the structure.
    size = int(math.exp(rng.uniform(*np.log([DIMENSIONS[0] + 1, DIMENSIONS[1] - 15])))) - 3
    layouts = {groups: 6, crossed: 1.5, series: 2.5, panel: 1} if size >= 8 else {groups: 1}
    noise_model, curve = likelihood(rng), choose(rng, terms.CURVES)(rng)
    layout = choose(rng, layouts | {regression: 2 * (size <= MOST_COEFFICIENTS)})
    shape, placed = layout(rng, size, noise_model)
    if rng.random() < 0.25:
        placed.append(("sum", choose(rng, terms.EXTRAS)(rng, shape)))
    x, centred = terms.covariate(rng, shape), bool(rng.random() < 0.5)

    def model(y=None, centred=centred):
        parts = dict.fromkeys(("sum", "height", "shift", "noise"), torch.zeros(()))
        for place, term in placed:
            parts[place] = parts[place] + term.value(centred)
        fitted = (1 + parts["height"]) * curve.value(x - parts["shift"])
        rows = noise_model.family(terms.normal("intercept") + fitted + parts["sum"], parts["noise"].exp())
        with contextlib.ExitStack() as plates:
            for name, length in zip(("rows", "repeats"), reversed(shape), strict=False):
                plates.enter_context(pyro.plate(name, length))
            pyro.sample("y", rows, obs=y)

    truth, y = simulate(model, noise_model.admits)
    parts = [curve, *(term for _, term in placed), noise_model]
    ways = ["centred" if centred else "non-centred", str(dtype).removeprefix("torch.")]
    predictor = " + ".join(part.name for part in parts[:-1])
    return Problem(
        f"{predictor} -> {y.numel()} {noise_model.name} ({', '.join(ways)})",
        partial(model, y),
        partial(model, y, not centred),
        truth,
        {part.name: part.contrast for part in parts if part.contrast},
        dtype,
    )
