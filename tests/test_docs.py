"""The manual: its examples run, its links hold, and its reference is complete."""

import doctest
import inspect
import pkgutil
import re
import shlex
from importlib import import_module

import pytest
from sphinx.util.inventory import InventoryFile

import tuckeralt

from .released.write_fixtures import MODULES, members
from .test_project import ROOT, python

PAGES = sorted([*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")])


def fields(cls):
    """The names that a class's docstring lists, as in "core, factors : array"."""
    return ", ".join(re.findall(r"(?m)^([\w, ]+?)(?: :|$)", inspect.getdoc(cls) or "")).split(", ")


def test_the_site_builds_without_a_warning_and_describes_every_public_name(tmp_path):
    python("-m", "sphinx", "--quiet", "--fail-on-warning", "docs", tmp_path)
    inventory = InventoryFile.loads((tmp_path / "objects.inv").read_bytes(), uri="").data
    described = {name for kind, names in inventory.items() if "py:" in kind for name in names}
    missing = []
    for module in (
        import_module(f"tuckeralt{name}") for name in [*MODULES, ".sklearn", ".analysis"]
    ):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if path not in described and f"tuckeralt_backends.{name}" not in described:
                missing.append(path)
            elif path in described and inspect.isclass(value):
                # A field is described in its class's docstring, and a method has its own entry.
                missing += [
                    f"{path}.{member}"
                    for member in members(value)
                    if f"{path}.{member}" not in described and member not in fields(value)
                ]
    assert not missing
    for page in tmp_path.rglob("*.html"):
        assert not re.search(r'(src=|<link [^>]*href=)"(https?:)?//', page.read_text("utf-8")), page


def test_docstring_examples():
    names = [found.name for found in pkgutil.walk_packages(tuckeralt.__path__, "tuckeralt.")]
    names += ["tuckeralt_backends._protocol", "tuckeralt_backends._registry"]
    modules = [tuckeralt, *(import_module(name) for name in names if "__main__" not in name)]
    outcomes = [doctest.testmod(module) for module in modules]
    assert sum(outcome.failed for outcome in outcomes) == 0
    assert sum(outcome.attempted for outcome in outcomes) > 20


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text("utf-8"))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page_hold_in_the_repository(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)#?([^):]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_of_a_page_runs(page, tmp_path):
    text = page.read_text("utf-8")
    if blocks := re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        (tmp_path / "page.py").write_text("\n".join(blocks), "utf-8")
        python("-W", "error::RuntimeWarning", "page.py", folder=tmp_path)
    for line in re.findall(r"^\$ tuckeralt (.*)", text, re.MULTILINE):
        python("-m", "tuckeralt", *shlex.split(line, comments=True), folder=tmp_path)
