"""The files, attributes and outputs of a release stay readable and in their places.

Each release-* folder holds what one release wrote and gave: never edit it. To describe a new
release, run this file with that release installed, in a new folder that holds data.csv.
"""

import contextlib
import io
import json
import re
import shutil
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import attrs
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import graphem_toolkit
from graphem_toolkit._cli import main

FOLDERS = sorted(Path(__file__).parent.glob("release-*/"))
# The data have a skewed series, a yearly cycle, a bad reading, a gap, an input, a hidden driver,
# links inside a step and a weak edge. The sizes of the model are given, so that shapes stay fixed.
FITS = {
    "discover": "discover --inputs heat --lags 2 --hidden 1 --min-share 0.12",
    "fit": "fit --lags 2",
    "adjusted": "fit --baseline yearly --transform algae=log --noise state",
}
USES = ["responses out", "smooth out data.csv", "smooth out data.csv --impute"]

pytestmark = [
    pytest.mark.filterwarnings("ignore::graphem_core.GraphEMWarning"),
    pytest.mark.parametrize("name", FITS),
    pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: path.name),
]


def read_data(folder):
    return pd.read_csv(folder / "data.csv", index_col=0, parse_dates=True)


def answers(estimator, data):
    """Every fitted attribute, and what the methods give, as plain data."""
    found = {key: value for key, value in vars(estimator).items() if re.fullmatch("[^_].*_", key)}
    model = found.pop("model_")
    found |= {
        f"model_.{field.name}": getattr(model, field.name)
        for field in attrs.fields(type(model))
        if field.init
    }
    ahead = {"inputs": {"heat": [1.0, -1.0]}} if estimator.inputs else {}
    found |= estimator.forecast(data, 2, **ahead)._asdict()
    found |= {"score": estimator.score(data), "impute": estimator.impute(data)[40:41]}
    found["responses"] = estimator.impulse_responses(1, shocks="algae")
    if "z" in estimator.edges_:
        found["intervals"] = estimator.intervals()[["lower", "upper"]]
    return {key: plain(value) for key, value in found.items()}


def plain(value):
    if isinstance(value, pd.DataFrame):
        return {"type": "table", "columns": {key: plain(np.asarray(value[key])) for key in value}}
    if isinstance(value, pd.Series):
        return plain(value.to_frame("values"))
    if isinstance(value, np.ndarray):
        values = value if value.dtype.kind in "fib" else value.astype(str)
        return {"type": value.dtype.kind, "shape": list(value.shape), "values": values.tolist()}
    kinds = (bool, int, float, str, list, type(None))
    return {"type": next(k.__name__ for k in kinds if isinstance(value, k)), "values": value}


def run(words):
    with (
        mock.patch.object(sys, "argv", ["graphem", *words.split()]),
        contextlib.redirect_stdout(io.StringIO()) as printed,
        pytest.raises(SystemExit, match=r"^0$"),
    ):
        main()
    return printed.getvalue()


def outputs(name):
    """The columns, or the keys, of all that the commands print and write into the folder out."""
    found = {"--json": list(json.loads(run(f"{FITS[name]} data.csv --out out --json")))}
    forecast = "forecast out data.csv" + " --inputs ahead.csv" * ("--inputs" in FITS[name])
    Path("ahead.csv").write_text("heat\n0.5\n1.5\n")
    found |= {words: run(words).split("\n")[0].split(",") for words in [*USES, forecast]}
    for path in sorted(Path("out").iterdir()):
        text = path.read_text(encoding="utf-8")
        header = text.split("\n")[0].split(",") if path.suffix == ".csv" else []
        found[path.name] = re.findall(r'attr\.name="(\w+)"', text) or header
    return found


def compare(today, released, place, *, values):
    """Without `values` only the form counts, and a table may have other rows."""
    assert today["type"] == released["type"], place
    if "columns" in released:
        assert list(today["columns"]) == list(released["columns"]), place
        for key, column in released["columns"].items():
            new = today["columns"][key]
            if column["values"] and (values or new["values"]):
                new = new if values else new | {"shape": column["shape"]}
                compare(new, column, f"{place}.{key}", values=values)
            assert column["values"] or not (values and new["values"]), place
        return
    assert today.get("shape") == released.get("shape"), place
    if values and released["type"] in ("f", "float"):
        assert_allclose(today["values"], released["values"], rtol=1e-6, atol=1e-9, err_msg=place)
    elif values:
        assert today["values"] == released["values"], place


def expected(folder, name):
    return json.loads((folder / f"{name}-answers.json").read_text())


def test_a_released_file_gives_what_it_gave_then_and_after_saving_again(folder, name, tmp_path):
    loaded = graphem_toolkit.load_model(folder / f"{name}.json")
    graphem_toolkit.save_model(loaded, tmp_path / "model.json")
    for estimator in (loaded, graphem_toolkit.load_model(tmp_path)):
        today = answers(estimator, read_data(folder))
        for key, released in expected(folder, name)["answers"].items():
            compare(today[key], released, key, values=True)


def test_a_new_fit_has_every_released_attribute_in_its_form(folder, name):
    released = graphem_toolkit.load_model(folder / f"{name}.json")
    given = json.loads((folder / f"{name}.json").read_text())["settings"]
    estimator = type(released)(**{key: getattr(released, key) for key in given})
    today = answers(estimator.fit(data := read_data(folder)), data)
    for key, form in expected(folder, name)["answers"].items():
        compare(today[key], form, key, values=False)


def test_the_commands_write_every_released_file_with_its_columns(
    folder, name, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    shutil.copy(folder / "data.csv", tmp_path)
    today, released = outputs(name), expected(folder, name)["outputs"]
    assert set(today.pop("--json")) >= set(released.pop("--json"))
    assert {key: today.get(key) for key in released} == released


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    here = Path.cwd()
    for each in FITS:
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            shutil.copy(here / "data.csv", scratch)
            written = outputs(each)
            shutil.copy("out/model.json", here / f"{each}.json")
        given = answers(graphem_toolkit.load_model(here / f"{each}.json"), read_data(here))
        rows = ",\n".join(f"  {json.dumps(key)}: {json.dumps(part)}" for key, part in given.items())
        text = f'{{\n "outputs": {json.dumps(written)},\n "answers": {{\n{rows}\n }}\n}}\n'
        (here / f"{each}-answers.json").write_text(text)
