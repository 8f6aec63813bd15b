"""Hooks by which MkDocs runs each page that shows output, so that the site's is always fresh."""

import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import matplotlib

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # MkDocs loads a hook as a lone file

from tools import pages

matplotlib.use("agg")
pictures = tempfile.TemporaryDirectory()


def on_page_markdown(markdown: str, **_: Any) -> str:
    if not pages.has_output(markdown):
        return markdown
    return pages.filled(markdown, Path(pictures.name)).replace("```output\n", "```text\n")


def on_post_build(config: Any) -> None:
    for picture in Path(pictures.name).glob("*.png"):
        shutil.copy(picture, config.site_dir)
