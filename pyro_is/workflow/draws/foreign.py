"""Draws that were made elsewhere, and the result that they give."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pyro_is.errors import names
from pyro_is.programs.sites import Site
from pyro_is.programs.target import log_joint
from pyro_is.results import verdict
from pyro_is.results.chains import chain_samples, judge_chains
from pyro_is.results.provenance import NO_EVIDENCE, Provenance
from pyro_is.results.weighted_samples import Resampled, WeightedSamples
from pyro_is.seeding import seeded
from pyro_is.weights.arrays import as_log_weights, as_tensor, defined
from pyro_is.weights.convergence import SHORTEST_CHAIN, relative_efficiency
from pyro_is.weights.design import Design
from pyro_is.weights.ess import effective_sample_size
from pyro_is.workflow.draws.reading.conforming import conformed
from pyro_is.workflow.draws.reading.containers import read_record
from pyro_is.workflow.draws.reading.record import Record, Variable
from pyro_is.workflow.draws.replaying import Replay

MOST_DIVERGENT = 0.01  # of the draws
COMPARED_DRAWS = 50  # at the end of each chain, which two sound chains never share
SURE = 4.0  # standard errors
RULED_OUT = -1e12  # stands for -inf in a mean of log densities
PROBED_ELEMENTS = 32  # of each site, for the autocorrelation of one weighted sequence


class Foreign:
    """Another sampler's draws, or a result that was built without a model, in the layout of the `sites`.

    `bare` has them all with their weights, and no verdict on their chains. `result` gives that.
    """

    def __init__(self, draws: Any, sites: Mapping[str, Site] | None) -> None:
        if isinstance(draws, Resampled) and draws.present:
            draws = WeightedSamples(draws, torch.zeros_like(draws.indices), present=draws.present)
        self._given = given = draws if isinstance(draws, WeightedSamples) else None
        if given is None:
            record = read_record(draws, sites)
        else:
            record = Record(
                {k: Variable(x, given.provenance.dims.get(k, ())) for k, x in given.samples.items()}
            )
        self.record, present = record, dict(given.present) if given else {}
        device = next((site.value.device for site in (sites or {}).values() if not site.value.is_cpu), None)
        samples = {
            name: conformed(name, record, sites[name])
            if sites and name in sites and name not in present
            else x.values.to(device)
            for name, x in record.variables.items()
        }
        if record.attributes:  # our own export has NaN where a draw lacks a site
            masks = {k: ~x.reshape(len(x), -1).isnan().all(1) for k, x in samples.items() if x.numel()}
            present = {name: mask for name, mask in masks.items() if not mask.all()}
        if given is not None:
            log_weights, log_target = given.log_weights, given.log_target
        else:
            device = next(iter(samples.values())).device
            log_weights = as_log_weights(
                "the weights", record.columns.get("log weight", np.zeros(len(record)))
            ).to(device)
            log_target = (
                as_tensor("log_joint", record.columns["log joint"]) if "log joint" in record.columns else None
            )
        self.bare = WeightedSamples(samples, log_weights, present=present, log_target=log_target)

    def settle_classes(self, replay: Replay) -> bool:
        """Have the model's density say how classes are counted, and return whether the draws then changed.

        Its mean at draws of the posterior is higher than at any shift of them, by a KL divergence.
        """
        sites, draws = self.record.open_classes, replay.at(replay.probes)
        if not sites or self.bare.present or len(replay.probes) < 2:
            return False
        joint = replay.batched(lambda draw: {"": defined(log_joint(replay.run(draw))).clamp(min=RULED_OUT)})
        with torch.no_grad(), seeded(0):
            gains = (
                joint(draws | {name: draws[name] - 1 for name in sites}).values[""] - joint(draws).values[""]
            )
        if not gains.mean().abs() > SURE * gains.std() / len(gains) ** 0.5:
            return False
        self.record.open_classes = []
        if gains.mean() < 0:
            return False
        self.record.notes.append(f"The model's density shows that the draws count {names(sites)} from one.")
        self.bare.samples |= {name: self.bare.samples[name] - 1 for name in sites}
        return True

    def result(
        self, samples: Mapping[str, Tensor], provenance: Provenance, log_target: Tensor | None = None
    ) -> WeightedSamples:
        """Some of the draws, or values computed from them, with the verdict on the latents among them."""
        record, bare = self.record, self.bare
        skipped = [*record.skipped, *(name for name in bare.samples if name not in samples)]
        notes = [
            *dict.fromkeys(record.notes),
            *[f"Skipped: {names(skipped)}."] * bool(skipped),
            *provenance.notes,
        ]
        problems = [*record.problems, *provenance.problems]
        if unsure := names(name for name in record.open_classes if name in samples):
            doubt = f"No draw of {unsure} is of its first or last class"
            if record.counts_from_one:
                problems.append(
                    f"{doubt}, so they may be counted from zero or from one. Pass them in a dict, "
                    "counted from zero."
                )
            else:
                notes.append(f"{doubt}. They are taken to be counted from zero.")
        present = {name: mask for name, mask in bare.present.items() if name in samples}
        if self._given is None:
            provenance = replace(
                provenance,
                path="mcmc",
                notes=tuple(notes),
                problems=(*problems, *self._sampler_problems()),
                relative_evidence=True,
                evidence=NO_EVIDENCE,
            )
            if not present:
                return self._as_chains(samples, provenance, log_target)
        else:
            old = self._given.provenance
            kept = "path", "advice", "design", "relative_evidence", "method", "mixing", "evidence"
            provenance = replace(
                provenance,
                notes=(*old.notes, *notes),
                problems=(*old.problems, *problems),
                **{name: getattr(old, name) for name in kept},
            )
        components = self._given and self._given.components
        return WeightedSamples(
            samples,
            bare.log_weights,
            provenance=provenance,
            present=present,
            log_target=log_target,
            components=components,
        )

    def as_read(self) -> WeightedSamples:
        """The result of draws whose model is unknown."""
        samples = self.bare.samples
        dims = {name: x.dims for name, x in self.record.variables.items() if x.dims and all(x.dims)}
        gaps = [
            name for name, x in samples.items() if name not in self.bare.present and not x.isfinite().all()
        ]
        problems = [f"Some draws of {names(gaps)} are missing or not finite. Leave those out."] * bool(gaps)
        return self.result(samples, Provenance(dims=dims, problems=tuple(problems)), self.bare.log_target)

    @property
    def _divergences(self) -> int | None:
        flags = self.record.columns.get("divergent")
        return None if flags is None else int((flags > 0).sum())

    def _sampler_problems(self) -> list[str]:
        """Our own export keeps its verdict."""
        attributes, size, problems = self.record.attributes, self.bare.num_samples, []
        if not attributes.get("reliable", 1):
            problems.append(str(attributes["verdict"]).removeprefix("Unreliable: "))
        if (self._divergences or 0) > MOST_DIVERGENT * size:
            problems.append(
                f"{self._divergences:,} of the {size:,} transitions diverged, so the chains may have missed "
                "part of the posterior. Try a non-centred model or a higher target acceptance rate."
            )
        return problems

    def _as_chains(
        self, samples: Mapping[str, Tensor], provenance: Provenance, log_target: Tensor | None
    ) -> WeightedSamples:
        lengths, log_weights = np.bincount(self.record.columns["chain"]), self.bare.log_weights
        latents = {name: samples[name] for name in provenance.latent_sites or () if name in samples}
        notes, problems, count = list(provenance.notes), list(provenance.problems), len(lengths)
        is_weighted = bool((log_weights != log_weights[0]).any())
        notes += ["The draws come with weights."] * is_weighted
        if _has_copies(latents or samples, lengths):
            problems.append("Some chains are copies of each other. Give each its own seed, and pass it once.")
        if is_weighted and count == 1:  # perhaps no chain: nested sampling leaves its points in order
            problems += _few_independent(latents or samples, log_weights)
            provenance = replace(provenance, design=Design.of_chains(1, len(log_weights)))
        else:
            if lengths.min() < lengths.max():
                notes.append(
                    f"The {count:,} chains have from {lengths.min():,} to {lengths.max():,} draws. They are "
                    "compared at the shortest's length, and then joined into one."
                )
                problems += _uneven_problems(latents or samples, lengths, provenance)
                count = 1
            provenance = replace(provenance, notes=tuple(notes), problems=tuple(problems))
            result = chain_samples(
                samples, count, provenance, log_target=log_target, divergences=self._divergences
            )
            if not is_weighted:
                return result
            provenance, problems = result.provenance, list(result.provenance.problems)
        provenance = replace(provenance, notes=tuple(notes), problems=tuple(problems))
        return WeightedSamples(samples, log_weights, provenance=provenance, log_target=log_target)


def _has_copies(latents: Mapping[str, Tensor], lengths: np.ndarray) -> bool:
    """Whether two chains end in the same path of a continuous element."""
    x = next((x for x in latents.values() if x.is_floating_point() and x.numel() and x.frac().any()), None)
    if x is None or lengths.min() < COMPARED_DRAWS:
        return False
    rows = torch.from_numpy(lengths.cumsum()[:, None] - 1 - np.arange(COMPARED_DRAWS))
    ends = x[rows].reshape(*rows.shape, -1)[..., :PROBED_ELEMENTS]
    moving = ends[(ends != ends[:, :1]).flatten(1).any(1)].flatten(1)
    return len(moving) > 1 and len(moving.unique(dim=0)) < len(moving)


def _uneven_problems(latents: Mapping[str, Tensor], lengths: np.ndarray, provenance: Provenance) -> list[str]:
    """Chains of different lengths are judged by as many evenly spaced draws of each as the shortest has."""
    if (shortest := lengths.min()) < SHORTEST_CHAIN:
        return []
    starts = lengths.cumsum() - lengths
    rows = torch.from_numpy((starts[:, None] + np.arange(shortest) * lengths[:, None] // shortest).ravel())
    fixed = provenance.fixed if provenance.latent_sites else None
    return judge_chains(
        {k: x[rows] for k, x in latents.items()}, len(lengths), provenance.discrete_sites, fixed
    )[1]


def _few_independent(latents: Mapping[str, Tensor], log_weights: Tensor) -> list[str]:
    """A sentence if the terms of the weighted means repeat themselves too much for an error bar."""
    weights = log_weights.softmax(0)
    rows = torch.cat([x.reshape(len(x), -1)[:, :PROBED_ELEMENTS].T.double() for x in latents.values()])
    rows = torch.where(weights > 0, rows, 0.0)
    efficiency = relative_efficiency(weights * (rows - (rows @ weights)[:, None]), 1).nan_to_num(1.0).min()
    if (ess := float(efficiency * effective_sample_size(log_weights))) >= verdict.MIN_ESS or efficiency > 0.5:
        return []
    return [
        f"The weighted draws are so autocorrelated that they are worth only {ess:.3g}. Make more of them."
    ]
