"""Latents and data from a model's prior, and the model conditioned on those data."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyro_is.batching.batched import run_once
from pyro_is.batching.sampling import sample
from pyro_is.errors import SiteError
from pyro_is.programs.observations import as_value
from pyro_is.programs.site_facts import unmasked
from pyro_is.programs.sites import InvalidParameters, Recorder
from pyro_is.programs.supports import unwrap
from pyro_is.programs.target import Target, log_joint

ATTEMPTS = 100  # at a data set that does not overflow
MASK_PROBES = 8  # simulations in which a mask that depends on the latents must show it


class Conditioned:
    """A model whose observed sites have other values."""

    def __init__(self, model: Callable[..., Any], data: Mapping[str, Tensor]) -> None:
        self.model, self.data = model, data

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        with _Observe(self.data):
            return self.model(*args, **kwargs)


class _Observe(Messenger):
    def __init__(self, data: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.data = data

    def _pyro_sample(self, msg: dict[str, Any]) -> None:
        if msg["is_observed"] and msg["name"] in self.data:
            msg["value"] = self.data[msg["name"]]


class Simulation(NamedTuple):
    """The `latents` are an exact draw from the posterior of `model(*args, **kwargs)`."""

    model: Conditioned
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    latents: dict[str, Tensor]


def _refusal(name: str, cause: str) -> SiteError:
    return SiteError(f"The model cannot be simulated, since site '{name}' {cause}")


class _Simulator(Recorder):
    """Draws the observed sites too. `given` has the values that the model gave them."""

    def __init__(self) -> None:
        super().__init__()
        self.given: dict[str, Tensor] = {}

    def _pyro_sample(self, msg: dict[str, Any]) -> None:
        name, fn = msg["name"], msg["fn"]
        if site_is_subsample(msg) or isinstance(unwrap(fn), dist.Delta):
            return super()._pyro_sample(msg)
        if isinstance(unwrap(fn), dist.Unit):
            raise _refusal(
                name,
                "is a factor, which has no draws. Write it as pyro.sample(..., obs=...), or write a "
                "constraint as a prior that obeys it.",
            )
        if isinstance(unwrap(fn), dist.ImproperUniform):
            raise _refusal(name, "has an improper prior. Give it a proper one.")
        if (torch.as_tensor(msg["scale"]) != 1).any():
            raise _refusal(name, "has a scaled density, which is no distribution. Leave out poutine.scale.")
        try:
            if msg["is_observed"]:
                self.given[name] = as_value(name, fn, msg["value"])
                msg["value"] = _replicate(fn, self.given[name])
            else:
                super()._pyro_sample(msg)
        except NotImplementedError as error:
            cause = f"has a {type(unwrap(fn)).__name__} that cannot be drawn from. Give it a sample method."
            raise _refusal(name, cause) from error
        except RuntimeError as error:
            raise InvalidParameters(f"Site '{name}' cannot be drawn: {error}") from error


def _replicate(fn: Any, given: Tensor) -> Tensor:
    """A draw with the shape and dtype of an observation, which may have more rows than its distribution."""
    shape = torch.broadcast_shapes(fn.batch_shape, given.shape[: given.dim() - len(fn.event_shape)])
    value = sample(fn if shape == fn.batch_shape else fn.expand(shape))
    keeps_dtype = given.is_floating_point() or (value == value.to(given.dtype)).all()
    return value.to(given.dtype) if keeps_dtype else value


def _run(target: Target, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> _Simulator:
    """One simulation in which every site has a finite density."""
    for _ in range(ATTEMPTS):
        simulator = _Simulator()
        try:
            sites = run_once(simulator.run, target, args, kwargs).values()
        except InvalidParameters as error:
            cause = str(error)
            continue
        overflowed = [site.name for site in sites if not run_once(site.log_prob_sum).isfinite()]
        if not overflowed:
            return simulator
        cause = f"Site '{overflowed[0]}' has no finite density at its own draws."
    raise SiteError(f"The model cannot be simulated in {ATTEMPTS} attempts. {cause} Try narrower priors.")


@torch.no_grad()
def check_simulable(target: Target, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> None:
    """Raise, with the name of the site, unless running the model draws from its own joint density."""
    first, *others = (_run(target, args, kwargs) for _ in range(MASK_PROBES))
    for name, site in first.sites.items():
        if site.is_improper:
            raise _refusal(name, "is masked out, which makes its prior improper. Give it a proper one.")
        if site.observed and site.is_delta and not site.is_deterministic:
            raise _refusal(name, "observes a Delta. Give the observation some noise.")
        masks = (unmasked(other.sites[name]) for other in others if name in other.sites)
        if site.observed and site.is_padded and not all(torch.equal(unmasked(site), m) for m in masks):
            raise _refusal(
                name, "has a mask that depends on the latents. Choose its parameters by them instead."
            )
    if not first.given:
        raise SiteError("The model has no observed site to simulate. Pass it data, for their shape.")
    if not any(site.is_latent for site in first.sites.values()):
        raise SiteError("The model has no latent site to rank.")


@torch.no_grad()
def simulate(target: Target, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Simulation:
    """One data set. It is also written into copies of the tensors among the arguments that held the data.

    The arguments stay as they were if the model uses its data in another way too, such as for predictors.
    """
    storages: set[int] = set()
    new_args, new_kwargs = _copied((args, kwargs), storages)
    simulator = _run(target, new_args, new_kwargs)
    latents = {name: site.value.clone() for name, site in simulator.sites.items() if site.is_latent}
    model = Conditioned(target, {name: simulator.sites[name].value for name in simulator.given})
    expected = float(run_once(log_joint, simulator.sites))
    for name, given in simulator.given.items():
        is_own = given.untyped_storage().data_ptr() in storages and 0 not in given.stride()
        if is_own and given.shape == model.data[name].shape:
            given.copy_(torch.where(given.isnan(), given, model.data[name]))
    found = float(run_once(lambda: log_joint(Target(model).trace(latents, new_args, new_kwargs))))
    if math.isclose(found, expected, rel_tol=1e-9):
        return Simulation(model, new_args, new_kwargs, latents)
    return Simulation(model, args, kwargs, latents)


def _copied(item: Any, storages: set[int]) -> Any:
    """Plain containers with their tensors cloned. `storages` gains the addresses of the clones."""
    if type(item) is Tensor and item.layout == torch.strided:
        clone = item.clone()
        storages.add(clone.untyped_storage().data_ptr())
        return clone
    if type(item) is dict:
        return {key: _copied(part, storages) for key, part in item.items()}
    return type(item)(_copied(part, storages) for part in item) if type(item) in (list, tuple) else item
