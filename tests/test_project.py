"""The layout and the documentation."""

import ast
import doctest
import re

import numpy as np
import pytest

import mps
import soet_gpu
from helpers import TESTS

ROOT = TESTS.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = {
    "mps": "devices kernels tensors exact measurements sweeps search __init__",
    "soet_gpu": "errors atomic team version schema lattice data functionals impurity methods inputs store "
    "parallel campaign report api cli __init__ __main__",
}


def imports(path):
    """The dotted names that a source file imports, made absolute."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) - node.level + 1] if node.level else ()
            yield [*base, *filter(None, (node.module or "").split(".")), node.names[0].name]


def sections(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_imports_point_one_way():
    for path in (path for package in ("mps", "soet_gpu") for path in (ROOT / package).rglob("*.py")):
        package, layer, *_ = path.relative_to(ROOT).with_suffix("").parts
        for top, *rest in imports(path):
            assert (package, top) != ("mps", "soet_gpu"), path
            if top == package:
                assert LAYERS[top].split().index(rest[0]) <= LAYERS[top].split().index(layer), path
            assert layer == {"mpi4py": "parallel", "h5py": "store"}.get(top, layer), path
            assert top != "cupy" or (package, layer) == ("mps", "devices"), path


@pytest.mark.parametrize("package", [mps, soet_gpu], ids=lambda package: package.__name__)
def test_every_public_name_exists_and_is_documented(package):
    page = (ROOT / "docs" / "python.md").read_text()
    for name in package.__all__:
        assert hasattr(package, name)
        assert f"`{name}" in page


@pytest.mark.parametrize(
    ("package", "name"),
    [(package, name) for package in (mps, soet_gpu) for name in package.__all__ if name != "__version__"],
)
def test_every_public_name_has_an_example_that_runs(package, name, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    names = {"mps": mps, "soet_gpu": soet_gpu, "np": np}
    result = doctest.DocTestRunner().run(
        doctest.DocTestParser().get_doctest(getattr(package, name).__doc__, names, name, None, 0)
    )
    assert (result.failed, result.attempted > 0) == (0, True)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_examples_run(page, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    text = page.read_text()
    for target, section in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)", text):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not section or section in sections(linked), f"{target}#{section}"
    examples = doctest.DocTestParser().get_doctest(text.replace("```", "\n"), {}, page.name, None, 0)
    assert doctest.DocTestRunner().run(examples).failed == 0
