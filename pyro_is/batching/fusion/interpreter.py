"""Running a graph with torch, a node at a time, where it cannot run in C."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from pyro_is.batching.checkpoints import checkpoint
from pyro_is.batching.fusion.graph import Graph, Node
from pyro_is.batching.fusion.ids import Ids
from pyro_is.batching.fusion.layout import read_by
from pyro_is.batching.fusion.primitives import PRIMITIVES

TORCH_ELEMENTS, FEWEST_DRAWS = 2**17, 8  # of the widest node in a batch, and of a batch
MOST_ELEMENTS = 2**21  # of the widest node, beyond which a batch has fewer draws


class Interpreter:
    """Fills a kernel's outputs from its inputs. A node's values are a matrix with a column for each draw."""

    def __init__(self, graph: Graph, inputs: list[Node], nodes: list[Node], outputs: list[Ids]) -> None:
        self.inputs, self.results = inputs, [_reader(graph, ids) for ids in outputs]
        self.operands = {node: [_reader(graph, ids) for ids in node.args] for node in nodes}
        last = {source: node for node in nodes for sources in node.sources for source in sources}
        kept = set(read_by(graph, outputs))
        self.done: dict[Node, list[Node]] = {}
        for source, node in last.items():
            self.done.setdefault(node, []).extend([] if source in kept else [source])
        widest = max(max(node.length, node.size) for node in [*inputs, *nodes])
        self.batch = max(1, TORCH_ELEMENTS // widest, min(FEWEST_DRAWS, MOST_ELEMENTS // widest))

    def __call__(self, inputs: list[Tensor], outputs: list[Tensor]) -> None:
        for rows in zip(*(x.split(self.batch) for x in inputs + outputs), strict=True):
            checkpoint()
            size = len(rows[0])
            values = {node: x.T.contiguous() for node, x in zip(self.inputs, rows, strict=False)}
            for node, readers in self.operands.items():
                values[node] = _evaluated(node, [read(values, size) for read in readers], size)
                for source in self.done.get(node, ()):
                    del values[source]
            for target, read in zip(rows[len(inputs) :], self.results, strict=True):
                target.copy_(read(values, size).T)


def _evaluated(node: Node, operands: list[Tensor], size: int) -> Tensor:
    if node.op in PRIMITIVES:
        return PRIMITIVES[node.op].function(*operands).expand(node.size, size)
    if node.op in ("dense", "call"):
        pairs = zip(operands, node.args, strict=True)
        return node.detail(*(x.expand(len(ids), size).T for x, ids in pairs)).T
    operand = operands[0].expand(node.length, size)
    if node.op == "cumsum":
        return operand.reshape(-1, node.detail, size).cumsum(1).reshape(-1, size)
    if node.size == 1:
        return operand.sum(0, keepdim=True) if node.op == "sum" else operand.amax(0, keepdim=True)
    result, into = operand.new_zeros(node.size, size), torch.from_numpy(node.detail)[:, None].expand(-1, size)
    return result.scatter_reduce_(0, into, operand, "sum" if node.op == "sum" else "amax", include_self=False)


def _reader(graph: Graph, ids: Ids) -> Callable[[dict[Node, Tensor], int], Tensor]:
    """How to get an array from the nodes' values. The result may need broadcasting."""
    if not len(ids):
        return lambda values, size: torch.empty(0, size, dtype=torch.float64, device="cpu")
    if ids.min() == ids.max():
        ids = ids[:1]
    if ids.max() <= 0:
        numbers = torch.from_numpy(graph.values(ids))[:, None]
        return lambda values, size: numbers
    parts = [
        (node, torch.from_numpy(np.arange(len(ids))[places]), torch.from_numpy(ids[places] - node.start))
        for node, places in graph.sources(ids)
    ]
    first, places, rows = parts[0]
    if first.is_read_in_order(ids):
        return lambda values, size: values[first]
    if len(places) == len(ids):
        return lambda values, size: values[first].index_select(0, rows)

    def join(values: dict[Node, Tensor], size: int) -> Tensor:
        result = values[first].new_zeros(len(ids), size)
        for node, places, rows in parts:
            result[places] = values[node].index_select(0, rows)
        return result

    return join
