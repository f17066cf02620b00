import importlib
import inspect
import re
import runpy
import shutil
import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from graphem_core import _registry
from graphem_core._discovery import discover
from graphem_toolkit import GraphEM

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PUBLIC = [
    *("graphem_core", "graphem_core.testing", "graphem_priors", "graphem_solvers"),
    "graphem_toolkit",
    *(f"graphem_toolkit.{path.stem}" for path in sorted(ROOT.glob("graphem_toolkit/[a-z]*.py"))),
]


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


def pairs(edges):
    return set(edges.query("source != target")[["source", "target"]].itertuples(False, None))


def check_diary(session):
    assert pairs(session["estimator"].edges_for(group="control")) == {
        ("sleep", "mood"),
        ("exercise", "mood"),
    }
    (row,) = session["estimator"].differences_.itertuples()
    assert (row.context, row.source, row.target) == ("patient", "stress", "sleep")
    assert row.difference == pytest.approx(-0.45, abs=0.1)


def check_sensors(session):
    assert pairs(session["estimator"].edges_) == {
        ("pressure", "flow"),
        ("flow", "temperature"),
        ("load", "temperature"),
        ("load", "vibration"),
    }
    assert session["estimator"].outliers_["value"].tolist() == [9.99]
    parts = session["causes"].loc[session["hottest"]].drop("baseline")
    assert parts["pressure"] > parts.sum() / 2


def check_economy(session):
    effects = session["effects"].set_index("target")
    assert effects.loc["money", "upper"] < 0
    assert effects.loc["gdp", "lower"] < 0 < effects.loc["gdp", "upper"]


# What the text of each worked example says of its results.
CLAIMS = {
    "example-diary.md": check_diary,
    "example-sensors.md": check_sensors,
    "example-economy.md": check_economy,
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(_registry, "_local", {})
    monkeypatch.delenv("GRAPHEM_NO_PLUGINS", raising=False)
    yield tmp_path
    plt.close("all")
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
    if page.name.startswith("example-"):
        CLAIMS[page.name](session)
        shown = re.findall(r"\]\(images/(.+?)\)", page.read_text("utf-8"))
        assert sorted(shown) == sorted(picture.name for picture in folder.glob("*.png"))


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.M | re.S)


def leads_somewhere(link, page):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    if not (anchor and target.exists()):
        return target.exists()
    headings = re.findall(r"^#+ (.+)", prose(target), re.M)
    return anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_links_of_a_page_lead_somewhere(page):
    links = re.findall(r'(?:\]\(|src=")(?!https?:)([^)"\s]+)', prose(page))
    assert [link for link in links if not leads_somewhere(link, page)] == []


@pytest.mark.parametrize("name", PUBLIC)
def test_the_api_page_documents_every_public_name(name):
    """Sphinx takes each class and function with a docstring. The page must describe the rest."""
    page, module = (ROOT / "docs/api.md").read_text("utf-8"), importlib.import_module(name)
    assert f".. automodule:: {name}\n" in page
    for each in module.__all__:
        thing = getattr(module, each)
        assert (hasattr(thing, "__qualname__") and thing.__doc__) or f":: {each}\n" in page, each


def test_the_estimator_documents_every_parameter():
    entries = re.findall(r"^\w[\w, ]*", inspect.getdoc(GraphEM).partition("Parameters")[2], re.M)
    assert set(GraphEM().get_params()) <= set(re.findall(r"\w+", " ".join(entries)))
