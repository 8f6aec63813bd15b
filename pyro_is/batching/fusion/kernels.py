"""Running a graph on many draws: compiled by the system's C compiler, or with torch where there is none."""

import ctypes
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_is.batching.checkpoints import checkpoint
from pyro_is.batching.fusion.bytecode import bytecode
from pyro_is.batching.fusion.compiling import compiler, library_of
from pyro_is.batching.fusion.graph import Array, Graph, Ids, Node
from pyro_is.batching.fusion.loops import program
from pyro_is.batching.fusion.primitives import PRIMITIVES

SPECIALISING_WORK, SPECIALISING_NODE_WORK = 3e9, 4e6  # multiplications in the time that compiling takes
WORK_BETWEEN_CHECKPOINTS = 2e8
TORCH_ELEMENTS = 2**17  # of the widest node, in a batch that torch runs
ALIGNMENT = 64  # bytes, of the widest vectors


class Kernel:
    """A function from float64 matrices with a row for each draw to such matrices.

    `work` is the cost of one draw, in multiplications. With `native` it runs in C, if there is a compiler: as
    bytecode, or once `specialise` has been called, as loops of its own.
    """

    def __init__(self, inputs: Sequence[Array], outputs: Sequence[Array], native: bool = True) -> None:
        self.graph = graph = inputs[0].graph
        self.inputs = [graph.node_of(array.ids[0]) for array in inputs]
        self.outputs = [graph.stored(array.ids.ravel()) for array in outputs]
        self.nodes = [node for node in graph.needed_for(*self.outputs) if node.op != "input"]
        self.work = work(self.nodes) + 4 * sum(node.size for node in self.inputs)
        self._native, self.is_specialised = native, False
        self._run: Callable[[list[Tensor]], None] | None = None

    def __getstate__(self) -> dict[str, Any]:
        """Without the loaded code, which another process builds anew."""
        return vars(self) | {"_run": None}

    def specialise(self, draws: float = math.inf) -> None:
        """Compile the graph itself when it is next run, if that many draws repay it."""
        cost = SPECIALISING_WORK + SPECIALISING_NODE_WORK * len(self.nodes)
        if not self.is_specialised and draws * self.work >= cost:
            self.is_specialised, self._run = True, None

    def build(self) -> bool:
        """Build the function now, if need be, and tell whether it runs in C."""
        if self._run is None:
            self._run = (_compiled(self) if self._native else None) or _Interpreter(self)
        return not isinstance(self._run, _Interpreter)

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        self.build()
        assert self._run is not None
        size, batch = len(inputs[0]), 8 * max(1, int(WORK_BETWEEN_CHECKPOINTS / self.work / 8))
        arrays = [x.contiguous() for x in inputs]
        for array, node in zip(arrays, self.inputs, strict=True):
            if array.shape != (size, node.size) or array.dtype != torch.float64 or not array.is_cpu:
                raise RuntimeError(
                    f"A kernel needs {node.size} float64 columns on the CPU, not {array.shape}."
                )
        arrays += [torch.empty(size, len(ids), dtype=torch.float64, device="cpu") for ids in self.outputs]
        for start in range(0, size, batch):
            checkpoint()
            self._run(arrays if size <= batch else [x[start : start + batch] for x in arrays])
        return arrays[len(inputs) :]


def work(nodes: list[Node]) -> int:
    """The cost of these nodes for one draw, in multiplications."""

    def cost(node: Node) -> int:
        if node.op == "matmul":
            return node.size * node.detail.shape[1]
        return node.length * (PRIMITIVES[node.op].cost if node.op in PRIMITIVES else 3)

    return sum(map(cost, nodes))


def _compiled(kernel: Kernel) -> Callable[[list[Tensor]], None] | None:
    if compiler() is None:
        return None
    write = program if kernel.is_specialised else bytecode
    source, numbers, indices, vectors = write(kernel.graph, kernel.inputs, kernel.nodes, kernel.outputs)
    if (library := library_of(source)) is None:
        return None
    function, pointers = library.run, ctypes.c_void_p * (len(kernel.inputs) + len(kernel.outputs))
    function.argtypes, function.restype = [ctypes.c_long, *[ctypes.c_void_p] * 4], None
    workspace = np.zeros(8 * library.lanes() * vectors + ALIGNMENT, dtype=np.uint8)
    tables = [workspace[-workspace.ctypes.data % ALIGNMENT :], numbers, indices]
    addresses = [table.ctypes.data for table in tables]

    def run(arrays: list[Tensor], _kept_alive: Any = tables) -> None:
        function(len(arrays[0]), pointers(*[x.data_ptr() for x in arrays]), *addresses)

    return run


class _Interpreter:
    """Runs a kernel's nodes in turn, on matrices with a column for each draw."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel, graph = kernel, kernel.graph
        self.operands = {node: [_reader(graph, ids) for ids in node.args] for node in kernel.nodes}
        self.results = [_reader(graph, ids) for ids in kernel.outputs]
        last = {
            source: node for node in kernel.nodes for ids in node.args for source, _ in graph.sources(ids)
        }
        kept = {source for ids in kernel.outputs for source, _ in graph.sources(ids)}
        self.done: dict[Node, list[Node]] = {}
        for source, node in last.items():
            self.done.setdefault(node, []).extend([] if source in kept else [source])
        self.batch = max(8, TORCH_ELEMENTS // max(node.length for node in [*kernel.inputs, *kernel.nodes]))

    def __call__(self, arrays: list[Tensor]) -> None:
        inputs = self.kernel.inputs
        for rows in zip(*(x.split(self.batch) for x in arrays), strict=True):
            checkpoint()
            values, size = (
                {node: x.T.contiguous() for node, x in zip(inputs, rows, strict=False)},
                len(rows[0]),
            )
            for node, readers in self.operands.items():
                values[node] = _evaluated(node, [read(values, size) for read in readers], size)
                for source in self.done.get(node, ()):
                    del values[source]
            for target, read in zip(rows[len(inputs) :], self.results, strict=True):
                target.copy_(read(values, size).T)


def _evaluated(node: Node, operands: list[Tensor], size: int) -> Tensor:
    if node.op in PRIMITIVES:
        return PRIMITIVES[node.op].function(*operands).expand(node.size, size)
    operand = operands[0].expand(node.length, size)
    if node.op == "matmul":
        return (torch.from_numpy(node.detail) @ operand.reshape(node.detail.shape[1], -1)).reshape(-1, size)
    if node.op == "cumsum":
        return operand.reshape(-1, node.detail, size).cumsum(1).reshape(-1, size)
    if node.size == 1:
        return operand.sum(0, keepdim=True) if node.op == "sum" else operand.amax(0, keepdim=True)
    result, into = operand.new_zeros(node.size, size), torch.from_numpy(node.detail)[:, None].expand(-1, size)
    return result.scatter_reduce_(0, into, operand, "sum" if node.op == "sum" else "amax", include_self=False)


def _reader(graph: Graph, ids: Ids) -> Callable[[dict[Node, Tensor], int], Tensor]:
    """How to get an array from the nodes' values. The result may need broadcasting."""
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
