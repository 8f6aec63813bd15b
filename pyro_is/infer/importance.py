"""Importance sampling from one given proposal."""

from collections.abc import Callable, Collection
from typing import Any

from pyro_is.errors import ArgumentError, check_choice, check_count, warn
from pyro_is.infer.progress import progress_bar
from pyro_is.programs.guide_checks import names
from pyro_is.programs.pairing import Pairing
from pyro_is.programs.proposal import Guide, Proposal
from pyro_is.programs.target import Target
from pyro_is.programs.weighing import Draws, Weigher
from pyro_is.results.provenance import Provenance
from pyro_is.results.weighted_samples import WeightedSamples
from pyro_is.seeding import check_seed, seeded


class ImportanceSampler:
    """Draws from `guide` and weighs the draws by `model`, both written for one draw.

    Args:
        model: a Pyro model or a `Target`.
        guide: a Pyro guide, a torch distribution or a `Proposal`; None draws from the prior.
        num_samples: the number of draws.
        seed: fixes the result and leaves the global random state alone; None uses that state.
        sites: the sites to keep; by default every latent and deterministic one.
        nan_policy: "raise" on a NaN log weight, or give such draws "zero" weight and report them.
        chunk_size: draws in a batch; by default it follows from the size of the model's tensors.
        vectorize: False runs one draw at a time, as when debugging a model.
        progress: True or False; by default a bar appears on long runs.

    >>> import pyro, torch
    >>> import pyro.distributions as dist
    >>> def model(y):
    ...     z = pyro.sample("z", dist.Normal(0.0, 1.0))
    ...     pyro.sample("y", dist.Normal(z, 1.0), obs=y)
    >>> posterior = ImportanceSampler(model, seed=0).run(torch.tensor(1.0))
    >>> print(f"{posterior.mean('z'):.1f} {posterior.log_evidence.value:.1f}")
    0.5 -1.5
    """

    def __init__(
        self,
        model: Callable[..., Any],
        guide: Guide = None,
        num_samples: int = 10_000,
        *,
        seed: int | None = None,
        sites: Collection[str] | None = None,
        nan_policy: str = "raise",
        chunk_size: int | None = None,
        vectorize: bool = True,
        progress: bool | None = None,
    ) -> None:
        check_choice("nan_policy", nan_policy, ("raise", "zero"))
        self.target = Target(model)
        self.proposal = Proposal(guide)
        self.num_samples = check_count("num_samples", num_samples)
        self.seed = check_seed(seed)
        self.sites = (sites,) if isinstance(sites, str) else sites
        self.nan_policy = nan_policy
        self.chunk_size = None if chunk_size is None else check_count("chunk_size", chunk_size)
        self.vectorize = vectorize
        self.progress = progress

    def run(self, /, *args: Any, **kwargs: Any) -> WeightedSamples:
        """Draw and weigh. Every argument goes to the model and the guide."""
        # Set-up has its own random stream: a guide's first call takes more numbers than later ones.
        with seeded(self.seed):
            pairing = Pairing(self.target, self.proposal, args, kwargs)
        weigher = Weigher(pairing, keep=self.sites, chunk_size=self.chunk_size, loop=not self.vectorize)
        with seeded(self.seed), progress_bar(self.progress, "Sampling", self.num_samples) as bar:
            draws = weigher.draw(self.num_samples, bar.update)
            pairing.proposal.prepare(args, kwargs)
        result = weighted_samples(weigher, draws, self.nan_policy)
        result.warn_if_unreliable()
        return result


def weighted_samples(weigher: Weigher, draws: Draws, nan_policy: str, **provenance: Any) -> WeightedSamples:
    """Check the draws, and wrap them with what the weigher found; `provenance` adds fields."""
    weigher.check_weights(draws.log_weights, nan_policy)
    facts, proposal = weigher.facts, weigher.pairing.proposal
    if unknown := [name for name in weigher.keep or () if name not in facts.seen]:
        raise ArgumentError(f"sites names {names(unknown)}, but the model has only {names(facts.seen)}.")
    notes = []
    if weigher.from_prior and proposal.source is not None:
        notes.append(f"The guide has no site {names(weigher.from_prior)}, so the prior proposes it.")
    if weigher.failed_factorisations:
        notes.append(
            f"A matrix factorisation failed in {weigher.failed_factorisations} of {len(draws.log_weights)} "
            "draws, which have zero weight. If the model should allow them, add jitter or use float64."
        )
    for note in notes:
        warn(note)
    notes += filter(None, [weigher.batched.notice])
    problems = [
        f"The guide's support at '{name}' is smaller than the model's, so some of the posterior is never "
        "drawn. Give the site a distribution that covers its prior's support."
        for name in weigher.uncovered
    ]
    notes += provenance.pop("notes", ())
    found = Provenance.of(
        facts, path=weigher.batched.path, notes=tuple(notes), problems=tuple(problems), **provenance
    )
    return WeightedSamples(
        draws.samples,
        draws.log_weights,
        nan_policy=nan_policy,
        provenance=found,
        log_target=draws.log_target,
        present=draws.present or None,
    )
