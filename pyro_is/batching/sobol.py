"""Feeding a program's samplers from a scrambled Sobol sequence."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from pyro_is.internals import STANDARD_GAMMA

REPLICATES = 32


def sobol_points(dim: int, size: int) -> Tensor:
    """Points strictly inside the unit cube, whose scrambling comes from the global random state."""
    seed = int(torch.randint(2**31, ()))
    engine = SobolEngine(max(1, min(dim, SobolEngine.MAXDIM)), scramble=True, seed=seed)
    return engine.draw(size, dtype=torch.float64).clamp(2.0**-31, 1 - 2.0**-31)


class Uniforms:
    """Hands out one draw's coordinates in turn. Once they run out, samplers use ordinary random numbers."""

    def __init__(self, point: Tensor | None) -> None:
        self.point, self.asked = point, 0

    @staticmethod
    def can_replace(name: str, args: Any, kwargs: Any) -> bool:
        """Whether this call of a torch function is a sampler with a known quantile function."""
        return name in _RULES and not (name.endswith("_") and (kwargs or (args[1:] and name != "uniform_")))

    def replacement(self, name: str, args: Any, like: Tensor) -> Tensor | None:
        """What the call returns at the next coordinates, in the shape and dtype of `like`."""
        start, self.asked = self.asked, self.asked + like.numel()
        if self.point is None or self.asked > len(self.point):
            return None
        return _RULES[name](self.point[start : self.asked].reshape(like.shape).to(like.device), *args).to(
            like.dtype
        )


def _gamma(uniform: Tensor, shape: Tensor) -> Tensor:
    """The quantile, by Newton's method on its logarithm, in whichever tail is nearer."""
    shape, upper = shape.double(), uniform > 0.5
    small = (uniform.log() + (shape + 1).lgamma()) / shape
    cube = 1 - 1 / (9 * shape) + torch.special.ndtri(uniform) / (9 * shape).sqrt()
    log_x = torch.maximum(small, shape.log() + 3 * cube.clamp(min=1e-300).log()).clamp(min=-690)
    wanted = torch.where(upper, 1 - uniform, uniform).log()
    for _ in range(8):
        x = log_x.exp()
        tail = torch.where(upper, torch.special.gammaincc(shape, x), torch.special.gammainc(shape, x)).log()
        step = (tail - wanted) * (tail + shape.lgamma() + x - shape * log_x).exp()
        log_x = (log_x + torch.where(upper, step, -step).nan_to_num(0.0).clamp(-2, 2)).clamp(min=-690)
    return log_x.exp()


def _inside(uniform: Tensor) -> Tensor:
    return uniform.clamp(max=1 - 2.0**-24)  # float32 would round it to 1


_RULES: dict[str, Any] = {
    "rand": lambda u, *_: _inside(u),
    "uniform_": lambda u, _, low=0.0, high=1.0: low + (high - low) * _inside(u),
    "randn": lambda u, *_: torch.special.ndtri(u),
    "normal_": lambda u, _: torch.special.ndtri(u),
    "exponential_": lambda u, _: -torch.log1p(-u),
    "cauchy_": lambda u, _: (math.pi * (u - 0.5)).tan(),
    STANDARD_GAMMA: _gamma,
}
