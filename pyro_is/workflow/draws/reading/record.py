"""What every reader makes of its input: variables by name, and what is known of each row."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from pyro_is.errors import ArgumentError, names

# The names under which Stan, R's packages, Turing, ArviZ and emcee keep what is no draw, the preferred first.
ROLES = {
    "chain": ("chain__", ".chain", "chain", "walker"),
    "draw": (".iteration", "iter__", "iteration", "draw", "draw__", ".draw"),
    "divergent": ("divergent__", "diverging", "divergent", "numerical_error"),
    "step size": ("stepsize__", "nom_step_size", "step_size", "stepsize"),
    "warm-up": ("warmup__", "warmup", "is_warmup", "tune", "tuning"),
    "log weight": (".log_weight", "log_weight__", "log_weight", "log_weights", "logweight", "logwt"),
    "weight": (".weight", "weight__"),
    "approximation": ("log_g__", "log_q__", "lp_approx__"),
}
_ROLE_OF = {name: role for role, known in ROLES.items() for name in known}


class Variable(NamedTuple):
    """Draws `(rows, ...)`, with the name and the labels of each further dimension, or None.

    A long table does not say in what order a variable has its dimensions, so that is not `is_ordered`.
    """

    values: Tensor
    dims: tuple[str | None, ...] = ()
    labels: tuple[list[Any] | None, ...] = ()
    is_ordered: bool = True

    def permuted(self, order: Sequence[int]) -> "Variable":
        """With its own dimensions in another order."""
        dims = tuple(self.dims[axis] for axis in order if self.dims)
        labels = tuple(self.labels[axis] for axis in order if self.labels)
        return Variable(self.values.permute(0, *(axis + 1 for axis in order)), dims, labels, self.is_ordered)


@dataclass
class Record:
    """The rows of some draws, in the order in which they came.

    Attributes:
        columns: a value for each row, by its role in `ROLES`, or under "log joint" from our own export.
        skipped: the names that were left out.
        attributes: the verdict that our own export holds.
        counts_from_one: whether the source seems to count from one, and so perhaps its classes too.
        open_classes: the categorical sites whose draws fit either count.
    """

    variables: dict[str, Variable] = field(default_factory=dict)
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    skipped: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    attributes: dict[str, Any] = field(default_factory=dict)
    counts_from_one: bool = False
    open_classes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(next(iter(self.variables.values())).values) if self.variables else 0

    def take(self, rows: np.ndarray) -> None:
        """Keep the rows of these indices, in their order."""
        if not np.array_equal(rows, np.arange(len(self))):
            index = torch.from_numpy(rows)
            self.variables = {k: x._replace(values=x.values[index]) for k, x in self.variables.items()}
            self.columns = {role: x[rows] for role, x in self.columns.items()}


def role_of(name: Any, sites: Collection[str]) -> str | None:
    """What a column or dimension of this name holds. The model's own names come first."""
    return None if name in sites else _ROLE_OF.get(str(name).lower())


def by_role(given: Collection[Any], sites: Collection[str]) -> dict[str, Any]:
    """The preferred name for each role that these names fill."""
    known = {str(name).lower(): name for name in given if role_of(name, sites)}
    return {_ROLE_OF[name]: known[name] for name in reversed(_ROLE_OF) if name in known}


def codes_of(labels: np.ndarray) -> np.ndarray:
    """The rank of each label among the different ones."""
    return np.unique(labels.astype(str) if labels.dtype == object else labels, return_inverse=True)[1]


def joined(parts: Sequence[Record]) -> Record:
    """Several records as one, in which each keeps its own chains."""
    first, chains, count = parts[0], [], 0
    for place, part in enumerate(parts, 1):
        if odd := sorted(part.variables.keys() ^ first.variables.keys()):
            raise ArgumentError(
                f"Only one of the chains 1 and {place} has {names(odd)}. Pass those of one run."
            )
        chains.append(count + codes_of(part.columns["chain"]))
        count = chains[-1].max(initial=count) + 1
    if len({"log weight" in part.columns for part in parts}) > 1:
        raise ArgumentError("Only some of the chains have weights. Pass those of one run.")
    roles = [role for role in first.columns if all(role in part.columns for part in parts)]
    return Record(
        {
            name: x._replace(values=torch.cat([_like(name, part.variables[name], x) for part in parts]))
            for name, x in first.variables.items()
        },
        {role: np.concatenate([part.columns[role] for part in parts]) for role in roles}
        | {"chain": np.concatenate(chains)},
        list(dict.fromkeys(name for part in parts for name in part.skipped)),
        list(dict.fromkeys(note for part in parts for note in part.notes)),
        list(dict.fromkeys(problem for part in parts for problem in part.problems)),
        min((part.attributes for part in parts), key=lambda x: x.get("reliable", 1)),
        first.counts_from_one,
    )


def _like(name: str, variable: Variable, first: Variable) -> Tensor:
    """Its values, with the dimensions and the labels in the first one's order."""
    if None not in first.dims and set(variable.dims) == set(first.dims) and first.dims:
        variable = variable.permuted([variable.dims.index(dim) for dim in first.dims])
    values = variable.values
    if values.shape[1:] != first.values.shape[1:]:
        shapes = " and ".join(str(tuple(x.shape[1:])) for x in (first.values, values))
        raise ArgumentError(f"'{name}' has the shapes {shapes} in different chains. Pass those of one run.")
    for axis, (own, wanted) in enumerate(zip(variable.labels, first.labels, strict=False), 1):
        if own and wanted and own != wanted:
            if set(own) != set(wanted):
                raise ArgumentError(f"'{name}' has other labels in some chains. Pass those of one run.")
            places = {label: place for place, label in enumerate(own)}
            values = values.index_select(axis, torch.tensor([places[label] for label in wanted]))
    return values
