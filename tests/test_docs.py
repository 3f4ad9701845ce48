"""The manual's code, the docstrings' examples and the example scripts all run."""

import doctest
import importlib
import inspect
import pkgutil
import re
import runpy

import pytest
from pages import BLOCK, EXAMPLES, PAGES, ROOT, with_output

import binsframe
from binsframe import limits
from binsframe.output import schemas
from binsframe.output.figures.options import CHART_KEYWORDS
from binsframe.request import manual
from binsframe.request.options import ALL_DEFAULTS, KEYWORDS


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_code_blocks_run_without_a_warning_and_print_what_the_page_shows(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert with_output(page) == page.read_text(encoding="utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r'\]\(([^)#]+)|src="([^"]+)"', page.read_text(encoding="utf-8"))
    assert [link or image for link, image in targets if not (page.parent / (link or image)).exists()] == []


def test_every_picture_is_shown():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert [path.name for path in (ROOT / "docs" / "images").iterdir() if f"images/{path.name}" not in text] == []


def test_the_reference_names_every_option_and_column():
    text = "".join((ROOT / "docs" / page).read_text(encoding="utf-8") for page in ("reference.md", "figures.md"))
    columns = [
        schemas.DIFF,
        schemas.SURFACE,
        schemas.TEST,
        schemas.PWC,
        schemas.SELECT,
        schemas.SCREEN,
        schemas.GLANCE,
        schemas.CONTRAST,
        schemas.COEFFICIENTS,
    ]
    assert [
        name for names in (ALL_DEFAULTS, CHART_KEYWORDS, *columns) for name in names if f"`{name}`" not in text
    ] == []


def test_every_limit_is_stated():
    stated = re.findall(r"\| ([\d,]+) \|\n", (ROOT / "docs" / "limits.md").read_text(encoding="utf-8"))
    assert sorted(stated) == sorted(f"{value:,}" for name, value in vars(limits).items() if name.startswith("MAX_"))


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda script: script.name)
@pytest.mark.slow
def test_example_saves_a_picture(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    [saved] = tmp_path.iterdir()
    assert saved.stat().st_size > 2000


def test_docstring_examples():
    runner, finder = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS), doctest.DocTestFinder()
    [setup] = [test for test in finder.find(binsframe, globs={}) if test.name == "binsframe"]
    runner.run(setup, clear_globs=False)
    for module in pkgutil.walk_packages(binsframe.__path__, "binsframe."):
        for test in finder.find(importlib.import_module(module.name), extraglobs=setup.globs):
            runner.run(test)
    assert runner.failures == 0
    assert runner.tries > 30


def test_every_public_name_has_an_example():
    public = [getattr(binsframe, name) for name in binsframe.__all__]
    for owner in (binsframe.Bins, binsframe.Fit):
        public += [method for name, method in inspect.getmembers(owner, inspect.isfunction) if not name.startswith("_")]
    assert [each.__name__ for each in public if ">>>" not in (each.__doc__ or "")] == []


def test_the_reference_has_the_same_tables_as_the_help():
    def row(names, default, text):
        return f"| {', '.join(f'`{name}`' for name in names.split())} | {default} | {text} |\n".replace("|  |", "| |")

    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    expected = ["".join(row(names, *own) for names, own in table.items()) for table in manual.SECTIONS.values()]
    assert re.findall(r"\| Option \| Default \| Meaning \|\n\|---\|---\|---\|\n((?:\|.*\n)+)", page) == expected


@pytest.mark.parametrize("verb", KEYWORDS)
def test_help_explains_every_option_of_its_verb_once_and_points_to_no_file(verb):
    method = getattr(binsframe.Bins, verb)
    explained = ", ".join(re.findall(r"^(\w[\w, ]*)\n    \S", method.__doc__, re.MULTILINE)).split(", ")
    assert sorted(explained) == sorted(set(inspect.signature(method).parameters) - {"self"})
    assert ".md" not in method.__doc__ + binsframe.Bins.__doc__
