"""Keeping apart the parameters of two AutoGuides of one class, which Pyro's store would share."""

import itertools
import weakref
from typing import Any

import pyro
from pyro.infer.autoguide import AutoGuide
from torch.utils.weak import WeakIdKeyDictionary

from pyro_is.internals import pyro_name, rename_module

_OWNERS = WeakIdKeyDictionary()  # from a parameter to a weak reference to the guide that first used it


def note_owner(guide: Any) -> None:
    """Record that the guide's parameters are its own. Loaded ones go to the first guide that uses them."""
    for part in reversed(list(guide.modules())):  # a guide within another comes first
        for parameter in part.parameters() if isinstance(part, AutoGuide) else ():
            _OWNERS.setdefault(parameter, weakref.ref(part))


def take_own_name(guide: Any) -> None:
    """Rename the guide, as "AutoNormal_2", if the store holds another guide's parameters under its name."""
    if not isinstance(guide, AutoGuide) or guide.master or pyro.settings.get("module_local_params"):
        return

    own = set(guide.modules())

    def is_anothers(parameter: Any) -> bool:
        return parameter in _OWNERS and _OWNERS[parameter]() not in own

    stored = pyro.get_param_store().named_parameters()
    taken = {name.partition(".")[0] for name, value in stored if is_anothers(value)}
    if pyro_name(guide) not in taken:
        return
    candidates = (f"{type(guide).__name__}_{number}" for number in itertools.count(2))
    rename_module(guide, next(name for name in candidates if name not in taken))
    for module in guide.modules():
        for name, parameter in list(module.named_parameters(recurse=False)):
            if is_anothers(parameter):
                module.register_parameter(name, type(parameter)(parameter.detach().clone()))
