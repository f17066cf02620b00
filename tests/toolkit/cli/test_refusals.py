"""Bad input ends in one message and status 2, and harms no file."""

import errno
import os
import re
import sys
from pathlib import Path

import numpy as np
import pytest

from graphem_toolkit._cli import fitting

pytestmark = pytest.mark.usefixtures("shared_fits")

FIT = "fit data.csv --noise state"
posix = pytest.mark.skipif(os.name != "posix", reason="needs links")


def snapshot():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture
def no_fit(monkeypatch):
    monkeypatch.setattr(fitting, "fit_data", lambda *_, **__: pytest.fail("the fit was started"))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("absent.csv", "absent.csv: cannot read it"),
        ("--lags 0", "--lags is '0'"),
        ("--lags two", "--lags is 'two'"),
        ("--jobs 0", "--jobs is 0"),
        ("--seed -1", "--seed is -1"),
        ("--max-iter 0", "--max-iter is 0"),
        ("--bootstrap 0", "--bootstrap is 0"),
        ("--level 90", "level is 90"),
        ("--fdr 5", "--fdr is '5'; pass auto, off or a rate"),
        ("--fdr 0", "--fdr is '0'"),
        ("--min-share 2%", "--min-share is '2%'"),
        ("--hidden 1.5", "--hidden is '1.5'; pass auto, off or a whole number"),
        ("--outliers yes", "--outliers is 'yes'; pass auto, on or off"),
        ("--volatility 2", "--volatility is '2'"),
        ("--transform exp", "--transform has 'exp'"),
        ("--transform rian=log", "Did you mean 'rain'"),
        ("--transform rain=log,flow", "write SERIES=KIND"),
        ("--transform log", "where log.x. does not exist"),
        ("--baseline monthly", "--baseline has 'monthly'"),
        ("--baseline 1", "--baseline has a period of 1"),
        ("--inputs rian", "--inputs names 'rian'"),
        ("--inputs rain,flow,wind", "--inputs names every column"),
        ("--penalty adaptive --same-step", "use --penalty spike-slab, or drop --same-step"),
        ("--model noisy-var --inputs rain", "--inputs names 'rain', but.* without that model, or"),
        ("-Q eye.txt -R eye.txt --baseline trend,yearly", "--baseline names 'trend', 'yearly', "),
        ("--penalty spike-slab --weight 3", "--weight is 3.0"),
        ("--tol nan", "tol is nan"),
        ("--prior lasso", "the known ones are"),
        ("--prior laplace:wieght=1", "Its parameters are: weight"),
        ("--prior support:mask=@absent.csv", "absent.csv: cannot read it"),
        ("--solver closed-form", "closed-form|ClosedForm"),
        ("--noise loud", "noise is 'loud'"),
        ("--require rain-", "SOURCE:TARGET"),
        ("--forbid rain:snow", "'snow', but the series are"),
        ("--columns rian", "Did you mean 'rain'"),
        ("--time none --deseason", "--deseason needs dates"),
        ("-Q eye.txt", "needs both"),
        ("-Q eye.txt -R small.txt", r"--observation-covariance small.txt has shape \(2, 2\)"),
        ("-Q eye.txt -R eye.txt --model noisy-var", "pass one"),
        ("-Q header.csv -R eye.txt", "only its columns carry the series' names"),
        ("-Q misspelt.csv -R eye.txt", "but not 'wind'"),
    ],
)
def test_a_bad_option_is_named(flags, message, refusal):
    np.savetxt("eye.txt", np.eye(3))
    np.savetxt("small.txt", np.eye(2))
    Path("header.csv").write_text("flow,rain,wind\n2,0,0\n0,1,0\n0,0,3\n")
    Path("misspelt.csv").write_text("rain,flow,wnid\n2,0,0\n0,1,0\n0,0,3\n")
    assert re.search(message, refusal(f"fit data.csv {flags}"))


def test_seasons_cannot_be_told_from_one_year(refusal, data):
    data[:14].to_csv("data.csv")
    assert "at least two years" in refusal("fit data.csv --deseason")


@pytest.mark.parametrize("out", ["data.csv", "data.csv/below", "new/" + "x" * 300, "taken"])
def test_an_impossible_folder_is_refused_before_the_fit(out, refusal, no_fit):
    Path("taken/edges.csv").mkdir(parents=True)
    assert "--out cannot be written" in refusal(FIT, "--out", out)


@posix
@pytest.mark.parametrize("how", ["itself", "link in", "link out", "hard link", "matrix", "stdin"])
def test_an_input_is_never_overwritten(how, refusal, no_fit, monkeypatch):
    Path("out").mkdir()
    source, target = Path("data.csv"), Path("out/edges.csv")
    if how == "link out":
        target.symlink_to("../data.csv")
    elif how == "hard link":
        target.hardlink_to(source)
    else:
        target.write_bytes(source.read_bytes())
    Path("link.csv").symlink_to(target)
    words = {
        "itself": "out/../out/edges.csv",
        "link in": "link.csv",
        "matrix": "data.csv --prior support:mask=@out/edges.csv",
        "stdin": "-",
    }.get(how, "data.csv")
    with target.open() as stream:
        monkeypatch.setattr(sys, "stdin", stream)
        assert "which is an input" in refusal(f"fit {words} --out out")


def test_predictions_overwrite_neither_the_data_nor_the_model(graphem, refusal):
    graphem(FIT)
    for out in ("data.csv", "graphem-results/model.json"):
        assert "which is an input" in refusal("smooth graphem-results data.csv --out", out)


@pytest.mark.parametrize(
    ("error", "status", "said"),
    [(OSError(errno.ENOSPC, "No space left"), 2, 1), (KeyboardInterrupt(), 130, 0)],
)
def test_a_full_disk_or_ctrl_c_leaves_earlier_results(error, status, said, graphem, monkeypatch):
    def stop(_):
        raise error

    graphem(FIT, "--bootstrap", 2)
    before = snapshot()
    monkeypatch.setattr(os, "fsync", stop)
    assert len(graphem(FIT, "--lags", 2, status=status).err.strip().splitlines()) == said
    assert snapshot() == before


def test_a_model_and_data_that_do_not_belong_together_are_refused(graphem, refusal, data):
    graphem(FIT)
    data.drop(columns="flow").to_csv("fewer.csv")
    assert "The model names 'flow'" in refusal("forecast graphem-results fewer.csv")
    graphem(FIT, "--difference", "--out", "changes")
    data.assign(flow=np.nan).to_csv("blank.csv")
    assert "cannot tell its level" in refusal("forecast changes blank.csv")
    assert "not a saved model" in refusal("forecast data.csv graphem-results")
    assert "--steps is 0" in refusal("forecast graphem-results data.csv --steps 0")
