"""What a leapfrog integrator works on, in torch and as `leapfrog.h` takes it."""

import ctypes
from ctypes import c_long, c_void_p
from typing import NamedTuple

from torch import Tensor


class InverseMass(NamedTuple):
    """diag(`diagonal`) + `axes` diag(`weights`) `axes`ᵀ; without weights, diag(`diagonal`) + `axes`."""

    diagonal: Tensor
    axes: Tensor
    weights: Tensor | None

    def velocity(self, momenta: Tensor) -> Tensor:
        scaled = momenta * self.diagonal
        if self.weights is None:
            return scaled.addmm_(momenta, self.axes)
        return scaled.addmm_(momenta @ self.axes * self.weights, self.axes.T) if len(self.weights) else scaled

    @property
    def work(self) -> int:
        """Of one velocity, in multiplications."""
        return self.axes.numel() * (1 if self.weights is None else 2) // 3 + 8 * len(self.diagonal)


class Phase(NamedTuple):
    """A row for each chain, with the log density's gradient and value, and the kinetic energy."""

    points: Tensor
    momenta: Tensor
    gradients: Tensor
    log_probs: Tensor
    kinetic: Tensor


class Flight(ctypes.Structure):
    """So many `steps`, which overwrite a phase. `scratch` has four vectors for each dimension and thread."""

    _fields_ = [
        *((name, c_void_p) for name in InverseMass._fields),
        ("rank", c_long),
        *((name, c_void_p) for name in ("step_sizes", *Phase._fields, "scratch")),
        *((name, c_long) for name in ("dim", "steps", "wants_value")),
    ]

    @staticmethod
    def of(mass: InverseMass, step_sizes: Tensor, phase: Phase, scratch: int) -> "Flight":
        """Raises `ValueError` unless C can read the tensors as they are."""
        (size, dim), rank = phase.points.shape, mass.axes.shape[1]
        shapes = (dim,), (dim, rank), (rank,), (size, 1), *[(size, dim)] * 3, (size,), (size,)
        tensors = (*mass, step_sizes, *phase)
        is_readable = all(
            x is None or (x.shape == shape and x.dtype.itemsize == 8 and x.is_cpu and x.is_contiguous())
            for x, shape in zip(tensors, shapes, strict=True)
        )
        if not is_readable or rank > dim or (mass.weights is None and rank < dim):
            raise ValueError("Leapfrog steps need contiguous float64 tensors that agree in shape.")
        pointers = [None if x is None else x.data_ptr() for x in tensors]
        return Flight(*pointers[:3], rank, *pointers[3:], scratch, dim)
