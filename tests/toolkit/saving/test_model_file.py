"""The saved model. The two version-1 files beside this one must load for ever: never edit them."""

import inspect
import json
import pickle
from pathlib import Path

import attrs
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from graphem_core import GraphEMWarning, InputError, StateSpaceModel, register, simulate, unregister
from graphem_priors import Laplace, Range, SpectralBound
from graphem_solvers import ADMM
from graphem_toolkit import GraphEM, load_model, read_series, save_model
from graphem_toolkit._saving.layout import READING
from graphem_toolkit._task.settings import OPTIONS

VERSION_1 = Path(__file__).with_name("version1.json")
PREPARED = Path(__file__).with_name("version1_prepared.json")
TRUTH = StateSpaceModel(
    transition=[[0.6, 0.0], [0.5, 0.3]],
    transition_covariance=np.eye(2),
    observation_covariance=0.1 * np.eye(2),
)
Y = simulate(TRUTH, 150, seed=0)[1]


def assert_same(left, right):
    assert type(left) is type(right) or np.isscalar(left)
    if attrs.has(type(left)):
        for field in attrs.fields(type(left)):
            assert_same(getattr(left, field.name), getattr(right, field.name))
    elif isinstance(left, np.ndarray):
        assert_array_equal(left, right, strict=True)
    elif isinstance(left, pd.DataFrame):
        pd.testing.assert_frame_equal(left, right)
    else:
        assert left == right


def round_trip(estimator, folder):
    save_model(estimator, folder / "saved.json")
    return load_model(folder / "saved.json")


def test_a_version_1_file_loads_without_its_plugin():
    estimator = load_model(VERSION_1)
    assert estimator.edges_.to_numpy().tolist() == [
        ["rain", "rain", 1, 0.5, 9.0],
        ["débit", "débit", 1, -0.5, 8.0],
        ["rain", "débit", 1, 0.25, 4.0],
    ]
    assert (estimator.noise_, estimator.weight_, estimator.n_iter_) == ("state", 8.0, 2)
    assert estimator.path_["chosen"].tolist() == [False, True]
    assert estimator.warnings_ == ["A warning."]
    assert estimator.priors == ["not-installed:bound=3"]
    assert estimator.forbidden == [("débit", "rain")]
    assert (estimator.max_iter, estimator.random_state) == (200, 7)
    # The last row is (2, 4) above the means, and the standard deviations are 1 and 2.
    forecast = estimator.forecast(np.array([[9.0, 21.0], [12.0, 24.0]]), level=0.95)
    assert_allclose(forecast.mean, [[11.0, 18.5]])
    assert_allclose(forecast.upper, [[12.959964, 22.419928]])


def test_a_model_of_prepared_data_says_so():
    with pytest.warns(GraphEMWarning, match="the changes .* less each calendar month's mean"):
        load_model(PREPARED)


@pytest.mark.filterwarnings("ignore:This model was fitted to")
@pytest.mark.parametrize("path", [VERSION_1, PREPARED])
def test_saving_again_loses_nothing(path, tmp_path):
    save_model(pickle.loads(pickle.dumps(load_model(path))), tmp_path / "again.json")
    first, again = (json.loads(each.read_text()) for each in (path, tmp_path / "again.json"))
    added = {part: again[part].keys() - first[part].keys() for part in ("settings", "fit")}
    assert added == {
        "settings": {"refit", *OPTIONS},
        "fit": {"scales", "aside", "measurement_shares", "approximate"}
        | {"kurtosis", "suspected_noise"},
    }
    for part, keys in added.items():
        first[part] |= {key: again[part][key] for key in keys}
    assert again | {"written_by": ""} == first | {"written_by": "", "estimator": "GraphEM"}


@pytest.mark.filterwarnings("ignore:This model was fitted to")
def test_another_fit_drops_the_loaded_preparation(tmp_path):
    estimator = load_model(PREPARED).set_params(priors=None, forbidden=None, noise="state")
    save_model(estimator.fit(Y), tmp_path / "new.json")
    saved = json.loads((tmp_path / "new.json").read_text())
    assert saved["preparation"] == {"difference": False, "month_means": None}


@pytest.mark.parametrize(
    "names", [[0, 1], ["0", "1"], [7, "7"], [1.5, "é\x1b\udc80"], [("a", 1), ("a", 2)]], ids=ascii
)
def test_everything_fitted_comes_back_exactly(names, tmp_path):
    data = pd.DataFrame(Y * [1e-40, 3e50], columns=pd.Index(names, object, tupleize_cols=False))
    estimator = GraphEM(lags=2, noise="state", forbidden=[(names[1], names[0])]).fit(data)
    loaded = round_trip(estimator, tmp_path)
    assert_same(loaded._fitted, estimator._fitted)
    assert list(map(type, loaded.names_)) == list(map(type, names))
    assert loaded.get_params() == estimator.get_params()


def test_a_known_model_that_varies_with_time_comes_back(tmp_path):
    known = TRUTH.replace(
        observation=np.random.default_rng(0).normal(size=(40, 3, 2)).tolist(),
        observation_covariance=np.eye(3),
        observation_offset=np.zeros(3),
    )
    estimator = GraphEM(model=known, penalty=None).fit(simulate(known, 40, seed=1)[1])
    loaded = round_trip(estimator, tmp_path)
    assert_same(loaded._fitted, estimator._fitted)
    assert_same(loaded.model, known)


def test_registered_instances_become_text_that_fits_the_same(tmp_path):
    priors = [Laplace(5), SpectralBound(0.7), Range(upper=[[np.inf, 0.0], [0.4, np.inf]])]
    estimator = GraphEM(priors=priors, solver=ADMM(), noise="state").fit(Y)
    loaded = round_trip(estimator, tmp_path)
    assert loaded.priors[:2] == ["laplace:weight=5.0", "spectral:bound=0.7"]
    assert_array_equal(loaded.fit(Y).transition_, estimator.transition_)


@pytest.mark.parametrize("make", [dict, pd.DataFrame, np.array])
def test_the_priors_of_edges_are_saved_by_name(make, tmp_path):
    matrix = pd.DataFrame([[np.nan, 0.1], [0.9, np.nan]], ["a", 7], ["a", 7])
    given = {("a", 7): 0.9} if make is dict else make(matrix)
    estimator = GraphEM(noise="state", edge_priors=given).fit(pd.DataFrame(Y, columns=["a", 7]))
    assert_same(round_trip(estimator, tmp_path).edge_priors, given if make is dict else matrix)


def test_loading_runs_no_plugin(tmp_path):
    calls = []
    register("prior", "watched", lambda: calls.append(1) or Laplace(5))
    try:
        estimator = GraphEM(priors=["watched"], noise="state").fit(Y)
        calls.clear()
        assert round_trip(estimator, tmp_path).priors == ["watched"]
    finally:
        unregister("prior", "watched")
    assert not calls


def test_every_reading_option_has_a_place_in_the_format():
    assert set(inspect.signature(read_series).parameters) - {"paths"} == set(READING)


def test_unknown_keys_and_other_spellings_are_accepted(edited):
    assert load_model(edited(VERSION_1, "settings.from_a_later_release", 1)).weight_ == 8
    respelt = edited(VERSION_1, "model.transition", [[5e-1, -0.0], [0.25, -0.5]])
    respelt.write_text(respelt.read_text().replace("10.0", "10"), encoding="utf-8-sig")
    assert load_model(respelt).model_.observation_offset.tolist() == [10, 20]


@pytest.mark.parametrize(
    ("place", "value", "message"),
    [
        ("version", 4, "version 4, which is newer .* upgrade"),
        ("version", "1", "no valid version"),
        ("format", "other", "not a saved model"),
        ("model.transition", [[0.5, 0.0], [0.26, -0.5]], "do not match its checksum"),
        ("model.transition", [[0.5, 0.0], [0.25]], "model.transition is not an array"),
        ("model.initial_mean", [0.0, None], "model.initial_mean is not an array"),
        ("model.initial_mean", [0, 10**400], "damaged"),
        ("model.transition_covariance", [[1, 0], [0, -4]], "damaged .*not positive"),
        ("fit.scores", [[1.0]], r"fit.scores has shape \(1, 1\), not \(2, 2\)"),
        ("fit.path", [{"weight": 1}], r"fit.path\[0\].n_edges is missing"),
        ("fit.converged", "yes", "fit.converged is not true or false"),
        ("fit.loss_history", [], "fit.loss_history is empty"),
        ("series", ["a", "a"], "series does not hold 2 different names"),
        ("reading.skip", "3", "reading.skip is not a whole number"),
        ("preparation.month_means", [[0, 0]] * 12, "do not match its checksum"),
    ],
)
def test_a_damaged_or_newer_file_is_named_with_its_fault(place, value, message, edited):
    with pytest.raises(InputError, match=f"edited.json: .*{message}"):
        load_model(edited(VERSION_1, place, value))


@pytest.mark.parametrize("wrong", [..., {"a": {}}, [{}]], ids=repr)
def test_no_part_of_the_model_or_the_fit_can_be_lost_unnoticed(wrong, edited):
    document = json.loads(VERSION_1.read_text())
    places = [f"{part}.{key}" for part in ("preparation", "model", "fit") for key in document[part]]
    for place in [*places, "series", "states", "checksum", "preparation", "model", "fit"]:
        with pytest.raises(InputError, match="damaged"):
            load_model(edited(VERSION_1, place, wrong))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (VERSION_1.read_bytes()[:700], "cut short"),
        (b"", "not a saved model"),
        (b"a,b\n1,2\n", "not a saved model"),
        (b"[" * 100_000, "not a saved model"),
        (pickle.dumps({"a": 1}), "not a saved model"),
    ],
    ids=["cut", "empty", "csv", "nested", "pickle"],
)
def test_other_files_are_refused(content, message, tmp_path):
    (tmp_path / "model.json").write_bytes(content)
    with pytest.raises(InputError, match=message):
        load_model(tmp_path)


def test_what_cannot_be_saved_or_found_is_said(tmp_path):
    dated = pd.DataFrame(Y, columns=pd.to_datetime(["2020-01-01", "2021-01-01"]))
    with pytest.raises(InputError, match="has a Timestamp as its name"):
        save_model(GraphEM(noise="state").fit(dated), tmp_path / "m.json")
    with pytest.raises(InputError, match="not fitted"):
        save_model(GraphEM(), tmp_path / "m.json")
    with pytest.raises(InputError, match="estimator is a str"):
        save_model("m.json", GraphEM())
    with pytest.raises(InputError, match=r"m\.json: cannot read it"):
        load_model(tmp_path / "m.json")


def test_what_the_first_release_did_not_save_is_derived_from_its_model(tmp_path):
    data = pd.DataFrame(Y * [3, 0.1]).assign(flat=5.0)
    with pytest.warns(GraphEMWarning, match="constant"):
        save_model(GraphEM(noise="state+measurement").fit(data), tmp_path / "model.json")
    document = json.loads((tmp_path / "model.json").read_text())
    dropped = {key: document["fit"].pop(key) for key in ("scales", "aside", "measurement_shares")}
    del document["fit"]["approximate"]
    (tmp_path / "model.json").write_text(json.dumps(document))
    assert_allclose(dropped["scales"][:2], Y.std(0) * [3, 0.1])
    assert dropped["aside"] == [2]
    for key, value in dropped.items():
        assert_allclose(getattr(load_model(tmp_path)._fitted, key), value)


def test_an_instance_that_was_saved_as_its_repr_can_be_passed_again(tmp_path):
    class Own(Laplace):
        pass

    estimator = GraphEM(priors=[Own(5)], noise="state", random_state=0).fit(Y)
    loaded = round_trip(estimator, tmp_path).set_params(priors=[Own(5)])
    assert loaded.bootstrap(Y, 2).equals(estimator.bootstrap(Y, 2))
