"""Seeded properties, on generated programs and generated weights."""

import math
from contextlib import ExitStack
from functools import reduce

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from pyro_is import ImportanceSampler, WeightedSamples
from pyro_is.results.provenance import Provenance
from pyro_is.results.streamed import StreamedEstimates
from pyro_is.weights.accumulator import Accumulator, kept_tail
from pyro_is.weights.ess import WeightMeasures

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("ignore::pyro_is.ReliabilityWarning"),
]
quick = settings(
    max_examples=40, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)

# Each takes a positive number that may depend on earlier sites.
FAMILIES = {
    "normal": lambda a: dist.Normal(a, a),
    "student": lambda a: dist.StudentT(3.0, a, 1.0),
    "laplace": lambda a: dist.Laplace(0.0, a),
    "gamma": lambda a: dist.Gamma(2 + a, a),
    "beta": lambda a: dist.Beta(1 + a, 2.0),
    "log_normal": lambda a: dist.LogNormal(0.0, a),
    "poisson": lambda a: dist.Poisson(a),
    "bernoulli": lambda a: dist.Bernoulli(logits=a),
    "categorical": lambda a: dist.Categorical(logits=a * torch.arange(3)),
    "dirichlet": lambda a: dist.Dirichlet(a + torch.ones(3)),
    "mvn": lambda a: dist.MultivariateNormal(a * torch.ones(2), torch.eye(2) + a),
}
sites = st.fixed_dictionaries(
    {
        "family": st.sampled_from(sorted(FAMILIES)),
        "event": st.sampled_from([(), (1,), (3,), (2, 3)]),
        "plates": st.sets(st.sampled_from([-1, -2])),
        "observed": st.booleans(),
        "mask": st.booleans(),
        "scale": st.sampled_from([1.0, 0.5]),
    }
)


def program(specs, is_model, data):
    plates = {-1: pyro.plate("inner", 3, dim=-1), -2: pyro.plate("outer", 2, dim=-2)}
    parameter = torch.tensor(1.0 if is_model else 1.2)
    for index, spec in enumerate(specs):
        observed = spec["observed"] and index > 0
        if observed and not is_model:
            continue
        fn = FAMILIES[spec["family"]](parameter).expand(spec["event"]).to_event(len(spec["event"]))
        with ExitStack() as stack:
            for dim in sorted(spec["plates"]):
                stack.enter_context(plates[dim])
            if observed and spec["mask"] and -1 in spec["plates"]:
                stack.enter_context(pyro.poutine.mask(mask=torch.tensor([True, False, True])))
            if is_model:
                stack.enter_context(pyro.poutine.scale(scale=spec["scale"]))
            value = pyro.sample(f"s{index}", fn, obs=data.get(f"s{index}") if observed else None)
        if not observed:
            parameter = 0.5 + (value.flatten()[0] - value.sum()).double().sigmoid()


@quick
@given(st.lists(sites, min_size=1, max_size=4), st.sampled_from([None, 4]))
def test_batched_weights_equal_those_of_pyros_traces(specs, chunk_size):
    """Twelve chunks are enough to be run from a tape."""
    pyro.set_rng_seed(0)
    nodes = pyro.poutine.trace(program).get_trace(specs, True, {}).nodes
    data = {name: node["value"] for name, node in nodes.items() if name.startswith("s")}
    model, guide = (lambda is_model=is_model: program(specs, is_model, data) for is_model in (True, False))
    result = ImportanceSampler(model, guide, 48, seed=0, chunk_size=chunk_size).run()
    assert result.path == "batched"
    for row in (0, 25, 47):
        draw = {name: value[row] for name, value in result.samples.items()}
        p, q = (
            pyro.poutine.trace(pyro.condition(f, draw)).get_trace().log_prob_sum() for f in (model, guide)
        )
        assert float(result.log_weights[row]) == pytest.approx(float(p - q), abs=1e-8)


@st.composite
def weighted_draws(draw):
    generator = torch.Generator().manual_seed(draw(st.integers(0, 1000)))
    size, spread = draw(st.integers(2, 400)), draw(st.sampled_from([0.0, 0.3, 1.0, 5.0]))
    values = torch.randn(size, 2, generator=generator) + draw(st.sampled_from([0.0, 1e3]))
    log_weights = spread * torch.randn(size, generator=generator)
    log_weights[1 : 1 + draw(st.integers(0, size // 2))] = -math.inf
    return values, log_weights


def figures(result):
    estimates = [result.expectation("x"), result.log_evidence]
    return [x for e in estimates for x in (e.mcse, e.ess, e.pareto_k, e.stretch)] + [estimates[0].value]


def assert_same(first, second):
    torch.testing.assert_close(first, second, rtol=1e-5, atol=1e-7, equal_nan=True)


@quick
@given(weighted_draws(), st.floats(-5000, 5000))
def test_estimates_ignore_a_shift_of_the_log_weights_and_their_order(draws, shift):
    values, log_weights = draws
    order = torch.randperm(len(values))
    plain, changed = (
        WeightedSamples(values, log_weights),
        WeightedSamples(values[order], log_weights[order] + shift),
    )
    assert_same(figures(changed), figures(plain))
    assert_same(changed.log_evidence.value, plain.log_evidence.value + shift)


@quick
@given(weighted_draws(), st.integers(1, 9), st.booleans())
def test_merged_accumulators_equal_a_single_pass(draws, count, backwards):
    values, log_weights = draws
    size = len(values)
    pieces = zip(
        log_weights.tensor_split(min(count, size)), values.tensor_split(min(count, size)), strict=True
    )
    parts = [Accumulator.of(*piece, kept_tail(size)).trimmed() for piece in pieces]
    merged = reduce(Accumulator.merged, parts[::-1] if backwards else parts)
    streamed = StreamedEstimates(merged, {"x": values}, log_weights, Provenance(), 0)
    assert_same(tuple(merged.measures), tuple(WeightMeasures.of(log_weights)))
    assert_same(figures(streamed), figures(WeightedSamples(values, log_weights)))


@quick
@given(
    weighted_draws(),
    st.lists(st.text(), max_size=3, unique=True),
    st.sampled_from([torch.float32, torch.int64, torch.bool]),
)
def test_save_and_load_round_trip(tmp_path, draws, names, dtype):
    values, log_weights = draws
    shared = values.to(dtype)
    samples = {name: shared[:, index:] for index, name in enumerate(names)}
    WeightedSamples(samples, log_weights).save(tmp_path / "result")
    loaded = WeightedSamples.load(tmp_path / "result")
    assert list(loaded.samples) == names and torch.equal(loaded.log_weights, log_weights)
    torch.testing.assert_close(loaded.samples, samples, rtol=0, atol=0)
