"""Graphs and kernels give torch's own values and gradients, and show a sum's structure."""

import math
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional

from pyro_is.batching.fusion import compiling
from pyro_is.batching.fusion.adjoints import gradient
from pyro_is.batching.fusion.graph import Graph, Unfusable
from pyro_is.batching.fusion.kernels import Kernel
from pyro_is.batching.fusion.lowering import lower
from pyro_is.batching.fusion.primitives import PRIMITIVES
from pyro_is.batching.fusion.structure import Reads, terms
from pyro_is.batching.tracing.recording import record
from pyro_is.batching.tracing.rewrites import simplified
from pyro_is.programs.target import add_terms
from pyro_is.weights.arrays import defined

pytestmark = pytest.mark.usefixtures("float64")
needs_compiler = pytest.mark.skipif(not compiling.compiler(), reason="there is no C compiler")

RNG = torch.Generator().manual_seed(0)
DENSE, DATA = (torch.randn(*shape, generator=RNG, dtype=torch.float64) for shape in [(12, 12), (200,)])
INDEX = torch.randint(12, (200,), generator=RNG)


def written(x):
    result = torch.zeros_like(x)
    result[::2] = x[:6].exp()
    result[3:5].mul_(x[7])
    return result


def factorised(x):
    matrix = x.reshape(3, 4) @ x.reshape(3, 4).T + torch.eye(3)
    return torch.linalg.solve_triangular(
        torch.linalg.cholesky(matrix), x.reshape(3, 4), upper=False
    ).flatten()


# Each takes twelve numbers to twelve.
STEPS = {
    "dense": lambda x: DENSE @ x / 4,
    "sparse": lambda x: x @ (DENSE * (DENSE > 1.2)),
    "product": lambda x: (x.reshape(3, 4) @ x.tanh().reshape(4, 3) @ x.reshape(3, 4)).flatten().atan(),
    "walk": lambda x: x.cumsum(0) / 3,
    "short walks": lambda x: x.reshape(4, 3).cumsum(1).T.flatten() * x.sigmoid().cumprod(0),
    "long walks": lambda x: x.outer(x[:2]).cumsum(0).sum(1).tanh(),
    "gather": lambda x: x[INDEX[:12]] + x.flip(0).roll(2),
    "scatter": lambda x: x.index_add(0, INDEX, (x[INDEX] * DATA).sin()) / 5,
    "cells": lambda x: x + (DATA - x[INDEX]).square().sum().log(),
    "softmax": lambda x: x.reshape(3, 4).log_softmax(1).flatten() + x.logsumexp(0) - x.softmax(0),
    "branches": lambda x: (
        torch.where(x > 0.1, x.clamp(max=1), functional.softplus(x)) + x.amax() * x.min().abs()
    ),
    "gamma": lambda x: (x.square() + 0.1).lgamma().asinh() + torch.xlogy(DATA[:12].relu(), x.abs() + 1),
    "tails": lambda x: torch.logaddexp(x, functional.logsigmoid(-x)).erf() + x.cos().erfc(),
    "powers": lambda x: (x.abs() + 1) ** x.sigmoid() + (x.square() + 1) ** -1.5 - x.std(),
    "joined": lambda x: functional.pad(torch.cat([x[:4], torch.ones(3), x[:3].neg()]), (1, 1), value=0.5),
    "written": written,
    "factorised": factorised,
}


def graph_of(function, dim):
    def batched(rows, size):
        return {"": torch.vmap(function)(rows[""])}

    tape, graph = simplified(record(batched, {"": torch.randn(3, dim)}), differentiable=True), Graph()
    point = graph.input(dim)
    return point, lower(tape, graph, {"": point})[""]


def assert_matches_torch(names, form):
    def function(x):
        for name in names:
            x = STEPS[name](x)
        return (x * DATA[:12]).sum()

    point, value = graph_of(function, 12)
    kernel, points = Kernel([point], [value, gradient(value, point)], form != "torch"), torch.randn(7, 12)
    kernel.specialise(math.inf if form == "loops" else 0)
    values, gradients = kernel(points)
    assert kernel.build() == (form != "torch")
    torch.testing.assert_close(values[:, 0], torch.vmap(function)(points), rtol=1e-9, atol=1e-9)
    torch.testing.assert_close(gradients, torch.vmap(torch.func.grad(function))(points), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize(
    "form", ["torch", *(pytest.param(form, marks=needs_compiler) for form in ("bytecode", "loops"))]
)
@pytest.mark.parametrize("name", STEPS)
def test_each_kind_of_operation(name, form):
    assert_matches_torch([name], form)


@needs_compiler
@settings(max_examples=10, derandomize=True, deadline=None, database=None)
@given(st.lists(st.sampled_from(list(STEPS)), min_size=2, max_size=4))
def test_generated_programs(names):
    assert_matches_torch(names, "bytecode")
    assert_matches_torch(names, "loops")


@needs_compiler
def test_the_vector_functions_over_the_whole_range():
    sizes = torch.cat([torch.logspace(-310, 308, 3000), torch.rand(3000) * 30, torch.linspace(700, 750, 200)])
    x = torch.cat([sizes, -sizes, torch.tensor([0.0, 1.0, -1.0, math.inf, -math.inf, math.nan])])
    names = ["exp", "expm1", "log", "log1p", "sqrt", "sigmoid", "tanh", "sin", "cos", "lgamma", "digamma"]
    point = Graph().input(1)
    found = Kernel([point], [*(point.apply(name) for name in names), point.apply("pow", 1.7)])(x[:, None])
    for name, values in zip(names, found, strict=False):
        has_poles = name in ("lgamma", "digamma")
        kept = (x > 1e-300) & (x < 1e300) if has_poles else torch.ones_like(x, dtype=torch.bool)
        floor = 1e-13 if has_poles or name in ("sin", "cos") else 1e-300
        expected = PRIMITIVES[name].function(x[kept])
        torch.testing.assert_close(
            values[kept, 0], expected, rtol=1e-12, atol=floor, equal_nan=True, msg=name
        )
    torch.testing.assert_close(found[-1][:, 0], x**1.7, rtol=1e-12, atol=1e-300, equal_nan=True)


def test_an_index_that_varies_has_no_graph():
    with pytest.raises(Unfusable):
        graph_of(lambda x: DATA[(x > 0).long()].sum(), 3)


def test_terms_add_up_and_read_only_their_own_inputs():
    def function(x):
        squares = (DATA - x[INDEX]).abs().sum() / x[12].exp()
        return -squares - 3 * x[12] + x[:12].diff().cos().mean()

    point, value = graph_of(function, 13)
    parts, points = terms(value), torch.randn(5, 13)
    torch.testing.assert_close(
        Kernel([point], [parts], False)(points)[0].sum(1), torch.vmap(function)(points)
    )
    reads = Reads(parts, point)
    expected = {(), (12,), *((i, 12) for i in range(12)), *((i, i + 1) for i in range(11))}
    assert {tuple(sorted(reads.sets[kind])) for kind in np.unique(reads.kinds)} == expected


def only_if(condition):
    return torch.where(condition, 0.0, -math.inf)


@pytest.mark.parametrize(
    "constraint, widest",
    [
        (lambda x: only_if(x[0] < 0.5), 1),
        (lambda x: only_if((x > -1.5).all()), 1),
        (lambda x: only_if((x[0] < x[1]) & ~(x[2:] > 1.5).any()), 2),
        (lambda x: only_if((x[0] < 0) | (x[1] < 0)), 2),
        (lambda x: torch.where(x.sum() > 1, math.nan, x.cos().sum()), 6),
        (lambda x: only_if(x[:3].amax() > 0), 3),
    ],
)
def test_terms_keep_hard_constraints_apart(constraint, widest):
    def function(x):
        return add_terms([-x.square().sum(), constraint(x)])

    point, value = graph_of(function, 6)
    parts, points = terms(value), torch.randn(200, 6)
    expected = defined(torch.vmap(function)(points))
    assert 20 < expected.isinf().sum() < 180
    torch.testing.assert_close(defined(Kernel([point], [parts], False)(points)[0].sum(1)), expected)
    reads = Reads(parts, point)
    assert max(len(reads.sets[kind]) for kind in reads.kinds) == widest


@pytest.mark.parametrize("command", ["no-such-compiler", "false"])
def test_without_a_working_compiler_torch_runs_the_graph(command, monkeypatch):
    monkeypatch.setenv("CC", command)
    point = Graph().input(2)
    kernel = Kernel([point], [(point * point).total()])
    assert kernel(torch.tensor([[3.0, 4.0]]))[0].item() == 25 and not kernel.build()


@needs_compiler
def test_a_copy_of_a_kernel_is_not_compiled_again(monkeypatch, tmp_path):
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    point = Graph().input(5)
    kernel = Kernel([point], [point.apply("exp").total()])
    assert kernel.build() and len(list(compiling.cache_folder().iterdir())) == 1
    compiling._library.cache_clear()  # as in a second process
    monkeypatch.setattr(compiling.subprocess, "Popen", None)
    copy = pickle.loads(pickle.dumps(kernel))
    assert copy.build() and copy(torch.zeros(1, 5))[0].item() == 5
