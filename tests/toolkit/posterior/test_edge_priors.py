"""What was believed before the data moves the probabilities, and may settle a direction."""

import numpy as np
import pandas as pd
import pytest

from graphem_core import InputError
from graphem_toolkit import GraphEM, load_model, save_model

NAMES = list("abcd")


@pytest.fixture(scope="module")
def table(lab):
    """a drives b plainly, and c drives d too weakly for these rows to be sure."""
    return pd.DataFrame(lab.data(4, {(0, 1, 1): 0.5, (2, 3, 1): 0.12}, 150), columns=NAMES)


def fit(table, edge_priors, **options):
    return GraphEM(noise="state", edge_priors=edge_priors, random_state=0, **options).fit(table)


def test_a_doubtful_edge_follows_its_prior(lab, table):
    against, favouring = (fit(table, {("c", "d"): chance}) for chance in (0.02, 0.9))
    assert against.edge_probabilities_[3, 2] < 0.2 < 0.8 < favouring.edge_probabilities_[3, 2]
    assert lab.edges(against) == {("a", "b", 1)}
    assert lab.edges(favouring) == {("a", "b", 1), ("c", "d", 1)}


def test_a_dict_an_array_and_a_labelled_part_of_a_matrix_say_the_same(table):
    array = np.full((4, 4), np.nan)
    array[3, 2] = 0.9
    labelled = pd.DataFrame({"c": [0.9, None], "a": [None, None]}, ["d", "b"])
    expected = fit(table, {("c", "d"): 0.9}).edge_probabilities_
    for given in (array, array.tolist(), labelled):
        np.testing.assert_array_equal(fit(table, given).edge_probabilities_, expected)


def test_certainty_forbids_or_requires_also_after_saving(lab, table, tmp_path):
    save_model(fit(table, {("a", "b"): 0, ("d", "a"): 1}), tmp_path / "model.json")
    loaded = load_model(tmp_path / "model.json")
    assert loaded.edge_probabilities_[[1, 0], [0, 3]].tolist() == [0, 1]
    assert ("d", "a", 1) in lab.edges(loaded)
    resampled = loaded.bootstrap(table, 3, progress=False).set_index(["source", "target"])
    assert ("a", "b") not in resampled.index
    assert resampled.loc[("d", "a"), "frequency"] == 1


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        ({("a", "e"): 0.5}, {}, "edge_priors names 'e', but the series are"),
        (pd.DataFrame({"a": [0.5]}, ["e"]), {}, "edge_priors names 'e'"),
        (pd.DataFrame({"a": [0.5, 0.2]}, ["b", "b"]), {}, "names a series twice"),
        (np.full((3, 3), 0.5), {}, r"shape \(3, 3\) but there are 4 series"),
        ({("a", "b"): 1.5}, {}, "edge_priors has 1.5"),
        ({("a", "b"): 0.5}, {"inputs": ["a"]}, "edge_priors names 'a'"),
        ({("a", "b"): 0.5}, {"forbidden": [("a", "b")]}, "required or forbidden already settles"),
    ],
)
def test_a_faulty_prior_is_named(table, given, options, message):
    with pytest.raises(InputError, match=message):
        fit(table, given, **options)


@pytest.mark.parametrize("way", [(0, 1), (1, 0)])
def test_a_prior_gives_a_direction_to_a_link_that_the_data_leave_without(lab, way):
    y = lab.data(3, {(0, 1, 0): 0.6}, 300, memory=0)
    assert lab.edges(fit(y, {way: 0.9, way[::-1]: 0.1}, same_step=True)) == {(*way, 0)}


def test_a_prior_by_distance_raises_f1_on_short_tables(lab):
    n, off, scores = 10, ~np.eye(10, dtype=bool), []
    for seed in range(1000, 1004):
        rng = np.random.default_rng(seed)
        places = rng.random((n, 1, 2))
        distances = np.linalg.norm(places - places[:, 0], axis=2)
        truth = off & (rng.random((n, n)) < 0.8 * np.exp(-((distances / 0.3) ** 2)))
        edges = {(j, i, 1): rng.choice([-0.25, 0.25]) for i, j in np.argwhere(truth)}
        y = lab.data(n, edges, 80, seed, memory=0.4)
        for prior in (None, 0.8 * np.exp(-distances / 0.25)):
            kept = off & (lab.fit(y, noise="state", edge_priors=prior).transition_ != 0)
            scores.append(2 * np.sum(kept & truth) / (kept.sum() + truth.sum()))
    assert np.mean(scores[1::2]) > np.mean(scores[::2]) + 0.05
