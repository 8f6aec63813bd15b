"""Files of draws: CmdStan's CSV and other tables as text, netCDF, NumPy's archives, and saved results."""

import codecs
import csv
import glob
import gzip
import math
import os
import re
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pyro_is.errors import FileFormatError, import_extra, names
from pyro_is.results.weighted_samples import WeightedSamples

SNIFFED_LINES, SNIFFED_FIELDS = 12, 200  # beyond the comments, and of each line
DELIMITERS = "\t", ";", "|", ",", " "  # the comma is late, since it may be a decimal mark
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_NUMBER = re.compile(r"[-+\N{MINUS SIGN}]?(?:\d[\d.,]*|[.,]\d+)(?:e[-+]?\d+)?", re.I)
_COMMENT = re.compile(r'[" ]*#(?![A-Z/0]+[!?]|N/A)')  # and no spreadsheet's error
_THOUSANDS = r"\s*[-+]?\d{1,3}(?:[.\s]\d{3})+(?:,\d*)?\s*"
_FORMS = "Pass a table as text, a netCDF or .npz file, or a saved result."


class TextTable(NamedTuple):
    """A file's `DataFrame`, without the rows that its comments call warm-up."""

    frame: Any
    notes: list[str]
    problems: list[str]


class Layout(NamedTuple):
    """How a table is written. `start` is the number of lines before its first row."""

    columns: list[str]
    delimiter: str
    decimal: str
    start: int
    comments: list[str]


def opened(path: str | os.PathLike[str]) -> Any:
    """What a file holds, by its first bytes. A pattern such as "output_*.csv" gives a list of paths."""
    name = os.path.expanduser(path)
    if not os.path.exists(name) and (matches := sorted(glob.glob(name))):
        return matches
    with open(name, "rb") as file:
        start = file.read(16)
    if start.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02")):
        xarray = import_extra("xarray", "arviz")
        if start.startswith(b"\x89HDF") and not find_spec("netCDF4"):
            import_extra("h5netcdf", "arviz")  # ArviZ 1 brings no reader of its own
        try:
            with xarray.open_datatree(name) as tree:
                for group in tree.subtree:
                    if group.is_root or group.name in ("posterior", "sample_stats"):
                        group.dataset = group.to_dataset(inherit=False).load()
                return tree
        except (OSError, ValueError, KeyError) as error:
            raise FileFormatError(f"{name} is cut short, or is no netCDF file ({error}).") from error
    if start[5:9] == b"\0\0\0{":
        return WeightedSamples.load(name)
    if start.startswith(b"PK\x03\x04") and name.endswith(".npz"):
        with np.load(name) as archive:
            return dict(archive)
    try:
        try:
            return _read_text(name, start, None)
        except UnicodeDecodeError:  # only names and labels can differ between code pages
            return _read_text(name, start, "latin-1")
    except FileFormatError:
        raise
    except (ValueError, EOFError, csv.Error, gzip.BadGzipFile) as error:
        raise FileFormatError(f"{name} cannot be read as a table: {str(error).strip()}") from error


def _read_text(name: str, start: bytes, encoding: str | None) -> TextTable:
    pandas, is_zipped = import_extra("pandas", "pandas"), start.startswith(b"\x1f\x8b")
    notes = [f"{Path(name).name} is not UTF-8, and is read as Latin-1."] * bool(encoding)
    encoding = encoding or next((own for mark, own in _MARKS if start.startswith(mark)), "utf-8-sig")
    with (gzip.open if is_zipped else open)(name, "rt", encoding=encoding) as file:
        layout = _layout(name, file)
        file.seek(0)
        for _ in range(layout.start):
            file.readline()
        frame = pandas.read_csv(
            file,
            sep=r"\s+" if layout.delimiter == " " else layout.delimiter,
            header=None,
            decimal=layout.decimal,
            comment="#" if layout.comments or "lp__" in layout.columns else None,
            skipinitialspace=True,
            low_memory=False,
        )
    if frame.iloc[:, 0].isna().any():
        frame = frame.dropna(how="all").reset_index(drop=True)
    frame = _named(name, frame, layout.columns)
    for column, values in (
        frame.select_dtypes(exclude=["number", "bool"]).items() if layout.decimal == "," else ()
    ):
        if len(odd := values[values.astype(str).str.fullmatch(_THOUSANDS)]):
            raise FileFormatError(
                f"{name} has decimal commas, and {odd.iloc[0]!r} in '{column}'. Drop the thousands separator."
            )
    settings = dict(reversed(re.findall(r"^\W*(\w+) *= *([\w.]+)", "\n".join(layout.comments), re.M)))
    if len(frame) > 1 and (
        _ends_early(frame) or ("lp__" in frame and settings and not is_zipped and _is_cut(name))
    ):
        frame = frame.iloc[:-1]
        notes.append(f"The last row of {Path(name).name} is cut short, and is left out.")
    return _as_stan_wrote(frame, settings, notes)


def _layout(name: str, file: Any) -> Layout:
    comments, lines = list[str](), list[tuple[int, str]]()
    above = ""  # the last comment before the table, where NumPy writes the columns' names
    for number, line in enumerate(iter(file.readline, "")):
        if "\0" in line:
            raise FileFormatError(
                f"{name} is not text in UTF-8, or in UTF-16 with a byte-order mark. {_FORMS}"
            )
        if _COMMENT.match(line):
            comments.append(line)
            above = above if lines else line
        elif line.strip('\r\n\t ,;|"'):
            lines.append((number, line.rstrip("\r\n")))
        if len(lines) == SNIFFED_LINES:
            break
    if not lines:
        raise FileFormatError(f"{name} holds no draws.")
    unquoted = re.sub(r'"[^"]*"|\[[^\]]*\]', "x", lines[len(lines) // 2][1]).strip(" ")
    delimiter = next((x for x in DELIMITERS if x in unquoted), ",")
    rows = [_fields(line, delimiter) for _, line in lines]
    width = len(rows[len(rows) // 2])
    first = next(
        (i for i, row in enumerate(rows) if len(row) >= width and any(map(_NUMBER.fullmatch, row))), None
    )
    if first is None:
        raise FileFormatError(f"{name} holds no draws: its first lines have no numbers. {_FORMS}")
    if first:
        headers = [row for row in rows[:first] if len(row) <= width] or rows[:first]  # among titles and units
        columns = max(headers, key=lambda row: len(set(row) - {""}))
    elif not above or len(columns := _fields(above.strip("# \r\n"), delimiter)) != width:
        raise FileFormatError(
            f"{name} has no row of column names. Add one, with the names of the model's sites."
        )
    numbers = [x for row in rows[first:] for x in row[:SNIFFED_FIELDS] if _NUMBER.fullmatch(x)]
    commas, points = (sum(x.rfind(mark) > x.rfind(other) for x in numbers) for mark, other in (",.", ".,"))
    return Layout(columns, delimiter, "," if commas > points else ".", lines[first][0], comments)


def _fields(line: str, delimiter: str) -> list[str]:
    """A name such as w[1,2] is one field, even without quotes."""
    line = re.sub(r"\[[^\[\]]*\]", lambda match: match[0].replace(delimiter, "\x1f"), line.strip(" "))
    fields = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [x.replace("\x1f", delimiter).strip() for x in fields]


def _named(name: str, frame: Any, columns: list[str]) -> Any:
    """R's `write.table` gives its row numbers no name, and a spreadsheet may add empty columns."""
    while frame.shape[1] > len(columns) and frame.iloc[:, -1].isna().all():
        frame = frame.iloc[:, :-1]
    while len(columns) > frame.shape[1] and not columns[-1]:
        columns = columns[:-1]
    if (
        frame.shape[1] == len(columns) + 1
        and frame.iloc[:, 0].dtype.kind == "i"
        and frame.iloc[:, 0].is_unique
    ):
        columns = ["", *columns]
    if frame.shape[1] != len(columns):
        raise FileFormatError(
            f"{name} has the {len(columns):,} column names {names(columns)}, but rows of {frame.shape[1]:,} "
            "values. If its numbers have decimal commas, save it with semicolons or decimal points."
        )
    frame.columns = [column or f"Unnamed: {place}" for place, column in enumerate(columns)]
    return frame


def _ends_early(frame: Any) -> bool:
    missing = frame.iloc[:, -1].isna()
    return bool(missing.iloc[-1] and missing.sum() == 1)


def _is_cut(name: str) -> bool:
    """Whether a file stops within a row of numbers. Stan ends each of its lines."""
    with open(name, "rb") as file:
        file.seek(max(0, os.path.getsize(name) - 200))
        last = file.read().rpartition(b"\n")[2]
    return last[-1:].isdigit() and b"#" not in last


def _as_stan_wrote(frame: Any, settings: dict[str, str], notes: list[str]) -> TextTable:
    """Stan's comments say by what method the rows were made, and how many of them are warm-up."""
    if "lp__" not in frame and "num_warmup" not in settings:
        return TextTable(frame, notes, [])
    method, thin = settings.get("method", "sample"), max(1, _count(settings.get("thin")))
    if method not in ("sample", "sampling"):
        problem = (
            f"The draws are from Stan's method '{method}', which does not sample the posterior. Use 'sample'."
        )
        return TextTable(frame, notes, [problem])
    warm_up = math.ceil(_count(settings.get("num_warmup", settings.get("warmup"))) / thin)
    is_removed = len(frame) == math.ceil(_count(settings.get("num_samples")) / thin)
    if settings.get("save_warmup", "").lower() in ("1", "true") and warm_up and not is_removed:
        frame = frame.iloc[warm_up:].reset_index(drop=True)
        notes.append(f"The first {warm_up:,} rows of each chain are warm-up, and are left out.")
    return TextTable(frame, notes, [])


def _count(text: str | None) -> int:
    return int(text) if text and text.isdecimal() else 0
