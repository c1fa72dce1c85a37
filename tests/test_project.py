"""Examples run, imports point one way, and new inputs need no new compilation."""

import ast
import doctest
import inspect
import re
from graphlib import TopologicalSorter
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

import jbpe
from jbpe.experiments import reference
from jbpe.inference import batching, summaries

pytestmark = pytest.mark.usefixtures("quick_search")
ROOT = Path(__file__).parents[1]
SOURCES = sorted((ROOT / "jbpe").rglob("*.py"))
LAYERS = [
    "data",
    "core",
    "model",
    "calibration",
    "paper",
    "inference",
    "evaluation",
    "export",
    "io",
    "plots",
    "experiments",
    "cli",
]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "path", [p for p in SOURCES if ">>>" in p.read_text("utf-8")], ids=lambda p: p.stem
)
def test_docstring_examples(path):
    result = doctest.testmod(import_module(".".join(path.relative_to(ROOT).with_suffix("").parts)))
    assert result.attempted > 0 == result.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.stem)
def test_the_manuals_examples_and_links(page, tmp_path, monkeypatch):
    text = page.read_text("utf-8")
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    pyplot.close("all")


def test_imports_point_one_way():
    for path in SOURCES:
        layer = path.relative_to(ROOT).parts[1]
        nodes = ast.walk(ast.parse(path.read_text("utf-8")))
        names = {n.module for n in nodes if isinstance(n, ast.ImportFrom)}
        used = {name.split(".")[1] for name in names if name.startswith("jbpe.")}
        if layer == "physics":
            assert not used & set(LAYERS[2:]), path
        elif layer in LAYERS[:-1]:
            assert not used & {"physics", *LAYERS[LAYERS.index(layer) + 1 :]}, path


def test_no_import_runs_in_a_circle():
    graph = {}
    for path in SOURCES:
        nodes = [
            n for n in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(n, ast.ImportFrom)
        ]
        used = {name for n in nodes for a in n.names for name in (n.module, f"{n.module}.{a.name}")}
        graph[".".join(path.relative_to(ROOT).with_suffix("").parts)] = used
    assert len(list(TopologicalSorter(graph).static_order())) > len(SOURCES)


def test_the_experiments_import_only_modules_that_exist():
    """No test runs the benchmarks, and some of their imports stand inside functions."""
    paths = (ROOT / "experiments").rglob("*.py")
    text = "\n".join(path.read_text("utf-8") for path in paths)
    names = set(re.findall(r"^ *(?:import|from) (jbpe\.[\w.]+)", text, re.MULTILINE))
    assert len(names) > 20
    assert not {name for name in names if not find_spec(name)}


def test_the_reference_is_current_and_names_every_argument():
    assert (ROOT / "docs" / "api.md").read_text("utf-8") == reference.page(), "run make reference"
    for name, item in reference.public():
        if not inspect.isclass(item):
            for argument in inspect.signature(item).parameters:
                assert re.search(rf"\n    \**{argument}: ", inspect.getdoc(item)), (name, argument)


def test_no_compilation_for_a_new_m(smooth):
    kernel, runs = batching._compiled(summaries.mass_above), np.ones((3000, 1), int)
    assert not jbpe.estimate(smooth, runs * [30, 70]).covers(3.0).any()
    before = kernel._cache_size()
    assert not jbpe.estimate(smooth, runs * [10**4, 5000]).covers(0.1).any()
    assert kernel._cache_size() == before > 0
