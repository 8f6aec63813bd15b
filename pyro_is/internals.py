"""Every private name of torch and Pyro that the package relies on, behind small functions."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from types import SimpleNamespace
from typing import Any

import pyro
import torch
from pyro.ops import special
from pyro.poutine import runtime
from pyro.poutine.subsample_messenger import SubsampleMessenger
from torch import Tensor
from torch.distributions import Distribution, constraints, dirichlet, von_mises
from torch.utils._python_dispatch import TorchDispatchMode

is_batched: Callable[[Tensor], bool] = torch._C._functorch.is_batchedtensor
RealConstraint = constraints._Real
BATCH_SHAPE, CACHED_INVERSE = "_batch_shape", "_inv"  # attributes of a distribution and of a transform
STABLE_SHORTCUTS = "_standard_stable", "_safe_shift"  # Pyro's; they ask if any stability is near one
UNSAFE_VIEW, CAST, STANDARD_GAMMA = "_unsafe_view", "_to_copy", "_standard_gamma"  # operations


class DispatchMode(TorchDispatchMode):
    """A dispatch mode that does not import the compiler, which takes seconds."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False


def written_arguments(op: Any, args: Any, kwargs: dict[str, Any]) -> list[Any]:
    """The arguments that an ATen operation changes in place."""
    if not op._schema.is_mutable:
        return []
    return [
        args[index] if index < len(args) else kwargs.get(argument.name)
        for index, argument in enumerate(op._schema.arguments)
        if argument.alias_info and argument.alias_info.is_write
    ]


def pyro_name(module: Any) -> str:
    """The prefix of a `PyroModule`'s sites and parameters."""
    return module._pyro_name


def rename_module(module: Any, name: str) -> None:
    """Give a `PyroModule`, and those within it, another prefix."""
    old = pyro_name(module)
    for part in module.modules():
        if (own := vars(part).get("_pyro_name", "")) == old or own.startswith(f"{old}."):
            vars(part)["_pyro_name"] = name + own.removeprefix(old)


def latent_site(guide: Any) -> str:
    """The name under which an AutoGuide draws all its latents as one vector."""
    return f"_{pyro_name(guide)}_latent"


def autoguide_state(guide: Any) -> dict[str, Any]:
    """What an AutoGuide pickles, with its model and its master."""
    return guide.__getstate__() | {
        name: vars(guide)[name] for name in ("_model", "master") if name in vars(guide)
    }


def structured_supports(guide: Any) -> dict[str, Any]:
    """The supports of an `AutoStructured` guide's sites, in the order in which it draws them."""
    return {name: site["fn"].support for name, site in guide._sorted_sites}


def mcmc_arguments(mcmc: Any) -> tuple[tuple[Any, ...], dict[str, Any]] | None:
    """What Pyro's `MCMC` was run on; None if it has not run."""
    return None if mcmc._samples is None else (mcmc._args, mcmc._kwargs)


def pool_size(executor: Any) -> int:
    """The workers of a `concurrent.futures` pool; for other executors, a guess."""
    return getattr(executor, "_max_workers", None) or os.cpu_count() or 1


def fast_call(op: Any) -> Any:
    """An ATen operation without its Python wrapper."""
    return getattr(op, "_op", op)


@contextmanager
def patched(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Replace an attribute that `owner` itself defines, for the length of a block."""
    original = vars(owner)[name]
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, original)


@contextmanager
def unvalidated() -> Iterator[None]:
    """Turn off validation, which branches on values. `log_densities` and the audit do its checks."""
    with ExitStack() as stack:
        # 0 rather than False, which tells our choice from the user's.
        stack.enter_context(patched(pyro.distributions.util, "_VALIDATION_ENABLED", is_validating() and 0))
        stack.enter_context(patched(Distribution, "_validate_args", 0))
        for module in (pyro.infer.util, pyro.poutine.util):
            stack.enter_context(patched(module, "_VALIDATION_ENABLED", False))
        stack.enter_context(patched(Distribution, "_validate_sample", lambda self, value: None))
        yield


def is_validating() -> bool:
    """The user's setting of `pyro.enable_validation`, also inside `unvalidated`."""
    return pyro.distributions.util._VALIDATION_ENABLED is not False


def pyros_validation() -> AbstractContextManager[None]:
    """Have torch's validation follow Pyro's in a block. Importing zuko, or compiling, turns it off."""
    return patched(Distribution, "_validate_args", pyro.distributions.util._VALIDATION_ENABLED)


@contextmanager
def without_handlers() -> Iterator[None]:
    """Set aside the active handlers, and the dimensions that their plates hold."""
    stacks = runtime._PYRO_STACK, runtime._DIM_ALLOCATOR._stack
    saved = [stack[:] for stack in stacks]
    try:
        for stack in stacks:
            stack.clear()
        yield
    finally:
        for stack, contents in zip(stacks, saved, strict=True):
            stack[:] = contents


def active_handlers() -> list[Any]:
    """The handlers whose blocks are open, the outermost first."""
    return list(runtime._PYRO_STACK)


def intervener(msg: Any) -> Any:
    """The `poutine.do` handler that sets this site for the rest of the program, or None."""
    if (key := msg.get("_intervener_id")) is None:
        return None
    return next((x for x in runtime._PYRO_STACK if getattr(x, "_intervener_id", None) == key), None)


def opted_out_of_validation(distribution: Distribution) -> bool:
    """Whether a distribution has `validate_args=False`, or the user has turned validation off."""
    return getattr(distribution, "_validate_args", None) is False or not is_validating()


def mask_of(distribution: Any) -> Tensor | bool:
    """The mask of a `MaskedDistribution`."""
    return distribution._mask


@contextmanager
def unsubsampled() -> Iterator[None]:
    """Make plates ignore their `subsample_size`."""
    original = SubsampleMessenger._subsample

    def whole(name: str, size: int | None = None, _: int | None = None, *rest: Any) -> Any:
        return original(name, size, None, *rest)

    with patched(SubsampleMessenger, "_subsample", staticmethod(whole)):
        yield


_DIRICHLET, _SAFE_LOG = dirichlet._Dirichlet.apply, special._SafeLog.apply
_VON_MISES = von_mises._rejection_sample


@contextmanager
def lifted_functions(lift: Callable[[Callable[..., Tensor]], Callable[..., Tensor]]) -> Iterator[None]:
    """Wrap in `lift` the functions behind Dirichlet, Beta, LKJ, VonMises and HMMs, which `vmap` rejects."""
    with (
        patched(dirichlet, "_Dirichlet", SimpleNamespace(apply=lift(_DIRICHLET))),
        patched(special, "_SafeLog", SimpleNamespace(apply=lift(_SAFE_LOG))),
        patched(von_mises, "_rejection_sample", lift(_VON_MISES)),
    ):
        yield


def series_factors(series: Any) -> tuple[Any, Any, Any]:
    """Pyro's factors for a `GaussianHMM`'s start, moves and observations."""
    return series._init, series._trans, series._obs


def gaussian_factors(series: Any) -> list[tuple[Tensor, Tensor]]:
    """The precision and information vector of each of those."""
    factors = (x.to_gaussian() if hasattr(x, "to_gaussian") else x for x in series_factors(series))
    return [(factor.precision, factor.info_vec) for factor in factors]
