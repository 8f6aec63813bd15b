"""A weight for each item of a plate of independent problems."""

from collections.abc import Mapping

import torch
from torch import Tensor

from pyro_is.batching.batched import run_once
from pyro_is.density.enumeration import in_plate
from pyro_is.errors import SiteError, names
from pyro_is.programs.sites import Recorder, Site
from pyro_is.programs.target import add_terms, replay
from pyro_is.weighing.pairing import Pairing

PROBES = 6
Sites = Mapping[str, Site]


class ItemPlate:
    """A plate of a pairing, checked to hold independent problems. Building one uses the random state."""

    def __init__(self, pairing: Pairing, name: str) -> None:
        self.pairing = pairing
        guide, model, _ = run_once(pairing.trace)
        frames = {frame.name: frame for site in model.values() for frame in site.plates if frame.vectorized}
        if name not in frames:
            raise SiteError(f"items names '{name}', but the model's plates are {names(frames) or 'none'}.")
        self.frame = frames[name]
        for label, sites in (("model", model), ("guide", guide)):
            outside = [
                site.name
                for site in sites.values()
                if not site.is_deterministic
                and (site.is_latent or label == "model")
                and not self._holds(site)
            ]
            if outside:
                raise SiteError(
                    f"The items of '{name}' share the {label}'s site {names(outside)}, which lies outside "
                    "the plate, so they have no weights of their own. Move it inside, or drop items=."
                )
        for _ in range(PROBES):
            self._probe()

    def log_weights(self, guide: Sites, model: Sites) -> Tensor:
        """Of one draw, `(items,)`."""
        zero = torch.zeros(self.frame.size, dtype=torch.float64)
        target, proposal = (
            add_terms([self.by_item(term) for term in part.values()]) if part else zero
            for part in self.pairing.terms(guide, model, summed=False)
        )
        return torch.where(target == -torch.inf, target, target - proposal.to(target))

    def _holds(self, site: Site) -> bool:
        shape = site.fn.batch_shape
        return in_plate(site, self.frame) and shape[self.frame.dim :][:1] == (self.frame.size,)

    def by_item(self, term: Tensor) -> Tensor:
        """A site's log densities, summed within each item."""
        ones = torch.ones((self.frame.size,) + (1,) * (-self.frame.dim - 1), device=term.device)
        return (term.double() * ones).movedim(self.frame.dim, 0).reshape(self.frame.size, -1).sum(1)

    def _probe(self) -> None:
        """Raise if an item's densities change when other items take other values."""
        first, second = (
            {**model, **guide} for guide, model, _ in (run_once(self.pairing.trace) for _ in "12")
        )
        swap = torch.rand(self.frame.size) < 0.5
        values, mixed = {}, {}
        for name, site in first.items():
            if site.drawn and not site.is_delta and name in second:
                mask = swap.reshape(-1, *[1] * (len(site.fn.event_shape) - self.frame.dim - 1))
                values[name] = site.value
                mixed[name] = torch.where(mask.to(site.value.device), second[name].value, site.value)
        before, after = (run_once(self._densities, given) for given in (values, mixed))
        for key in before.keys() & after.keys():
            if not torch.allclose(before[key][~swap], after[key][~swap], 1e-5, 1e-5, equal_nan=True):
                raise SiteError(
                    f"The items of '{self.frame.name}' are not independent: at the {key[0]}'s site "
                    f"'{key[1]}', one item depends on the latents of others. Drop items=."
                )

    def _densities(self, values: Mapping[str, Tensor]) -> dict[tuple[str, str], Tensor]:
        pairing = self.pairing
        guide = Recorder(replay(values)).run(pairing.proposal, pairing.args, pairing.kwargs)
        drawn = {name: site.value for name, site in guide.items() if not site.observed}
        model = pairing.target.trace({**values, **drawn}, pairing.args, pairing.kwargs)
        return {
            (label, name): self.by_item(site.log_prob())
            for label, sites in (("guide", guide), ("model", model))
            for name, site in sites.items()
            if self._holds(site) and not site.is_deterministic
        }
