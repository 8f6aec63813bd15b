"""Which of a prediction's sites continue a fitted series, and whether its start is still that series."""

from collections.abc import Collection, Mapping

import torch
from torch import Tensor

from pyro_is.batching.sampling import sample
from pyro_is.errors import names
from pyro_is.programs.site_facts import Fingerprint, event_shape
from pyro_is.programs.sites import Site
from pyro_is.programs.target import add_terms
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.seeding import seeded
from pyro_is.workflow.draws.replaying import Replay
from pyro_is.workflow.predictive.series import can_continue, continued, start_log_prob, time_dim

SAME_START = 0.02, 0.25  # nats, in float64 and in float32, which rounds a smooth process's density by a tenth
IMPLAUSIBLE = 10.0  # nats for each element, under the density of the model's own draws


class Continuation:
    """`starts` has the known first elements of each outcome that is longer than they are."""

    def __init__(
        self, posterior: WeightedSamples, prior: Mapping[str, Site], redrawn: Collection[str]
    ) -> None:
        self.starts: dict[str, Tensor] = {}
        self.notes, self.problems, old = list[str](), list[str](), posterior.provenance
        self._fitted = set[str]()  # the starts that are the data of the fit
        for name, site in prior.items():
            if (
                name in redrawn
                or site.is_deterministic
                or not _is_joint(site)
                or name in (old.latent_sites or ())
            ):
                continue
            fitted = site.value.new_tensor(old.series[name]) if name in old.series else None
            given = _known_start(site) if site.observed else None
            if (
                fitted is not None
                and can_continue(site.fn, fitted.shape)
                and _may_follow(site, given, fitted)
            ):
                self.starts[name] = fitted
                self._fitted.add(name)
            elif given is not None and can_continue(site.fn, given.shape):
                self.starts[name] = given
            elif not site.observed and _has_grown(site, (old.data or {}).get(name)):
                self.problems.append(
                    f"'{name}' is longer than when it was fitted, but cannot be drawn given the fitted "
                    "values, so it is no forecast of them. Give its states sites of their own, or name it "
                    "in redraw= if it is a new series."
                )
            elif (
                old.data is None and not site.observed and name not in posterior.samples and _is_series(site)
            ):
                self.notes.append(
                    f"'{name}' is a new series. To continue one, pass from_mcmc(draws, model, data)."
                )

    def settle(self, replay: Replay) -> bool:
        """Doubt the series whose starts do not suit the model. Returns whether any outcome is then let go."""
        first = replay.first
        sizes = {
            name: x.shape[time_dim(first[name].fn)] for name, x in self.starts.items() if name in self._fitted
        }
        for name, x in replay.latents.items():
            if name in first and can_continue(first[name].fn, x.shape[1:]):
                sizes[name] = x.shape[time_dim(first[name].fn)]
        if moved := self._moved(replay, sizes) if sizes else []:
            self.problems.append(
                f"{names(moved)} is longer than when it was fitted, but its first elements are not at the "
                "fitted inputs. Put those first to forecast it, or name it in redraw= if it is a new series."
            )
        self.starts = {name: x for name, x in self.starts.items() if name not in moved}
        if kept := [name for name in sizes | self.starts if name not in moved]:
            self.notes.append(
                f"The later elements of {names(kept)} are drawn given the first, which are known."
            )
        return bool(moved)

    def _moved(self, replay: Replay, sizes: Mapping[str, int]) -> list[str]:
        """The recorded log joint decides, if the model still has all its terms. Otherwise only a start that
        the model all but rules out is noticed."""

        def read(sites: Mapping[str, Site]) -> dict[str | tuple[str] | None, Tensor]:
            found: dict[str | tuple[str] | None, Tensor] = {}
            for name, size in sizes.items():
                fn = sites[name].fn
                whole = continued(fn, self.starts[name]) if sites[name].observed else sites[name].value
                found[name], found[name,] = (
                    start_log_prob(fn, x, size).double() for x in (whole, sample(fn))
                )
            others = [sites[name].log_prob_sum() for name in terms if name not in sizes] if is_whole else []
            return found | {None: add_terms([*others, *(found[name] for name in sizes)])}

        fit, first = replay.posterior, replay.first
        terms = [*(fit.provenance.latent_sites or ()), *(fit.provenance.data or ())]
        is_whole = fit.log_target is not None and all(
            name in sizes or _is_as_fitted(replay, name) for name in terms
        )
        with seeded(0):
            found = replay.read(read, replay.probes, learn=False).values
        if is_whole and fit.log_target is not None:
            gap = (found[None] - fit.log_target[replay.probes]).abs().quantile(0.9)
            rounding = SAME_START[any(first[name].value.dtype != torch.float64 for name in sizes)]
            return [] if gap < rounding + 1e-4 * found[None].abs().median() else list(sizes)
        shares = {
            name: size / first[name].value.shape[time_dim(first[name].fn)] for name, size in sizes.items()
        }
        return [
            name
            for name, share in shares.items()
            if not (found[name,] - found[name]).median()
            < IMPLAUSIBLE * (share * first[name].value.numel() + 5)
        ]


def _is_joint(site: Site) -> bool:
    return 0 < len(event_shape(site)) <= site.value.dim() and site.value.numel() > 0


def _is_series(site: Site) -> bool:
    shorter = list(site.fn.shape())
    shorter[time_dim(site.fn)] -= 1
    return can_continue(site.fn, torch.Size(shorter))


def _known_start(site: Site) -> Tensor:
    """The steps of an observed value before its first NaN."""
    dim = time_dim(site.fn)
    is_known = site.value.isfinite().movedim(dim, 0).reshape(site.value.shape[dim], -1).all(1)
    return site.value.narrow(dim, 0, int(is_known.cumprod(0).sum()))


def _may_follow(site: Site, given: Tensor | None, fitted: Tensor) -> bool:
    """Whether what is observed now, if anything, is a placeholder or begins with the fitted values."""
    if given is None or not given.any():
        return True
    dim = time_dim(site.fn)
    if given.shape[dim] < fitted.shape[dim] or fitted.shape[dim] < given.shape[dim] < site.value.shape[dim]:
        return False
    start = given.narrow(dim, 0, fitted.shape[dim])
    return start.numel() == fitted.numel() and torch.allclose(start.flatten(), fitted.flatten())


def _has_grown(site: Site, fitted: Fingerprint | None) -> bool:
    """Whether the dependent elements of each event are more than they were."""
    event = [size for size in event_shape(site) if size != 1]
    if fitted is None or not event or len(fitted.shape) < len(event):
        return False
    return event[0] > fitted.shape[-len(event)]


def _is_as_fitted(replay: Replay, name: str) -> bool:
    """Whether a site has the term of the log joint that it had in the fit."""
    if (site := replay.first.get(name)) is None:
        return False
    if site.is_latent:
        return name in replay.latents and replay.latents[name][0].numel() == site.value.numel()
    before, now = (replay.posterior.provenance.data or {}).get(name), Fingerprint.of(site)
    return before is not None and now is not None and not before.difference(now)
