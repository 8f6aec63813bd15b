"""Seeded properties, on generated programs and generated weights."""

import itertools
import math
from contextlib import ExitStack
from functools import reduce

import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pyro.util import check_site_shape

from pyro_is import ImportanceSampler, SiteError, Target, WeightedSamples
from pyro_is.density.enumeration import StructureVaries
from pyro_is.density.flat_density import FlatDensity
from pyro_is.density.latent_space import LatentSpace
from pyro_is.programs.audit import audit, redone, witnesses_of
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


ROWS = 5
hazards = st.fixed_dictionaries(
    {
        "column": st.sampled_from([None] * 6 + ["data", "mean", "mask"]),
        "masked": st.sampled_from([None, "data", "latent"]),
        "comparison": st.sampled_from([None, "at most", "equal", "floor"]),
        "labels": st.sampled_from([None, "own", "neighbour", "all", "chain", "count"]),
        "family": st.sampled_from(["normal", "poisson", "lopsided", "normal", "poisson"]),
    }
)


def hazardous(spec):
    """A float32 regression with the hazards of `spec`, and the values that its discrete latents can take."""
    dose, counts = torch.tensor([[0.1, 0.7, 0.9, 0.3, 0.5], [2.0, 0.0, 1.0, 1.0, 3.0]], dtype=torch.float32)
    present, kind = torch.arange(ROWS) != 1, spec["labels"]

    def shaped(part, tensor):
        return tensor[:, None] if spec["column"] == part else tensor

    def model():
        rows = pyro.plate("rows", ROWS, dim=-1)
        with rows, pyro.poutine.mask(mask=present if spec["masked"] == "latent" else True):
            effect = pyro.sample("effect", dist.Normal(torch.zeros_like(dose), 1.0))
        tests = {None: dose, "at most": dose <= 0.1, "equal": dose == 0.7, "floor": (10 * dose).floor() / 9}
        mean = effect.roll(1) * tests[spec["comparison"]]
        if kind in ("own", "neighbour", "all"):
            with rows:
                z = pyro.sample("z", dist.Bernoulli(0.8 * torch.ones_like(dose)))
            mean = mean + {"own": z, "neighbour": z.roll(1), "all": z.prod()}[kind]
        elif kind:
            first = pyro.sample("first", dist.Binomial(2, dose[1]))
            second = dist.Binomial(first, dose[1]) if kind == "count" else dist.Binomial(2, (1 + first) / 4)
            mean = mean + pyro.sample("second", second) / 2
        if spec["family"] == "lopsided":
            matrix = (torch.eye(ROWS) + torch.ones(ROWS, ROWS).tril() / 4).to(dose)
            pyro.sample("joint", dist.MultivariateNormal(mean, matrix), obs=counts)
        mean, is_masked = shaped("mean", mean), spec["masked"] == "data"
        with rows, pyro.poutine.mask(mask=shaped("mask", present) if is_masked else True):
            fn = dist.Poisson(mean.exp()) if spec["family"] == "poisson" else dist.Normal(mean, 1.0)
            pyro.sample("y", fn, obs=shaped("data", counts))

    if kind in ("own", "neighbour", "all"):
        return model, [{"z": z} for z in torch.cartesian_prod(*[torch.arange(2.0)] * ROWS)]
    pairs = [(a, b) for a, b in itertools.product(torch.arange(3.0), repeat=2) if kind == "chain" or b <= a]
    return model, [{"first": a, "second": b} for a, b in pairs] if kind else [{}]


@pyro.validation_enabled(True)
def validated_trace(model, draw):
    """As Pyro's SVI checks it; raises a ValueError where that would."""
    trace = pyro.poutine.util.prune_subsample_sites(
        pyro.poutine.trace(pyro.condition(model, draw)).get_trace()
    )
    trace.compute_log_prob()
    for site in trace.nodes.values():
        if site["type"] == "sample":
            check_site_shape(site, math.inf)
    return trace


def flat_density_at(target, points):
    """As an adaptive run checks and audits it; None where such a run would go site by site."""
    try:
        density = FlatDensity.of(LatentSpace(target, (), {}))
        density.prepare(points)
        log_probs = density.log_prob(points)
        density.check_structure(points, log_probs)
    except StructureVaries:
        return None
    samples, log_target = density.site_values(points)
    assert not audit(target, (), {}, witnesses_of(samples, log_probs, log_target), widened=True)
    return log_probs


@pytest.mark.slow
@settings(quick, max_examples=60)
@given(hazards)
def test_hazardous_programs_have_pyros_density_or_both_refuse(spec):
    torch.set_default_dtype(torch.float32)
    pyro.set_rng_seed(0)
    (model, choices), points = hazardous(spec), torch.randn(3, ROWS).double()
    sampler, is_summable = (
        ImportanceSampler(model, None, 8, seed=0),
        spec["labels"] not in ("neighbour", "all"),
    )
    try:
        validated_trace(model, {})
    except ValueError:
        for run in (sampler.run, lambda: flat_density_at(Target(model), points))[: 1 + is_summable]:
            with pytest.raises(SiteError, match="'y'|'joint'"):
                run()
        return
    result = sampler.run()
    assert result.path == "batched"
    for row in (0, 7):
        trace = validated_trace(model, {name: value[row] for name, value in result.samples.items()})
        assert float(result.log_target[row]) == pytest.approx(float(trace.log_prob_sum()), rel=1e-5)
        assert float(result.log_weights[row]) == pytest.approx(
            float(trace.nodes["y"]["log_prob_sum"]), rel=1e-5
        )
    found = redone(lambda target: flat_density_at(target, points), Target(model))
    assert (found is not None) == is_summable
    for point, log_prob in zip(points.float(), found[:1] if is_summable else (), strict=False):
        joints = [validated_trace(model, {"effect": point, **choice}).log_prob_sum() for choice in choices]
        padding = dist.Normal(0.0, 1.0).log_prob(point[1]) if spec["masked"] == "latent" else 0.0
        assert float(log_prob) == pytest.approx(float(torch.stack(joints).logsumexp(0) + padding), rel=1e-5)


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
