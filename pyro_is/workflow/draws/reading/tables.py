"""Tables of draws: wide ones with a column for each element, and long ones with several rows for a draw."""

import ast
import re
import unicodedata
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import torch

from pyro_is.errors import ArgumentError, SiteError, names
from pyro_is.workflow.draws.reading.elements import Index, assembled, parse
from pyro_is.workflow.draws.reading.record import Record, Variable, by_role, codes_of, role_of

Table = dict[str, np.ndarray]
Sites = Collection[str]
SHORTEST_RAMP = 20  # rows that count up by one, from which a column is taken for row numbers
SUM_ROUNDING = 1e-2  # of weights that were saved in few digits
_UNNAMED = re.compile(r"Unnamed: \d+|\.\.\.\d+|")
_NOT_DRAWS = "log_lik", "_RETURN"
# Some of Turing's statistics have names that a parameter could have, and count only beside the others.
_TURING = {"acceptance_rate", "hamiltonian_energy", "is_accept", "numerical_error", "nom_step_size"}
_BESIDE_TURING = {
    *("hamiltonian_energy_error", "max_hamiltonian_energy_error", "n_steps", "tree_depth"),
    *("lp", "log_density", "logprior", "loglikelihood", "logjoint"),
}
_COUNTING_FROM_ONE = {"lp__", ".chain", ".draw", "deviance", "Chain", *_TURING}  # Stan, R, BUGS and Julia
_VARIABLE_COLUMNS, _VALUE_COLUMNS = (".variable", "variable", "parameter", "name"), (".value", "value")
_ARVIZ_GROUPS = re.compile(r"posterior|sample_stats|log_likelihood|prior|\w+_(?:predictive|prior)|warmup_\w+")


def read_frame(frame: Any, sites: Sites) -> Record:
    """A pandas `DataFrame`, whose named index levels count as columns."""
    levels = {name: frame.index.get_level_values(name) for name in frame.index.names if name is not None}
    columns = [(_plain_name(name), column) for name, column in frame.items()]
    columns += [(str(name), x) for name, x in levels.items() if name not in frame.columns]
    table, skipped = {}, []
    for name, column in columns:
        if name in table:
            raise SiteError(f"The table has two columns named '{name}'. Keep one of them.")
        if name.startswith("('"):  # of another group than the posterior
            skipped.append(name.split("'")[1])
        else:
            table[name] = _as_array(column)
    record = read_table(table, sites)
    record.skipped += dict.fromkeys(skipped)
    if (
        not levels
        and not {"chain", "draw"} & record.columns.keys()
        and _is_ramp(index := frame.index.to_numpy())
    ):
        record.columns["draw"] = index  # it starts again for each chain that pandas.concat has joined
    return record


def read_table(table: Table, sites: Sites) -> Record:
    """Columns of one length, by name."""
    record, table = Record(), dict(table)
    roles, record.counts_from_one = by_role(table, sites), bool(_COUNTING_FROM_ONE & table.keys())
    if "walker" in roles.values() and "step" in table and "step" not in sites:
        roles.setdefault("draw", "step")
    statistics = _TURING | _BESIDE_TURING if _TURING & table.keys() - set(sites) else set()
    record.columns = {
        role: table[name] if role == "chain" else _numbers(name, table[name]) for role, name in roles.items()
    }
    for name in [name for name in table if name not in sites]:
        if name in roles.values() or role_of(name, sites):
            del table[name]
        elif name in statistics or name.endswith("__"):
            record.skipped.append(name)
            del table[name]
    if "chain" in roles and any(
        label != label or label is None for label in set(record.columns["chain"].tolist())
    ):
        raise ArgumentError(
            f"Some rows have no value in '{roles['chain']}'. Give each its chain, or leave them out."
        )
    _take_weights(table, record, sites)
    counters = [name for name, x in table.items() if _counts_rows(name, x, sites)]
    for name in counters:
        if _is_ramp(table[name]) and not {"chain", "draw"} & record.columns.keys():
            record.columns["draw"] = table[name]
    if not _read_long({k: x for k, x in table.items() if not _UNNAMED.fullmatch(k)}, record, sites):
        record.skipped += counters
        _gather(
            [(*parse(name, sites), x) for name, x in table.items() if name not in counters], record, sites
        )
    return record


def _plain_name(name: Any) -> str:
    """ArviZ's tables name a column by a tuple of its group, its element and that element's labels."""
    text = _tidy(name)
    if not text.startswith("('"):
        return text
    try:
        parts = list(name if isinstance(name, tuple) else ast.literal_eval(re.sub(r"np\.\w+", "", text)))
    except (SyntaxError, ValueError):
        return text
    if parts[1:] and _ARVIZ_GROUPS.fullmatch(parts[0]):
        group = parts.pop(0)
        if group != "posterior" and not (group == "sample_stats" and role_of(parts[0], ())):
            return text
    if not parts[0].endswith("]") and any(isinstance(label, str) for label in parts[1:]):
        raise SiteError(
            f"ArviZ has sorted the columns of '{parts[0]}' by their labels, which loses the elements' order. "
            "Make the table with include_index=True."
        )
    return parts[0] if parts[0].endswith("]") else _spelled(parts[0], tuple(parts[1:]))


def _tidy(text: Any) -> str:
    return unicodedata.normalize("NFC", str(text)).strip()


def _as_array(column: Any) -> np.ndarray:
    values = column.to_numpy()
    if values.dtype == object and getattr(column.dtype, "kind", "O") in "biuf":  # pandas' nullable types
        return column.to_numpy(dtype=float, na_value=np.nan)
    return values


def _is_ramp(values: np.ndarray) -> bool:
    """Whether whole numbers count up by one, perhaps starting again a few times."""
    if (
        values.ndim > 1
        or values.dtype.kind not in "iu"
        or len(values) < SHORTEST_RAMP
        or values[1] != values[0] + 1
    ):
        return False
    starts = values[1:][np.diff(values) != 1]
    return bool((starts == values[0]).all() and (len(starts) + 1) * SHORTEST_RAMP <= len(values))


def _counts_rows(name: str, values: np.ndarray, sites: Sites) -> bool:
    is_unnamed = bool(_UNNAMED.fullmatch(name))
    return name not in sites and (is_unnamed or (_is_ramp(values) and not parse(name, sites)[1]))


def _numbers(name: str, values: np.ndarray) -> np.ndarray:
    """A column as numbers, or an error that shows the first value that is none."""
    if values.dtype.kind in "biuf":
        return values
    if len(values) and isinstance(values[0], np.ndarray | list | torch.Tensor):  # an array in each cell
        return np.stack([np.asarray(x) for x in values])
    words, found = (
        {"true": 1.0, "false": 0.0, "": np.nan, "na": np.nan, "missing": np.nan, "none": np.nan},
        [],
    )
    for row, value in enumerate(values.tolist(), 1):
        text = str(value).strip().lower().replace("\N{MINUS SIGN}", "-")
        try:
            found.append(words[text] if text in words else float(text))
        except ValueError:
            hint = (
                "Save it with a decimal point and no thousands separator." if "," in text else "Correct it."
            )
            raise ArgumentError(
                f"'{name}' has {value!r} in row {row:,}, which is no number. {hint}"
            ) from None
    return np.array(found)


def _take_weights(table: Table, record: Record, sites: Sites) -> None:
    """A column named "weight" could be a parameter, so it counts as the weights only if it sums to one."""
    for name in [name for name in table if name.lower() in ("weight", "weights") and name not in sites]:
        values = _numbers(name, table[name])
        if values.ndim > 1 or (values < 0).any():
            continue
        if abs(values.sum() - 1) < SUM_ROUNDING:
            record.columns["weight"] = table.pop(name).astype(float)
        elif sites:
            raise ArgumentError(
                f"'{name}' is no site of the model, and does not sum to one. If it holds the draws' weights, "
                "name it '.weight'; if not, leave it out."
            )
        else:
            record.notes.append(f"'{name}' is read as a parameter. If it holds weights, name it '.weight'.")


def _gather(elements: list[tuple[str, Index, np.ndarray]], record: Record, sites: Sites) -> None:
    """Put columns together as variables. Those that the model does not need may be unreadable."""
    groups: dict[str, list[tuple[Index, np.ndarray]]] = {}
    for name, index, values in elements:
        groups.setdefault(name, []).append((index, values))
    for name, members in groups.items():
        indices = [index for index, _ in members]
        if name not in sites and (name in _NOT_DRAWS or name.endswith("__") or _is_text(members[0][1])):
            record.skipped.append(name)
            continue
        try:
            columns = np.stack([_numbers(_spelled(name, index), x) for index, x in members])
            is_nested = columns.ndim > 2 and indices == [()]
            found = Variable(torch.from_numpy(columns[0])) if is_nested else assembled(name, indices, columns)
        except (ArgumentError, SiteError):
            if name in sites or not sites:
                raise
            record.skipped.append(name)
            continue
        record.variables[name] = found
        record.counts_from_one |= bool(indices[0]) and (1,) * len(indices[0]) == min(indices, key=_low)


def _low(index: Index) -> int:
    return sum(label for label in index if isinstance(label, int))


def _spelled(name: str, index: Index) -> str:
    return f"{name}[{','.join(map(str, index))}]" if index else name


def _is_text(values: np.ndarray) -> bool:
    """Whether a column holds labels or dates, as against numbers of which some are misspelt."""
    if values.dtype.kind not in "OUS":
        return values.dtype.kind in "mM"
    return all(
        isinstance(x, str) and not re.match(r"\W*\d|true|false", x, re.I) for x in values[:100].tolist()
    )


def _read_long(table: Table, record: Record, sites: Sites) -> bool:
    """Read a table that has a row for each draw and label, if this is one."""
    lowered = {name.lower(): name for name in table if name not in sites}
    variable = next((lowered[x] for x in _VARIABLE_COLUMNS if x in lowered), None)
    value = next((lowered[x] for x in _VALUE_COLUMNS if x in lowered), None)
    is_melted = bool(variable and value and table[variable].dtype.kind in "OUS")
    if "draw" not in record.columns:
        if is_melted:
            raise ArgumentError("This long table does not say which rows make a draw. Add a column 'draw'.")
        return False
    if is_melted and variable:
        spellings, places = np.unique(table[variable].astype(str), return_inverse=True)
        table[variable] = np.array([_tidy(x) for x in spellings])[places]
    draw = codes_of(record.columns["draw"])
    if "chain" in record.columns:
        draw = codes_of(codes_of(record.columns["chain"]) * len(draw) + draw)
    if draw.max(initial=-1) + 1 == len(draw) and not is_melted:
        return False
    keys = _keys(
        {name: x for name, x in table.items() if name not in sites and name != value}, draw, variable
    )
    if not keys:
        return False
    element = np.unique(np.stack([codes_of(table[key]) for key in keys], 1), axis=0, return_inverse=True)[
        1
    ].ravel()
    rows = np.full((element.max() + 1, draw.max() + 1), -1)
    rows[element, draw] = np.arange(len(draw))
    if rows.size != len(draw) or (rows < 0).any():
        rarest = np.flatnonzero(element == np.abs(np.bincount(element) - rows.shape[1]).argmax())[0]
        raise ArgumentError(
            f"This long table does not have one row for each draw and each value of {names(keys)}: see "
            f"{names(table[key][rarest] for key in keys)}. Complete it, or pivot it to a wide one."
        )
    rows = rows[rows.min(1).argsort()]
    is_in_order = bool((np.diff(rows, axis=0) > 0).all())
    labels = {key: [_label(x) for x in table.pop(key)[rows[:, 0]].tolist()] for key in keys}
    record.columns = {role: x[rows[0]] for role, x in record.columns.items()}
    if is_melted and variable in labels and value:
        _read_melted(labels.pop(variable), labels, _numbers(value, table.pop(value))[rows], record, sites)
        record.skipped += table
    else:
        _read_broadcast(table, labels, rows, record, sites)
    for name, found in record.variables.items():
        if not is_in_order and any(x and not isinstance(x[0], int) for x in found.labels):
            raise ArgumentError(
                f"The labels of '{name}' come in no fixed order, so they cannot be matched with the model's "
                "elements. Number them, or sort the table in the model's order."
            )
    return True


def _label(value: Any) -> Any:
    """Whole numbers as such, though a column with gaps holds them as floats; None for a gap."""
    if value is None or value != value:
        return None
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _keys(table: Table, draw: np.ndarray, first: str | None) -> list[str]:
    """The columns that have the same labels in every draw, as far as they tell its rows apart."""
    keys, combined, sizes = [], np.zeros_like(draw), np.bincount(draw)
    for name in sorted(table, key=lambda name: name != first):
        if table[name].ndim > 1 or ((codes := codes_of(table[name])).max() >= sizes.max() and name != first):
            continue
        finer = codes_of(combined * len(draw) + codes)
        is_in_most_draws = len(np.unique(codes * len(draw) + draw)) > 0.9 * len(sizes) * (codes.max() + 1)
        if name == first or (is_in_most_draws and combined.max() < finer.max() < sizes.max()):
            keys.append(name)
            combined = finer
    return keys


def _read_melted(
    variables: list[str], labels: Mapping[str, list[Any]], values: np.ndarray, record: Record, sites: Sites
) -> None:
    """One column names the variable and one has its value; any others have its index, or nothing."""
    elements, dims = [], {}
    for place, column in enumerate(variables):
        own = {key: x[place] for key, x in labels.items() if x[place] is not None}
        name, index = parse(column, sites)
        if (role := role_of(column, sites)) and not own:
            record.columns.setdefault(role, values[place])
        else:
            elements.append((name, (*index, *own.values()), values[place]))
            dims[name] = (None,) * len(index) + tuple(own)
    _gather(elements, record, sites)
    record.variables = {name: x._replace(dims=dims[name]) for name, x in record.variables.items()}


def _read_broadcast(
    table: Table, labels: Mapping[str, list[Any]], rows: np.ndarray, record: Record, sites: Sites
) -> None:
    """Each variable is repeated along the dimensions that it lacks, as `Dataset.to_dataframe` does."""
    indices = list(zip(*labels.values(), strict=True))
    for name, column in table.items():
        if name not in sites and (name in _NOT_DRAWS or _is_text(column)):
            record.skipped.append(name)
            continue
        whole = assembled(name, indices, _numbers(name, column)[rows])
        values, kept = whole.values, list[int]()
        for axis in reversed(range(len(labels))):
            first = values.select(axis + 1, 0)
            if values.nan_to_num().eq(first.unsqueeze(axis + 1).nan_to_num()).all():
                values = first
            else:
                kept.insert(0, axis)
        dims = tuple(list(labels)[axis] for axis in kept)
        record.variables[name] = Variable(values, dims, tuple(whole.labels[axis] for axis in kept), False)
