import runpy

import numpy as np
import pandas as pd
import pytest

from graphem_core import create
from graphem_core.testing import check_term
from graphem_toolkit import load_model


def test_passes_the_kit():
    check_term("distance")


def test_both_directions_count_alike():
    features = create("term", "distance").features(np.array([-2.0, 0.0, 2.0]))
    np.testing.assert_array_equal(features, [[2], [0], [2]])


def test_discover_finds_a_link_that_a_straight_line_misses(tmp_path, monkeypatch):
    heat, noise = np.random.default_rng(0).normal(size=(2, 300))
    table = pd.DataFrame({"heat": heat[1:], "power": np.abs(heat[:-1]) + noise[1:] / 2})
    monkeypatch.chdir(tmp_path)
    table.to_csv("data.csv", index=False)
    monkeypatch.setattr("sys.argv", ["graphem", "discover", "data.csv", "--terms", "distance"])
    with pytest.raises(SystemExit, match="0"):
        runpy.run_module("graphem_toolkit", run_name="__main__")
    curves = load_model("graphem-results").terms_.query("form != 'linear'")
    assert curves[["source", "target", "lag", "form"]].to_numpy().tolist() == [
        ["heat", "power", 1, "distance"]
    ]
