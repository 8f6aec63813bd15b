"""Putting a record's rows chain after chain, without their warm-up."""

import math

import numpy as np
import torch
from torch import Tensor

from pyro_is.errors import ArgumentError
from pyro_is.workflow.draws.reading.record import Record, codes_of

SETTLED_ROWS = 10  # with one step size, which an adapting sampler changes at every row
PROBED_ELEMENTS = 16  # whose autocorrelations show how the rows lie
SURE = 6.0  # standard errors of a correlation between independent draws


def arrange(record: Record) -> None:
    """Afterwards the columns have "chain", which counts from zero and never falls, and any "log weight"."""
    if not len(record):
        raise ArgumentError("posterior holds no draws.")
    if "weight" in record.columns:
        if not ((weights := record.columns.pop("weight").astype(float)) >= 0).all():
            raise ArgumentError("Some of the draws' weights are negative or missing.")
        record.columns.setdefault("log weight", torch.from_numpy(weights).log().numpy())
    if "warm-up" in record.columns:
        _leave_out(record, record.columns.pop("warm-up") == 1, "are marked as warm-up")
    if not record.attributes:  # in our own export, NaN marks a site that a draw lacks
        _leave_out(record, _are_empty(record), "hold no values")
    is_labelled = _sort(record)
    if "step size" in record.columns:
        _leave_out_adaptation(record, is_labelled)
    if not record.attributes and not record.columns["chain"].any() and "log weight" not in record.columns:
        _separate_walkers(record)
    record.columns["chain"] = codes_of(record.columns["chain"])
    if record.columns.pop("approximation", np.zeros(1)).any():
        record.problems.append(
            "The draws are of an approximation, such as Stan's ADVI. Sample the posterior."
        )


def are_steps_first(arrays: list[Tensor]) -> bool:
    """Whether arrays `(m, n, ...)` are m steps of n walkers: each is then like the one above it."""
    rows, columns = arrays[0].shape[:2]
    if not rows > columns > 1:
        return False
    scores = _scores([x.flatten(0, 1) for x in arrays]).unflatten(1, (rows, columns))
    down, across = (
        (a * b).mean((1, 2))
        for a, b in ((scores[:, 1:], scores[:, :-1]), (scores[..., 1:], scores[..., :-1]))
    )
    return bool(len(scores) and down.mean() - across.abs().mean() > SURE / math.sqrt(rows * columns))


def _leave_out(record: Record, rows: np.ndarray, why: str) -> None:
    if rows.all():
        raise ArgumentError(f"posterior holds no draws: all its rows {why}.")
    if rows.any():
        record.notes.append(f"{rows.sum():,} of the {len(rows):,} rows {why}, and are left out.")
        record.take(np.flatnonzero(~rows))


def _are_empty(record: Record) -> np.ndarray:
    empty = np.ones(len(record), bool)
    for variable in record.variables.values():
        if empty.any() and variable.values.numel():
            first = variable.values[(slice(None),) + (0,) * (variable.values.dim() - 1)]
            empty &= first.isnan().cpu().numpy()
    return empty


def _sort(record: Record) -> bool:
    """By chain and draw. Returns whether the rows say which chain they are of."""
    chain, draw = record.columns.get("chain"), record.columns.pop("draw", None)
    draw = np.arange(len(record)) if draw is None else codes_of(draw)
    if chain is None:  # the numbers of the draws start again for each chain
        order = draw.argsort(kind="stable")
        chain = np.empty_like(draw)
        chain[order] = np.arange(len(draw)) - np.searchsorted(draw[order], draw[order])
        if is_labelled := bool(chain.any()):
            record.notes.append(f"The rows' numbers repeat, so they are read as {chain.max() + 1:,} chains.")
    else:
        chain, is_labelled = codes_of(chain), True
    if len(np.unique(chain * len(draw) + draw)) < len(draw):
        raise ArgumentError(
            "Several rows have the same chain and draw, and no column tells them apart. For a long table, "
            "keep the columns of its labels; for several runs, pass a list of them."
        )
    record.columns["chain"] = chain
    record.take(np.lexsort((draw, chain)))
    return is_labelled


def _leave_out_adaptation(record: Record, is_labelled: bool) -> None:
    """Warm-up ends where the step size settles. Each chain settles on its own, which tells them apart."""
    chain, step = record.columns["chain"], record.columns.pop("step size")
    run = np.cumsum(np.r_[0, (step[1:] != step[:-1]) | (chain[1:] != chain[:-1])])
    is_settled = np.bincount(run)[run] >= SETTLED_ROWS
    if not np.isin(chain, chain[is_settled]).all():
        if np.bincount(chain).max() > SETTLED_ROWS and np.isfinite(step).all():
            record.notes.append("The step size never settles, so any warm-up among the rows cannot be found.")
        return
    if is_labelled:
        last = np.zeros(chain.max() + 1, int)
        last[chain] = run
        is_settled = run == last[chain] if is_settled[np.isin(run, last)].all() else is_settled
    elif (count := len(np.unique(run[is_settled]))) > 1:
        record.columns["chain"] = run
        record.notes.append(f"The step size settles {count} times, so the rows are read as {count} chains.")
    _leave_out(record, ~is_settled, "are warm-up, since the step size still changes")


def _separate_walkers(record: Record) -> None:
    """An ensemble's flat chain has every walker of one step in turn, so a row is like the one W before it."""
    size, scores = len(record), _scores([x.values for x in record.variables.values()])
    if size < 40 or not len(scores):
        return
    power = torch.fft.rfft(scores, 2 * size).abs().square()
    correlations = torch.fft.irfft(power, 2 * size)[:, 1 : size // 4] / size
    count = int(correlations.mean(0).argmax()) + 1
    before = correlations[:, : count - 1].abs().mean(0)
    if count > 1 and correlations[:, count - 1].mean() - before.max() > SURE / math.sqrt(size):
        record.columns["chain"] = walker = np.arange(size) % count
        record.take(walker.argsort(kind="stable"))
        record.notes.append(
            f"Each row is most like the one {count} before it, so they are read as {count} walkers."
        )


def _scores(arrays: list[Tensor]) -> Tensor:
    """Standardised ranks `(elements, rows)` of a few elements that take many values."""
    columns = [x.reshape(len(x), -1)[:, :PROBED_ELEMENTS].T.cpu().double() for x in arrays[:PROBED_ELEMENTS]]
    rows = torch.cat(columns)
    rows = rows[rows.isfinite().all(1) & (rows != rows[:, :1]).any(1)][:PROBED_ELEMENTS].contiguous()
    ranks = torch.searchsorted(rows.sort().values, rows).double()
    ranks -= ranks.mean(1, keepdim=True)
    return ranks / ranks.square().mean(1, keepdim=True).sqrt()
