"""Replacing a long sum of squared residuals by a short one, where they are linear in a few values.

With residuals A v + b and [A b] = Q R, the sum is |R [v 1]|², whose cost no longer grows with the data.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from pyro_is.batching.capacity import available_bytes
from pyro_is.batching.checkpoints import checkpoint
from pyro_is.batching.tracing.rewrites import name_of
from pyro_is.batching.tracing.tape import DRAWS, Linear, Slot, Step, Tape, slots
from pyro_is.internals import CAST

aten = torch.ops.aten
LAYOUTS = {"reshape", "permute", "transpose", "t", "clone"}
LINEAR = LAYOUTS | {"add", "sub", "rsub", "neg", "expand", "sum", "mean", "cumsum", "stack", "cat"}
LINEAR_IN_FIRST = {"div", "index", "index_select", "gather", "select", "slice", CAST}
LINEAR_IN_ONE = {"mul", "mm", "bmm", "mv"}
SAVING = 4  # residuals for each value, from which the short sum pays
MATRIX_BYTES = 32  # for each element of A, with what finding it takes
BLOCK_ELEMENTS = 2**21  # of A, that are found or factorised between two checkpoints
MOST_VALUES = 300  # factorising A takes time in proportion to their square
FAR = 2.0**50  # a step so long that rounding b does not blur A


def collapsed(tape: Tape) -> Tape:
    """The tape with every such sum shortened."""
    makers = {slot: step for step in tape.steps for slot in slots(step.outputs)}
    steps = [new for step in tape.steps for new in _shortened(step, tape, makers) or [step]]
    return tape._replace(steps=steps).pruned()


def is_collapsed(tape: Tape) -> bool:
    return any(step.op is as_rows for step in tape.steps)


def _shortened(step: Step, tape: Tape, makers: Mapping[Slot, Step]) -> list[Step] | None:
    if step.op is not aten.sum.dim_IntList or step.outputs.shape != (DRAWS,) or not step.is_pure:
        return None
    square = makers.get(step.args[0])
    while square and name_of(square) in LAYOUTS:
        square = makers.get(square.args[0])
    if not square or square.op is not aten.pow.Tensor_Scalar or square.args[1] != 2 or not square.is_pure:
        return None
    residuals, values, inner = square.args[0], [], set()
    pending = [residuals]
    while pending:
        slot = pending.pop()
        if slot in inner or slot in values:
            continue
        if SAVING * slot.width > residuals.width and slot in makers and _is_linear(makers[slot]):
            inner.add(slot)
            pending += [read for read in makers[slot].reads if read.constant is None]
        else:
            values.append(slot)
    count = sum(slot.width for slot in values)
    if (
        not all(map(_is_by_draw, [residuals, *values]))
        or not 0 < SAVING * count <= residuals.width
        or MATRIX_BYTES * count * residuals.width > available_bytes(torch.device("cpu"))
        or count > MOST_VALUES
        or step.outputs.dtype != torch.float64
    ):
        return None
    part = [step for step in tape.steps if isinstance(step.outputs, Slot) and step.outputs in inner]
    factor = _factor(Tape(dict(enumerate(values)), part, {0: residuals}), count)
    if not factor.isfinite().all():
        return None
    matrix, offset = Slot.of(factor[:, :-1].T.contiguous()), Slot.of(factor[:, -1].contiguous())
    steps: list[Step] = []

    def emit(op: object, width: int, *args: object) -> Slot:
        steps.append(Step(op, args, {}, Slot((DRAWS, width), torch.float64)))
        return steps[-1].outputs

    columns = tuple(emit(as_rows, slot.width, slot, slot.shape.index(DRAWS)) for slot in values)
    short = emit(aten.addmm.default, count + 1, offset, emit(aten.cat.default, count, columns, 1), matrix)
    squares = emit(aten.pow.Tensor_Scalar, count + 1, short, 2)
    return [*steps, Step(aten.sum.dim_IntList, (squares, (1,)), {}, step.outputs)]


def _is_linear(step: Step) -> bool:
    name, varying = name_of(step), [slot for slot in step.reads if slot.constant is None]
    if not step.is_pure or not all(x.dtype.is_floating_point for x in [*varying, *slots(step.outputs)]):
        return False
    if name in LINEAR_IN_FIRST:
        return varying == [step.args[0]] and "rounding_mode" not in step.kwargs
    return name in LINEAR or (name in LINEAR_IN_ONE and len(varying) == 1)


def _is_by_draw(slot: Slot) -> bool:
    return [size for size in slot.shape if isinstance(size, Linear)] == [DRAWS]


def as_rows(tensor: Tensor, draw_dim: int) -> Tensor:
    return tensor.movedim(draw_dim, 0).reshape(tensor.shape[draw_dim], -1).double()


def _factor(part: Tape, count: int) -> Tensor:
    """R, from the residuals at zero and far along each axis."""
    device = next((x.constant.device for s in part.steps for x in s.reads if x.constant is not None), None)
    probes, residuals = FAR * torch.eye(count + 1, count, device=device), part.outputs[0]
    run, widths = part.function(), [slot.width for slot in part.inputs.values()]
    matrix = torch.empty(count + 1, residuals.width, dtype=torch.float64, device=device)
    step = max(2, BLOCK_ELEMENTS // residuals.width)  # a batch of one would broadcast
    for start in range(0, count + 1, step):
        checkpoint()
        rows, inputs = slice(min(start, count - 1), start + step), {}
        for (key, slot), block in zip(part.inputs.items(), probes[rows].split(widths, 1), strict=True):
            shape = [size for size in slot.shape if isinstance(size, int)]
            block = block.to(slot.dtype).reshape(-1, *shape)
            inputs[key] = block.movedim(0, slot.shape.index(DRAWS)).contiguous()
        matrix[rows] = as_rows(run(inputs, len(probes[rows]))[0], residuals.shape.index(DRAWS))
    matrix[:-1].sub_(matrix[-1]).div_(FAR)
    factor = matrix.new_zeros(0, count + 1)
    for block in matrix.T.split(BLOCK_ELEMENTS // count):
        checkpoint()
        factor = torch.linalg.qr(torch.cat([factor, block]), mode="r").R
    return factor
