"""Plugins on the command line."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from graphem_core import list_plugins
from graphem_core._discovery import discover
from graphem_toolkit import load_model

RIDGE = '''
from graphem_core import hookimpl

class Ridge:
    """Only [bold]value and prox."""

    def __init__(self, weight=1.0):
        self.weight = weight

    def value(self, matrix):
        return self.weight * (matrix**2).sum() / 2

    def prox(self, matrix, step):
        return matrix / (1 + step * self.weight)

@hookimpl
def graphem_priors():
    return {"plain-ridge": Ridge, "nuclear": Ridge}

class Cube:
    features = forward = inverse = print

@hookimpl
def graphem_terms():
    return {"cube": Cube}

@hookimpl
def graphem_transforms():
    return {"cube": Cube}
'''


@pytest.fixture
def installed(tmp_path, monkeypatch):
    """A sound plugin that also claims a built-in's name, and a broken one, as pip lays them out."""
    site = tmp_path / "site"
    for name, code in {"cli_sound": RIDGE, "cli_broken": "import no_such_module"}.items():
        record = site / f"{name}-1.0.dist-info"
        record.mkdir(parents=True)
        (record / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
        (record / "entry_points.txt").write_text(f"[graphem]\n{name} = {name}\n")
        (site / f"{name}.py").write_text(code)
    monkeypatch.syspath_prepend(site)
    monkeypatch.delenv("GRAPHEM_NO_PLUGINS", raising=False)
    discover.cache_clear()
    yield
    discover.cache_clear()


def test_a_prior_of_value_and_prox_fits_beside_a_broken_plugin(graphem, installed, monkeypatch):
    graphem("fit data.csv --noise state --prior gaussian:weight=200 --out built-in")
    graphem("fit data.csv --noise state --prior plain-ridge:weight=200 --out outside")
    monkeypatch.setenv("GRAPHEM_NO_PLUGINS", "1")
    assert_allclose(
        load_model("outside").transition_, load_model("built-in").transition_, atol=2e-3
    )
    assert "flow" in graphem("forecast outside data.csv").out


def test_the_list_has_every_kind_the_clashes_and_the_failures(graphem, installed):
    shown = graphem("plugins").out
    for part in (
        "plain-ridge(weight=1.0)  [cli-sound]\n      Only [bold]value and prox.",
        "choose this one as cli-sound/nuclear",
        "choose this one as graphem-ssm/nuclear",
        "cli-broken (cli_broken): cli_broken failed to load: ModuleNotFoundError",
    ):
        assert part in shown

    terms, transforms = shown.partition("Terms (--terms)")[2].split("Transforms (--transform)")
    assert "cube  [cli-sound]" in terms
    assert "cube  [cli-sound]" in transforms

    listing = json.loads(graphem("plugins --json").out)
    kinds = {"prior", "solver", "estep", "model", "update", "term", "transform"}
    assert {p["kind"] for p in listing["plugins"]} == kinds
    assert all(f"\n  {p['name']}" in shown for p in listing["plugins"])
    assert [p["name"] for p in listing["plugins"] if p["clash"]] == ["nuclear", "nuclear"]
    assert [failure["distribution"] for failure in listing["failures"]] == ["cli-broken"]


def test_a_name_that_clashes_must_be_qualified(graphem, refusal, installed):
    assert "cli-sound/nuclear" in refusal("fit data.csv --prior nuclear:weight=1")
    graphem("fit data.csv --noise state --prior cli-sound/nuclear:weight=1")


def sparse(A):
    return A[1, 0] > 0.5 and not (A[2, :2].any() or A[:2, 2].any())  # wind stands alone


@pytest.mark.parametrize(
    ("distribution", "flags", "holds"),
    [
        ("row-l1", "--lags 2 --prior row-l1:bound=0.1", lambda A: 0 < abs(A[0]).sum() <= 0.1001),
        ("nonconvex", "--prior mcp:weight=50,scale=0.2", sparse),
        ("nonconvex", "--prior log-sum:weight=50,scale=0.1", sparse),
        ("ppxa", "--solver ppxa --prior laplace:weight=30", sparse),
        ("replicates", "--model replicates:copies=3", lambda A: np.shape(A) == (1, 1)),
    ],
)
def test_each_example_plugin_fits_by_name(distribution, flags, holds, graphem, data):
    if f"graphem-{distribution}" not in {plugin.distribution for plugin in list_plugins()}:
        pytest.skip(f"plugins/graphem-{distribution} is not installed")
    (data / data.std()).to_csv("data.csv")  # so that bounds also hold in the data's own units
    graphem(f"fit data.csv {flags}", *([] if "--model" in flags else ["--noise", "state"]))
    assert holds(load_model("graphem-results").transition_)


def test_an_update_is_listed_and_is_a_noise_model(graphem):
    assert "sparse-precision(" in graphem("plugins").out.partition("Updates (--noise)")[2]
    assert (
        "Noise (sparse-precision" in graphem("fit data.csv --noise sparse-precision:weight=20").out
    )
    assert load_model("graphem-results").noise == "sparse-precision:weight=20"


def test_a_plugin_that_prints_does_not_spoil_json(installed, tmp_path):
    noisy = "import os\nprint('from Python')\nos.write(1, b'from C')\n"
    (tmp_path / "site/cli_sound.py").write_text(noisy + RIDGE)
    path = os.pathsep.join([str(tmp_path / "site"), *sys.path])
    words = [sys.executable, "-m", "graphem_toolkit", "plugins", "--json"]
    done = subprocess.run(words, capture_output=True, env=os.environ | {"PYTHONPATH": path})
    assert "plain-ridge" in [plugin["name"] for plugin in json.loads(done.stdout)["plugins"]]
    assert b"from Python" in done.stderr
    assert b"from C" in done.stderr
