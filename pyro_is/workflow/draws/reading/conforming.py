"""A variable in the layout of its site, and with values that the site can take."""

import itertools
import math

import torch
from pyro.distributions import constraints
from torch import Tensor

from pyro_is.errors import SiteError, names
from pyro_is.programs.sites import Site
from pyro_is.programs.supports import base_constraint, bounds, has_atom, support_of, unwrap
from pyro_is.workflow.draws.reading.record import Record, Variable

ROUNDING = 5e-3  # relative, of a value that was saved with three significant digits
EXACT = 1e-6  # below this, float32 itself would be off
ROUNDED_SHARE = 0.01  # of a site's values, beyond which those on a bound are not put down to rounding


def conformed(name: str, record: Record, site: Site) -> Tensor:
    """The values of a variable. What is assumed or changed goes into the record's notes."""
    values = _in_order(name, record.variables[name], site, record.notes).to(site.value.device)
    if not site.is_latent or not values.numel():
        return values
    if site.is_discrete:
        return _as_classes(name, values, site, record)
    if not values.is_floating_point() or has_atom(site.fn):
        return values
    found = _within_bounds(_on_manifold(values, base_constraint(support_of(site.fn))), site)
    if found is not values:
        record.notes.append(f"The draws of '{name}' were rounded out of their support, and are moved back.")
    return found


def _in_order(name: str, variable: Variable, site: Site, notes: list[str]) -> Tensor:
    """Dimensions go by their plates' names, then by their sizes, and last by their positions."""
    shape, whole = variable.values.shape[1:], site.value.shape
    for size, labels in zip(shape, variable.labels, strict=False):
        if labels and isinstance(labels[0], int) and size not in whole and not variable.dims[0]:
            raise SiteError(
                f"The columns of '{name}' do not fill an array: some of its elements are missing."
            )
        if labels and size > 1:
            notes.append(f"The elements of '{name}' are taken in the order {names(labels)}.")
    own, wanted = ([axis for axis, size in enumerate(x) if size != 1] for x in (shape, whole))
    if len(own) != len(wanted) or len(own) < 2 or not all(variable.dims or [None]):
        return variable.values
    plates = [site.plate_names[axis] for axis in wanted]
    named = {axis: plates.index(plate) for axis in own if (plate := _plate(variable.dims[axis], plates))}
    orders = [
        x for x in itertools.permutations(own) if all(x[place] == axis for axis, place in named.items())
    ]
    fitting = [x for x in orders if [shape[axis] for axis in x] == [whole[axis] for axis in wanted]] or orders
    if not fitting:
        return variable.values
    dims = [variable.dims[axis] or "" for axis in fitting[0]]
    if len(fitting) > 1 and any(f"_dim_{axis}" not in dim for axis, dim in zip(wanted, dims, strict=True)):
        if not variable.is_ordered:
            raise SiteError(
                f"The table does not say in what order '{name}' has its dimensions {names(dims)}. Name them "
                "after the model's plates, or pass the Dataset."
            )
        notes.append(
            f"The dimensions of '{name}' are not named after plates, and are taken as {names(dims)}."
        )
    elif list(fitting[0]) != own:
        notes.append(f"The dimensions of '{name}' are put in the order {names(dims)}.")
    moved = iter(fitting[0])
    return variable.permuted([next(moved) if axis in own else axis for axis in range(len(shape))]).values


def _plate(dim: str | None, plates: list[str | None]) -> str | None:
    """The plate after which a dimension is named, here or by our export."""
    return next((x for x in plates if x and dim in (x, f"{x}_dim", x.replace("/", "|"))), None)


def _as_classes(name: str, values: Tensor, site: Site, record: Record) -> Tensor:
    """Stan, BUGS and Julia count classes from one. Only a draw of the first or last class shows that."""
    known = values[~values.isnan()]
    if values.is_floating_point() and (known != known.round()).any():
        odd = float(known[known != known.round()][0])
        raise SiteError(f"Site '{name}' is discrete, but one of its draws is {odd:.6g}.")
    base = unwrap(site.fn)
    if not isinstance(base, torch.distributions.Categorical | torch.distributions.Bernoulli) or not len(
        known
    ):
        return values
    is_categorical = isinstance(base, torch.distributions.Categorical)
    classes, lowest, highest = (
        base.param_shape[-1] if is_categorical else 2,
        int(known.min()),
        int(known.max()),
    )
    if lowest >= 1 and highest == classes:
        record.notes.append(f"The classes of '{name}' are counted from one in the draws, and from zero here.")
        return values - 1
    if lowest < 0 or highest >= classes:
        raise SiteError(
            f"Site '{name}' has the classes 0 to {classes - 1}, but draws from {lowest} to {highest}."
        )
    if lowest >= 1 and is_categorical:
        record.open_classes.append(name)
    return values


def _on_manifold(values: Tensor, support: constraints.Constraint) -> Tensor:
    """Rounding takes shares off their sum of one, and a correlation's factor off its unit rows."""
    if values.dim() <= support.event_dim:
        return values
    if support is constraints.simplex:
        sizes = values.sum(-1, keepdim=True)
    elif support in (constraints.corr_cholesky, constraints.sphere):
        sizes = values.norm(dim=-1, keepdim=True)
    else:
        return values
    error = (sizes - 1).abs().nan_to_num(0.0).max()
    exact = EXACT if values.dtype == torch.float32 else EXACT / 10
    return values / sizes if exact < error < ROUNDING * math.sqrt(values.shape[-1]) else values


def _within_bounds(values: Tensor, site: Site) -> Tensor:
    """A value that was rounded onto a bound goes inside, by a quarter of the smallest step that shows."""
    for sign, bound in zip((1, -1), bounds(site.fn), strict=True):
        bound = torch.as_tensor(bound).detach().to(values)
        if bound.isinf().any() or bound.min() != bound.max():
            continue
        bound = bound.flatten()[0]
        depth = sign * (values - bound)
        rounded = depth <= 0
        if (
            0 < rounded.sum() <= ROUNDED_SHARE * values.numel()
            and depth[rounded].min() >= -ROUNDING * bound.abs()
        ):
            values = torch.where(rounded, bound + sign * depth[depth > 0].min() / 4, values)
    return values
