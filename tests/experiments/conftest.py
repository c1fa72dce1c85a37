import sys

import pytest
from matplotlib.figure import Figure


@pytest.fixture
def pictures(monkeypatch):
    """The figures that were to be saved. Rendering them would take most of a test's time."""
    figures = []

    def keep(figure, *_, **__):
        figures.extend([] if figure in figures else [figure])

    monkeypatch.setattr(Figure, "savefig", keep)
    return figures


@pytest.fixture
def write_module(tmp_path, monkeypatch):
    """Write a user's module, and forget all earlier ones, as a new process would."""
    monkeypatch.setattr(sys, "path", sys.path.copy())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    names = set()

    def forget():
        for name in names:
            sys.modules.pop(name, None)
        sys.path_importer_cache.pop(str(tmp_path), None)

    def write(name, text):
        (tmp_path / f"{name}.py").write_text(text, "utf-8")
        names.add(name)
        forget()

    yield write
    forget()
