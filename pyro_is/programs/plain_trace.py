"""One run of a program by Pyro itself: no batching, no widening, and the user's validation setting."""

import copy
import math
from collections.abc import Callable, Collection, Mapping
from contextlib import nullcontext, suppress
from typing import Any

import pyro
import torch
from pyro.distributions.util import scale_and_mask
from torch import Tensor

from pyro_is.batching.batched import run_once
from pyro_is.errors import PyroISError, SiteError
from pyro_is.internals import unvalidated
from pyro_is.programs.gamma_families import cancels
from pyro_is.programs.observations import own_log_prob
from pyro_is.programs.precision import in_float64
from pyro_is.programs.sites import Recorder, Site, Supply, total
from pyro_is.programs.supports import has_atom, has_tensor_bounds, unwrap


class Refusal(SiteError):
    """Pyro raises an error on a program that the fast paths let through."""


def plain_sites(
    program: Callable[..., Any], supply: Supply | None, args: tuple[Any, ...], kwargs: Mapping[str, Any]
) -> dict[str, Site]:
    """The program's sites at the supplied values. Raises a `Refusal` that names the site."""
    recorder = Recorder(supply)
    try:
        return recorder.run(program, args, kwargs)
    except PyroISError:
        raise
    except Exception as error:
        # A distribution is checked before its sample statement runs, so only a lenient run has its name.
        lenient = Recorder(lambda name, fn: recorder.sites[name].value if name in recorder.sites else None)
        with suppress(Exception), pyro.poutine.block():
            run_once(lenient.run, program, args, kwargs)
        ahead = [name for name in lenient.sites if name not in recorder.sites]
        raise _refusal(f"site '{ahead[0]}'" if ahead else "the last lines of the program", error) from error


def plain_terms(
    sites: Mapping[str, Site], skip: Collection[str] = (), *, widened: bool = False
) -> dict[str, float]:
    """Each site's term of the log joint, by its distribution's own `log_prob`, as `Trace.log_prob_sum` adds.

    Observations are validated, but for masked ones, which may hold placeholders. `widened` evaluates the
    same parameters in float64, and log-gamma terms by their stable forms, which removes the rounding within
    `log_prob`.
    """
    terms = {}
    for name, site in sites.items():
        if site.is_deterministic or name in skip:
            continue
        is_checked = site.observed and not (widened or site.is_switched_off or _is_ours_to_score(site))
        try:
            with nullcontext() if is_checked else unvalidated(), in_float64() if widened else nullcontext():
                terms[name] = float(
                    total(site.log_prob() if widened and cancels(site.fn) else _log_prob(site))
                )
        except (ValueError, RuntimeError, IndexError, TypeError, AttributeError) as error:
            if is_checked and isinstance(error, ValueError):
                raise _refusal(f"site '{name}'", error) from error
            terms[name] = math.nan  # as for float64 data under float32 parameters, which only widening scores
    return terms


def _is_ours_to_score(site: Site) -> bool:
    """Pyro spreads a placeholder's NaN, adds a density to an atom's mass, and holds the value of a mixture
    to the supports of all its components."""
    base = unwrap(site.fn)
    if isinstance(base, torch.distributions.MixtureSameFamily) and has_tensor_bounds(base):
        return True
    return site.is_padded or (site.is_latent and has_atom(base))


def _log_prob(site: Site) -> Tensor:
    if _is_ours_to_score(site):
        return site.log_prob()
    if site.mask is False:
        return torch.zeros(())
    return scale_and_mask(own_log_prob(copy.copy(site.fn), site.value), site.scale, site.mask)


def _refusal(place: str, error: Exception) -> Refusal:
    cause = str(error).partition(", but found invalid values")[0].partition("\n")[0][:300].rstrip(".:")
    return Refusal(
        f"Pyro refuses {place}: {cause}. Correct its parameters or data, or, if they are meant, pass "
        "validate_args=False to its distribution."
    )
