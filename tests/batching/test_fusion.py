"""Graphs and kernels give torch's own values and gradients, and show a sum's structure."""

import math
import pickle

import numpy as np
import pytest
import torch

from benchmarks import tensor_programs as programs
from benchmarks.tensor_programs import CALLED, DIM, OPERATIONS, compare, graph_of, single, variants
from pyro_is.batching.fusion import compiling, lowering, operations
from pyro_is.batching.fusion.adjoints import gradient
from pyro_is.batching.fusion.graph import Array, Graph, Unfusable
from pyro_is.batching.fusion.kernels import Kernel
from pyro_is.batching.fusion.primitives import PRIMITIVES
from pyro_is.batching.fusion.sharing import Sharing
from pyro_is.batching.fusion.structure import Reads, substituted, terms
from pyro_is.batching.fusion.taped import TapeKernel
from pyro_is.batching.fusion.unrolling import unrolled
from pyro_is.batching.tracing.recording import record
from pyro_is.batching.tracing.rewrites import name_of
from pyro_is.batching.tracing.traced import Traced
from pyro_is.programs.log_densities import log_sum_exp
from pyro_is.programs.target import add_terms
from pyro_is.weights.arrays import defined

pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.filterwarnings("ignore:The reduce argument")]
needs_compiler = pytest.mark.skipif(not compiling.compiler(), reason="there is no C compiler")

RNG = torch.Generator().manual_seed(0)
DATA, INDEX = programs.DATA.flatten()[:200], programs.ROWS
# Random points, and points on a grid, which are at ties, kinks and thresholds.
POINTS = torch.cat(
    [torch.randn(6, DIM, generator=RNG), torch.randint(-3, 4, (6, DIM), generator=RNG) / 2]
).double()
IN_FLOAT32 = {"casts", "sum as", "written integers"}  # torch rounds their gradients
IN_C = ["bytecode"] if compiling.compiler() else []


def together(name, choices):
    return lambda x: torch.cat([single(OPERATIONS[name], picks)(x) for picks in choices])


@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_with_its_arguments(name):
    every = list(variants(OPERATIONS[name]))
    some = every[:: 1 if len(every) <= 24 else 7]  # the slow test has them all
    kernel = compare(together(name, some), POINTS, ["torch", *IN_C], 1e-6 if name in IN_FLOAT32 else 1e-9)
    assert bool(kernel.calls) == (name in CALLED)


@pytest.mark.slow
@needs_compiler
@pytest.mark.parametrize("name", OPERATIONS)
def test_each_operation_with_all_its_arguments_as_loops(name):
    tolerance, every = 1e-6 if name in IN_FLOAT32 else 1e-9, list(variants(OPERATIONS[name]))
    for picks in every:
        compare(single(OPERATIONS[name], picks), POINTS, ["torch", "bytecode"], tolerance)
    compare(together(name, every[:: 1 + len(every) // 12]), POINTS, ["loops"], tolerance)


def by_hand(rows, size):
    """What `vmap` never emits, but code that is written for whole batches does."""
    x, matrix = rows[""], programs.DATA[:DIM, :DIM]
    x = torch.addmm(x, x, matrix, beta=2, alpha=-0.5) + torch.addmm(x / 0, x, matrix, beta=0)
    return {"": torch.ops.aten.alias(x).index_select(1, INDEX[:9]) * x.mv(matrix[0])[:, None]}


def test_a_function_of_whole_batches():
    point = Graph().input(DIM)
    kernel = Kernel([point], [lowering.lower(record(by_hand, {"": POINTS}), point.graph, {"": point})[""]])
    torch.testing.assert_close(kernel(POINTS)[0], by_hand({"": POINTS}, len(POINTS))[""])
    assert not kernel.calls


@pytest.mark.slow
def test_every_rule_is_among_the_operations():
    tapes = (programs.tape_of(single(op, picks)) for op in OPERATIONS.values() for picks in variants(op))
    seen = {name_of(step) for tape in [*tapes, record(by_hand, {"": POINTS})] for step in tape.steps}
    rules = [*operations.RULES, *operations.TESTS, *operations.LOGIC, *lowering.MOVES]
    assert {rule.partition(".")[0] for rule in rules} <= seen


@needs_compiler
@pytest.mark.parametrize("seed", range(12))
def test_generated_programs(seed):
    programs.check_generated(seed, ["bytecode", "loops"] if seed < 4 else ["bytecode"])


@needs_compiler
def test_loops_keep_torchs_rounding_at_thresholds():
    points = torch.randn(300, DIM)
    compare(together("thresholds", list(variants(OPERATIONS["thresholds"]))), points, ["loops"], 0)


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


def test_the_sums_for_several_change_points_share_the_rows_between_them():
    def sums(days):
        def function(x):
            before, after = (DATA - x[INDEX]).cos(), (DATA - x[INDEX] * x[0]).sin()
            return torch.where(torch.arange(200) < days[:, None], before, after).sum(1)

        return compare(function, POINTS, ["torch", *IN_C])

    # Summed one by one, each further day would cost its 200 rows.
    assert sums(torch.arange(5, 200, 10)).work < sums(torch.tensor([100])).work + 19 * 200 / 2


def test_matrices_that_a_stack_repeats_are_factorised_once():
    gaps = (torch.arange(12.0) - torch.arange(12.0)[:, None]).abs()

    def stacked(kinds):
        def function(x):
            factors = torch.linalg.cholesky((-gaps * x.exp()[kinds, None, None]).exp() + torch.eye(12))
            solved = torch.linalg.solve_triangular(factors, x[INDEX[:12], None], upper=False)
            return (factors.mT @ factors @ solved).sum((1, 2)) * torch.arange(len(kinds))

        return compare(function, POINTS, ["torch", *IN_C])

    assert stacked(torch.tensor([3, 1, 1, 3] * 5)).work < 2 * stacked(torch.tensor([1, 3])).work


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


def test_a_constant_term_does_not_tie_a_long_sum_together():
    point, value = graph_of(lambda x: add_terms([x.new_zeros(()), x.diff().square().sum()]), 100)
    assert not Reads(terms(value), point).shared


@pytest.mark.parametrize(
    "function, widest",
    [
        (lambda x: x.erfinv(), 1),
        (lambda x: programs.DATA[0][torch.searchsorted(programs.DATA[1].sort()[0], x)], 1),
        (lambda x: x.reshape(4, 6).median(1)[0], 6),
        (lambda x: x.reshape(4, 6).topk(2, 0)[0], 4),
        (lambda x: x.reshape(6, 2, 2).det(), 4),
        (lambda x: torch.linalg.cholesky_ex(x.reshape(6, 2, 2) + 9 * torch.eye(2)).L, 3),
        (lambda x: x.reshape(2, 12) @ programs.DATA[:12, :9], 12),
        (lambda x: x.reshape(4, 6).logcumsumexp(1), 24),
    ],
)
def test_a_routine_mixes_only_what_it_must(function, widest):
    point, values = graph_of(function)
    reads = Reads(values, point)
    assert not reads.shared and max(len(reads.sets[kind]) for kind in reads.kinds) == widest
    start = 0.9 * torch.rand(DIM)
    for place in range(DIM):
        moved = start.index_fill(0, torch.tensor(place), -0.95)
        changed = (function(moved) != function(start)).flatten().numpy()
        assert all(place in reads.sets[kind] for kind in reads.kinds[changed])


def test_routines_survive_substituting_and_pickling():
    def function(x):
        return torch.linalg.cholesky_ex(programs.definite(x[:12], 10)).L.median(0)[0] + x[12:22].i0()

    point, values = graph_of(function)
    other = point.graph.input(DIM)
    kernel = pickle.loads(pickle.dumps(Kernel([other], substituted([values], (point, 2 * other)))))
    torch.testing.assert_close(kernel(POINTS)[0], torch.vmap(function)(2 * POINTS))


def test_an_index_that_varies_is_checked():
    point, value = graph_of(lambda x: DATA[(x + 50).long()].sum(), 3)
    kernel = Kernel([point], [value])
    found = kernel(torch.tensor([[0.5, 1.5, 2.5], [math.nan, 0, 0], [-50.0, -50, -50]]))[0][:, 0]
    torch.testing.assert_close(
        found, torch.tensor([DATA[50:53].sum(), math.nan, 3 * DATA[0]]), equal_nan=True
    )
    with pytest.raises(IndexError):
        kernel(torch.tensor([[0.0, 0, 0], [1e9, 0, 0]]))


def test_ids_from_nowhere_never_reach_c():
    point, other = (graph := Graph()).input(2), graph.input(2)
    for ids in ([1, 10**6], [-(10**6), 1]):
        with pytest.raises(IndexError):
            Array(graph, ids).apply("exp")
        with pytest.raises(IndexError):
            Kernel([point], [Array(graph, ids)])
    with pytest.raises(ValueError, match="not given"):
        Kernel([point], [point + other])


def test_a_view_that_depends_on_the_layout_has_no_graph():
    with pytest.raises(Unfusable, match="as_strided"):
        graph_of(lambda x: (2 * x).as_strided((2, 2), (1, 1)))


@needs_compiler
@pytest.mark.parametrize("last", [torch.sin, torch.special.i0e])
def test_threads_change_nothing(last, monkeypatch):
    monkeypatch.setattr(Sharing, "run", lambda self, function, threads, pool, blocks: function(threads, pool))
    point, value = graph_of(lambda x: last((x[INDEX] * DATA).tanh()).sum())
    kernel, points = Kernel([point], [value, gradient(value, point)]), torch.randn(1003, DIM)
    before, found = torch.get_num_threads(), []
    try:
        for threads in (1, 3, 2):
            torch.set_num_threads(threads)
            found.append(torch.cat(kernel(points), 1))
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(found[0][:, 0], last((points[:, INDEX] * DATA).tanh()).sum(1))
    assert torch.equal(found[0], found[1]) and torch.equal(found[0], found[2])


@pytest.mark.parametrize("shared_seconds, most_seconds", [(0.0006, 0.61), (0.008, 1.1)])
def test_threads_are_left_alone_while_they_lose_time(shared_seconds, most_seconds, monkeypatch):
    spent, sharing = [0.0], Sharing()

    def run(threads, pool):
        spent.append(spent[-1] + (0.001 if threads == 1 else shared_seconds))

    monkeypatch.setattr("pyro_is.batching.fusion.sharing.perf_counter", lambda: spent[-1])
    for _ in range(1000):
        sharing.run(run, 2, 2, 2)
    assert len(spent) == 1001 and spent[-1] < most_seconds


@needs_compiler
@pytest.mark.parametrize(
    "function",
    [
        lambda terms: terms.logsumexp(1),
        lambda terms: terms.T.log_softmax(0)[1] * terms.amax(1),
        lambda terms: log_sum_exp(terms.T),
    ],
)
def test_a_short_axis_is_written_out_and_changes_no_value_or_gradient(function):
    data = torch.linspace(-3, 3, 1000)[:, None]
    kernel = compare(lambda x: function(x[3:6] - (data - x[:3]).square()).sum()[None], POINTS, ["loops"])
    nodes = kernel.graph.needed_for(*unrolled(kernel.graph, kernel.outputs))
    assert max(x.length for x in nodes if x.op == "exp") == 1000 < max(x.length for x in kernel.nodes)


@needs_compiler
def test_a_kernel_gives_a_tapes_outputs_in_their_shapes_and_dtypes():
    def function(rows, size):
        x = rows[""]
        return {
            "table": (x[:, :3, None] * x[:, None, :3]).float(),
            "sign": x[:, 0] > 0,
            "ones": x.new_ones(size, 2),
        }

    (traced := Traced(function)).trace({"": POINTS})
    torch.testing.assert_close(TapeKernel.of(traced, POINTS)({"": POINTS}, 12), function({"": POINTS}, 12))
