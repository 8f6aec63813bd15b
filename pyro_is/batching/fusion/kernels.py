"""Running a graph on many draws: compiled by the system's C compiler, or with torch where there is none."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from pyro_is.batching.fusion.bytecode import SOURCE, bytecode
from pyro_is.batching.fusion.compiling import library_of
from pyro_is.batching.fusion.graph import Array, Node, Unfusable
from pyro_is.batching.fusion.ids import Ids
from pyro_is.batching.fusion.interpreter import Interpreter
from pyro_is.batching.fusion.layout import stages_of
from pyro_is.batching.fusion.leapfrog import InverseMass, Phase
from pyro_is.batching.fusion.loops import program
from pyro_is.batching.fusion.native import Native
from pyro_is.batching.fusion.primitives import PRIMITIVES
from pyro_is.batching.fusion.unrolling import unrolled
from pyro_is.batching.tracing.traced import CHECKED_DRAWS, are_close

SPECIALISING_WORK, SPECIALISING_NODE_WORK = 3e9, 4e6  # multiplications in the time that compiling takes
BYTECODE_WORK = 3000  # the same for each element of each node, to write it as bytecode and give it memory


class Kernel:
    """A function from float64 matrices with a row for each draw to such matrices.

    `work` is the cost of one draw, in multiplications, and `calls` has the routines that torch runs for it.
    With `native` it runs in C: as bytecode, or once `specialise` has been called, as loops of its own, which
    must repeat the bytecode's first results. Where it cannot, `obstacle` says why. A log density's kernel may
    name the `slopes` behind its gradient, so that leapfrog steps can skip the rest.
    """

    def __init__(
        self,
        inputs: Sequence[Array],
        outputs: Sequence[Array],
        native: bool = True,
        slopes: Array | None = None,
    ) -> None:
        self.graph = graph = inputs[0].graph
        self.inputs = [graph.node_of(array.ids[0]) for array in inputs]
        self.outputs = [array.ids.ravel() for array in outputs]
        for ids in filter(len, self.outputs):
            graph.check(ids)
        self.nodes, self.outputs = self._planned(self.outputs)
        if any(node.op == "input" for node in self.nodes):
            raise ValueError("A kernel's outputs depend on an input that it is not given.")
        self.calls = [node.detail for node in self.nodes if node.op == "call"]
        self.work = work(self.nodes) + 4 * sum(node.size for node in self.inputs)
        self._slopes = [slopes.ids] if slopes else []
        self.obstacle: str | None = None
        self._native = native
        self._run: Native | Interpreter | None = None
        self._first_call: list[list[Tensor]] = []  # some rows of its inputs, and of its outputs
        self._compiling_work = SPECIALISING_WORK + SPECIALISING_NODE_WORK * len(self.nodes)
        self.is_specialised = BYTECODE_WORK * sum(node.length for node in self.nodes) >= self._compiling_work

    def __getstate__(self) -> dict[str, Any]:
        """Without the loaded code, which another process builds anew."""
        return vars(self) | {"_run": None}

    def specialise(self, draws: float = math.inf) -> None:
        """Compile the graph itself when it is next run, if that many draws repay it."""
        if not self.is_specialised and draws * self.work >= self._compiling_work:
            self.is_specialised, self._run = True, None

    def build(self, or_interpret: bool = True) -> bool:
        """Build the function now, if need be, and tell whether it runs in C."""
        if self._run is None and self._native:
            self._run = self._compiled()
        if self._run is None and or_interpret:
            self._run = Interpreter(self.graph, self.inputs, self.nodes, self.outputs)
        return isinstance(self._run, Native)

    def _planned(self, outputs: list[Ids]) -> tuple[list[Node], list[Ids]]:
        """The nodes to compute, and the outputs without constants."""
        outputs = [self.graph.stored(ids) if len(ids) else ids for ids in outputs]
        return [node for node in self.graph.needed_for(*outputs) if node not in self.inputs], outputs

    def _as_bytecode(self) -> Native:
        stages = stages_of(self.inputs, self.nodes, self.outputs)
        return Native(bytecode(self.graph, stages), stages, self.work)

    def _as_loops(self) -> Native:
        found, count = unrolled(self.graph, self.outputs + self._slopes), len(self.outputs)
        nodes, outputs = self._planned(found[:count])
        for_value = set(nodes).difference(self.graph.needed_for(*found[count:])) if self._slopes else set()
        stages = stages_of(self.inputs, nodes, outputs)
        run = Native(program(self.graph, stages, for_value), stages, self.work)
        if self._first_call:
            inputs, expected = self._first_call
            run(inputs, results := [torch.empty_like(x) for x in expected])
            if not are_close(dict(enumerate(results)), dict(enumerate(expected)), len(inputs[0]), True):
                raise Unfusable("the C compiler's code gives wrong values")
        return run

    def _compiled(self) -> Native | None:
        for form in (self._as_loops, self._as_bytecode) if self.is_specialised else (self._as_bytecode,):
            try:
                library_of(SOURCE)
                return form()
            except Unfusable as error:
                self.obstacle = str(error)
            except MemoryError:
                self.obstacle = "it is too large for the memory"
                break
        return None

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        if self._run is None:
            self.build()
        assert self._run is not None
        size, arrays = (
            inputs[0].shape[0],
            [(x.detach() if x.requires_grad else x).contiguous() for x in inputs],
        )
        for array, node in zip(arrays, self.inputs, strict=True):
            if array.shape != (size, node.size) or array.dtype != torch.float64 or not array.is_cpu:
                raise RuntimeError(
                    f"A kernel needs {node.size} float64 columns on the CPU, not {array.shape}."
                )
        outputs = [arrays[0].new_empty((size, len(ids))) for ids in self.outputs]
        if size:
            self._run(arrays, outputs)
            if not (self._first_call or self.is_specialised):
                self._first_call = [[x[:CHECKED_DRAWS].clone() for x in part] for part in (arrays, outputs)]
        return outputs

    def leapfrog(self, mass: InverseMass, start: Phase, step_sizes: Tensor, steps: int) -> Phase | None:
        """For a kernel from a point to a log density and its gradient; None unless all of it runs in C."""
        if self.calls or not self.build():
            return None
        assert isinstance(self._run, Native)
        if [node.size for node in self.inputs] + list(map(len, self.outputs)) != [
            len(mass.diagonal),
            1,
            len(mass.diagonal),
        ]:
            raise ValueError("Leapfrog steps need the kernel of a log density and its gradient.")
        end = Phase(*(x.clone(memory_format=torch.contiguous_format) for x in start))
        self._run.leapfrog(mass, end, step_sizes, steps)
        return end


def work(nodes: list[Node]) -> int:
    """The cost of these nodes for one draw, in multiplications."""

    def cost(node: Node) -> int:
        if node.op in ("dense", "call"):
            return node.detail.work
        return node.length * (PRIMITIVES[node.op].cost if node.op in PRIMITIVES else 3)

    return sum(map(cost, nodes))
