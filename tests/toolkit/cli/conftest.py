"""Running the command in this process, in a folder that holds a small table."""

import sys
from pathlib import Path
from typing import NamedTuple

import joblib
import numpy as np
import pandas as pd
import pytest

from graphem_toolkit import _report
from graphem_toolkit._cli import fitting, main

_FITS = {}


class Result(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def data(tmp_path, monkeypatch):
    """Twenty years of months in data.csv, where rain drives flow and nothing else drives any."""
    A = np.array([[0.5, 0.0, 0.0], [0.7, 0.3, 0.0], [0.0, 0.0, 0.4]])
    values = np.random.default_rng(0).normal(size=(240, 3))
    for k in range(1, len(values)):
        values[k] += A @ values[k - 1]
    months = pd.period_range("2000-01", periods=len(values), freq="M", name="month")
    frame = pd.DataFrame(values.round(4), months, ["rain", "flow", "wind"])
    monkeypatch.chdir(tmp_path)
    frame.to_csv("data.csv")
    return frame


@pytest.fixture
def reports(monkeypatch):
    """What each report was asked to show. Drawing takes seconds, and has tests of its own."""
    calls = []
    monkeypatch.setattr(_report, "render_report", lambda *_, **parts: calls.append(parts) or "page")
    return calls


@pytest.fixture
def shared_fits(monkeypatch):
    """Many tests begin with the same fit, which is made once for the same data and settings."""
    fit_data = fitting.fit_data

    def fit_once(data, settings, progress, estimator):
        if (key := joblib.hash((data, settings, estimator))) not in _FITS:
            _FITS[key] = fit_data(data, settings, progress, estimator)
        return _FITS[key]

    monkeypatch.setattr(fitting, "fit_data", fit_once)


@pytest.fixture
def graphem(data, reports, monkeypatch, capsys):
    """Run a command line, given as words with spaces between, then any further arguments."""

    def run(words, *more, status=0):
        monkeypatch.setattr(sys, "argv", ["graphem", *words.split(), *map(str, more)])
        with pytest.raises(SystemExit) as stop:
            main()
        result = Result(stop.value.code, *capsys.readouterr())
        assert result.status == status, result.err
        return result

    return run


@pytest.fixture
def refusal(graphem):
    """Run a command that must end in one line and status 2, and return that line."""

    def run(words, *more):
        before = set(Path().iterdir())
        lines = graphem(words, *more, status=2).err.splitlines()
        assert [line for line in lines if line.startswith("Error: ")] == lines[-1:] != []
        assert set(Path().iterdir()) == before
        return lines[-1]

    return run
