"""The sum over all labels, and draws of them, against a list of every state."""

import itertools
import math

import numpy as np
import pytest
import torch

from pyro_is.density.enumeration import StructureVaries
from pyro_is.density.sum_product import Factor, SumProduct, Variable

ONE, ROWS, CELLS = (1, 1), (2, 1), (2, 2)


def planned(variables, terms):
    """`terms` are scopes, each with the shape of its items."""
    factors, end = [], 0
    for scope, shape in terms:
        shape = (*(variables[each].size for each in scope), *shape)
        factors.append(Factor(scope, np.arange(end, end := end + math.prod(shape)).reshape(shape)))
    return SumProduct(variables, factors, end), factors, end


def every_state(variables, factors, table):
    """The states, as rows of labels, and their log products."""
    states = np.array(
        list(itertools.product(*(range(size) for size, shape in variables for _ in range(math.prod(shape)))))
    )
    ends = np.cumsum([math.prod(shape) for _, shape in variables])
    values = [x.reshape(-1, *v.shape) for x, v in zip(np.split(states, ends[:-1], 1), variables, strict=True)]
    terms = (table[x.places[(*(values[v] for v in x.scope), *np.indices(x.shape))]] for x in factors)
    return states, sum(term.sum((1, 2)) for term in terms)


def random_problem(seed):
    """Variables outside and inside nested plates, with factors among up to three of them."""
    rng = np.random.default_rng(seed)
    shapes = [[ONE] * 9, [ONE, ROWS, ROWS, ONE, ROWS], [CELLS, ONE, ROWS, ROWS]][seed % 3]
    variables = [Variable(int(rng.integers(1, 4)), shape) for shape in shapes]
    scopes = [(each,) for each in range(len(shapes))]
    scopes += [tuple(sorted(rng.choice(len(shapes), rng.integers(2, 4), False).tolist())) for _ in range(5)]
    least = [max(shapes[each] for each in scope) for scope in scopes]
    return variables, [(s, CELLS if rng.random() < 0.2 else x) for s, x in zip(scopes, least, strict=True)]


@pytest.mark.parametrize("seed", range(12))
def test_sums_and_draws_agree_with_every_state(seed):
    variables, terms = random_problem(seed)
    plan, factors, entries = planned(variables, terms)
    table = torch.randn(entries, dtype=torch.float64)
    states, log_products = map(torch.from_numpy, every_state(variables, factors, table.numpy()))
    total, conditionals = plan.conditionals(table[:, None])
    assert float(total) == pytest.approx(float(log_products.logsumexp(0)), abs=1e-10)

    picks, log_probs = plan.draw(conditionals.expand(-1, 4000))
    assert torch.allclose(table[plan.lookup(factors)(picks)].sum(0), total + log_probs)
    exact = log_products.softmax(0) @ states.double()
    assert (picks.double().mean(1) - exact).abs().max() < 4.5 / math.sqrt(4000)


@pytest.mark.parametrize("size", [2, 3, 12])
def test_a_long_chain_has_the_value_and_gradient_of_a_forward_pass(size):
    steps = 70
    plan, _, entries = planned([Variable(size, ONE)] * steps, [((t, t + 1), ONE) for t in range(steps - 1)])
    table = (30 * torch.randn(entries, dtype=torch.float64)).requires_grad_()
    forward = torch.zeros(size, dtype=torch.float64)
    for moves in table.reshape(-1, size, size):
        forward = (forward[:, None] + moves).logsumexp(0)
    found, exact = plan.total(table[:, None])[0], forward.logsumexp(0)
    assert torch.allclose(found, exact)
    assert torch.allclose(*(torch.autograd.grad(x, table)[0] for x in (found, exact)))


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        ([0.0, -math.inf], [1.0, math.nan], 1.0),
        ([0.0, 0.0], [1.0, math.nan], math.nan),
        ([0.0, -math.inf], [-math.inf, 0.0], -math.inf),
    ],
)
def test_nan_counts_only_where_the_labels_are_possible(first, second, expected):
    plan = planned([Variable(2, ONE)], [((0,), ONE)] * 2)[0]
    found = plan.total(torch.tensor([*first, *second], dtype=torch.float64)[:, None])
    assert float(found) == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    ("variables", "terms"),
    [
        ([Variable(2, ONE)] * 20, [(pair, ONE) for pair in itertools.combinations(range(20), 2)]),
        ([Variable(2, ROWS), Variable(2, (1, 2))], [((0, 1), CELLS)]),
    ],
)
def test_labels_that_all_meet_are_refused(variables, terms):
    with pytest.raises(StructureVaries, match="meet too many"):
        planned(variables, terms)
