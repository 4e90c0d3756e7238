"""The manual and the docstrings say what the code does."""

import doctest
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import jaxrecon

ROOT = Path(__file__).parent.parent
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
LONG = {"edges.md", "training.md", "tuning.md"}
MODULES = [m.name for m in pkgutil.walk_packages(jaxrecon.__path__, "jaxrecon.") if "__main__" not in m.name]


def text(name):
    return PAGES[name].read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name in LONG))
        for name in PAGES
        if BLOCK.search(text(name))
    ],
)
def test_the_examples_of_a_page_hold(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(BLOCK.findall(text(name)))
    assert "assert " in code
    exec(compile(code, name, "exec"), {})


@pytest.mark.slow
def test_docstring_examples():
    results = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere(name):
    targets = re.findall(r"\]\(([^)#]+)", text(name))
    assert [target for target in targets if not (PAGES[name].parent / target).exists()] == []


def test_the_api_page_has_every_name_and_argument():
    page, public = text("api.md"), {name: getattr(jaxrecon, name) for name in jaxrecon.__all__}
    names = [*public, *(name for m in public.values() if inspect.ismodule(m) for name in m.__all__)]
    assert [name for name in names if not re.search(rf"`{name}[`(]", page)] == []
    for name, arguments in re.findall(r"\| `(\w+)\((.*?)\)`", page):
        assert re.findall(r"\w+", arguments) == list(inspect.signature(public[name]).parameters)
