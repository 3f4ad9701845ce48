"""Runs the code in the manual. A `text` block right after a `python` block holds what that prints.

`python tests/pages.py` writes the printed output into the pages again, and redraws their pictures.
"""

import contextlib
import io
import re
import runpy
import shutil
import tempfile
import warnings
from pathlib import Path

import polars as pl

from binsframe.request import manual

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
BLOCK = re.compile(r"```python\n(.*?)```\n(\n```text\n.*?```\n)?", re.DOTALL)


def with_output(page):
    """The page's text, with what its code prints now."""
    names = {}

    def run(block):
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(block[1], str(page), "exec"), names)
        printed = "".join(line.rstrip() + "\n" for line in output.getvalue().splitlines())
        return f"```python\n{block[1]}```\n" + (f"\n```text\n{printed}```\n" if printed else "")

    with warnings.catch_warnings(), pl.Config():  # a page may change either
        return BLOCK.sub(run, page.read_text(encoding="utf-8"))


def with_options(text):
    """The reference, with the tables that help() prints."""

    def table(_):
        rows = (
            f"| {', '.join(f'`{name}`' for name in names.split())} | {default} | {meaning} |\n".replace("|  |", "| |")
            for names, (default, meaning) in next(sections).items()
        )
        return "".join(rows)

    sections = iter(manual.SECTIONS.values())
    return re.sub(r"(?<=\| Option \| Default \| Meaning \|\n\|---\|---\|---\|\n)(?:\|.*\n)+", table, text)


def main():
    reference = ROOT / "docs" / "reference.md"
    reference.write_text(with_options(reference.read_text(encoding="utf-8")), encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for page in PAGES:
            page.write_text(with_output(page), encoding="utf-8")
        for script in EXAMPLES:
            runpy.run_path(str(script), run_name="__main__")
        text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
        for picture in Path().glob("*.png"):
            if f"images/{picture.name}" in text:
                shutil.copy(picture, ROOT / "docs" / "images")


if __name__ == "__main__":
    main()
