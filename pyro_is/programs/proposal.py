"""The distribution that draws come from."""

from collections.abc import Callable, Mapping
from typing import Any

import pyro
import torch
from torch import Tensor
from torch.distributions import Distribution

from pyro_is.errors import ArgumentTypeError
from pyro_is.internals import unvalidated
from pyro_is.programs.guide_names import note_owner
from pyro_is.programs.sites import Recorder, Site, drawable_improper_priors
from pyro_is.programs.target import DEFAULT_SITE, as_pyro_distribution

Guide = Callable[..., Any] | Distribution | Mapping[str, Distribution] | None


class Proposal:
    """A Pyro guide, a torch distribution, a dict of distributions by site, or None for the prior.

    A lone distribution proposes the target's only latent site.
    """

    def __init__(self, guide: Guide = None) -> None:
        source = guide.source if isinstance(guide, Proposal) else guide
        if isinstance(source, Mapping):
            valid = all(isinstance(part, Distribution) for part in source.values())
        else:
            valid = source is None or isinstance(source, Distribution) or callable(source)
        if not valid or isinstance(source, type):
            raise ArgumentTypeError(
                "guide must be a Pyro guide (an AutoGuide is built as AutoNormal(model)), a torch "
                f"distribution, a dict of distributions by site, or None; not {source!r}."
            )
        self.source: Any = source

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        """Run the proposal as a Pyro guide."""
        source = {DEFAULT_SITE: self.source} if isinstance(self.source, Distribution) else self.source
        if isinstance(source, Mapping):
            return {name: pyro.sample(name, as_pyro_distribution(fn)) for name, fn in source.items()}
        return None if source is None else source(*args, **kwargs)

    @property
    def label(self) -> str:
        """A name for messages."""
        return getattr(self.source, "__name__", type(self.source).__name__)

    @property
    def module(self) -> torch.nn.Module:
        """The module that the guide is, or is a method of; an empty one for any other guide."""
        guide = getattr(self.source, "__self__", self.source)
        return guide if isinstance(guide, torch.nn.Module) else torch.nn.Module()

    @property
    def parts(self) -> list[Any]:
        """The guide and the modules in it, if it is a module. A method need not run those of its owner."""
        return list(self.module.modules()) if self.module is self.source else []

    def prepare(self, args: tuple[Any, ...], kwargs: Mapping[str, Any]) -> None:
        """Run the guide once as Pyro would, so that it creates its parameters outside `vmap`.

        It also replaces the batched tensors that a guide's caches may hold after a batched run.
        """
        with unvalidated(), drawable_improper_priors(), pyro.poutine.block(), torch.enable_grad():
            self(*args, **kwargs)
        note_owner(self.module)

    def trace(
        self, args: tuple[Any, ...], kwargs: Mapping[str, Any], minibatch: dict[str, Tensor] | None = None
    ) -> dict[str, Site]:
        """The sites of one fresh draw."""
        return Recorder(None, minibatch).run(self, args, kwargs)

    def fixed_priors(self) -> dict[str, Any]:
        """The priors from which an AutoGuide took its supports, once, when it was set up."""
        if getattr(self.module, "covers_the_prior", False):
            return {}
        traces = [getattr(part, "prototype_trace", None) for part in self.module.modules()]
        return {
            name: site["fn"]
            for trace in traces
            if trace is not None
            for name, site in trace.nodes.items()
            if "fn" in site
        }
