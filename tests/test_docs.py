import importlib
import re
import runpy
import shutil
import tomllib
from pathlib import Path

import pytest

from graphem_core import _registry
from graphem_core._discovery import discover

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    """The language and the code of each block, and the name of a file if it is to be saved."""
    pattern = r"(.*?)^```(\w*)\n(.*?)^```"
    for before, language, code in re.findall(pattern, page.read_text("utf-8"), re.M | re.S):
        saved = re.search(r"Save\s+this\s+as\s+`([^`]+)`", before)
        yield language, code, saved and saved[1]


def install(project, folder):
    """Leave what `pip install -e .` would."""
    record = folder / f"{project['name'].replace('-', '_')}-{project['version']}.dist-info"
    record.mkdir()
    (record / "METADATA").write_text(f"Name: {project['name']}\nVersion: {project['version']}\n")
    points = (f"{name} = {to}\n" for name, to in project["entry-points"]["graphem"].items())
    (record / "entry_points.txt").write_text("[graphem]\n" + "".join(points))


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(_registry, "_local", {})
    monkeypatch.delenv("GRAPHEM_NO_PLUGINS", raising=False)
    yield tmp_path
    discover.cache_clear()


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda p: p.name
)
# A plain fit of the example points to `discover`, with good reason.
@pytest.mark.filterwarnings("ignore:.*AutoGraphEM and graphem discover")
def test_the_examples_of_a_page_run_as_a_reader_would_type_them(page, folder):
    """A file runs on its own, with its tests. The other examples share one fresh interpreter."""
    session = {"__name__": "__main__"}
    for language, code, name in blocks(page):
        if name:
            (folder / name).write_text(code, "utf-8")
            importlib.invalidate_caches()
        if name == "pyproject.toml":
            install(tomllib.loads(code)["project"], folder)
            discover.cache_clear()
        elif language == "python" and name:
            for key, value in runpy.run_path(name).items():
                if key.startswith("test_"):
                    value()
        elif language == "python":
            exec(compile(code, page.name, "exec"), session)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("package", ["core", "priors", "solvers", "toolkit"])
def test_the_api_page_lists_every_public_name(package):
    listed = set(re.findall(r"`(\w+)", (ROOT / "docs/api.md").read_text("utf-8")))
    assert set(importlib.import_module(f"graphem_{package}").__all__) <= listed
