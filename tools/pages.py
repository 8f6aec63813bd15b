"""Running the code of the manual's pages, and putting what it prints into their `output` blocks.

`python -m tools.pages [PAGE ...]` rewrites the pages, their pictures and the tutorial's notebook in place.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import pyro

import pyro_is

ROOT = Path(__file__).resolve().parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
TUTORIAL, NOTEBOOK = DOCS / "tutorial.md", DOCS / "tutorial.ipynb"
BLOCK = re.compile(r"```python\n(?P<code>.*?)```(?:\n\n```output\n(?P<output>.*?)```)?", re.DOTALL)
WIDTH = 100  # characters, beyond which printed sentences are wrapped


class Run(NamedTuple):
    """The `names` that a page's code defined, and what each of its blocks printed."""

    names: dict[str, Any]
    outputs: list[str]


def run(text: str) -> Run:
    """Run a page's blocks in one namespace, after the quick start's model if the page refers to that."""
    names: dict[str, Any] = {"__name__": "page"}
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    if "from the [quick start]" in text:
        first = next(BLOCK.finditer((DOCS / "index.md").read_text()))
        exec(first["code"].partition("posterior =")[0], names)
    return Run(names, [_printed(block["code"], names) for block in BLOCK.finditer(text)])


def filled(text: str, pictures: Path) -> str:
    """The page with fresh output. Of the files that its code writes, only the `pictures` are kept."""
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        outputs = iter(run(text).outputs)
        for picture in Path().glob("*.png"):
            shutil.copy(picture, pictures)

    def fill(block: re.Match[str]) -> str:
        output = next(outputs)
        if block["output"] is None:
            return block[0]
        return f"```python\n{block['code']}```\n\n```output\n{output}```"

    return BLOCK.sub(fill, text)


def has_output(text: str) -> bool:
    return any(block["output"] is not None for block in BLOCK.finditer(text))


def notebook(text: str) -> str:
    """A page as a Jupyter notebook, without the output and the pictures that running it makes."""
    import nbformat
    from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

    parts, cells = BLOCK.split(text), []
    for prose, code in zip(parts[::3], [*parts[1::3], ""], strict=True):
        if prose := re.sub(r"^!\[.*\n", "", prose, flags=re.MULTILINE).strip():
            cells.append(new_markdown_cell(prose, id=f"cell-{len(cells)}"))
        if code:
            cells.append(new_code_cell(code.strip(), id=f"cell-{len(cells)}"))
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return nbformat.writes(new_notebook(cells=cells, metadata={"kernelspec": kernel})) + "\n"


def _printed(code: str, names: dict[str, Any]) -> str:
    """With the package's warnings where they were raised."""
    show_other = warnings.showwarning

    def show(message: Any, category: type[Warning], *place: Any) -> None:
        if issubclass(category, pyro_is.PyroISWarning):
            print(f"{category.__name__}: {message}")
        else:
            show_other(message, category, *place)

    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()) as stream:
        warnings.simplefilter("always", pyro_is.PyroISWarning)
        warnings.showwarning = show
        exec(code, names)
    return "".join(f"{_wrapped(line.rstrip())}\n" for line in stream.getvalue().splitlines())


def _wrapped(line: str) -> str:
    is_table_row = "  " in line.strip()
    return line if is_table_row else textwrap.fill(line, WIDTH, break_on_hyphens=False)


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        if has_output(text := page.read_text()):
            page.write_text(filled(text, DOCS))
    NOTEBOOK.write_text(notebook(TUTORIAL.read_text()))
