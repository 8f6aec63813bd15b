"""Generated tensor programs, on which kernels are compared with torch in value and gradient.

    python -m benchmarks.tensor_programs 2000   # so many programs; the tests run a few

An operation takes two tensors of shape (3, 4), and a function `c` that chooses among its arguments.
"""

import math
import random
import sys
import warnings
from functools import partial

import torch
from torch import linalg, special
from torch.nn import functional as F

from pyro_is.batching.fusion.adjoints import gradient
from pyro_is.batching.fusion.graph import Graph
from pyro_is.batching.fusion.kernels import Kernel
from pyro_is.batching.fusion.lowering import lower
from pyro_is.batching.tracing.recording import record
from pyro_is.batching.tracing.rewrites import simplified

SHAPE, DIM, INF = (3, 4), 24, math.inf
RNG = torch.Generator().manual_seed(0)
DATA = torch.randn(40, 40, generator=RNG, dtype=torch.float64)
FIXED, MASK = DATA[:3, :4].clone(), DATA[3:6, :4] > 0
INDEX = torch.randint(3, SHAPE, generator=RNG)
ORDER, ROWS = torch.tensor([2, 0, 1]), torch.randint(12, (200,), generator=RNG)
DIMS = (0, -1, (0, 1), None)
aten = torch.ops.aten


def spread(a, *shape):
    """Distinct values of any shape."""
    count = math.prod(shape)
    return (a.flatten()[torch.arange(count) % 12] + DATA.flatten()[:count]).reshape(shape)


def definite(a, size, *stack):
    root = spread(a, *stack, size, size) / size**0.5
    return root @ root.mT + torch.eye(size, dtype=a.dtype)


def triangle(a, size, *stack):
    return spread(a, *stack, size, size).tanh() / size + 2 * torch.eye(size, dtype=a.dtype)


def count(a):
    return (a > 0).sum(-1) + (a > -1).sum()


def solved(a, b, c):
    size, left = c(3, 11, 20), c(True, False)
    matrix = c(triangle(a, size), triangle(FIXED, size), triangle(a, size, 2))
    right = spread(b, size, 5) if left else spread(b, 5, size)
    return linalg.solve_triangular(
        matrix, right, upper=c(True, False), left=left, unitriangular=c(False, True)
    )


def multiplied(a, b, c):
    rows, inner, columns = c((2, 3, 4), (1, 12, 1), (9, 10, 1), (2, 9, 2), (11, 13, 7), (5, 140, 4))
    fixed, stack = spread(FIXED, rows, inner), c((), (2,))
    left = c(spread(a, rows, inner), fixed, fixed * (fixed > 1.5), spread(FIXED, 2, rows, inner))
    return c(lambda x, y: x @ y, lambda x, y: y.mT @ x.mT)(left, spread(b, *stack, inner, columns))


def written(a, b, c):
    result = a.clone()
    view = c(lambda x: x[1], lambda x: x.T[::2], lambda x: x.view(-1)[3:9], lambda x: x.diagonal())(result)
    value = b[0, 0]
    c(
        lambda: view.mul_(value),
        lambda: view.add_(value, alpha=2),
        lambda: view.copy_(value),
        lambda: view.copy_((3 * value).long()),
        lambda: view.fill_(0.5),
        lambda: view.zero_(),
        lambda: view.tanh_(),
        lambda: view.masked_fill_(value > 0, 2.0),
    )()
    return result + view.sum()


def written_integers(a, b, c):
    result = (a > 0).to(c(torch.long, torch.bool, torch.float32))
    result[1] = 2.5 * b[0]
    return result


def unary(names, domain=lambda a: a):
    def applied(name, a, b, c):
        return (getattr(torch, name, None) or getattr(special, name, None) or getattr(F, name))(domain(a))

    return {name: partial(applied, name) for name in names.split()}


def binary(names, *numbers):
    def applied(name, a, b, c):
        return getattr(torch, name)(a, c(b, b[0], b[1, 1], FIXED, *numbers))

    return {name: partial(applied, name) for name in names.split()}


def along(names, dims, domain=lambda a: a):
    def applied(name, a, b, c):
        found = getattr(torch, name)(domain(a), dim=c(*dims), keepdim=c(False, True))
        return found[0] if isinstance(found, tuple) else found

    return {name: partial(applied, name) for name in names.split()}


LOWERED = {
    **unary("neg abs sign sgn exp expm1 exp2 sigmoid sin cos tan atan sinh cosh tanh asinh erf erfc square"),
    **unary("floor ceil trunc round frac relu silu logsigmoid logical_not"),
    **unary("sqrt rsqrt log log1p log2 log10 lgamma reciprocal", lambda a: a.abs() + 0.25),
    **unary("asin acos atanh", lambda a: a / (1 + a.abs())),
    **unary("acosh", lambda a: 1.5 + a.abs()),
    **unary("isnan isinf isposinf isneginf isfinite", lambda a: (a.detach() * 2).round().log() / MASK),
    **binary("mul lt le gt ge eq ne", 0.5, 2),
    **binary("maximum minimum max min logaddexp logical_and logical_or logical_xor"),
    **along("sum mean", DIMS),
    **along("amax amin logsumexp", DIMS[:3]),
    **along("any all", [*DIMS, ()], lambda a: a.relu()),
    **along("prod", DIMS[:2]),
    "hypot": lambda a, b, c: c(torch.hypot, torch.atan2)(a, b.abs() + 1),
    "add": lambda a, b, c: c(torch.add, torch.sub, torch.rsub)(a, c(b, 2, INDEX), alpha=c(1, -3)),
    "div": lambda a, b, c: torch.div(
        a, c(b.abs() + 1, b[0, 0].exp(), 10, FIXED), rounding_mode=c(None, "trunc")
    ),
    "quotient": lambda a, b, c: c(a, 3, count(a)[:, None]) / c(b.exp(), b[0, 0].exp(), FIXED) + a / 7,
    "remainder": lambda a, b, c: c(torch.remainder, torch.fmod)(3 * a, c(1.5, -2, b.abs() + 0.5, FIXED)),
    "remainder of a number": lambda a, b, c: aten.remainder.Scalar_Tensor(2.3, a.detach().abs() + 0.5),
    "pow": lambda a, b, c: (a.abs() + 0.5) ** c(0, 1, 2, 3, 4, 0.5, -0.5, -1, -2, 1.7, b, b[0], FIXED),
    "whole powers": lambda a, b, c: a ** c(0, 2, 5, torch.full((2, 1, 1), 3.0), INDEX) + c(2, 0.5) ** b,
    "addcmul": lambda a, b, c: c(torch.addcmul, torch.addcdiv)(a, b, a.exp(), value=c(1, 0.3)),
    "lerp": lambda a, b, c: torch.lerp(a, b, c(0.3, 2, a.sigmoid())),
    "logit": lambda a, b, c: a.sigmoid().logit(c(None, 0.0, 0.2)),
    "xlogy": lambda a, b, c: c(torch.xlogy, special.xlog1py)(
        *c((a, b.exp()), (INDEX, b.exp()), (2, b.exp()), (a, 3.0))
    ),
    "xlogy at edges": lambda a, b, c: c(torch.xlogy, special.xlog1py)(
        c(INDEX, a.relu()), b.sqrt() - 1
    ).detach(),
    "softplus": lambda a, b, c: F.softplus(a * c(1, 30), beta=c(1, 2.5, -1), threshold=c(20, 1)),
    "leaky_relu": lambda a, b, c: F.leaky_relu(a, c(0.01, 2.0)),
    "gelu": lambda a, b, c: F.gelu(a, approximate=c("none", "tanh")),
    "elu": lambda a, b, c: c(F.elu, partial(F.elu, alpha=0.3), F.selu)(a),
    "clamp": lambda a, b, c: a.clamp(*c((0.5, None), (None, 0), (-1, 0.5), (1, 0), (b, None), (b, b + 1))),
    "clamp one side": lambda a, b, c: c(torch.clamp_min, torch.clamp_max)(a, c(0.5, FIXED)),
    "nan_to_num": lambda a, b, c: (a.detach().round().log() / MASK).nan_to_num(*c((), (1, 2, -3))).atan(),
    "mvlgamma": lambda a, b, c: torch.mvlgamma(a.abs() + 2, c(1, 3)),
    "where": lambda a, b, c: torch.where(c(a > b, MASK), c(a, 1.5, INDEX), c(b, 0)) + a,
    "masked_fill": lambda a, b, c: a.masked_fill(c(b > 0, MASK), c(2.0, -1)),
    "logic": lambda a, b, c: c(torch.bitwise_and, torch.bitwise_or, torch.bitwise_xor)(
        ~(a > 0), c(b > 0, True)
    ),
    "truths": lambda a, b, c: torch.where(a > b, (a > 0) * (b > 0), MASK),
    "integers": lambda a, b, c: c(torch.abs, torch.neg, lambda k: k % -3, lambda k: k.cumsum(0) * 2)(
        count(a)
    ),
    "casts": lambda a, b, c: (3 * a).to(c(torch.long, torch.bool, torch.float32)),
    "sum as": lambda a, b, c: c(a.float(), a > 0).sum(0, dtype=torch.float64),
    "float32": lambda a, b, c: c(lambda x: x * 0.1 + 0.3, lambda x: x / 10 <= 0.3)(count(a).float()),
    "thresholds": lambda a, b, c: c(
        lambda k: k / 10 <= 0.7,
        lambda k: k.double() * 0.1 - 0.7 > 0,
        lambda k: (k / 49 * 49).floor(),
        lambda k: (a[:2].repeat(1, 5) > 0).double().mean(1) >= 0.75,
        lambda k: a.clamp(max=0.3) / 3 * 3 >= 0.3,
    )(count(a)),
    "detach": lambda a, b, c: a.detach() * a,
    "extremes": lambda a, b, c: c(torch.max, torch.min, torch.prod, torch.sum, torch.mean)(a + FIXED),
    "extremes along": lambda a, b, c: c(torch.max, torch.min)(a + FIXED, c(0, 1), c(False, True)).values,
    "variance": lambda a, b, c: c(torch.var, torch.std)(
        a + FIXED, c(*DIMS), correction=c(0, 1, 1.5), keepdim=c(False, True)
    ),
    "softmax": lambda a, b, c: c(torch.softmax, torch.log_softmax)(a + c(0, 1e17), c(0, -1)),
    "norm": lambda a, b, c: linalg.vector_norm(
        c(a, a.relu()), c(0, 1, 2, 3.5, INF, -INF), c(*DIMS), c(False, True)
    ),
    "scan": lambda a, b, c: c(torch.cumsum, torch.cumprod)(*c((a, 0), (a, -1), (spread(a, 2, 37).cos(), 1))),
    "sort": lambda a, b, c: torch.sort(
        a + FIXED, dim=c(0, -1), descending=c(False, True), **c({}, {"stable": True})
    )[0],
    "sort with NaN": lambda a, b, c: a.detach().sqrt().sort(descending=c(False, True))[0],
    "cells": lambda a, b, c: (DATA.flatten()[:200] - a.flatten()[ROWS]).square().sum(),
    "products": multiplied,
    "vector products": lambda a, b, c: c(a, FIXED, a[0], FIXED[0]) @ b[1],
    "added products": lambda a, b, c: torch.addmm(a[:, :3], a, b.T, beta=c(1, 0, 2), alpha=c(1, -0.5)),
    "conv1d": lambda a, b, c: F.conv1d(
        *c((spread(a, 2, 4, 9), spread(FIXED, 6, 2, 3)), (spread(FIXED, 1, 4, 9), spread(b, 6, 2, 3))),
        c(None, spread(b, 6)),
        *c((1, 0, 1), (2, 1, 2)),
        groups=2,
    ),
    "conv2d": lambda a, b, c: F.conv2d(
        spread(a, 1, 2, 5, 6), spread(b, 3, 2, 2, 3), None, *c((1, 0), ((2, 1), (0, 1)))
    ),
    "cholesky": lambda a, b, c: (
        linalg.cholesky_ex(definite(a, c(1, 3, 8, 21), *c((), (2,))), upper=c(False, True)).L
    ),
    "failed cholesky": lambda a, b, c: linalg.cholesky_ex(definite(a, 10) - 1.3 * torch.eye(10)).info,
    "solve_triangular": solved,
    "cholesky_solve": lambda a, b, c: c(
        partial(torch.cholesky_solve, spread(b, 9, 2)), torch.cholesky_inverse
    )(*c((triangle(a, 9).tril(), False), (triangle(a, 9).triu(), True))),
    "extreme truths": lambda a, b, c: c(torch.max, torch.min)(a > 0, 1).values,
    "layout": lambda a, b, c: c(
        a.T, a.flip(0, 1), a.roll(2, 1), a.repeat(2, 1), a.expand(2, 3, 4), a[1:, ::2], a[:0]
    ),
    "pieces": lambda a, b, c: c(a.unbind(1), a.split(2), a.split([1, 3], 1), a.unfold(1, 2, 1))[1],
    "joined": lambda a, b, c: c(torch.cat, torch.stack)([a, c(FIXED, b > 0, INDEX), b], c(0, -1)),
    "triangles": lambda a, b, c: c(torch.tril, torch.triu, torch.diagonal, torch.diag_embed)(a, c(0, 1, -1)),
    "pad": lambda a, b, c: F.pad(c(a, (3 * a).long()), c((1, 2), (-1, 0, 1, 1)), value=c(None, 1.5)),
    "index": lambda a, b, c: c(
        a[ORDER], a[INDEX, -INDEX], a[MASK], a.gather(0, INDEX), a.index_select(1, ORDER)
    ),
    "scatter": lambda a, b, c: c(
        lambda: a.scatter(0, ORDER[:, None], b[:, :1]),
        lambda: a.scatter_add(0, INDEX, b),
        lambda: a.scatter_add(0, INDEX[:2, :3], b.detach()),
        lambda: a.index_add(0, INDEX[:, 0], b, alpha=2),
        lambda: a.index_copy(0, ORDER, b),
        lambda: a.index_put((ORDER[:2],), b[0]),
        lambda: a.index_put((INDEX[:, 0],), b, accumulate=True),
        lambda: a.select_scatter(b[0].detach(), 0, 1),  # under vmap torch triples this gradient
        lambda: a.slice_scatter(b[:, :2], 1, 1, 3),
        lambda: a.diagonal_scatter(b[:, 0]),
    )(),
    "scatter with add": lambda a, b, c: a.detach().scatter(0, INDEX, b.detach(), reduce="add"),
    "written": written,
    "written integers": written_integers,
}
# These have no rule, or have arguments or dtypes that their rule does not know.
CALLED = {
    **unary("erfinv ndtri digamma", lambda a: a.sigmoid() * 0.9 + 0.05),
    **unary("i0e sinc hardtanh mish signbit"),
    **binary("copysign fmax"),
    **along("median argmax argmin", DIMS[:2], lambda a: a + FIXED),
    "indices at ties": lambda a, b, c: c(torch.max, torch.min, torch.sort)(a.round(), c(0, 1)).indices,
    "long sort": lambda a, b, c: spread(a, 2, 40).sort(c(0, 1), c(False, True)).values,
    "topk": lambda a, b, c: c(torch.topk, torch.kthvalue)(a + FIXED, 2, c(0, -1))[c(0, 1)],
    "cummax": lambda a, b, c: c(lambda x, d: x.cummax(d)[0], torch.logcumsumexp)(a + FIXED, c(0, 1)),
    "floor division": lambda a, b, c: c(a.detach(), count(a)) // c(0.1, 3),
    "rounding": lambda a, b, c: a.round(decimals=1),
    "small norms": lambda a, b, c: linalg.vector_norm(a.abs() + 1, c(0.5, -2), 1),
    "steps": lambda a, b, c: c(
        lambda k: 2**k >= 512,
        lambda k: k.log() / math.log(3) >= 2,
        lambda k: ((a > 0) * 0.1).sum() <= 0.6,
        lambda k: (k - 7).lgamma() == 0,
    )(count(a).double()),
    "small integers": lambda a, b, c: count(a).to(c(torch.uint8, torch.int8)) * 50,
    "other dtypes": lambda a, b, c: c(
        lambda: (a > 0) + (b > 0),
        lambda: (3 * a.detach()).sum(1, dtype=torch.long),
        lambda: count(a) & 5,
        lambda: a.detach().half(),
    )(),
    "scatter with reduce": lambda a, b, c: c(
        lambda: a.detach().scatter(0, INDEX, b.detach(), reduce="multiply"),
        lambda: a.scatter(0, INDEX, 2.0),
        lambda: a.scatter_reduce(0, INDEX, b + FIXED, "amax"),
        lambda: a.scatter_reduce(0, INDEX, b, "mean", include_self=False),
    )(),
    "lookup": lambda a, b, c: c(DATA[0], spread(b, 40))[torch.searchsorted(DATA[1, :9].sort()[0], a)],
    "gather": lambda a, b, c: b.gather(c(0, 1), (a > 0).long() + (a > 1)),
    "bucketize": lambda a, b, c: torch.bucketize(a, torch.tensor([-1.0, 0.0, 0.5]), right=c(False, True)),
    "solve": lambda a, b, c: (
        linalg.solve_ex(
            *c((definite(a, 4), b.T), (definite(a, 4), FIXED[0]), (definite(a, 4, 3), spread(b, 3, 4, 2)))
        ).result
    ),
    "matrices": lambda a, b, c: c(
        lambda m: linalg.inv_ex(m)[0],
        torch.det,
        torch.logdet,
        linalg.eigvalsh,
        linalg.svdvals,
        linalg.matrix_exp,
    )(definite(a, 3, *c((), (2,))) / 3),
    "cdist": lambda a, b, c: torch.cdist(a, b + FIXED, c(1.0, 2.0)),
    "fft": lambda a, b, c: torch.fft.irfft(torch.fft.rfft(a) * c(torch.fft.rfft(b).conj(), 1j), 4),
    "reflected": lambda a, b, c: F.pad(a, (2, 1), c("reflect", "replicate")),
    "transposed convolution": lambda a, b, c: F.conv_transpose1d(a[None], b[:, None]),
    "in place": lambda a, b, c: (a.sigmoid() * 0.9).erfinv_().mul_(2),
}
OPERATIONS = LOWERED | CALLED


def chosen(operation, picks, a, b):
    """The operation with the choices in `picks`, and after them the first; and how many each choice had."""
    counts = []

    def choose(*options):
        counts.append(len(options))
        return options[picks[len(counts) - 1] % len(options) if len(counts) <= len(picks) else 0]

    return operation(a, b, choose), counts


def variants(operation):
    """Every combination of an operation's choices."""
    picks = []
    while True:
        counts = chosen(operation, picks, FIXED, FIXED.flip(0))[1]
        yield (picks := picks + [0] * (len(counts) - len(picks)))
        while picks and picks[-1] == counts[len(picks) - 1] - 1:
            picks = picks[:-1]
        if not picks:
            return
        picks = [*picks[:-1], picks[-1] + 1]


def single(operation, picks):
    return lambda x: chosen(operation, picks, *x.reshape(2, *SHAPE))[0].double().flatten()


def generated(seed):
    """Two to six operations, each of which reads the inputs or earlier results."""
    rng = random.Random(seed)
    steps = [
        (rng.choice(list(OPERATIONS)), [rng.randrange(60) for _ in range(6)], size - 1, rng.randrange(size))
        for size in range(2, rng.randint(4, 8))
    ]

    def function(x):
        values = list(x.reshape(2, *SHAPE))
        for name, picks, first, second in steps:
            found = chosen(OPERATIONS[name], picks, values[first], values[second])[0].double()
            found = torch.cat([found.flatten().nan_to_num(0.3, 2.0, -2.0), values[0].flatten()])[:12]
            # Bounded, and away from the ties that one operation's rounding would decide for the next.
            values.append(found.asinh().reshape(SHAPE) / 2 + values[len(values) % 2].cos() * FIXED)
        return torch.stack(values[2:]).flatten()

    function.steps = steps
    return function


def tape_of(function, dim=DIM):
    def batched(rows, size):
        return {"": torch.vmap(function)(rows[""])}

    with warnings.catch_warnings(action="ignore"):
        return simplified(
            record(batched, {"": DATA.flatten()[: 3 * dim].reshape(3, dim)}), differentiable=True
        )


def graph_of(function, dim=DIM):
    graph = Graph()
    point = graph.input(dim)
    return point, lower(tape_of(function, dim), graph, {"": point})[""]


def compare(function, points, forms, tolerance=1e-9):
    """Assert that kernels of these forms give torch's values and gradients. Returns the last."""
    point, values = graph_of(function)
    weights = torch.arange(len(values.ids), dtype=torch.float64).cos()
    outputs = [values, gradient(values, point, point.graph.array(weights.numpy()))]
    with warnings.catch_warnings(action="ignore"):
        expected = torch.vmap(function)(varied := points.clone().requires_grad_())
    slopes = torch.zeros_like(points)
    if expected.requires_grad:
        slopes = torch.autograd.grad((expected * weights).sum(), varied, materialize_grads=True)[0]
    is_defined = slopes.isfinite().all(1) & expected.isfinite().all(1)
    for form in forms:
        kernel = Kernel([point], outputs, native=form != "torch")
        kernel.specialise(INF if form == "loops" else 0)
        assert kernel.build() == (form != "torch") and not kernel.obstacle
        found, found_slopes = kernel(points)
        close = partial(torch.testing.assert_close, rtol=tolerance, atol=tolerance, equal_nan=True)
        close(found, expected.detach(), msg=lambda text, form=form: f"Values as {form}: {text}")
        close(
            found_slopes[is_defined],
            slopes[is_defined],
            msg=lambda text, form=form: f"Slopes as {form}: {text}",
        )
    return kernel


def check_generated(seed, forms):
    function = generated(seed)
    points = torch.randn(11, DIM, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    is_single = any(
        step.outputs.dtype == torch.float32
        for step in tape_of(function).steps
        if hasattr(step.outputs, "dtype")
    )
    compare(function, points, forms, 1e-5 if is_single else 1e-8)


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    failures = 0
    for seed in range(int(sys.argv[1])):
        try:
            check_generated(seed, ["bytecode", *(["loops", "torch"] if seed % 10 == 0 else [])])
        except Exception as error:
            failures += 1
            print(seed, [step[0] for step in generated(seed).steps], " ".join(repr(error).split())[:300])
    print(f"{failures} of {sys.argv[1]} programs differ from torch")
